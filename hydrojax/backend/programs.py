"""`program`: `equinox.filter_jit`, with the program cache behind it."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, update_wrapper
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jaxtyping import Array, PyTree

from hydrojax.backend.executables import Executable, Shape
from hydrojax.backend.tracing import device_for, is_plain

Function = TypeVar("Function", bound=Callable[..., Any])
_ARRAYS = (jax.Array, np.ndarray, np.generic)


def remembered(function: Function) -> Function:
    """For a function that makes executables. `jax.clear_caches` forgets them.

    Each holds hundreds of memory mappings, of which a process may only have so many.
    """
    cached: Any = lru_cache(maxsize=24)(function)
    register_backend_cache(cached, function.__name__)
    return cached


class Signature(NamedTuple):
    """All of a tree but the values in its arrays. Each of its `leaves` is a static leaf with its
    type, or else None for the next array."""

    structure: Any
    leaves: tuple[Any, ...]
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def split(cls, leaves: list[Any], structure: Any) -> tuple["Signature", list[Any]]:
        """The signature of a flattened tree, and its arrays."""
        static = tuple([None if isinstance(x, _ARRAYS) else (type(x), x) for x in leaves])
        arrays = [leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None]
        return cls(structure, static, tuple([(x.shape, x.dtype) for x in arrays])), arrays

    @classmethod
    def of_tuple(cls, parts: Sequence["Signature"]) -> "Signature":
        structures, leaves, shapes = zip(*parts, strict=True)
        return cls(jax.tree_util.treedef_tuple(structures), sum(leaves, ()), sum(shapes, ()))

    @property
    def described(self) -> list[Shape]:
        """The `shapes`, which are bare tuples only because those are quicker to make and hash."""
        return [Shape(*shape) for shape in self.shapes]

    def join(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x[1] for x in self.leaves])


def program(function: Function) -> Function:
    """Arrays are traced, and all else is static. `function` must stand at the top of its module."""
    traced = eqx.filter_jit(function)

    def call(*args: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if not is_plain(leaves):
            return traced(*args)
        signature, arrays = Signature.split(leaves, structure)
        return _compiled(function, signature, device_for(arrays))(*arrays)

    return update_wrapper(call, function)  # pyright: ignore[reportReturnType]


class _Hole:
    """Stands for an array in a tree. A tree's structure does not survive pickling, but it does."""


def compile_for(
    function: Callable[..., PyTree], name: str, identity: object, signature: Signature, device: Any
) -> Callable[..., PyTree]:
    """`function`, on the arrays of arguments of this signature. The rest is `Executable`'s."""

    def on_arrays(*arrays: Array) -> tuple[list[Array], PyTree]:
        returned, outputs = Signature.split(*jax.tree.flatten(function(*signature.join(arrays))))
        return outputs, returned.join(_Hole() for _ in outputs)

    identity = None if identity is None else (identity, signature)
    executable = Executable(on_arrays, name, identity, signature.described, device)
    executable.ready()
    leaves, structure = jax.tree.flatten(executable.note)
    static = tuple(None if isinstance(x, _Hole) else (type(x), x) for x in leaves)
    returned = Signature(structure, static, ())
    return lambda *arrays: returned.join(executable(*arrays))


@remembered
def _compiled(function: Any, signature: Signature, device: Any) -> Callable[..., PyTree]:
    return compile_for(function, function.__name__, function.__module__, signature, device)
