"""Batches whose members a CPU takes one by one.

Under `vmap` every branch runs for all members, every loop's carry is selected whole, and each
member waits for the slowest. An accelerator has lanes to spare for that, and a CPU has not.
"""

from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad
from jax.interpreters import partial_eval as pe
from jaxtyping import Array, PyTree

from hydrojax.backend.primitives import batch_with, jvp_through, lower_by_device
from hydrojax.backend.programs import Function, Signature


class Batch(NamedTuple):
    """So many members, which differ along these `axes` of some arrays."""

    size: int
    axes: tuple[int | None, ...]

    def map(self, function: Callable[..., PyTree], arrays: Sequence[Array], cpu: bool) -> PyTree:
        """`function(*arrays)` for each member, along the first axis of all that it gives."""
        if not cpu:
            return jax.vmap(function, self.axes, axis_size=self.size)(*arrays)
        pairs = list(zip(arrays, self.axes, strict=True))

        def member(_: None, own: list[Array | None]) -> tuple[None, PyTree]:
            return None, function(
                *(x if y is None else y for x, y in zip(arrays, own, strict=True))
            )

        rows = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        return lax.scan(member, None, rows, length=self.size)[1]


def member_by_member(function: Function) -> Function:
    """`equinox.filter_jit(function)`, which a `vmap` on a CPU makes a loop of.

    A derivative is taken of the function itself, so a batch of directions still shares one run.
    """
    jitted = eqx.filter_jit(function)

    def call(*args: PyTree) -> PyTree:
        given, arrays = Signature.split(*jax.tree.flatten(args))
        returned = []

        def on_arrays(*arrays: Array) -> list[Array]:
            returned[:] = Signature.split(*jax.tree.flatten(jitted(*given.join(arrays))))
            return returned[1]

        traced = jax.make_jaxpr(on_arrays)(*arrays)
        if traced.effects or traced.consts:  # such as a progress bar
            return jitted(*args)
        return returned[0].join(_call.bind(*arrays, jaxpr=traced.jaxpr, batches=()))

    return eqx.filter_jit(update_wrapper(call, function))  # pyright: ignore[reportReturnType]


def _apply(*arrays: Array, jaxpr: Any, batches: tuple[Batch, ...], cpu: bool) -> list[Array]:
    if not batches:
        return eval_jaxpr(jaxpr, (), *arrays)
    return batches[0].map(partial(_apply, jaxpr=jaxpr, batches=batches[1:], cpu=cpu), arrays, cpu)


def _shapes(*arrays: Any, jaxpr: Any, batches: tuple[Batch, ...]) -> list[ShapedArray]:
    sizes, outputs = [batch.size for batch in batches], [each.aval for each in jaxpr.outvars]
    return [ShapedArray((*sizes, *x.shape), x.dtype, x.weak_type) for x in outputs]


def _batch(
    arrays: Sequence[Array], axes: Sequence, size: int, *, jaxpr: Any, batches: tuple
) -> Any:
    outputs = _call.bind(*arrays, jaxpr=jaxpr, batches=(Batch(size, tuple(axes)), *batches))
    return outputs, [0] * len(outputs)


def _pruned(wanted: list[bool], *given: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Without the work for outputs that nothing reads, which for a run is most of its tables."""
    equation: JaxprEqn = given[-1]  # JAX's versions differ in what comes before
    if not any(wanted):
        return [False] * len(equation.invars), None
    jaxpr, needed = pe.dce_jaxpr(equation.params["jaxpr"], wanted)
    batches = [Batch(n, tuple(compress(axes, needed))) for n, axes in equation.params["batches"]]
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, wanted)),
        params={"jaxpr": jaxpr, "batches": tuple(batches)},
    )


_call = Primitive("hydrojax_members")
_call.multiple_results = True
_call.def_abstract_eval(_shapes)
lower_by_device(_call, _apply)
ad.primitive_jvps[_call] = partial(jvp_through, _apply)
pe.dce_rules[_call] = _pruned
batch_with(_call, _batch)
