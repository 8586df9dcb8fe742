"""Applying a function to each unit vector, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree


def chunk_of(
    apply: Callable[[Array], PyTree], size: int, first: ArrayLike, width: int, axes: Any = 0
) -> PyTree:
    """`apply` on `width` unit vectors from the `first` on. Those past the last are zero."""
    index = first + jnp.arange(width)
    return jax.vmap(lambda i: apply((jnp.arange(size) == i).astype(float)), 0, axes)(index)


def in_chunks(
    apply: Callable[[Array], PyTree], size: int, width: int, has_aux: bool = False
) -> PyTree:
    """`apply` on every unit vector of this `size`, at most `width` at a time, a row for each.

    With `has_aux` it has a second result, which is the same for all and is given once.
    """
    chunks = -(-size // width)
    width = -(-size // chunks)

    def chunk(first: Array) -> PyTree:
        both = apply if has_aux else lambda vector: (apply(vector), None)
        return chunk_of(both, size, first, width, (0, None))

    rows, aux = lax.map(chunk, width * jnp.arange(chunks))
    rows = jax.tree.map(lambda x: x.reshape(chunks * width, *x.shape[2:])[:size], rows)
    return (rows, jax.tree.map(lambda x: x[0], aux)) if has_aux else rows
