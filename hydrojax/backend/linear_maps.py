"""A linear map with a transpose of its own, so that one derivative rule serves both modes.

A `custom_vjp` shuts out forward mode, and JAX cannot transpose the loop in a `custom_jvp`. Here the
loop hides in a primitive. Forward mode runs it, and reverse mode runs its transpose instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array

from hydrojax.backend.primitives import batch_first, batch_with

Arrays = list[Array]
Map = Callable[[Arrays, Arrays], Arrays]


def linear_map(forward: Map, backward: Map, known: Arrays, vectors: Arrays, outputs: int) -> Arrays:
    """`forward(known, vectors)`, which is linear in `vectors`, and like the last `outputs` of them.

    `backward(known, cotangents)` is its transpose. Neither may close over a traced value.
    """
    return _map.bind(*known, *vectors, maps=_Maps(forward, backward, len(known), outputs))


@dataclass(frozen=True, eq=False)
class _Maps:
    forward: Map
    backward: Map
    known: int
    outputs: int


def _apply(*arrays: Array, maps: _Maps) -> Arrays:
    return maps.forward(list(arrays[: maps.known]), list(arrays[maps.known :]))


def _shapes(*arrays: Any, maps: _Maps) -> list[Any]:
    return [array.update(weak_type=False) for array in arrays[-maps.outputs :]]


def _differentiate(arrays: Arrays, tangents: Arrays, *, maps: _Maps) -> tuple[Arrays, Arrays]:
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def apply(*moved: Array) -> Arrays:
        changed = dict(zip(moving, moved, strict=True))
        return _apply(*(changed.get(at, array) for at, array in enumerate(arrays)), maps=maps)

    return jax.jvp(apply, [arrays[at] for at in moving], [tangents[at] for at in moving])


def _transpose(cotangents: Arrays, *arrays: Array, maps: _Maps) -> list[Array | None]:
    back = maps.backward(list(arrays[: maps.known]), list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(arrays, [None] * maps.known + back, strict=True)
    return [cotangent if ad.is_undefined_primal(array) else None for array, cotangent in pairs]


def _batch(arrays: Arrays, axes: Sequence[int | None], size: int, *, maps: _Maps) -> tuple:
    """What is known keeps its axes, so that a batch of directions shares one run."""
    count = maps.known
    vectors = [batch_first(*both, size) for both in zip(arrays[count:], axes[count:], strict=True)]
    batched = (jax.vmap(f, (list(axes[:count]), 0)) for f in (maps.forward, maps.backward))
    outputs = linear_map(*batched, list(arrays[:count]), vectors, maps.outputs)
    return outputs, [0] * maps.outputs


_map = Primitive("hydrojax_linear_map")
_map.multiple_results = True
_map.def_impl(_apply)
_map.def_abstract_eval(_shapes)
mlir.register_lowering(_map, mlir.lower_fun(_apply))
ad.primitive_jvps[_map] = _differentiate
ad.primitive_transposes[_map] = _transpose
batch_with(_map, _batch)
