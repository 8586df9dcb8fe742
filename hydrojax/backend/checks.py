"""A check inside a trace, which raises a real exception with a real message.

It is a primitive, because only its lowering can tell a compilation from an export, and because
under `vmap` or `grad` without `jit` it is then run by Python.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.extend.core.primitives import jit_p
from jax.interpreters import mlir
from jaxtyping import Array, Float, PyTree

from hydrojax.backend.primitives import batch_first, batch_with

Complaint = Callable[[PyTree, int], None]


def check(evidence: PyTree, complain: Complaint) -> Float[Array, ""]:
    """A 1, on which results must depend. But first, if the first leaf of `evidence` is not all
    zero, `complain` is given it and the number of batch axes that it has gained."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(evidence))
    return _check.bind(*leaves, structure=structure, complain=complain, batch_axes=0)


def _on_host(*leaves: Any, structure: Any, complain: Complaint, batch_axes: int) -> np.ndarray:
    if np.any(np.asarray(leaves[0])):
        complain(jax.tree.unflatten(structure, [np.asarray(leaf) for leaf in leaves]), batch_axes)
    return np.ones(())


def _lower(context: mlir.LoweringRuleContext, *leaves: Any, **params: Any) -> Any:
    def checking(first: Array, *rest: Array) -> Array:
        # An exported program cannot call back into Python. There, only `ok` and NaN tell.
        if context.module_context.lowering_parameters.for_export:
            return jnp.ones(())
        shape = jax.ShapeDtypeStruct((), float)
        report = partial(jax.pure_callback, partial(_on_host, **params), shape, first, *rest)
        return lax.cond(jnp.any(first != 0), report, lambda: jnp.ones(()))

    return mlir.lower_fun(checking, multiple_results=False)(context, *leaves)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], size: int, batch_axes: int, **params: Any
) -> tuple[Array, None]:
    leaves = [batch_first(leaf, axis, size) for leaf, axis in zip(leaves, axes, strict=True)]
    return _check.bind(*leaves, batch_axes=batch_axes + 1, **params), None


_check = Primitive("hydrojax_check")
_check.def_impl(lambda *leaves, **params: jnp.asarray(_on_host(*leaves, **params)))
_check.def_abstract_eval(lambda *leaves, **params: ShapedArray((), np.dtype(float)))
mlir.register_lowering(_check, _lower)
batch_with(_check, _batch)


def without_checks(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, list[PyTree]]:
    """Trace `function`, with the evidence for its checks handed back instead of checked.

    Checks inside a loop or a branch of its own are out of reach, and still raise.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    evidence: list[PyTree] = []
    leaves = _evaluate(traced, jax.tree.leaves(args), evidence)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), evidence


def _checks(equation: JaxprEqn) -> bool:
    inner = equation.params["jaxpr"].eqns if equation.primitive is jit_p else ()
    return equation.primitive is _check or any(map(_checks, inner))


def _evaluate(traced: Any, args: Sequence[Array], evidence: list[PyTree]) -> list[Array]:
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *args], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        primitive, params, inputs = equation.primitive, equation.params, read(equation.invars)
        if primitive is _check:
            evidence.append(jax.tree.unflatten(params["structure"], inputs))
            outputs = [jnp.ones(())]
        elif _checks(equation):
            outputs = _evaluate(params["jaxpr"], inputs, evidence)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
