"""Looking, at a report, for what is worth a warning."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hydrojax.backend.indexing import put, take
from hydrojax.integrate.snapshot import Moment
from hydrojax.integrate.unrest import UNSEEN, Swing
from hydrojax.network.topology import ValveKind
from hydrojax.operate.operation import Operation
from hydrojax.physics.gates import devices_at, ways
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.system import NodeArray
from hydrojax.run.alerts import Alerts

_NEGLIGIBLE = 1e-3  # metres


def noted(
    alerts: Alerts, operation: Operation, problem: Problem, y: Moment, demand: NodeArray
) -> Alerts:
    """`alerts`, with all that is new at this moment but the volume unmet."""
    now = jnp.where(_troubles(problem, y.point, demand), y.time, UNSEEN)
    since = (
        alerts.short_since if y.short_since is None else _least(alerts.short_since, y.short_since)
    )
    return Alerts(
        _least(alerts.first_seen, now),
        _least(alerts.unrest, _unrest(operation, y)),
        since,
        alerts.unmet,
        jnp.array(problem.topology.options.continues),
    )


def _least(old: Array, new: Array) -> Array:
    return jnp.where((old < 0) | ((new >= 0) & (new < old)), new, old)


def _troubles(problem: Problem, point: Point, demand: NodeArray) -> Bool[Array, " trouble"]:
    system, topology, pumps = problem.system, problem.topology, problem.topology.pumps
    negative = (point.head < system.elevation - _NEGLIGIBLE) & (demand > 0)
    layout, kind = system.layout, system.layout.regulator_kind
    mode, throttle = (take(x, layout.regulator_links) for x in (point.mode, problem.throttle))
    short = (kind == ValveKind.FCV) & (problem.regulating >= 1) & (throttle <= 0)
    failing = (mode == Mode.FORCED_OPEN) | (short & (mode == Mode.OPEN))
    valves = jnp.zeros(len(topology.valve_ids), bool)
    valves = put(valves, layout.regulator_links - topology.valves.start, failing)
    running = ways(problem, point)[0][layout.pumps] & (problem.throttle[pumps] <= 0)
    # Head also falls across a pump whose water is only getting under way downhill.
    fast = point.flow[pumps] > problem.speed * system.pumps.design_flow
    beyond = running & fast & (devices_at(system, point).drop[layout.pumps] > _NEGLIGIBLE)
    idle = running & point.shut[pumps]
    return jnp.concatenate([negative[topology.junctions], idle, valves, beyond])


def _unrest(operation: Operation, y: Moment) -> Float[Array, " unrest"]:
    topology = operation.system.topology
    chatter = operation.over(jnp.full(len(topology.link_ids), UNSEEN, jnp.int32), y.chatter.since)
    if y.fluttering is not None:
        system = operation.system
        chatter = system.with_devices(chatter, _least(system.at_devices(chatter), y.fluttering))
    undone = jnp.full(len(topology.pump_ids), UNSEEN, float)
    patterned = operation.wiring.patterned.link
    if (both := np.isin(patterned, np.append(topology.controls.link, topology.rules.link))).any():
        clash = both & operation.follows_pattern & operation.follows_file
        undone = put(undone, patterned - topology.pumps.start, jnp.where(clash, y.time, UNSEEN))
    swing = y.swing or Swing.none(len(topology.tank_ids))
    step = jnp.where(swing.since == UNSEEN, UNSEEN, swing.step / 1e3)
    return jnp.concatenate([chatter, undone, swing.since, step], dtype=float)
