"""A loop of steps whose number is not known in advance, and its derivatives.

Each step searches for a root and then computes with it. Reverse mode keeps what the search found,
so that going back over a step costs one linear solve and no iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from hydrojax.backend.barriers import pinned_in_loop
from hydrojax.solve.newton import select

Count = Int[Array, ""]


class March(NamedTuple):
    """`step(args, state, found)` gives the next state and what it found, unless told that."""

    step: Callable[[PyTree, PyTree, PyTree | None], tuple[PyTree, PyTree]]
    unfinished: Callable[[PyTree, PyTree], Bool[Array, ""]]
    max_steps: int


class _Walk(NamedTuple):
    steps: Count
    state: PyTree


def march(
    loop: March, args: PyTree, state: PyTree, adjoint: diffrax.AbstractAdjoint
) -> tuple[Count, PyTree]:
    """The number of steps taken, and the last state."""
    start = _Walk(jnp.zeros((), int), state)
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
        return _reversible((args, state), loop, adjoint.checkpoints)
    if isinstance(adjoint, diffrax.ForwardMode):
        return lax.while_loop(*_plain(loop, args), start)
    return eqxi.while_loop(*_plain(loop, args), start, max_steps=loop.max_steps, kind="bounded")


def _plain(loop: March, args: PyTree) -> tuple[Callable[[_Walk], Array], Callable[[_Walk], _Walk]]:
    return (
        lambda walk: loop.unfinished(args, walk.state) & (walk.steps < loop.max_steps),
        lambda walk: _Walk(walk.steps + 1, loop.step(args, walk.state, None)[0]),
    )


@eqx.filter_custom_vjp
def _reversible(inputs: tuple[PyTree, PyTree], loop: March, slots: int) -> _Walk:
    args, state = inputs

    def onward(walk: _Walk) -> _Walk:
        return _plain(loop, pinned_in_loop(args, walk.steps))[1](walk)

    return lax.while_loop(_plain(loop, args)[0], onward, _Walk(jnp.zeros((), int), state))


def _noted(loop: March, args: PyTree, walk: _Walk, ring: PyTree) -> tuple[_Walk, PyTree]:
    """Take a step, and keep its start and its root in a ring of the latest steps."""
    state, found = loop.step(pinned_in_loop(args, walk.steps), walk.state, None)

    def keep(table: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, row, lax.rem(walk.steps, len(table)), 0)

    return _Walk(walk.steps + 1, state), jax.tree.map(keep, ring, (walk.state, found))


@_reversible.def_fwd
def _(perturbed: PyTree, inputs: tuple[PyTree, PyTree], loop: March, slots: int) -> tuple:
    args, state = inputs
    row = eqx.filter_eval_shape(loop.step, args, state, None)
    ring = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), row)
    unfinished, _ = _plain(loop, args)
    walk, ring = lax.while_loop(
        lambda carry: unfinished(carry[0]),
        lambda carry: _noted(loop, args, *carry),
        (_Walk(jnp.zeros((), int), state), ring),
    )
    return walk, (walk.steps, ring)


@_reversible.def_bwd
def _(
    kept: tuple[Count, PyTree],
    cotangent: _Walk,
    perturbed: PyTree,
    inputs: tuple[PyTree, PyTree],
    loop: March,
    slots: int,
) -> PyTree:
    (args, first), start = inputs, _Walk(jnp.zeros((), int), inputs[1])
    varied, fixed = eqx.partition(args, perturbed[0])

    def step_back(ring: PyTree, steps: Count, to_args: PyTree, to_state: PyTree) -> tuple:
        slot = lax.rem(steps - 1, slots)
        state, found = jax.tree.map(lambda t: lax.dynamic_index_in_dim(t, slot, 0, False), ring)

        def step(varied: PyTree, state: PyTree) -> PyTree:
            return loop.step(eqx.combine(varied, fixed), state, found)[0]

        more, to_state = jax.vjp(step, varied, state)[1](to_state)
        return steps - 1, jax.tree.map(jnp.add, to_args, more), to_state

    def empty_ring(carry: tuple) -> tuple:
        ring, anchor, *back = carry
        oldest = jnp.maximum(back[0] - slots, 0)
        back = lax.while_loop(lambda b: b[0] > oldest, lambda b: step_back(ring, *b), tuple(back))
        return *_refilled(loop, args, start, anchor, oldest, ring, slots), *back

    to_state = eqx.combine(cotangent.state, jax.tree.map(jnp.zeros_like, first))
    carry = kept[1], start, kept[0], jax.tree.map(jnp.zeros_like, varied), to_state
    *_, to_args, to_state = lax.while_loop(lambda carry: carry[2] > 0, empty_ring, carry)
    return to_args, to_state


def _refilled(
    loop: March, args: PyTree, start: _Walk, anchor: _Walk, until: Count, ring: PyTree, slots: int
) -> tuple[PyTree, _Walk]:
    """The ring as it was after `until` steps, for a loop that took more than the ring holds.

    An `anchor` some way back saves going from the `start` each time, so n steps cost n^1.5.
    """
    usable = (anchor.steps > 0) & (anchor.steps <= until - slots)
    mark = jnp.where(usable, anchor.steps, until - jnp.sqrt(1.0 * until * slots).astype(int))

    def onward(carry: tuple) -> tuple:
        walk, ring, anchor = carry
        return *_noted(loop, args, walk, ring), select(walk.steps == mark, walk, anchor)

    carry = select(usable, anchor, start), ring, anchor
    return lax.while_loop(lambda carry: carry[0].steps < until, onward, carry)[1:]
