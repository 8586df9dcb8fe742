"""Calls that JAX does not look into until it lowers them.

A `custom_vjp` shuts out forward mode, and JAX cannot transpose the loop in a `custom_jvp`. So the
loop hides in a primitive: forward mode runs it, and reverse mode runs its transpose instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

from hydrojax.backend.executables import Shape
from hydrojax.backend.primitives import batch_first, batch_with
from hydrojax.backend.programs import Signature

Arrays = list[Array]
Map = Callable[[Arrays, Arrays], Arrays]


def opaque(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)`, whose result is shaped `like` that. It must not close over a traced value.

    In reverse mode a scan looks for what it can move out of its body, which in a large inner loop
    takes JAX seconds.
    """
    signature, known = Signature.split(*jax.tree.flatten(args))
    shapes, structure = jax.tree.flatten(like)

    def forward(known: Arrays, _: Arrays) -> Arrays:
        return jax.tree.leaves(function(*signature.join(known)))

    hidden = _Hidden(forward, None, len(known), tuple(map(Shape.of, shapes)))
    return structure.unflatten(_call.bind(*known, hidden=hidden))


def linear_map(forward: Map, backward: Map, known: Arrays, vectors: Arrays, like: Arrays) -> Arrays:
    """`forward(known, vectors)`, which is linear in `vectors`, and shaped `like` those.

    `backward(known, cotangents)` is its transpose. Neither may close over a traced value.
    """
    hidden = _Hidden(forward, backward, len(known), tuple(map(Shape.of, like)))
    return _call.bind(*known, *vectors, hidden=hidden)


@dataclass(frozen=True, eq=False)
class _Hidden:
    forward: Map
    backward: Map | None
    known: int
    outputs: tuple[Shape, ...]


def _apply(*arrays: Array, hidden: _Hidden) -> Arrays:
    return hidden.forward(list(arrays[: hidden.known]), list(arrays[hidden.known :]))


def _shapes(*arrays: Any, hidden: _Hidden) -> list[ShapedArray]:
    return [ShapedArray(*shape) for shape in hidden.outputs]


def _differentiate(arrays: Arrays, tangents: Arrays, *, hidden: _Hidden) -> tuple[Arrays, Arrays]:
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def apply(*moved: Array) -> Arrays:
        changed = dict(zip(moving, moved, strict=True))
        return _apply(*(changed.get(at, array) for at, array in enumerate(arrays)), hidden=hidden)

    return jax.jvp(apply, [arrays[at] for at in moving], [tangents[at] for at in moving])


def _transpose(cotangents: Arrays, *arrays: Array, hidden: _Hidden) -> list[Array | None]:
    assert hidden.backward is not None
    known, cotangents = list(arrays[: hidden.known]), list(map(ad.instantiate_zeros, cotangents))
    pairs = zip(arrays, [None] * hidden.known + hidden.backward(known, cotangents), strict=True)
    return [cotangent if ad.is_undefined_primal(array) else None for array, cotangent in pairs]


def _batch(arrays: Arrays, axes: Sequence[int | None], size: int, *, hidden: _Hidden) -> tuple:
    """What is known keeps its axes, so that a batch of directions shares one run."""
    count, in_axes = hidden.known, (list(axes[: hidden.known]), 0)
    vectors = [batch_first(*both, size) for both in zip(arrays[count:], axes[count:], strict=True)]
    outputs = tuple(Shape((size, *shape), dtype) for shape, dtype in hidden.outputs)
    backward = hidden.backward and jax.vmap(hidden.backward, in_axes)
    batched = _Hidden(jax.vmap(hidden.forward, in_axes), backward, count, outputs)
    return _call.bind(*arrays[:count], *vectors, hidden=batched), [0] * len(outputs)


_call = Primitive("hydrojax_opaque")
_call.multiple_results = True
_call.def_impl(_apply)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_apply))
ad.primitive_jvps[_call] = _differentiate
ad.primitive_transposes[_call] = _transpose
batch_with(_call, _batch)
