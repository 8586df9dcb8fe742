"""Making a JAX primitive."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from hydrojax.backend.branch import chosen_branch
from hydrojax.backend.tracing import device_for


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


def _takes_cpu_branch(is_cpu: bool) -> bool:
    return is_cpu if (chosen := chosen_branch()) is None else chosen == "cpu"


def expects_accelerator() -> bool:
    """Whether what is being traced will take an accelerator's branch, as far as is known yet."""
    return not _takes_cpu_branch(device_for(()).platform == "cpu")


def lower_by_device(primitive: Primitive, function: Callable[..., Any]) -> None:
    """As `function(*arrays, cpu, **params)`, which is traced only for the device that runs it."""

    def on(is_cpu: bool, *arrays: Array, **params: Any) -> Any:
        return function(*arrays, cpu=_takes_cpu_branch(is_cpu), **params)

    primitive.def_impl(lambda *x, **params: on(jax.default_backend() == "cpu", *x, **params))
    for platform, cpu in ((None, False), ("cpu", True)):
        lowering = mlir.lower_fun(partial(on, cpu), primitive.multiple_results)
        mlir.register_lowering(primitive, lowering, platform)


def jvp_through(
    function: Callable[..., Any], arrays: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> tuple[Any, Any]:
    """The derivative rule for such a primitive: that of its `function` for the default device."""
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def apply(*moved: Array) -> Any:
        changed = dict(zip(moving, moved, strict=True))
        given = (changed.get(at, array) for at, array in enumerate(arrays))
        return function(*given, cpu=not expects_accelerator(), **params)

    return jax.jvp(apply, [arrays[at] for at in moving], [tangents[at] for at in moving])


def by_device(
    name: str, function: Callable[..., Array], batching_rule: Callable[..., tuple[Array, int]]
) -> Callable[..., Array]:
    """`function(x, ..., cpu, **params)` gives an array like `x`. It is traced only if its result
    is used, and only for the device that runs it. It has no derivative."""

    def named(*x: Array, cpu: bool, **params: Any) -> Array:
        # By that name a profile, or a count of steps, finds an accelerator's branch.
        with nullcontext() if cpu else jax.named_scope(name):
            return function(*x, cpu=cpu, **params)

    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x, *others, **params: x)
    lower_by_device(primitive, named)
    batch_with(primitive, batching_rule)
    return primitive.bind
