"""Gathers and sums over fixed index tables, in forms that XLA makes one kernel of.

Each kernel takes tens of milliseconds to compile. Plain indexing adds kernels that wrap negative
indices. XLA clamps every index, and an unsigned one at only one end.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree, Real, Shaped

from hydrojax.backend.barriers import materialised

_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def take(values: Shaped[Array, " n"], index: Real[np.ndarray | Array, " k"]) -> Shaped[Array, " k"]:
    """`values[index]`, for indices that are in bounds and not negative."""
    if not index.size:
        return values[:0]
    return lax.gather(values, index.astype(np.uint32)[:, None], _GATHER, (1,), mode=_IN_BOUNDS)


def add_at(
    total: Shaped[Array, " n"], index: Int[np.ndarray, " k"], values: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`total.at[index].add(values)`, for indices that are in bounds and not negative."""
    if not index.size:
        return total
    return lax.scatter_add(
        total, index.astype(np.uint32)[:, None], values, _SCATTER, mode=_IN_BOUNDS
    )


def set_at(
    values: Shaped[Array, " n"], index: Int[np.ndarray, " k"], new: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`values.at[index].set(new)`, for distinct indices. It takes a kernel of its own, which works
    in place, and so suits a few changes to a long array."""
    if not index.size:
        return values
    rows, new = index.astype(np.uint32)[:, None], new.astype(values.dtype)
    return lax.scatter(values, rows, new, _SCATTER, unique_indices=True, mode=_IN_BOUNDS)


def max_at(
    highest: Shaped[Array, " n"], index: Int[np.ndarray | Array, " k"], values: Shaped[Array, " k"]
) -> Shaped[Array, " n"]:
    """`highest.at[index].max(values)`, for indices that are in bounds and not negative."""
    if not index.size:
        return highest
    rows = index.astype(np.uint32)[:, None]
    return lax.scatter_max(highest, rows, values, _SCATTER, mode=_IN_BOUNDS)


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
    """`values.at[index].set(new)`, for distinct indices. It fuses with what comes next."""
    if (np.diff(index) == 1).all():
        return patch(values, slice(index[0], index[-1] + 1), new) if index.size else values
    source = np.full(len(values), -1)
    source[index] = np.arange(len(index))
    return jnp.where(source < 0, values, take(new, np.maximum(source, 0)))


def select(condition: ArrayLike, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def row_of(tables: PyTree, index: Int[Array, ""]) -> PyTree:
    """That row of every table."""
    read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda table: read(table, index), tables)


def with_row(tables: PyTree, index: Int[Array, ""], rows: PyTree) -> PyTree:
    """The `tables`, with that row replaced. Tables of one shape share a kernel."""
    write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    rows, index = materialised((rows, index))
    return jax.tree.map(lambda table, row: write(table, row, index), tables, rows)
