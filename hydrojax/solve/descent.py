"""Where one of Newton's steps leads, with every device held in its mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import take
from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import IMPOSSIBLE_HEAD
from hydrojax.physics.gates import at_ends
from hydrojax.physics.problem import Point, Problem, Rows
from hydrojax.physics.residual import link_balance, mass_balance, sought
from hydrojax.physics.system import LinkArray
from hydrojax.solve.jacobian import Jacobian


class Descent(NamedTuple):
    """The step `change` takes `old` to `new`."""

    jacobian: Jacobian
    old: Point
    change: Rows
    new: Point


def descend(problem: Problem, old: Point) -> Descent:
    """The known heads must be in place in `old`.

    The mass balance is linear in the flows. So it is solved for the new flows themselves, and not
    for their change, which saves summing the old ones at every node.
    """
    jacobian = Jacobian(problem, old)
    link = link_balance(problem, jacobian.needed, old.head, jacobian.devices)
    rows = mass_balance(problem, old, materialised(link) - jacobian.slope * old.flow, flowing=False)
    found = jacobian.solve(rows._replace(node=jnp.where(sought(problem, old), rows.node, 0.0)))
    flow = -materialised(found.link)
    change = found._replace(link=old.flow - flow)
    moved = jax.tree.map(jnp.subtract, old.unknowns, change)
    new = Point.of(moved._replace(link=_restrained(problem, old.flow, flow)), old.modes)
    return Descent(jacobian, old, change, new)


def unspoilt(descent: Descent, switching: Bool[Array, ""]) -> Point:
    """Where the next step starts. Absurd heads show which device must change, but rounding has
    spoilt the flows around them. So if modes are `switching`, those parts go back to the old."""
    old, new, problem = descent.old, descent.new, descent.jacobian.problem
    absurd = 10 * IMPOSSIBLE_HEAD
    step = Point.of(descent.change, old.modes)
    moved = jnp.maximum(*map(jnp.abs, at_ends(problem.system, step)))

    def soared(before: Array, after: Array) -> Array:
        """A head that has come back from the absurd is kept, or every step would be spoilt."""
        return switching & (jnp.abs(after) - jnp.abs(before) > absurd)

    nodes, gates = jax.tree.map(soared, (old.head, old.gate), (new.head, new.gate))
    outlets = take(nodes, problem.outlets.layout.junction)
    back = Rows(switching & (moved > absurd), nodes, outlets, gates)
    return Point.of(jax.tree.map(jnp.where, back, old.unknowns, new.unknowns), new.modes)


def _restrained(problem: Problem, old: LinkArray, new: LinkArray) -> LinkArray:
    """Keep a step from jumping over the steep part of a law."""
    system, topology = problem.system, problem.topology
    pipes, pumps, valves = topology.pipes, topology.pumps, topology.valves
    # From next to no flow, where it has next to no slope, a pipe's step can be wild.
    most = jnp.maximum(4 * jnp.abs(old[pipes]), 10 * system.first_flow[pipes])
    in_pipes, in_pumps, in_valves = jnp.clip(new[pipes], -most, most), new[pumps], new[valves]
    if (constant := system.pumps.constant_power).any():
        running = problem.forward[system.layout.pumps] & (old[pumps] > problem.stalling_flow)
        in_pumps = jnp.maximum(in_pumps, jnp.where(constant & running, old[pumps] / 4, -jnp.inf))
    if (general := topology.valve_kind == ValveKind.GPV).any():
        in_valves = jnp.where(general & (old[valves] * in_valves < 0), 0.0, in_valves)
    return jnp.concatenate([in_pipes, in_pumps, in_valves])
