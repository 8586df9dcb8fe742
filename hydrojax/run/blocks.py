"""A plain run: three compiled programs, which the host calls until the run is over.

One sets the model up, one advances it by a block of stops, and one reports on those. Apart, each
compiles while the next is traced, and saving something else leaves the large one as it is.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hydrojax.backend.barriers import materialised, pinned_in_loop
from hydrojax.backend.executables import Executable, Shape
from hydrojax.backend.indexing import row_of, with_row
from hydrojax.backend.programs import Signature, remembered
from hydrojax.backend.tracing import device_for, is_traced
from hydrojax.integrate.marching import Way
from hydrojax.network.topology import Topology
from hydrojax.run.case import Case, no_state
from hydrojax.run.plan import Stops
from hydrojax.run.reports import saved
from hydrojax.run.result import Kind, State, relabelled, state_structure
from hydrojax.run.setting_up import Carry, Run, set_up

_BLOCK_SECONDS = 0.25
# Links times hours that take about that long, by whether the model is rigid.
_BLOCK_WORK = {False: 5e5, True: 1e4}
_FORWARD = Way("forward")
Arrays = list[Array]


def block_length(topology: Topology) -> int:
    """The stops that a block has room for: fewer on a large network, whose rows are long."""
    return min(max(2**17 // len(topology.link_ids), 4), 64)


class _Programs:
    """For one signature of case. They pass plain lists of arrays: a run's are those of its case,
    and then those that were made from them."""

    def __init__(self, signature: Signature, device: Any, length: int) -> None:
        self._signature, self._device, self._length = signature, device, length
        self._parts: tuple[Callable[[Arrays], Run], Any, Any] | None = None
        given = [Shape(*shape) for shape in signature.shapes]
        self.set_up = Executable(self._set_up, ("set_up", signature), given, device, brief=True)
        self.made, moment = self.set_up.note
        self._run = given + self.set_up.outputs[: self.made]
        self._moments = [Shape((length, *x.shape), x.dtype) for x in moment]
        self.report = lru_cache(maxsize=8)(self._reporter)

    @cached_property
    def advance(self) -> Executable:
        stops = [Shape((3, self._length), np.dtype(float)), Shape((), np.dtype(int))]
        shapes = self._run + self.set_up.outputs[self.made :] + stops
        return Executable(self._advance, ("advance", self._signature), shapes, self._device)

    def _reporter(self, extra: Signature) -> Executable:
        """`extra` is that of what to save, the last state, and the count of stops."""
        shapes = self._run + self._moments + [Shape(*shape) for shape in extra.shapes]
        identity = "report", (self._signature, extra)
        return Executable(partial(self._report, extra), identity, shapes, self._device)

    def _set_up(self, *given: Array) -> tuple[Arrays, tuple[int, list[Shape]]]:
        run, carry = set_up(self._signature.join(given))
        leaves, structure = jax.tree.flatten(run)
        places = {id(array): place for place, array in enumerate(given)}
        made = list({id(x): x for x in leaves if is_traced(x) and id(x) not in places}.values())
        places |= {id(array): len(given) + place for place, array in enumerate(made)}
        recipe = [(places[id(x)], None) if is_traced(x) else (None, x) for x in leaves]

        def rebuild(arrays: Arrays) -> Run:
            return structure.unflatten([x if at is None else arrays[at] for at, x in recipe])

        moment, layout = jax.tree.flatten(run.model.moment(carry.y, run.t0))
        self._parts = rebuild, jax.tree.structure(carry), layout
        return made + jax.tree.leaves(carry), (len(made), list(map(Shape.of, moment)))

    def _opened(self, arrays: Sequence[Array]) -> tuple[Run, Arrays, Any, Any]:
        """The run, the arrays after its own, and the structures of a carry and of a moment."""
        if self._parts is None:  # the set-up came from the cache
            jax.eval_shape(
                lambda given: self._set_up(*given)[0], arrays[: len(self._signature.shapes)]
            )
        assert self._parts is not None
        rebuild, *structures = self._parts
        return rebuild(list(arrays)), list(arrays[len(self._run) :]), *structures

    def _advance(self, *arrays: Array) -> tuple[Arrays, None]:
        run, (*carry, table, count), structure, _ = self._opened(arrays)
        stops = Stops(table[0], table[1], None if self._is_rigid else table[2])

        def onward(i: Array, both: tuple[Carry, Arrays]) -> tuple[Carry, Arrays]:
            carry, moment = pinned_in_loop(run, i).to(row_of(stops, i), both[0], _FORWARD)
            return carry, with_row(both[1], i, jax.tree.leaves(moment))

        first = structure.unflatten(carry), [jnp.zeros(*shape) for shape in self._moments]
        return jax.tree.leaves(lax.fori_loop(0, count, onward, first)), None

    @property
    def _is_rigid(self) -> bool:
        return self._signature.join(self._run).method is not None

    def _report(self, extra: Signature, *arrays: Array) -> tuple[Arrays, None]:
        run, rest, _, structure = self._opened(arrays)
        moments = structure.unflatten(rest[: len(self._moments)])
        save, last, count = extra.join(rest[len(self._moments) :])

        def onward(i: Array, both: tuple[State, Arrays]) -> tuple[State, Arrays]:
            moment = materialised(row_of(moments, i))
            state = materialised(pinned_in_loop(run, i).observe(moment, both[0]._alerts))
            state = relabelled(state, state.topology, "transient")
            return state, with_row(both[1], i, saved(save, state))

        row = jax.eval_shape(lambda state: saved(save, state), last)
        rows = [jnp.zeros((self._length, *x.shape), x.dtype) for x in row]
        return jax.tree.leaves(lax.fori_loop(0, count, onward, (last, rows))), None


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
        self.length, self._topology = block_length(case.topology), case.topology
        self._work = _BLOCK_WORK[case.method is not None] / len(case.topology.link_ids)
        programs = _programs(signature, device_for(arrays), self.length)

        last = no_state(case.topology) if last is None else last
        extra, given = Signature.split(*jax.tree.flatten((save, last, np.int64(0))))
        self._size = state_structure(case.topology, "transient").num_leaves
        self._constants, self._last = given[: -self._size - 1], given[-self._size - 1 : -1]
        self._report, self._advance = programs.report(extra), programs.advance
        made = programs.set_up(*arrays)
        self._run, self._carry = arrays + made[: programs.made], made[programs.made :]
        self._count: int | None = None

    def advance(self, stops: Stops) -> tuple[int, list[np.ndarray]]:
        """Go through the first few of the `stops`. Gives their count, and at least their rows.

        The count is such that a block takes a moment, so that Ctrl-C is soon heard.
        """
        hours = max(stops.end[: self.length][-1] - stops.start[0], 1.0) / 3600
        guess = int(self._work / hours * min(len(stops.end), self.length))
        count = min(max(self._count or guess, 1), self.length, len(stops.end))
        table = np.array(stops.part(slice(count)).padded(self.length))
        began, number, carried = perf_counter(), _number(np.int64(count)), len(self._carry)
        found = self._advance(*self._run, *self._carry, table, number)
        told = self._report(*self._run, *found[carried:], *self._constants, *self._last, number)
        rows = [np.asarray(rows) for rows in told[self._size :]]
        told[0].block_until_ready()
        self._carry, self._last = found[:carried], told[: self._size]
        self._count = max(min(int(count * _BLOCK_SECONDS / (perf_counter() - began)), 8 * count), 1)
        return count, rows

    def final(self, topology: Topology, kind: Kind) -> State:
        return state_structure(topology, kind).unflatten(self._last)

    @property
    def steps(self) -> Array:
        return self._carry[-1]
