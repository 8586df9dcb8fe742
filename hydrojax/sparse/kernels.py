"""Gathers, sums and reductions over fixed index tables, in forms that XLA makes one kernel of.

Each kernel takes tens of milliseconds to compile. Plain indexing adds kernels that wrap negative
indices, and each plain reduction takes three.
"""

from collections.abc import Callable
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Int, PyTree, Real, Shaped

_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS

Reduction = tuple[Callable[[Array, Array], Array], float | int | bool, Array]


def take(values: Shaped[Array, " n"], index: Real[np.ndarray | Array, " k"]) -> Shaped[Array, " k"]:
    """`values[index]`, for indices that are in bounds and not negative."""
    if not index.size:
        return values[:0]
    return lax.gather(values, index.astype(np.int32)[:, None], _GATHER, (1,), mode=_IN_BOUNDS)


def add_at(
    total: Shaped[Array, " n"], index: Int[np.ndarray, " k"], values: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`total.at[index].add(values)`, for indices that are in bounds and not negative."""
    if not index.size:
        return total
    return lax.scatter_add(
        total, index.astype(np.int32)[:, None], values, _SCATTER, mode=_IN_BOUNDS
    )


def patch(
    values: Shaped[Array, " n"], span: slice, new: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`values.at[span].set(new)`."""
    if span.start == span.stop:
        return values
    return jnp.concatenate([values[: span.start], new.astype(values.dtype), values[span.stop :]])


def put(
    values: Shaped[Array, " n"], index: Int[np.ndarray, " k"], new: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`values.at[index].set(new)`, for rising indices. It fuses with what comes next."""
    if not index.size or index[-1] - index[0] < len(index):
        return patch(values, slice(index[0], index[-1] + 1), new) if index.size else values
    source = np.full(len(values), -1)
    source[index] = np.arange(len(index))
    return jnp.where(source < 0, values, take(new, np.maximum(source, 0)))


def some(mask: Bool[Array, " n"]) -> Reduction:
    return lax.bitwise_or, False, mask


def total(values: Array) -> Reduction:
    return lax.add, 0, values


def least(values: Shaped[Array, " n"]) -> Reduction:
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return lax.min, np.inf if is_float else jnp.iinfo(values.dtype).max, values


def together(*reductions: Reduction) -> tuple[Array, ...]:
    """Several reductions of vectors of one length, in a single pass. Not differentiable."""
    operations, starts, vectors = zip(*reductions, strict=True)
    starts = tuple(np.array(s, v.dtype) for s, v in zip(starts, vectors, strict=True))
    return lax.reduce(vectors, starts, _combiner(operations), (0,))


@cache  # Outside `jit`, each new function would be compiled anew.
def _combiner(operations: tuple[Callable[[Array, Array], Array], ...]) -> Callable[..., tuple]:
    return lambda left, right: tuple(
        f(a, b) for f, a, b in zip(operations, left, right, strict=True)
    )


def anywhere(mask: Bool[Array, " n"]) -> Bool[Array, ""]:
    """`mask.any()`. XLA leaves a pair of reductions whole, but makes a tree of a single one."""
    yes, no = together(some(mask), (lax.bitwise_and, True, ~mask))
    return yes & ~no


def apart(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, which must not be negative, by way of a sort.

    On a CPU, XLA compiles a loop and all within it as one unit, on one core, unless it holds an
    operation such as a sort. Passing a large loop's counter through here halves its compile time.
    """
    pair = jnp.stack([count, jnp.zeros_like(count)])
    return lax.platform_dependent(pair, cpu=lambda p: lax.sort(p)[1], default=lambda p: p[0])


def once(values: PyTree) -> PyTree:
    """`values`, kept in memory. Otherwise XLA works them out again wherever they are used."""
    return lax.optimization_barrier(values)


@jax.custom_jvp
def exp_once(x: Array) -> Array:
    """`once(exp(x))`, and the derivative too uses what is kept."""
    return once(lax.exp(x))


exp_once.defjvps(lambda tangent, value, x: tangent * value)


def smallest(values: Array, otherwise: float | None = None) -> Array:
    """`jnp.min`, for what is differentiated. Its derivative looks for the value that equals the
    result, and finds none if XLA has worked the values out again with other rounding."""
    return jnp.min(once(values), initial=otherwise)


def unhoisted(constants: PyTree, counter: Array) -> PyTree:
    """What a loop only reads, made to look as if it changed with the loop's `counter`.

    Otherwise XLA moves all that follows from it alone out of the loop, into many tiny kernels.
    """
    arrays, rest = eqx.partition(constants, lambda leaf: isinstance(leaf, Tracer))
    return eqx.combine(once((arrays, counter))[0], rest)
