"""A plain run: one program sets the model up, and the host calls another until the run is over.

Apart, the first compiles while the second is traced.
"""

import operator
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import islice
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array

from hydrojax.backend.barriers import materialised, pinned_in_loop
from hydrojax.backend.executables import Executable, Shape
from hydrojax.backend.frozen import Frozen
from hydrojax.backend.indexing import row_of, with_row
from hydrojax.backend.programs import Signature, remembered
from hydrojax.backend.tracing import device_for
from hydrojax.integrate.marching import Way
from hydrojax.network.topology import Topology
from hydrojax.run.case import Case, no_state
from hydrojax.run.plan import Stops
from hydrojax.run.reports import saved
from hydrojax.run.result import (
    QUANTITIES,
    SAVED_BY_DEFAULT,
    Kind,
    State,
    state_structure,
)
from hydrojax.run.setting_up import Carry, Run, set_up

_BLOCK_SECONDS = 0.25
# Links times hours that take about that long, by whether the model is rigid.
_BLOCK_WORK = {False: 5e5, True: 1e4}
Arrays = list[Array]


def block_length(topology: Topology) -> int:
    """The stops that a block has room for: fewer on a large network, whose rows are long."""
    return min(max(2**16 // len(topology.link_ids), 4), 32)


class _Layout(NamedTuple):
    """How arrays make up a run and its carry. The run's `leaves` are static, or places."""

    run: Any
    leaves: list[tuple[int | None, Any]]
    carry: Any

    def run_of(self, arrays: Sequence[Array]) -> Run:
        return self.run.unflatten([x if at is None else arrays[at] for at, x in self.leaves])


class _Programs:
    """For one signature of case. They pass lists of arrays, which need no solver to be imported.

    A run's arrays are some of its case's, and then those that were made from them.
    """

    def __init__(self, signature: Signature, device: Any, length: int) -> None:
        self._signature, self._device, self._length = signature, device, length
        self._layout: _Layout | None = None
        self._latest: tuple[Arrays, Arrays, Arrays] | None = None
        given = [Shape(*shape) for shape in signature.shapes]
        self._set_up = Executable(self._traced_set_up, ("set_up", signature), given, device, True)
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
        run, carry = set_up(self._signature.join(given))
        leaves, structure = jax.tree.flatten(run)
        made = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tracer)}
        reused = [at for at, array in enumerate(given) if made.pop(id(array), None) is not None]
        places = {key: at for at, key in enumerate([*(id(given[at]) for at in reused), *made])}
        recipe = [(places[id(x)], None) if id(x) in places else (None, x) for x in leaves]
        self._layout = _Layout(structure, recipe, jax.tree.structure(carry))
        return [*made.values(), *jax.tree.leaves(carry)], (reused, len(made))

    def _block(self, saving: Signature) -> Executable:
        """`saving` is the signature of what to save, of the last state, and of blank rows."""
        stops = Shape((3, self._length), np.dtype(float)), Shape((), np.dtype(int))
        shapes = [*self._run, *self._set_up.outputs[self._made :], *stops]
        shapes += [Shape(*shape) for shape in saving.shapes]
        identity = "block", (self._signature, saving)
        return Executable(partial(self._traced_block, saving), identity, shapes, self._device)

    def _traced_block(self, saving: Signature, *arrays: Array) -> tuple[Arrays, None]:
        if self._layout is None:  # the set-up came from the cache
            given = (jax.ShapeDtypeStruct(*shape) for shape in self._signature.shapes)
            jax.eval_shape(lambda *given: self._traced_set_up(*given)[0], *given)
        assert self._layout is not None
        run, rest = self._layout.run_of(arrays), iter(arrays[len(self._run) :])
        carry = self._layout.carry.unflatten(islice(rest, self._layout.carry.num_leaves))
        stops, count = islice(rest, 2)
        return jax.tree.leaves(_through(run, carry, stops, count, *saving.join(rest))), None


