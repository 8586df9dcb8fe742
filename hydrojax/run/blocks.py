"""A plain run: one program sets the model up, and the host calls another until the run is over.

Apart, the first compiles while the second is traced.
"""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from itertools import chain, islice
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, PyTree

from hydrojax.backend.arguments import argument, number
from hydrojax.backend.barriers import as_own_unit, materialised, only_if, pinned_in_loop
from hydrojax.backend.executables import Executable, Shape
from hydrojax.backend.frozen import Frozen
from hydrojax.backend.indexing import row_of, with_row
from hydrojax.backend.opaque import Arrays
from hydrojax.backend.programs import Signature, remembered
from hydrojax.backend.tracing import device_among
from hydrojax.integrate.marching import Way
from hydrojax.network.topology import Topology
from hydrojax.run.alerts import Alerts
from hydrojax.run.case import Case, no_state
from hydrojax.run.plan import Stops
from hydrojax.run.reports import saved
from hydrojax.run.result import (
    QUANTITIES,
    SAVED_BY_DEFAULT,
    Kind,
    State,
    blank_state,
    state_structure,
)
from hydrojax.run.setting_up import Carry, Run, set_up

_BLOCK_SECONDS = 0.25
# Links times hours that take about that long, by whether the model is rigid.
_BLOCK_WORK = {False: 5e5, True: 1e4}


def block_length(topology: Topology) -> int:
    """The stops that a block has room for: fewer on a large network, whose rows are long."""
    return min(max(2**19 // len(topology.link_ids), 4), 512)


class _Layout(NamedTuple):
    """How arrays make up a run and its carry. The run's `leaves` are static, or places."""

    run: Any
    leaves: Sequence[tuple[int | None, Any]]
    carry: Any

    def run_of(self, arrays: Sequence[Array]) -> Run:
        return self.run.unflatten([x if at is None else arrays[at] for at, x in self.leaves])


class _Programs:
    """For one signature of case. They pass lists of arrays, which need no solver to be imported.

    A run's arrays are some of its case's, and then those that were made from them.
    """

    def __init__(self, fields: tuple[Signature, ...], device: Any, length: int) -> None:
        signature = self._signature = Signature.of_tuple(fields)
        self._device, self._length = device, length
        self._layout: _Layout | None = None
        self._latest: tuple[Arrays, Arrays, Arrays] | None = None
        given = signature.described
        self._set_up = Executable(
            self._traced_set_up, "set_up", signature, given, device, brief=True
        )
        self._reused, self._made = self._set_up.note
        self._run = [given[at] for at in self._reused] + self._set_up.outputs[: self._made]
        self.block = lru_cache(maxsize=8)(self._block)

    def set_up(self, given: Arrays) -> tuple[Arrays, Arrays]:
        """The run and its first carry. The next question is often about the very same case."""
        latest = self._latest
        if latest is None or not all(map(operator.is_, given, latest[0])):
            made = self._set_up(*given)
            run = [given[at] for at in self._reused] + made[: self._made]
            latest = given, run, made[self._made :]
            self._latest = None if any(isinstance(x, np.ndarray) for x in given) else latest
        return latest[1:]

    def _traced_set_up(self, *given: Array) -> tuple[Arrays, tuple[list[int], int]]:
        run, carry = set_up(Case(*self._signature.join(given)))
        leaves, structure = jax.tree.flatten(run)
        made = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tracer)}
        reused = [at for at, array in enumerate(given) if made.pop(id(array), None) is not None]
        places = {key: at for at, key in enumerate([*(id(given[at]) for at in reused), *made])}
        recipe = [(places[id(x)], None) if id(x) in places else (None, x) for x in leaves]
        self._layout = _Layout(structure, recipe, jax.tree.structure(carry))
        return [*made.values(), *jax.tree.leaves(carry)], (reused, len(made))

    def _block(self, saving: Signature) -> tuple[Executable, "_Shelf"]:
        """`saving` is the signature of what to save."""
        state = blank_state(Case(*self._signature.join(self._signature.shapes)).topology)
        save = saving.join(saving.shapes)
        row = save.outputs if isinstance(save, Frozen) else map(Shape.of, saved(save, state))
        shelf = _Shelf(row, self._length)
        shapes = [
            *self._run,
            *(Shape((3, self._length), np.dtype(float)), Shape((), np.dtype(int))),
            *saving.described,
            *self._set_up.outputs[self._made :],
            *map(Shape.of, jax.tree.leaves(state._alerts)),
            *shelf.shapes,
        ]
        traced, identity = partial(self._traced_block, saving), (self._signature, saving)
        tables = len(shelf.shapes)
        return Executable(traced, "block", identity, shapes, self._device, donated=tables), shelf

    def _traced_block(self, saving: Signature, *arrays: Array) -> tuple[Arrays, None]:
        if self._layout is None:  # the set-up came from the cache
            given = (jax.ShapeDtypeStruct(*shape) for shape in self._signature.shapes)
            jax.eval_shape(lambda *given: self._traced_set_up(*given)[0], *given)
        assert self._layout is not None
        run, rest = self._layout.run_of(arrays), iter(arrays[len(self._run) :])
        stops, count, save = next(rest), next(rest), saving.join(rest)
        layouts = self._layout.carry, jax.tree.structure(Alerts.none(run.topology))
        carry, alerts = (x.unflatten(islice(rest, x.num_leaves)) for x in layouts)
        return jax.tree.leaves(_through(run, stops, count, save, carry, alerts, list(rest))), None


