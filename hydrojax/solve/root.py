"""A root, and its derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp

from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.residual import residual
from hydrojax.physics.system import DeviceMask
from hydrojax.solve.convergence import Flag
from hydrojax.solve.jacobian import Jacobian


class Root(eqx.Module):
    """What a solve found. If it did not converge, `point` is the guess and `cycling` the cause.

    Unless its heads are `strange`, no demand is cut off.
    """

    point: Point
    converged: Flag
    cycling: DeviceMask
    strange: Flag


@eqx.filter_custom_jvp
def differentiable(problem: Problem, point: Point) -> Point:
    """The root `point`, with its derivatives by the implicit function theorem.

    The iterations are never differentiated, and the modes are held as found.
    """
    return point


@differentiable.def_jvp
def _(primals: tuple[Problem, Point], tangents: tuple[Problem, Point]) -> tuple[Point, Point]:
    problem, point = primals
    point = differentiable(problem, point)
    _, moved = eqx.filter_jvp(lambda problem: residual(problem, point), (problem,), tangents[:1])
    rows = eqx.combine(moved, jax.tree.map(jnp.zeros_like, point.unknowns))
    step = Jacobian(problem, point).solve(jax.tree.map(jnp.negative, rows))
    return point, Point.of(step, jax.tree.map(jnp.zeros_like, point.modes))
