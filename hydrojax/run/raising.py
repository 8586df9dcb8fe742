"""Raising `SimulationError` for a failed run, whether or not the call is being traced."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.extend.core.primitives import jit_p
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from hydrojax.errors import HydraulicWarning, SimulationError
from hydrojax.run.failure import Failure
from hydrojax.run.result import Result, State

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


def catching(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, list[Failure]]:
    """Trace `function`, with the failures that its runs would raise handed back instead.

    Runs inside a loop or a branch of its own are out of reach, and still raise.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    failures: list[Failure] = []
    leaves = _evaluate(traced, jax.tree.leaves(args), failures)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), failures


def _checks(equation: JaxprEqn) -> bool:
    inner = equation.params["jaxpr"].eqns if equation.primitive is jit_p else ()
    return equation.primitive is _check or any(map(_checks, inner))


def _evaluate(traced: Any, args: Sequence[Array], failures: list[Failure]) -> list[Array]:
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        primitive, params, inputs = equation.primitive, equation.params, read(equation.invars)
        if primitive is _check:
            failures.append(jax.tree.unflatten(params["structure"], inputs))
            outputs = [jnp.ones(())]
        elif _checks(equation):
            outputs = _evaluate(params["jaxpr"], inputs, failures)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
