"""Curves that several laws share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hydrojax.backend.barriers import materialised_exp


def cross_section(diameter: Array) -> Array:
    return jnp.pi / 4 * diameter**2


def bounded(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, which halves the derivative at a bound, and in JAX 0.10 can lose it to rounding
    as `jnp.min` can."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def magnitude(x: Array, softness: ArrayLike) -> Array:
    """`|x|`, rounded off within `softness` of zero."""
    return jnp.sqrt(x**2 + softness**2)


def signed_power(x: Array, exponent: ArrayLike, softness: ArrayLike) -> Array:
    """`x |x|^(exponent - 1)`, made linear within `softness` of zero, and smooth everywhere."""
    return x * materialised_exp((exponent - 1) / 2 * jnp.log(x**2 + softness**2))


def piecewise_linear(
    x: Float[Array, " row"],
    xs: Float[ArrayLike, "row point"],
    ys: Float[ArrayLike, "row point"],
    points: Int[np.ndarray, " row"],
) -> Float[Array, " row"]:
    """Each row's curve at its own `x`. The end segments extend without limit."""
    xs, ys = jnp.asarray(xs), jnp.asarray(ys)
    segment = np.arange(xs.shape[1] - 1)
    last = points[:, None] - 2
    x = x[:, None]
    within = (segment <= last) & ((segment == 0) | (x > xs[:, :-1]))
    within &= (segment == last) | (x <= xs[:, 1:])
    slope = jnp.diff(ys) / jnp.where(segment <= last, jnp.diff(xs), 1.0)
    return jnp.sum(jnp.where(within, ys[:, :-1] + slope * (x - xs[:, :-1]), 0.0), axis=1)


def smoothstep(fraction: Array) -> Array:
    """The quintic `10 a^3 - 15 a^4 + 6 a^5` on [0, 1]: no slope or curvature at either end."""
    a = bounded(fraction, 0.0, 1.0)
    return a**3 * (10 - 15 * a + 6 * a**2)


def ramp(origin: Array, target: Array, fraction: Array) -> Array:
    """Move from `origin` to `target` along the quintic. Exact at both ends."""
    return origin * smoothstep(1 - fraction) + target * smoothstep(fraction)
