"""Gathers and sums over fixed index tables, in forms that XLA makes one kernel of.

Each kernel takes tens of milliseconds to compile. Plain indexing adds kernels that wrap negative
indices.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Real, Shaped

_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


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
