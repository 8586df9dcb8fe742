"""A user's function as what it computes, so that it is never mistaken for another."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.backend.executables import Shape
from hydrojax.backend.identity import text_digest
from hydrojax.backend.tracing import is_traced


@dataclass(frozen=True)
class _Code:
    """Equal for functions that lower to the same operations, whatever their names."""

    digest: bytes
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


class Frozen(eqx.Module):
    """A traced function from leaves to leaves. The arrays that it closed over are data."""

    code: _Code = eqx.field(static=True)
    constants: list[ArrayLike]

    @property
    def outputs(self) -> tuple[Shape, ...]:
        return tuple(Shape.of(variable.aval) for variable in self.code.jaxpr.outvars)

    def __call__(self, *args: PyTree) -> list[Array]:
        return eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(args))


def freeze(function: Callable[..., PyTree], *args: PyTree) -> tuple[Frozen, Any] | None:
    """`function`, as it is now, for arguments like these, and the structure of its result.

    None if it closes over a traced value, or calls back into Python.
    """
    # A new lambda, or JAX would recall an earlier trace, and with it the old value of a variable.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    constants = list(traced.consts)
    if is_traced(constants) or traced.effects:
        return None

    # The derivative is part of it: a rule of the user's shows nowhere else.
    def with_slopes(constants: list[Array], leaves: list[Array]) -> PyTree:
        floats, rest = eqx.partition(leaves, eqx.is_inexact_array)

        def apply(floats: list[Array]) -> list[Array]:
            return eval_jaxpr(traced.jaxpr, constants, *eqx.combine(floats, rest))

        return jax.jvp(apply, (floats,), (floats,))

    try:
        lowered = jax.jit(with_slopes, keep_unused=True).lower(constants, jax.tree.leaves(args))
        code = _Code(text_digest(lowered), traced.jaxpr)
    except (TypeError, ValueError, NotImplementedError):  # a callback, or no forward derivative
        return None
    return Frozen(code, constants), jax.tree.structure(shapes)
