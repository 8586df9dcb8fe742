"""Straight-line lists of updates `x[a] += x[b] * v[c] / v[d]`, and how JAX runs them.

A sparse factorisation and its triangular solves are all of this form. Looping over a table of
indices compiles in the same short time at any size, and is plain JAX, so it lowers for any device.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hydrojax.backend.barriers import materialised
from hydrojax.backend.primitives import by_device

TILE = 4
_CPU_BATCH_WIDTH, _CPU_TILE_WIDTH, _ACCELERATOR_WIDTH = 16, 32, 1024
_UNCHECKED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Values = Float[Array, "slot *batch"]
Update = Callable[[Values, Array], Values]
_read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def rows_of(*columns: Int[np.ndarray, " step"] | int) -> Int[np.ndarray, "step 4"]:
    return np.stack(np.broadcast_arrays(*columns), axis=1, dtype=np.int32)


class Steps(NamedTuple):
    """Rows `(a, b, c, d)`, in an order that is right when they run one by one.

    They may also run by `level`: no row reads what another of its level writes. `idle` is a
    harmless row, used as padding. A `stage` is a span of levels.
    """

    rows: Int[np.ndarray, "step 4"]
    level: Int[np.ndarray, " step"]
    idle: Sequence[int]
    stage: Int[np.ndarray, " step"] | None = None

    def chunks(self, width: int) -> tuple[Int[np.ndarray, "chunk 4 width"], np.ndarray]:
        """The rows, padded so that no chunk holds two levels, and the place that each has there."""
        order, count = np.argsort(self.level, kind="stable"), np.bincount(self.level)
        padding = -count % width
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) + np.repeat(np.cumsum(padding) - padding, count)
        table = np.full((len(order) + int(padding.sum()), 4), self.idle, np.uint32)
        table[place] = self.rows
        return table.reshape(-1, width, 4).transpose(0, 2, 1), place // width

    def runner(self, update: Update, width: int | None) -> Callable[..., Values]:
        """A function that runs all the rows on `x`, or those of one stage."""
        if width is None:
            table, place = self.rows.astype(np.uint32), np.arange(len(self.rows))
        else:
            table, place = self.chunks(width)
        if self.stage is None:
            return lambda x: lax.scan(lambda x, r: (update(x, r), None), x, jnp.asarray(table))[0]
        ends = np.zeros(self.stage.max() + 2, np.uint32)
        np.maximum.at(ends, self.stage + 1, (place + 1).astype(np.uint32))
        ends = np.maximum.accumulate(ends)
        return lambda x, stage: lax.fori_loop(
            _read(ends, stage), _read(ends, stage + 1), lambda i, x: update(x, _read(table, i)), x
        )

    @property
    def accelerator_width(self) -> int:
        mean_level = len(self.level) // np.count_nonzero(np.bincount(self.level))
        return min(_ACCELERATOR_WIDTH, 2 * int(mean_level))


class Updates:
    """Updates of single numbers. With `products`, each stage of them is followed by the same stage
    of updates to whole tiles, `X[a] += X[c].T @ diag(X[d][0]) @ X[b]`.

    An accelerator runs them by level, unless it is given something to run `instead`.
    """

    def __init__(
        self,
        singles: Steps,
        products: Steps | None = None,
        instead: Callable[..., Values] | None = None,
    ) -> None:
        self.singles, self.products, self.instead = singles, products, instead

    def __call__(self, x: Values, v: Values | None = None) -> Values:
        """Run the updates on `x`. Without `v`, they read their factors from `x` too."""
        return _run(x, *([] if v is None else [v]), listed=self)


def _one(v: Values | None, x: Values, row: Array) -> Values:
    """XLA compiles a loop of this into one native kernel, and it needs no padding."""
    (a, b, c, d), v = row, x if v is None else v
    value = _read(x, a) + _read(x, b) * (_read(v, c) / _read(v, d))
    return lax.dynamic_update_index_in_dim(x, value, a, 0, allow_negative_indices=False)


def _chunk(v: Values | None, x: Values, rows: Array) -> Values:
    (a, b, c, d), v = rows, x if v is None else v
    ratio = v.at[c].get(**_UNCHECKED) / v.at[d].get(**_UNCHECKED)
    return x.at[a].add(x.at[b].get(**_UNCHECKED) * ratio, **_UNCHECKED)


def _tiles(x: Values, rows: Array) -> Values:
    b, c, d = (x.at[index].get(**_UNCHECKED) for index in rows[1:])
    b, c = materialised((b, c * d[:, 0, :, None]))
    product = sum(c[:, k, :, None] * b[:, k, None] for k in range(TILE))
    return x.at[rows[0]].add(product, **_UNCHECKED)


def _loops(x: Values, v: Values | None = None, *, listed: Updates, cpu: bool) -> Values:
    updates, products = listed.singles, listed.products
    if listed.instead and not cpu:
        return listed.instead(x, v)
    if not len(updates.rows):
        return x
    if cpu and x.ndim == 1:
        update = updates.runner(partial(_one, v), None)
    else:
        width = _CPU_BATCH_WIDTH if cpu else updates.accelerator_width
        update = updates.runner(partial(_chunk, v), width)
    if products is None:
        return update(x)
    multiply = products.runner(_tiles, _CPU_TILE_WIDTH if cpu else products.accelerator_width)

    def stage(x: Values, number: Array) -> tuple[Values, None]:
        tiles = update(x, number).reshape(-1, TILE, TILE, *x.shape[1:])
        return multiply(tiles, number).reshape(x.shape), None

    assert updates.stage is not None
    return lax.scan(stage, x, jnp.arange(updates.stage.max() + 1, dtype=np.uint32))[0]


def batch_last(
    arrays: Sequence[Values],
    axes: Sequence[int | None],
    size: int,
    *,
    listed: Callable[..., Values],
) -> tuple[Values, int]:
    """So that each update touches contiguous memory."""
    x, *v = (
        array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)
        for array, axis in zip(arrays, axes, strict=True)
    )
    if axes[0] is None:
        x = jnp.repeat(x, size, -1)
    return listed(x, *v), x.ndim - 1


_run = by_device("hydrojax_updates", _loops, batch_last)
