"""Making a JAX primitive."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array


def batch_with(primitive: Primitive, rule: Callable[..., tuple[Any, Any]]) -> None:
    """`rule(arrays, axes, size, **params)` gives the outputs, and the batch axis of each."""

    def batched(batch: Any, arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, batch.size, **params)
        outputs = primitive.bind(*arrays, **params)
        return outputs, [None] * len(outputs) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


def batch_first(array: Array, axis: int | None, size: int) -> Array:
    if axis is None:
        return jnp.broadcast_to(array, (size, *jnp.shape(array)))
    return jnp.moveaxis(array, axis, 0)


def by_device(
    name: str, function: Callable[..., Array], batching_rule: Callable[..., tuple[Array, int]]
) -> Callable[..., Array]:
    """`function(x, ..., cpu, **params)` gives an array like `x`. It is traced only if its result
    is used, and only for the device that runs it. It has no derivative."""
    primitive = Primitive(name)
    primitive.def_impl(
        lambda *x, **params: function(*x, cpu=jax.default_backend() == "cpu", **params)
    )
    primitive.def_abstract_eval(lambda x, *others, **params: x)
    for platform, cpu in ((None, False), ("cpu", True)):
        lowering = mlir.lower_fun(partial(function, cpu=cpu), multiple_results=False)
        mlir.register_lowering(primitive, lowering, platform)
    batch_with(primitive, batching_rule)
    return primitive.bind
