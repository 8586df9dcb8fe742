"""A tree's small arrays as one vector. Storing that takes the kernels of only one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from hydrojax.backend.barriers import materialised

# Larger arrays stay apart, so that XLA can drop those that are never read.
_SMALL = 512
Packed = tuple[Float[Array, " size"], list[Array]]


def pack(tree: PyTree) -> Packed:
    """Flags and counts are exact as floats."""
    leaves = jax.tree.leaves(tree)
    small = [jnp.ravel(leaf).astype(float) for leaf in leaves if leaf.size <= _SMALL]
    return jnp.concatenate(small), [leaf for leaf in leaves if leaf.size > _SMALL]


def unpack(packed: Packed, like: PyTree) -> PyTree:
    sizes = [leaf.size for leaf in jax.tree.leaves(like) if leaf.size <= _SMALL]
    small, large = iter(lax.split(materialised(packed[0]), sizes)), iter(packed[1])

    def taken(leaf: Any) -> Array:
        return next(large if leaf.size > _SMALL else small).reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(taken, like)
