"""Calls that JAX does not look into until it lowers them.

A `custom_vjp` shuts out forward mode, and JAX cannot transpose the loop in a `custom_jvp`. So the
loop hides in a primitive: forward mode runs it, and reverse mode runs its transpose instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from hydrojax.backend.executables import Shape
from hydrojax.backend.members import Batch
from hydrojax.backend.primitives import batch_first, batch_with, jvp_through, lower_by_device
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
    """Its maps take so many `known` arrays and then the vectors, under any `batches`."""

    forward: Map
    backward: Map | None
    known: int
    outputs: tuple[Shape, ...]
    batches: tuple[Batch, ...] = ()


def _apply(*arrays: Array, hidden: _Hidden, cpu: bool) -> Arrays:
    if not hidden.batches:
        return hidden.forward(list(arrays[: hidden.known]), list(arrays[hidden.known :]))
    batch, inner = hidden.batches[0], replace(hidden, batches=hidden.batches[1:])
    # A batch of directions shares one run.
    apart = cpu and any(axis is not None for axis in batch.axes[: hidden.known])
    return batch.map(partial(_apply, hidden=inner, cpu=cpu), arrays, apart)


def _shapes(*arrays: Any, hidden: _Hidden) -> list[ShapedArray]:
    return [ShapedArray(*shape) for shape in hidden.outputs]


def _transpose(cotangents: Arrays, *arrays: Array, hidden: _Hidden) -> list[Array | None]:
    assert hidden.backward is not None
    count, cotangents = hidden.known, list(map(ad.instantiate_zeros, cotangents))
    vectors = [x.aval if ad.is_undefined_primal(x) else x for x in arrays[count:]]
    batches = (Batch(n, (*axes[:count], *[0] * len(cotangents))) for n, axes in hidden.batches)
    back = _Hidden(hidden.backward, hidden.forward, count, (*map(Shape.of, vectors),), (*batches,))
    found = [None] * count + _call.bind(*arrays[:count], *cotangents, hidden=back)
    return [y if ad.is_undefined_primal(x) else None for x, y in zip(arrays, found, strict=True)]


def _batch(arrays: Arrays, axes: Sequence[int | None], size: int, *, hidden: _Hidden) -> tuple:
    """What is known keeps its axes."""
    count = hidden.known
    vectors = [batch_first(*both, size) for both in zip(arrays[count:], axes[count:], strict=True)]
    outputs = tuple(Shape((size, *shape), dtype) for shape, dtype in hidden.outputs)
    batch = Batch(size, (*axes[:count], *[0] * len(vectors)))
    batched = replace(hidden, outputs=outputs, batches=(batch, *hidden.batches))
    return _call.bind(*arrays[:count], *vectors, hidden=batched), [0] * len(outputs)


_call = Primitive("hydrojax_opaque")
_call.multiple_results = True
_call.def_abstract_eval(_shapes)
lower_by_device(_call, _apply)
ad.primitive_jvps[_call] = partial(jvp_through, _apply)
ad.primitive_transposes[_call] = _transpose
batch_with(_call, _batch)
