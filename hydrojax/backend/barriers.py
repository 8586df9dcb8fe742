"""Steering what XLA fuses, repeats, and moves out of a loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Int, PyTree


def materialised(values: PyTree) -> PyTree:
    """`values`, kept in memory. Otherwise XLA works them out again wherever they are used."""
    return lax.optimization_barrier(values)


@jax.custom_jvp
def materialised_exp(x: Array) -> Array:
    """`materialised(exp(x))`, and the derivative too uses what is kept."""
    return materialised(lax.exp(x))


materialised_exp.defjvps(lambda tangent, value, x: tangent * value)


def pinned_in_loop(constants: PyTree, counter: Array) -> PyTree:
    """What a loop only reads, made to look as if it changed with the loop's `counter`.

    Otherwise XLA moves all that follows from it alone out of the loop, into many tiny kernels.
    """
    arrays, rest = eqx.partition(constants, lambda leaf: isinstance(leaf, Tracer))
    return eqx.combine(materialised((arrays, counter))[0], rest)


def via_sort(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, which must not be negative, by way of a sort.

    On a CPU, XLA compiles a loop and all within it as one unit, on one core, unless it holds an
    operation such as a sort. Passing a large loop's counter through here halves its compile time.
    """
    pair = jnp.stack([count, jnp.zeros_like(count)])
    return lax.platform_dependent(pair, cpu=lambda p: lax.sort(p)[1], default=lambda p: p[0])


def recomputed(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, which reverse mode works out again. To store all that goes into it for
    each turn of a scan would take two kernels for every array."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.checkpoint(lambda x: function(*eqx.combine(x, rest)), prevent_cse=False)(arrays)


def only_if(condition: Array, function: Callable[[PyTree], PyTree], values: PyTree) -> PyTree:
    """`function(values)` if the condition holds, and else `values`. Not for reverse mode.

    It is a loop of one turn or none, which then costs nothing. A select would go through every
    array, and `lax.cond` would copy each.
    """

    def once(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return jnp.zeros_like(carry[0]), function(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, values))[1]


def as_own_unit(function: Callable[[PyTree], PyTree], values: PyTree, counter: Array) -> PyTree:
    """`function(values)`, within a loop that has this `counter`. Not for reverse mode.

    On a CPU it runs as one kernel, and compiles on another core than the loop's other parts.
    """
    return only_if(via_sort(counter) >= 0, function, values)
