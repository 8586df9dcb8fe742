"""The stability and PBH margins.

JAX has no general eigensolver on every device, and the size of the problem depends on which links
are open. So SciPy finds the critical mode on the host, and first-order perturbation theory, which
is plain JAX, gives the exact derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from hydrojax.analysis.linear import LinearModel
from hydrojax.analysis.pencil import Matrices, Pencil
from hydrojax.analysis.spectrum import eigenpair, eigenvalues, least_singular


class _Critical(NamedTuple):
    """A margin, its mode, and for the PBH margin the singular vectors `u` and `[v, w]`."""

    margin: Array
    value: Array
    left: Array
    right: Array
    u: Array
    v: Array
    w: Array


def _nothing(pencil: Pencil, margin: float, fill: float = 0.0) -> _Critical:
    state, link = (np.full(len(a), fill, complex) for a in (pencil.active, pencil.drive))
    return _Critical(*[np.array(margin), np.array(0j), state, state, state, state, link])  # pyright: ignore


def _least_stable(skip_neutral: bool, pencil: Pencil) -> _Critical:
    matrices = Matrices.of(pencil, "stability_margin")
    values = eigenvalues(matrices)
    values = values[values != 0] if skip_neutral else values
    if not len(values) or values[0] == 0:
        return _nothing(pencil, 0.0 if len(values) else np.inf)
    value, left, right = eigenpair(matrices, values[0])
    return _nothing(pencil, -value.real)._replace(
        value=np.array(value), left=matrices.spread(left), right=matrices.spread(right)
    )


def _least_controllable(pencil: Pencil) -> _Critical:
    matrices = Matrices.of(pencil, "pbh_margin")
    values = eigenvalues(matrices)
    if not len(values) or not len(matrices.inputs):
        return _nothing(pencil, 0.0 if len(values) else np.inf)
    worst = min(values, key=lambda value: least_singular(matrices, value)[0])
    value, left, right = eigenpair(matrices, worst)
    sigma, u, v = least_singular(matrices, value)
    w = np.zeros(len(pencil.drive), complex)
    w[matrices.inputs] = v[len(u) :]
    vectors = map(matrices.spread, (left, right, u, v[: len(u)]))
    return _Critical(*[np.array(sigma), np.array(value), *vectors, w])  # pyright: ignore


def _on_host(find: Callable[[Pencil], _Critical], pencil: Pencil) -> _Critical:
    def guarded(pencil: Pencil) -> _Critical:
        failed = not np.isfinite(pencil.entries).all()
        return _nothing(pencil, np.nan, np.nan) if failed else find(pencil)

    if not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(pencil)):
        return jax.tree.map(jnp.asarray, guarded(pencil))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), _nothing(pencil, 0.0))
    return jax.pure_callback(guarded, shapes, pencil, vmap_method="sequential")


@eqx.filter_custom_jvp
def _margin(pencil: Pencil, *, find: Callable[[Pencil], _Critical]) -> Array:
    return _on_host(find, pencil).margin


@_margin.def_jvp
def _(primals: tuple[Pencil], tangents: tuple[Pencil], *, find: Callable) -> tuple[Array, Array]:
    critical = _on_host(find, primals[0])

    def first_order(pencil: Pencil) -> Array:
        """Not the margin, but a function with the same derivative here."""
        shift = pencil.form(critical.left, critical.value, critical.right)
        if find is not _least_controllable:
            return -shift.real
        u, v, links = critical.u, critical.v, len(pencil.drive)
        moved = shift * jnp.vdot(u, jax.lax.stop_gradient(pencil.mass) * v)
        driven = jnp.vdot(u[:links], pencil.drive * critical.w)
        return (moved - pencil.form(u, critical.value, v) + driven).real

    return critical.margin, eqx.filter_jvp(first_order, primals, tangents)[1]


def stability_margin(linear: LinearModel, *, skip_neutral: bool = False) -> Float[Array, ""]:
    """The slowest rate of decay, `-max Re(lambda)` over the finite eigenvalues, in 1/s.

    It is 0 if some tanks have no open path to a reservoir, because their common level never
    recovers; `skip_neutral` leaves such modes out. It is infinite if there is no loop and no tank.
    """
    return _margin(linear._pencil, find=partial(_least_stable, skip_neutral))


def pbh_margin(linear: LinearModel) -> Float[Array, ""]:
    """The least singular value of `[lambda E - A, B_u]` over the finite eigenvalues.

    It is 0, to rounding, if some mode cannot be reached from the inputs.
    """
    return _margin(linear._pencil, find=_least_controllable)