def _through(
    run: Run, carry: Carry, stops: Array, count: Array, save: Any, last: Arrays, rows: Arrays
) -> tuple[Carry, Arrays, Arrays]:
    """One block: the carry and the state after the first `count` of the `stops`, and their rows."""
    structure = state_structure(run.model.operation.system.topology, "transient")

    def onward(i: Array, before: tuple[Carry, Arrays, Arrays]) -> tuple[Carry, Arrays, Arrays]:
        (carry, last, rows), (pinned, table) = before, pinned_in_loop((run, stops), i)
        start, end, kept = row_of(table.T, i)
        stop = Stops(start, end, kept if run.model.takes_side_trips else None)
        carry, moment = pinned.to(stop, carry, Way("forward"))
        state = materialised(pinned.observe(moment, structure.unflatten(last)._alerts))
        return carry, jax.tree.leaves(state), with_row(rows, i, saved(save, state))

    return lax.fori_loop(0, count, onward, (carry, last, rows))


@remembered
def _blank_rows(shapes: tuple[Shape, ...], length: int) -> Arrays:
    """Given to a program, they save it a kernel for each shape."""
    return jax.device_put([np.zeros((length, *shape), dtype) for shape, dtype in shapes])


@remembered
def _named_rows(topology: Topology, names: tuple[str, ...], length: int) -> Arrays:
    return _blank_rows(tuple(map(Shape.of, saved(names, no_state(topology)))), length)


_programs = remembered(_Programs)


@lru_cache(maxsize=256, typed=True)
def _number(value: np.generic) -> Array:
    """A program takes what is on the device already several times as fast."""
    return jax.device_put(value)


class Blocks:
    """A plain case under way. What it saves is names, or a frozen function."""

    def __init__(self, case: Case, save: Any, last: State | None) -> None:
        signature, arrays = Signature.split(*jax.tree.flatten(case))
        arrays = [_number(x) if isinstance(x, np.generic) else x for x in arrays]
        topology, self._length = case.topology, block_length(case.topology)
        self._work = _BLOCK_WORK[case.method is not None] / len(topology.link_ids)
        self._count, self._state = 0, jax.tree.leaves(last or no_state(topology))
        if isinstance(save, Frozen):
            self._rows = _blank_rows(save.outputs, self._length)
            self._chosen, self._constants = range(len(self._rows)), save.constants
        else:  # two programs serve every choice of names
            names = SAVED_BY_DEFAULT if set(save) <= set(SAVED_BY_DEFAULT) else tuple(QUANTITIES)
            self._rows = _named_rows(topology, names, self._length)
            save, self._chosen, self._constants = names, list(map(names.index, save)), []
        saving, _ = Signature.split(*jax.tree.flatten((save, self._state, self._rows)))
        programs = _programs(signature, device_for(arrays), self._length)
        self._block = programs.block(saving)
        self._run, self._carry = programs.set_up(arrays)

    def advance(self, stops: Stops) -> tuple[int, list[np.ndarray]]:
        """Go through the first few of the `stops`. Gives their count, and at least their rows.

        The count is such that a block takes a moment, so that Ctrl-C is soon heard.
        """
        most = min(self._length, len(stops.end))
        hours = max(stops.end[most - 1] - stops.start[0], 1.0) / 3600
        count = max(min(self._count or int(most * self._work / hours), most), 1)
        table, number = stops.part(slice(count)).padded(self._length), _number(np.int64(count))
        began, saving = perf_counter(), (*self._constants, *self._state, *self._rows)
        found = self._block(*self._run, *self._carry, table, number, *saving)
        found[0].block_until_ready()
        self._count = int(count * min(_BLOCK_SECONDS / (perf_counter() - began), 8)) or 1
        rest = iter(found)
        self._carry, self._state, rows = (
            list(islice(rest, len(part))) for part in (self._carry, self._state, self._rows)
        )
        return count, [np.asarray(rows[at]) for at in self._chosen]

    def final(self, topology: Topology, kind: Kind) -> State:
        return state_structure(topology, kind).unflatten(self._state)

    @property
    def steps(self) -> Array:
        return self._carry[-1]