def _through(
    run: Run, stops: Array, count: Array, save: Any, carry: Carry, alerts: Alerts, rows: Arrays
) -> tuple[Carry, State, Arrays]:
    """One block: the first `count` of the `stops`. Gives the state at the last, and the `rows`."""

    def onward(i: Array, before: tuple) -> tuple:
        (carry, alerts, rows), (pinned, table) = before, pinned_in_loop((run, stops), i)
        start, end, _ = row_of(table.T, i)
        carry, moment = pinned.to(Stops(start, end, None), carry, Way("forward"))

        def report(before: tuple[Alerts, Arrays]) -> tuple[Alerts, Arrays]:
            state = pinned.observe(moment, before[0])
            row, alerts = materialised((saved(save, state), state._alerts))
            return alerts, with_row(before[1], i, row)

        return carry, *as_own_unit(report, (alerts, rows), i)

    def leg(before: tuple) -> tuple:
        """One side trip, or all the stops up to the next. Only here need a state be put aside."""
        first, origin = before[0], before[1].y
        aside, place = stops[2] == 0, np.arange(stops.shape[1])
        is_trip = row_of(aside, first)
        until = jnp.min(jnp.where((place > first) & (aside | is_trip), place, count))
        until = jnp.minimum(until, count)
        carry, *rest = lax.fori_loop(first, until, onward, before[1:])
        y = only_if(is_trip & ~carry.y.fault.failed, lambda _: origin, carry.y)
        return until, carry._replace(y=y), *rest

    if run.model.takes_side_trips:
        start = jnp.zeros_like(count), carry, alerts, rows
        _, carry, alerts, rows = lax.while_loop(lambda before: before[0] < count, leg, start)
    else:
        carry, alerts, rows = lax.fori_loop(0, count, onward, (carry, alerts, rows))
    last = run.last(carry, alerts, row_of(stops[1], count - 1))
    if not callable(save):  # What the rows have need not be compiled a second time.
        last = dataclasses.replace(last, **dict(zip(save, row_of(rows, count - 1), strict=True)))
    return carry, last, rows


class _Shelf:
    """Tables for a block's rows. They are written in place and used again, so that the rows that a
    block does not reach cost nothing."""

    def __init__(self, shapes: Iterable[Shape], length: int) -> None:
        self.shapes = [Shape((length, *shape), dtype) for shape, dtype in shapes]
        self._idle: list[Arrays] = []

    def take(self) -> Arrays:
        try:
            return self._idle.pop()
        except IndexError:
            return jax.device_put([np.zeros(*shape) for shape in self.shapes])

    def put_back(self, tables: Arrays) -> None:
        self._idle[:] = [tables]


_programs = remembered(_Programs)


@lru_cache(maxsize=64)
def _alerts_among(topology: Topology) -> slice:
    """Where the alerts are among a state's arrays."""
    state = state_structure(topology, "transient")
    places = jax.tree.leaves(state.unflatten(range(state.num_leaves))._alerts)
    return slice(places[0], places[-1] + 1)


class Blocks:
    """A plain case under way. What it saves is names, or a frozen function."""

    def __init__(self, case: Case, save: Any, last: State | None) -> None:
        _, signatures, arrays, devices = zip(*map(argument, case._fields, case), strict=True)
        topology, self._length = case.topology, block_length(case.topology)
        self._work = _BLOCK_WORK[case.method is not None] / len(topology.link_ids)
        self._count, self._state = 0, argument("last", last or no_state(topology)).arrays
        self._alerts = _alerts_among(topology)
        if isinstance(save, Frozen):
            self._chosen = range(len(save.outputs))
        else:  # two programs serve every choice of names
            names = SAVED_BY_DEFAULT if set(save) <= set(SAVED_BY_DEFAULT) else tuple(QUANTITIES)
            save, self._chosen = names, list(map(names.index, save))
        _, saving, self._constants, _ = argument("save", save)
        programs = _programs(signatures, device_among(chain(*devices)), self._length)
        self._block, self._shelf = programs.block(saving)
        self._run, self._carry = programs.set_up(list(chain(*arrays)))
        self._block.ready()

    def advance(self, stops: Stops, keep: Callable[[int, PyTree], None]) -> int:
        """Go through the first few of the `stops`, and give their count. `keep` gets that too, and
        tables that begin with their rows, which it must copy.

        The count is such that a block takes a moment, so that Ctrl-C is soon heard.
        """
        most = min(self._length, len(stops.end))
        hours = max(stops.end[most - 1] - stops.start[0], 1.0) / 3600
        count = max(min(self._count or int(most * self._work / hours), most), 1)
        table, in_use = stops.part(slice(count)).padded(self._length), number(np.int64(count))
        began, before = perf_counter(), (self._carry, self._state, self._shelf.take())
        given = *self._constants, *self._carry, *self._state[self._alerts], *before[2]
        found = iter(self._block(*self._run, table, in_use, *given))
        self._carry, self._state, rows = (list(islice(found, len(part))) for part in before)
        self._carry[0].block_until_ready()
        self._count = int(count * min(_BLOCK_SECONDS / (perf_counter() - began), 8)) or 1
        keep(count, [np.asarray(rows[at]) for at in self._chosen])
        self._shelf.put_back(rows)
        return count

    def final(self, topology: Topology, kind: Kind) -> State:
        return state_structure(topology, kind).unflatten(self._state)

    @property
    def steps(self) -> Array:
        return self._carry[-1]
