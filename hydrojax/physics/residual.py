"""The one residual behind both models and the steady states.

    links     I dq/dt + loss(q) - (h_start - h_end) = 0
    nodes     dV/dt + outflow through links + demand = 0
    outlets   head needed for the draw - h = 0

Each row depends on few unknowns, and the functions here are elementwise in them, so that one
`jvp` gives a whole diagonal of the Jacobian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import LEAST_RESISTANCE
from hydrojax.physics.outlets import OutletArray
from hydrojax.physics.problem import Mode, Point, Problem, shut_resistance
from hydrojax.physics.system import LinkArray, NodeArray
from hydrojax.physics.valves import throttling

RegulatorArray = Float[Array, " regulator"]
# An active PRV or PSV gives way by 1 micrometre for each m3/s, and by as much for each 1 cm3/s that
# its head drop would push through a shut link. The first lets its flow be eliminated like any
# other; the second gives a head to nodes that only it connects.
_DROOP, _GIVE = 1e-6, 1.0


class Rows(NamedTuple):
    """One number for each equation, or for each unknown: flows, heads and draws."""

    link: LinkArray
    node: NodeArray
    outlet: OutletArray


def residual(problem: Problem, point: Point) -> Rows:
    head = heads(problem, point.head)
    topology, junction = problem.topology, problem.outlets.layout.junction
    start, end = head[topology.start], head[topology.end]
    balance = problem.system.net_outflow(point.flow) + problem.demand + storing(problem, head)
    balance = balance.at[junction].add(problem.outlets.outflow(point.draw))
    return Rows(
        link_balance(problem, point, point.flow, start, end),
        jnp.where(problem.free, balance, point.head - problem.fixed_head),
        outlet_balance(problem, point, point.draw, head[junction]),
    )


def heads(problem: Problem, head: NodeArray) -> NodeArray:
    return jnp.where(problem.free, head, problem.fixed_head)


def link_loss(problem: Problem, flow: LinkArray) -> LinkArray:
    """The head that each open link takes from a steady flow. A pump's is negative."""
    system, topology = problem.system, problem.topology
    seen = flow * topology.units.flow_rounding
    pipes, pumps, valves = topology.pipes, topology.pumps, topology.valves
    # Curves are in the file's own units, so EPANET's rounding of those cancels.
    pump_flow = jnp.where(system.pumps.constant_power, seen[pumps], flow[pumps])
    valve_flow = jnp.where(topology.valve_kind == ValveKind.GPV, flow[valves], seen[valves])
    losses = [
        system.pipes.loss(seen[pipes]),
        -system.pumps.gain(pump_flow, problem.speed, problem.stalling_flow),
        problem.valves.loss(valve_flow),
    ]
    return jnp.concatenate(losses) + (problem.throttle + LEAST_RESISTANCE) * flow


def momentum(problem: Problem, flow: LinkArray, drop: LinkArray) -> LinkArray:
    """The head that an open link needs for this flow, less the `drop` that it has."""
    needed = link_loss(problem, flow)
    if problem.inertia is not None:
        needed += problem.inertia.weight * (flow - problem.inertia.anchor)
    return needed - drop


def excess(
    problem: Problem, flow: RegulatorArray, start: RegulatorArray, end: RegulatorArray
) -> RegulatorArray:
    """How far each regulator is on the wrong side of its setting."""
    kind, target = problem.system.layout.regulator_kind, problem.target
    pressure = jnp.where(kind == ValveKind.PRV, end - target, target - start)
    return jnp.where(kind == ValveKind.FCV, flow - target, pressure)


def link_balance(
    problem: Problem, point: Point, flow: LinkArray, start: LinkArray, end: LinkArray
) -> LinkArray:
    """The links' rows, in metres, in the modes of `point`."""
    system, shut, drop = problem.system, shut_resistance(problem.inertia), start - end
    rows = momentum(problem, flow, drop)
    links, kind = system.layout.regulators, system.layout.regulator_kind
    if links.size:
        weight, is_open = problem.regulating, rows[links]
        over = excess(problem, flow[links], start[links], end[links])
        held_head = over + _DROOP * flow[links] - _GIVE * drop[links] / shut
        stiffness = throttling(1 - weight, system.half_open_resistance[links], shut)
        active = jnp.where(
            kind == ValveKind.FCV,
            is_open + stiffness * over,
            weight * held_head + (1 - weight) * is_open,
        )
        rows = rows.at[links].set(jnp.where(point.mode[links] == Mode.ACTIVE, active, is_open))
    return jnp.where(point.shut, shut * flow - drop, rows)


def storing(problem: Problem, head: NodeArray) -> NodeArray:
    """The flow that each node itself takes at this head, apart from demands and outlets."""
    system, tanks = problem.system, problem.topology.tanks
    taken = jnp.zeros_like(head)
    if system.layout.adrift.any():
        seepage = (head - system.elevation) / shut_resistance(problem.inertia)
        taken = jnp.where(system.layout.adrift, seepage, 0.0)
    if problem.storage is not None:
        gained = system.tanks.volume(head[tanks]) - problem.storage.anchor
        taken = taken.at[tanks].set(problem.storage.rate * gained + system.tanks.spill(head[tanks]))
    return taken


def outlet_balance(
    problem: Problem, point: Point, draw: OutletArray, head: OutletArray
) -> OutletArray:
    """The outlets' rows: a draw follows its law, or sits at none or at the full demand."""
    bound = jnp.where(point.outlet_mode == Mode.ACTIVE, 1.0, 0.0)
    follows = problem.outlets.head(draw) - head
    return jnp.where(point.outlet_mode == Mode.OPEN, follows, draw - bound)
