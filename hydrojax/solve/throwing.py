"""Raising `SimulationError` for a failed run, whether or not the call is being traced."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from hydrojax.errors import HydraulicWarning, SimulationError
from hydrojax.solve.result import Result, State

Outcome = TypeVar("Outcome", Result, State)


def checked(outcome: Outcome, noteworthy: Array) -> Outcome:
    """Raise if the run failed. Outside a trace, also issue its warnings."""
    if not isinstance(noteworthy, Tracer):
        if np.asarray(noteworthy):
            if not outcome.ok:
                raise SimulationError(outcome.failure.explain())
            for message in outcome.warnings:
                warnings.warn(message, HydraulicWarning, stacklevel=3)
        return outcome
    leaves, structure = jax.tree.flatten(lax.stop_gradient(outcome.failure))
    one = _check.bind(*leaves, structure=structure, batch_axes=0)
    # Everything depends on the check, so that it cannot be optimised away.
    floats, others = eqx.partition(outcome, eqx.is_inexact_array)
    outcome = eqx.combine(jax.tree.map(lambda x: x * one, floats), others)
    return eqx.tree_at(lambda o: o.ok, outcome, outcome.ok & (one > 0))


def _raise_first(*leaves: Any, structure: Any, batch_axes: int) -> np.ndarray:
    failure = jax.tree.unflatten(structure, [np.asarray(leaf) for leaf in leaves])
    if failure.reason.any():
        member = np.argwhere(failure.reason != 0)[0].tolist()
        message = jax.tree.map(lambda x: x[tuple(member)], failure).explain()
        if batch_axes:
            where = ", ".join(map(str, member))
            message = f"Batch member {where}: {message} Pass throw=False to let the rest go on."
        raise SimulationError(message)
    return np.ones(())


def _lower(context: mlir.LoweringRuleContext, *leaves: Any, **params: Any) -> Any:
    def check(reason: Array, *rest: Array) -> Array:
        # An exported program cannot call back into Python. There, only `ok` and NaN tell.
        if context.module_context.lowering_parameters.for_export:
            return jnp.ones(())
        shape = jax.ShapeDtypeStruct((), float)
        report = partial(jax.pure_callback, partial(_raise_first, **params), shape, reason, *rest)
        return lax.cond(jnp.any(reason != 0), report, lambda: jnp.ones(()))

    return mlir.lower_fun(check, multiple_results=False)(context, *leaves)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, structure: Any, batch_axes: int
) -> tuple[Array, None]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    leaves = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves, axes, strict=True)
    ]
    return _check.bind(*leaves, structure=structure, batch_axes=batch_axes + 1), None


# A primitive, because only its lowering can tell a compilation from an export, and because under
# `vmap` or `grad` without `jit` it then raises the real exception, with the real message.
_check = Primitive("hydrojax_check")
_check.def_impl(lambda *leaves, **params: jnp.asarray(_raise_first(*leaves, **params)))
_check.def_abstract_eval(lambda *leaves, **params: ShapedArray((), np.dtype(float)))
mlir.register_lowering(_check, _lower)
batching.primitive_batchers[_check] = _batch
