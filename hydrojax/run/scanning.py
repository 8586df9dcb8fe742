"""A run under `jit`, `grad` or `vmap`: a scan over its stops.

Diffrax's `SaveAt(ts=...)` checks its times through a host callback, which cannot be exported. A
scan has none, and keeps the saved rows out of what reverse mode stores.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.backend.barriers import recomputed
from hydrojax.backend.members import member_by_member
from hydrojax.backend.tracing import collector_paused, is_staged
from hydrojax.integrate.marching import Way
from hydrojax.network.topology import Topology
from hydrojax.run.alerts import Alerts
from hydrojax.run.case import Case
from hydrojax.run.plan import Plan, Save, Stops
from hydrojax.run.reports import saved
from hydrojax.run.result import Kind, State, relabelled
from hydrojax.run.setting_up import Carry, Run, set_up

_RING_BYTES = 256 * 2**20
_LONGEST_BLOCK = 32


def way_for(plan: Plan, topology: Topology, intervals: int | None = None) -> Way:
    """Unless told otherwise, keep the steps of all the `intervals` if that fits the budget."""
    slots = getattr(plan.adjoint, "checkpoints", None)
    if plan.adjoint is not None:
        import diffrax

        if isinstance(plan.adjoint, diffrax.ForwardMode):
            return Way("forward")
        if not isinstance(plan.adjoint, diffrax.RecursiveCheckpointAdjoint):
            return Way("direct", bound=int(plan.steps.max_steps))
    if slots is not None:
        return Way("both", max(slots, 1), kept=True)
    # Each root has flows, modes and heads, and so has the state.
    roots = 1 if plan.method is None else 4
    size = 8 * (1 + roots) * (2 * len(topology.link_ids) + len(topology.node_ids))
    affordable = _RING_BYTES // size
    if plan.expected * (intervals or len(plan.stops.end)) <= affordable:
        return Way("both", plan.expected, kept=True)
    return Way("both", max(min(2 * plan.expected, affordable), 2))


class Named(eqx.Module):
    """A user's function of a state, which may look at the ids."""

    function: Callable[[State], PyTree]
    topology: Topology

    def __call__(self, state: State) -> PyTree:
        return self.function(relabelled(state, self.topology))


@member_by_member
def follow(
    run: Run, carry: Carry, alerts: Alerts, stops: Stops, save: Save, way: Way, meter: Any = None
) -> tuple[Carry, PyTree, State]:
    """The carry after the `stops`, what is saved at each, and the state at the last."""
    duration = jnp.maximum(stops.end[-1], 1e-6)

    def interval(before: tuple[Carry, Alerts, Any], stop: Stops) -> tuple[tuple, PyTree]:
        carry, moment = run.to(stop, before[0], way)
        state = recomputed(Run.observe, run, moment, before[1])
        shown = meter and meter.step(before[2], stop.end / duration)
        return (carry, state._alerts, shown), saved(save, state)

    (carry, alerts, shown), rows = lax.scan(
        interval, (carry, alerts, meter and meter.init()), stops
    )
    if meter:
        meter.close(shown)
    return carry, rows, run.last(carry, alerts, stops.end[-1])


_set_up = eqx.filter_jit(set_up)


class Scan:
    """A traced case under way.

    Under `jit`, one scan takes all the stops that are asked for. Under a bare `grad` or `vmap` it
    takes a block of them, so that what is compiled serves a longer run too.
    """

    @collector_paused()
    def __init__(self, case: Case, save: Save, last: State | None, way: Way, meter: Any) -> None:
        self._run, self._carry = _set_up(case)
        self._alerts = Alerts.none(case.topology) if last is None else last._alerts
        self._save, self._way, self._meter = save, way, meter
        self._whole, self._length = is_staged() or meter is not None, 0

    @collector_paused()
    def advance(self, stops: Stops, keep: Callable[[int, PyTree], None]) -> int:
        """As for `Blocks`."""
        count = len(stops.end)
        if not self._whole:
            self._length = self._length or min(1 << (count - 1).bit_length(), _LONGEST_BLOCK)
            count, side_trips = min(count, self._length), stops.kept is not None
            stops = Stops(*stops.part(slice(count)).padded(self._length))
            stops = stops if side_trips else stops._replace(kept=None)
        self._carry, rows, self._last = follow(
            self._run, self._carry, self._alerts, stops, self._save, self._way, self._meter
        )
        self._alerts = self._last._alerts
        keep(count, rows)
        return count

    def final(self, topology: Topology, kind: Kind) -> State:
        return relabelled(self._last, topology, kind)

    @property
    def steps(self) -> Array:
        return self._carry.steps
