"""A loop of steps whose number is not known in advance, and its derivatives.

Each step searches for roots and then computes with them. Reverse mode keeps what the search found,
so that going back over a step costs a linear solve for each root, and no iterations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from hydrojax.backend.barriers import pinned_in_loop
from hydrojax.backend.indexing import row_of, select, with_row
from hydrojax.backend.opaque import linear_map, opaque
from hydrojax.backend.packing import Packed, pack, unpack
from hydrojax.backend.programs import Signature

Count = Int[Array, ""]
Ring = Packed  # with a row for each slot


@dataclass(frozen=True)
class Way:
    """How a march can be differentiated: in `"both"` modes, only `"forward"`, or to any order by
    JAX's `"direct"` rules, within a `bound` on the steps.

    Reverse mode has a ring of the latest steps, with so many `slots`. Unless it is `kept` from the
    way out, it is filled on the way back.
    """

    kind: Literal["both", "forward", "direct"]
    slots: int = 0
    kept: bool = False
    bound: int = 0


class March(NamedTuple):
    """`step(args, state, found)` gives the next state and what it found, unless told that."""

    step: Callable[[PyTree, PyTree, PyTree | None], tuple[PyTree, PyTree]]
    unfinished: Callable[[PyTree, PyTree], Bool[Array, ""]]
    way: Way


class _Walk(NamedTuple):
    steps: Count
    state: PyTree

    @classmethod
    def starting(cls, state: PyTree) -> "_Walk":
        return cls(jnp.zeros((), int), state)


def march(loop: March, args: PyTree, state: PyTree, max_steps: Count) -> tuple[Count, PyTree]:
    """The number of steps taken, and the last state."""
    # A weak type would have the step traced twice.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    if loop.way.kind == "both":
        return _both_ways((args, max_steps), state, loop=loop)
    return _walked(loop, (args, max_steps), state)


def _going(loop: March, given: tuple[PyTree, Count], walk: _Walk) -> Array:
    return loop.unfinished(given[0], walk.state) & (walk.steps < given[1])


def _walked(loop: March, given: tuple[PyTree, Count], state: PyTree) -> _Walk:
    def onward(walk: _Walk) -> _Walk:
        args = pinned_in_loop(given[0], walk.steps)
        return _Walk(walk.steps + 1, loop.step(args, walk.state, None)[0])

    going, start = partial(_going, loop, given), _Walk.starting(state)
    if loop.way.kind == "direct":
        return eqxi.while_loop(going, onward, start, max_steps=loop.way.bound, kind="bounded")
    return lax.while_loop(going, onward, start)


@eqx.filter_custom_jvp
def _both_ways(given: tuple[PyTree, Count], state: PyTree, *, loop: March) -> _Walk:
    return _walked(loop, given, state)


@_both_ways.def_jvp
def _(primals: tuple, tangents: tuple, *, loop: March) -> tuple[_Walk, _Walk]:
    given, state = primals
    ring = eqx.filter_eval_shape(_empty_ring, loop, given[0], state) if loop.way.kept else None
    walk, ring = opaque(partial(_recorded, loop), (_Walk.starting(state), ring), given, state)
    varied = jax.tree.map(lambda _, tangent: tangent is not None, given, tangents[0])
    still = jax.tree.map(jnp.zeros_like, eqx.filter(state, eqx.is_inexact_array))
    moved = tangents[0], eqx.combine(tangents[1], still)
    vectors, structure = jax.tree.flatten(moved)
    outputs = jax.tree.structure(still)
    # A scan around this stores what is known for each of its turns, so that goes as few arrays.
    like = jax.eval_shape(lambda: (state, walk.steps))
    signature, known = Signature.split(*jax.tree.flatten((given, pack((state, walk.steps)), ring)))

    def opened(known: list[Array]) -> tuple:
        given, packed, ring = signature.join(known)
        return given, *unpack(packed, like), ring

    def forward(known: list[Array], vectors: list[Array]) -> list[Array]:
        floats, rest = eqx.partition(opened(known)[:2], (varied, eqx.is_inexact_array))

        def end(floats: PyTree) -> PyTree:
            walk = _walked(loop, *eqx.combine(floats, rest))
            return eqx.filter(walk.state, eqx.is_inexact_array)

        return jax.tree.leaves(jax.jvp(end, (floats,), (structure.unflatten(vectors),))[1])

    def backward(known: list[Array], cotangents: list[Array]) -> list[Array]:
        to_state = outputs.unflatten(cotangents)
        return jax.tree.leaves(_walked_back(loop, varied, to_state, *opened(known)))

    ends = linear_map(forward, backward, known, vectors, jax.tree.leaves(still))
    return walk, _Walk(None, outputs.unflatten(ends))  # pyright: ignore[reportArgumentType]


def _empty_ring(loop: March, args: PyTree, state: PyTree) -> Ring:
    row = jax.eval_shape(pack, _row(loop, args, state))
    return jax.tree.map(lambda x: jnp.zeros((loop.way.slots, *x.shape), x.dtype), row)


def _row(loop: March, args: PyTree, state: PyTree) -> PyTree:
    """The shapes of what the ring has of a step."""
    return eqx.filter_eval_shape(loop.step, args, state, None)


def _noted(loop: March, args: PyTree, walk: _Walk, ring: Ring) -> tuple[_Walk, PyTree]:
    """Take a step, and keep its start and its roots in the ring."""
    state, found = loop.step(pinned_in_loop(args, walk.steps), walk.state, None)
    slot = lax.rem(walk.steps, loop.way.slots)
    return _Walk(walk.steps + 1, state), with_row(ring, slot, pack((walk.state, found)))


def _recorded(loop: March, given: tuple[PyTree, Count], state: PyTree) -> tuple[_Walk, PyTree]:
    if not loop.way.kept:
        return _walked(loop, given, state), None
    return lax.while_loop(
        lambda carry: _going(loop, given, carry[0]),
        lambda carry: _noted(loop, given[0], *carry),
        (_Walk.starting(state), _empty_ring(loop, given[0], state)),
    )


def _walked_back(
    loop: March,
    varied: PyTree,
    to_state: PyTree,
    given: tuple[PyTree, Count],
    first: PyTree,
    total: Count,
    ring: Ring,
) -> tuple[PyTree, PyTree]:
    """The cotangents of the `varied` arguments, and of the `first` state."""
    args, start, slots = given[0], _Walk.starting(first), loop.way.slots

    row = _row(loop, args, first)

    def step_back(ring: Ring, back: tuple) -> tuple:
        steps, to_args, to_state = back
        state, found = unpack(row_of(ring, lax.rem(steps - 1, slots)), row)
        both = pinned_in_loop(args, steps), state
        floats, rest = eqx.partition(both, (varied[0], eqx.is_inexact_array))

        def step(floats: PyTree) -> PyTree:
            args, state = eqx.combine(floats, rest)
            return eqx.filter(loop.step(args, state, found)[0], eqx.is_inexact_array)

        ((more, to_state),) = jax.vjp(step, floats)[1](to_state)
        return steps - 1, jax.tree.map(jnp.add, to_args, more), to_state

    def through_ring(carry: tuple) -> tuple:
        ring, anchor, back = carry[0], carry[1], carry[2:]
        until = jnp.where(loop.way.kept & (back[0] == total), 0, back[0])
        ring, anchor = _refilled(loop, args, start, anchor, until, ring)
        oldest = jnp.maximum(back[0] - slots, 0)
        back = lax.while_loop(lambda b: b[0] > oldest, partial(step_back, ring), back)
        return ring, anchor, *back

    ring = ring if loop.way.kept else _empty_ring(loop, args, first)
    to_args = jax.tree.map(jnp.zeros_like, eqx.filter(args, varied[0]))
    carry = ring, start, total, to_args, to_state
    return lax.while_loop(lambda carry: carry[2] > 0, through_ring, carry)[3:]


def _refilled(
    loop: March, args: PyTree, start: _Walk, anchor: _Walk, until: Count, ring: Ring
) -> tuple[PyTree, _Walk]:
    """The ring as it was after `until` steps.

    An `anchor` some way back saves going from the `start` each time, so n steps cost n^1.5.
    """
    slots = loop.way.slots
    usable = (anchor.steps > 0) & (anchor.steps <= until - slots)
    mark = jnp.where(usable, anchor.steps, until - jnp.sqrt(1.0 * until * slots).astype(int))

    def onward(carry: tuple) -> tuple:
        walk, ring, anchor = carry
        return *_noted(loop, args, walk, ring), select(walk.steps == mark, walk, anchor)

    carry = select(usable, anchor, start), ring, anchor
    return lax.while_loop(lambda carry: carry[0].steps < until, onward, carry)[1:]
