"""Where one of Newton's steps leads, with every device held in its mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import patch, take
from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import IMPOSSIBLE_HEAD
from hydrojax.physics.gates import at_ends
from hydrojax.physics.problem import Point, Problem, Rows
from hydrojax.physics.residual import residual
from hydrojax.physics.system import LinkArray
from hydrojax.solve.jacobian import Jacobian


class Descent(NamedTuple):
    """The step `change` takes `old` to `new`, whose heads are `start` and `end` at the links."""

    jacobian: Jacobian
    old: Point
    change: Rows
    new: Point
    start: LinkArray
    end: LinkArray


def descend(problem: Problem, old: Point) -> Descent:
    jacobian = Jacobian(problem, old)
    rows = residual(problem, old, jacobian.across)
    change = jacobian.solve(rows._replace(link=materialised(rows.link)))
    change = change._replace(link=materialised(change.link))
    moved = jax.tree.map(jnp.subtract, old.unknowns, change)
    new = Point.of(moved._replace(link=_restrained(problem, old.flow, moved.link)), old.modes)
    ends = at_ends(problem.system, new, new.head)
    return Descent(jacobian, old, change, new, *map(materialised, ends))


def unspoilt(descent: Descent, switching: Bool[Array, ""]) -> Point:
    """Where the next step starts. Absurd heads show which device must change, but rounding has
    spoilt the flows around them. So if modes are `switching`, those parts go back to the old."""
    old, new, across = descent.old, descent.new, descent.jacobian.across
    absurd = 10 * IMPOSSIBLE_HEAD
    moved = jnp.maximum(jnp.abs(descent.start - across.start), jnp.abs(descent.end - across.end))

    def soared(before: Array, after: Array) -> Array:
        """A head that has come back from the absurd is kept, or every step would be spoilt."""
        return switching & (jnp.abs(after) - jnp.abs(before) > absurd)

    nodes, gates = jax.tree.map(soared, (old.head, old.gate), (new.head, new.gate))
    outlets = take(nodes, descent.jacobian.problem.outlets.layout.junction)
    back = Rows(switching & (moved > absurd), nodes, outlets, gates)
    return Point.of(jax.tree.map(jnp.where, back, old.unknowns, new.unknowns), new.modes)


def _restrained(problem: Problem, old: LinkArray, new: LinkArray) -> LinkArray:
    """Keep a step from jumping over the steep part of a law."""
    topology, pumps = problem.topology, problem.topology.pumps
    # From next to no flow, where it has next to no slope, a pipe's step can be wild.
    pipes = topology.pipes
    most = jnp.maximum(4 * jnp.abs(old[pipes]), 10 * problem.system.first_flow[pipes])
    new = patch(new, pipes, jnp.clip(new[pipes], -most, most))
    if (constant := problem.system.pumps.constant_power).any():
        steep = constant & problem.forward[pumps] & (old[pumps] > problem.stalling_flow)
        new = patch(new, pumps, jnp.maximum(new[pumps], jnp.where(steep, old[pumps] / 4, -jnp.inf)))
    if (general := topology.is_valve(ValveKind.GPV)).any():
        new = jnp.where(general & (old * new < 0), 0.0, new)
    return new
