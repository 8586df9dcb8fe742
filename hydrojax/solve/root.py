"""A root, and its derivatives."""

import equinox as eqx
import jax.numpy as jnp

from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.residual import Rows, residual
from hydrojax.physics.system import LinkMask
from hydrojax.solve.convergence import Flag
from hydrojax.solve.jacobian import Jacobian


class Root(eqx.Module):
    """What a solve found. If it did not converge, `point` is the guess and `cycling` the cause."""

    point: Point
    converged: Flag
    cycling: LinkMask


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
    sizes = point.flow, point.head, point.draw
    rows = (jnp.zeros_like(x) if t is None else -t for t, x in zip(moved, sizes, strict=True))
    step = Jacobian(problem, point).solve(Rows(*rows))
    still = jnp.zeros_like(point.mode), jnp.zeros_like(point.outlet_mode)
    return point, Point(step.link, step.node, step.outlet, *still)
