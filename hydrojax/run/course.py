"""The loop over a run's blocks, which gathers their rows into results."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.backend.arrays import adoptable, arrays_for, beside, on_device
from hydrojax.backend.frozen import freeze
from hydrojax.network.network import Network
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.operate.orders import catching_up
from hydrojax.run.blocks import Blocks
from hydrojax.run.case import case_of
from hydrojax.run.failure import Failure
from hydrojax.run.plan import Plan, Stops
from hydrojax.run.result import QUANTITIES, Kind, Result, State, blank_state, result_of
from hydrojax.run.scanning import Named, Scan, way_for
from hydrojax.run.watching import Watcher


class Course:
    """A run that follows a `plan`, as far as it is asked to. `done` counts the stops behind it."""

    def __init__(
        self,
        net: Network,
        plan: Plan,
        schedule: Schedule | ScheduleFunction | None,
        initial: State | None,
        progress: bool,
        meter: Any = None,
    ) -> None:
        self.plan, self.done, self._topology, self._meter = plan, 0, net.topology, meter
        self._kind: Kind = "steady" if plan.method is None else "transient"
        self._t0 = 0.0 if initial is None else initial.time
        self._stops, self._earlier_steps = plan.stops, 0
        self._begin(net, schedule, initial, None)
        # A scan moves the meter itself.
        self.watcher = Watcher(plan.stops.end, progress, meter if self._is_plain else None)

    @property
    def _is_plain(self) -> bool:
        return isinstance(self._engine, Blocks)

    def copy(self) -> "Course":
        twin = copy.copy(self)
        twin._engine = copy.copy(self._engine)
        return twin

    def resume(
        self, net: Network, schedule: Schedule | ScheduleFunction | None, state: State, back: Any
    ) -> Failure:
        """Go on from `state`, which is at the last stop, with other parameters or orders.

        Gives any failure to do so. Links that are `back` in service catch up with their controls.
        """
        self._earlier_steps, offset = self._steps(), self.plan.stops.end[self.done - 1]
        start, end, kept = self.plan.stops
        self._stops = Stops(start - offset, end - offset, kept)
        self._begin(net, schedule, state, back)
        self._engine.advance(self.plan.stops.part(slice(1)), lambda count, rows: None)
        return self._engine.final(self._topology, self._kind).failure

    def _begin(self, net: Network, schedule: Any, initial: State | None, back: Any) -> None:
        resumed = back is not None
        plan, save, last = self.plan, self.plan.save, initial if resumed else None
        case, self._structure = case_of(net, schedule, initial, plan, resumed=resumed), None
        if callable(save) and case.plain:
            if frozen := freeze(save, blank_state(net.topology, self._kind)):
                save, self._structure = frozen
            else:
                case = case_of(net, schedule, initial, plan, plain=False, resumed=resumed)
        if resumed:
            case = case._replace(orders=catching_up(net.topology, case.orders, back))
        if case.plain:
            self._engine: Blocks | Scan = Blocks(case, save, last)
        else:
            save = Named(save, net.topology) if callable(save) else save
            self._engine = Scan(case, save, last, way_for(plan, net.topology), self._meter)

    def until(self, stop: int) -> Result:
        """The result of the stops from the last that was done up to this one, and not with it."""
        plan, engine = self.plan, self._engine
        rows = plan.rows[slice(*np.searchsorted(plan.rows, [self.done, stop]))]
        gathered = _Copied(len(rows)) if self._is_plain else _Joined()

        def keep(count: int, block: PyTree) -> None:
            within = slice(*np.searchsorted(rows, [self.done, self.done + count]))
            gathered.add(block, rows[within] - self.done, within)

        while self.done < stop:
            count = engine.advance(self._stops.part(slice(self.done, stop)), keep)
            self.watcher.passed(self.done, self.done + count)
            self.done += count

        final = engine.final(self._topology, self._kind)
        xp = arrays_for(self._t0)
        time, tables = gathered.finish(xp.asarray(self._t0) + plan.stops.end[rows], final.time)
        quantities: dict[str, Any] = dict.fromkeys([*QUANTITIES, "saved"])
        if not callable(plan.save):
            quantities |= zip(plan.save, tables, strict=True)
        else:
            quantities["saved"] = self._structure.unflatten(tables) if self._structure else tables
        return result_of(final, time=time, steps=self._steps(), **quantities)

    def _steps(self) -> Array:
        steps, earlier = self._engine.steps, self._earlier_steps
        if isinstance(earlier, int):
            return steps
        return on_device(arrays_for((steps, earlier)).add(steps, earlier))


class _Copied:
    """Rows gathered on the host. JAX would compile for every new count of them."""

    def __init__(self, count: int) -> None:
        self._count, self._tables = count, []

    def add(self, block: list[np.ndarray], rows: np.ndarray, place: slice) -> None:
        self._tables = self._tables or [
            adoptable((self._count, *table.shape[1:]), table.dtype) for table in block
        ]
        chosen = _as_slice(rows)
        for whole, part in zip(self._tables, block, strict=True):
            whole[place] = part[chosen]

    def finish(self, time: np.ndarray, neighbour: Array) -> tuple[Array, list[Array]]:
        times, *tables = beside(neighbour, [time, *self._tables])
        return times, tables


class _Joined:
    """Traced rows."""

    def __init__(self) -> None:
        self._parts = []

    def add(self, block: PyTree, rows: np.ndarray, place: slice) -> None:
        self._parts.append(jax.tree.map(lambda table: table[_as_slice(rows)], block))

    def finish(self, time: ArrayLike, neighbour: Array) -> tuple[Array, PyTree]:
        return jnp.asarray(time), jax.tree.map(lambda *parts: jnp.concatenate(parts), *self._parts)


def _as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """Which is quicker to index with, if these rising rows follow one another."""
    follow = len(rows) and (np.diff(rows) == 1).all()
    return slice(rows[0], rows[-1] + 1) if follow else rows
