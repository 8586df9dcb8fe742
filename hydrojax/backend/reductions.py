"""Reductions in forms that XLA makes one kernel of. Each plain one takes three."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from hydrojax.backend.barriers import materialised

Reduction = tuple[Callable[[Array, Array], Array], float | int | bool, Array]


def any_of(mask: Bool[Array, " n"]) -> Reduction:
    return lax.bitwise_or, False, mask


def sum_of(values: Array) -> Reduction:
    return lax.add, 0, values


def min_of(values: Shaped[Array, " n"]) -> Reduction:
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return lax.min, np.inf if is_float else jnp.iinfo(values.dtype).max, values


def reduce_together(*reductions: Reduction) -> tuple[Array, ...]:
    """Several reductions of vectors of one length, in a single pass. Not differentiable."""
    operations, starts, vectors = zip(*reductions, strict=True)
    starts = tuple(np.array(s, v.dtype) for s, v in zip(starts, vectors, strict=True))
    return lax.reduce(vectors, starts, _combiner(operations), (0,))


@cache  # Outside `jit`, each new function would be compiled anew.
def _combiner(operations: tuple[Callable[[Array, Array], Array], ...]) -> Callable[..., tuple]:
    return lambda left, right: tuple(
        f(a, b) for f, a, b in zip(operations, left, right, strict=True)
    )


def fused_any(mask: Bool[Array, " n"]) -> Bool[Array, ""]:
    """`mask.any()`. XLA leaves a pair of reductions whole, but makes a tree of a single one."""
    yes, no = reduce_together(any_of(mask), (lax.bitwise_and, True, ~mask))
    return yes & ~no


@jax.custom_jvp
def stable_min(values: Float[Array, " n"]) -> Float[Array, ""]:
    """`jnp.min`, for what is differentiated. Its derivative looks for the value that equals the
    result, and finds none if XLA has worked the values out again with other rounding."""
    lowest, spoilt = reduce_together(min_of(values), any_of(jnp.isnan(values)))
    return jnp.where(spoilt, jnp.nan, lowest)


@stable_min.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values = materialised(primals[0])
    lowest = stable_min(values)
    ties = values == lowest
    return lowest, jnp.sum(jnp.where(ties, tangents[0], 0.0)) / jnp.maximum(jnp.sum(ties), 1)
