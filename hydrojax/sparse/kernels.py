"""Gathers, sums and reductions over fixed index tables, in forms that XLA makes one kernel of.

Each kernel takes tens of milliseconds to compile. Plain indexing adds kernels that wrap negative
indices, and each plain reduction takes three.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS

Reduction = tuple[Callable[[Array, Array], Array], float | int | bool, Array]


def take(values: Shaped[Array, " n"], index: Int[np.ndarray, " k"]) -> Shaped[Array, " k"]:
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

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(operations, left, right, strict=True))

    starts = tuple(np.array(s, v.dtype) for s, v in zip(starts, vectors, strict=True))
    return lax.reduce(vectors, starts, combine, (0,))


def apart(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, which must not be negative, by way of a sort.

    On a CPU, XLA compiles a loop and all within it as one unit, on one core, unless it holds an
    operation such as a sort. Passing a large loop's counter through here halves its compile time.
    """
    pair = jnp.stack([count, jnp.zeros_like(count)])
    return lax.platform_dependent(pair, cpu=lambda p: lax.sort(p)[1], default=lambda p: p[0])


def once(values: Array) -> Array:
    """`values`, kept in memory. Otherwise XLA works them out again wherever they are used."""
    return lax.optimization_barrier(values)


@jax.custom_jvp
def exp_once(x: Array) -> Array:
    """`once(exp(x))`, and the derivative too uses what is kept."""
    return once(lax.exp(x))


exp_once.defjvps(lambda tangent, value, x: tangent * value)
