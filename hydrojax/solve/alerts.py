"""What is worth a warning in a run that succeeded."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hydrojax.errors import clock, listing
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.system import NodeArray
from hydrojax.solve.failure import name_links
from hydrojax.sparse.kernels import anywhere, patch

_NEGLIGIBLE = 1e-3  # metres


class Alerts(eqx.Module):
    """The first report at which each trouble was seen, or -1."""

    negative_pressure: Float[Array, " junction"]
    cannot_deliver: Float[Array, " device"]
    beyond_curve: Float[Array, " pump"]

    @classmethod
    def none(cls, topology: Topology) -> "Alerts":
        pumps, valves = len(topology.pump_ids), len(topology.valve_ids)
        sizes = len(topology.junction_ids), pumps + valves, pumps
        return cls(*(jnp.full(size, -1.0) for size in sizes))

    def noting(self, problem: Problem, point: Point, demand: NodeArray, time: Array) -> "Alerts":
        system, topology, pumps = problem.system, problem.topology, problem.topology.pumps
        negative = (point.head < system.elevation - _NEGLIGIBLE) & (demand > 0)
        links, kind = system.layout.regulators, system.layout.regulator_kind
        short = (kind == ValveKind.FCV) & (problem.regulating >= 1) & (problem.throttle[links] <= 0)
        failing = point.mode == Mode.FORCED_OPEN
        failing = patch(failing, links, failing[links] | (short & (point.mode[links] == Mode.OPEN)))
        running = problem.forward[pumps] & (problem.throttle[pumps] <= 0)
        failing = patch(failing, pumps, running & point.shut[pumps])
        gain = system.pumps.gain(point.flow[pumps], problem.speed, problem.stalling_flow)

        def first(seen: Array, now: Array) -> Array:
            return jnp.where((seen < 0) & now, time, seen)

        return Alerts(
            first(self.negative_pressure, negative[topology.junctions]),
            first(self.cannot_deliver, failing[pumps.start :]),
            first(self.beyond_curve, running & (gain < -_NEGLIGIBLE)),
        )

    def any(self) -> Array:
        times = [self.negative_pressure, self.cannot_deliver, self.beyond_curve]
        return anywhere(jnp.concatenate(times) >= 0)

    def messages(self, topology: Topology) -> list:
        """A sentence for each kind of trouble. A batch gives a list for each member."""
        tables = [
            np.asarray(t) for t in (self.negative_pressure, self.cannot_deliver, self.beyond_curve)
        ]
        if tables[0].ndim > 1:
            return [Alerts(*member).messages(topology) for member in zip(*tables, strict=True)]
        negative, devices, beyond = tables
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
