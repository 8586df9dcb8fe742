"""Straight-line programs of updates `x[a] += x[b] * v[c] / v[d]`, and how JAX runs them.

A sparse factorisation and its triangular solves are all of this form. Looping over a table of
indices compiles in the same short time at any size, and is plain JAX, so it lowers for any device.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_CPU_BATCH_WIDTH = 16
_ACCELERATOR_WIDTH = 1024
_UNCHECKED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Values = Float[Array, "slot *batch"]


class Program:
    """Levels of updates. No update reads what another of its level writes.

    Each level is an array of rows `(a, b, c, d)`. `idle` is a harmless row, used as padding.
    """

    def __init__(self, levels: Sequence[Int[np.ndarray, "_ 4"]], idle: Sequence[int]) -> None:
        self._levels = [level for level in levels if len(level)]
        self._idle = np.asarray(idle)
        self._tables: dict[int, np.ndarray] = {}
        self._run = _with_batch_last(self._dispatch)

    def __call__(self, x: Values, v: Values | None = None) -> Values:
        """Run the updates on `x`. Without `v`, they read their factors from `x` too."""
        return self._run(x, v) if self._levels else x

    def _table(self, width: int) -> Int[np.ndarray, "chunk 4 width"]:
        if width not in self._tables:
            rows = []
            for level in self._levels:
                rows += [level, np.broadcast_to(self._idle, (-len(level) % width, 4))]
            table = np.concatenate(rows).astype(np.uint32).reshape(-1, width, 4)
            self._tables[width] = np.ascontiguousarray(table.transpose(0, 2, 1))
        return self._tables[width]

    def _dispatch(self, x: Values, v: Values | None) -> Values:
        mean_level = sum(map(len, self._levels)) // len(self._levels)
        wide = partial(self._in_chunks, min(_ACCELERATOR_WIDTH, 2 * mean_level))
        narrow = self._one_by_one if x.ndim == 1 else partial(self._in_chunks, _CPU_BATCH_WIDTH)
        return lax.platform_dependent(x, v, cpu=narrow, default=wide)

    def _one_by_one(self, x: Values, v: Values | None) -> Values:
        """XLA compiles a loop this small into one native kernel, and it needs no padding."""
        read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

        def update(x: Values, row: Array) -> tuple[Values, None]:
            a, b, c, d = row
            factors = x if v is None else v
            value = read(x, a) + read(x, b) * (read(factors, c) / read(factors, d))
            x = lax.dynamic_update_index_in_dim(x, value, a, 0, allow_negative_indices=False)
            return x, None

        return lax.scan(update, x, jnp.asarray(self._table(1)[..., 0]))[0]

    def _in_chunks(self, width: int, x: Values, v: Values | None) -> Values:
        def update(x: Values, rows: Array) -> tuple[Values, None]:
            a, b, c, d = rows
            factors = x if v is None else v
            ratio = factors.at[c].get(**_UNCHECKED) / factors.at[d].get(**_UNCHECKED)
            return x.at[a].add(x.at[b].get(**_UNCHECKED) * ratio, **_UNCHECKED), None

        return lax.scan(update, x, jnp.asarray(self._table(width)))[0]


def _with_batch_last(
    run: Callable[[Values, Values | None], Values],
) -> Callable[[Values, Values | None], Values]:
    """Under `vmap`, put the batch last, so that each update touches contiguous memory."""
    wrapped = jax.custom_batching.custom_vmap(run)

    @wrapped.def_vmap
    def _(size: int, batched: Sequence[bool], x: Values, v: Values | None) -> tuple[Values, bool]:
        x = jnp.moveaxis(x, 0, -1) if batched[0] else jnp.repeat(x[..., None], size, -1)
        if v is not None:
            v = jnp.moveaxis(v, 0, -1) if batched[1] else v[..., None]
        return jnp.moveaxis(wrapped(x, v), -1, 0), True

    return wrapped
