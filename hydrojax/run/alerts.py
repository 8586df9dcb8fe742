"""What is worth a warning in a run that succeeded."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hydrojax.backend.indexing import patch
from hydrojax.errors import clock, listing
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.status import head_drop
from hydrojax.physics.system import NodeArray
from hydrojax.run.failure import name_links

_NEGLIGIBLE = 1e-3  # metres


class Alerts(eqx.Module):
    """The first report at which each trouble was seen, or -1: negative pressure at each junction,
    then a pump or valve that cannot deliver, then a pump beyond its curve."""

    first_seen: Float[Array | np.ndarray, " trouble"]

    @classmethod
    def none(cls, topology: Topology) -> "Alerts":
        size = len(topology.junction_ids) + 2 * len(topology.pump_ids) + len(topology.valve_ids)
        return cls(np.full(size, -1.0))

    def noting(self, problem: Problem, point: Point, demand: NodeArray, time: Array) -> "Alerts":
        system, topology, pumps = problem.system, problem.topology, problem.topology.pumps
        negative = (point.head < system.elevation - _NEGLIGIBLE) & (demand > 0)
        links, kind = system.layout.regulators, system.layout.regulator_kind
        short = (kind == ValveKind.FCV) & (problem.regulating >= 1) & (problem.throttle[links] <= 0)
        failing = point.mode == Mode.FORCED_OPEN
        failing = patch(failing, links, failing[links] | (short & (point.mode[links] == Mode.OPEN)))
        running = problem.forward[pumps] & (problem.throttle[pumps] <= 0)
        failing = patch(failing, pumps, running & point.shut[pumps])
        # Head also falls across a pump whose water is only getting under way downhill.
        fast = point.flow[pumps] > problem.speed * system.pumps.design_flow
        beyond = running & fast & (head_drop(problem, point)[pumps] > _NEGLIGIBLE)
        now = jnp.concatenate([negative[topology.junctions], failing[pumps.start :], beyond])
        return Alerts(jnp.where((self.first_seen < 0) & now, time, self.first_seen))

    def messages(self, topology: Topology) -> list:
        """A sentence for each kind of trouble. A batch gives a list for each member."""
        if (table := np.asarray(self.first_seen)).ndim > 1:
            return [Alerts(member).messages(topology) for member in table]
        ends = len(topology.junction_ids), len(table) - len(topology.pump_ids)
        negative, devices, beyond = np.split(table, ends)
        messages = []
        if (seen := np.flatnonzero(negative >= 0)).size:
            names = listing("junction", [topology.node_ids[node] for node in seen])
            messages.append(
                f"Negative pressure at {names}, first at {clock(negative[seen].min())}."
            )
        pipes, valves = (
            np.full(len(topology.pipe_ids), -1.0),
            np.full(len(topology.valve_ids), -1.0),
        )
        failing = np.concatenate([pipes, devices])
        is_valve = np.arange(len(failing)) >= topology.valves.start
        is_fcv = topology.is_valve(ValveKind.FCV)
        for times, among, trouble in (
            (failing, ~is_valve, "closed for want of head or of anywhere to deliver"),
            (failing, is_fcv, "stood open but could not deliver the set flow"),
            (failing, is_valve & ~is_fcv, "could not hold the set pressure and stood open"),
            (np.concatenate([pipes, beyond, valves]), True, "ran beyond the end of the curve"),
        ):
            if (links := (times >= 0) & among).any():
                names, when = name_links(topology, links), clock(times[links].min())
                messages.append(f"{names[0].upper()}{names[1:]} {trouble}, first at {when}.")
        return messages
