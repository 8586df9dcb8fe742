"""The residual's Jacobian, by autodiff, and solves with it on the sparse path."""

from collections.abc import Callable
from functools import lru_cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import add_at, take
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import LEAST_RESISTANCE
from hydrojax.physics.outlets import OutletArray
from hydrojax.physics.problem import Point, Problem, free_nodes
from hydrojax.physics.residual import (
    Across,
    Rows,
    link_balance,
    needed_head,
    outlet_balance,
    stores,
    storing,
)
from hydrojax.physics.system import LinkArray, NodeArray
from hydrojax.sparse import laplacian
from hydrojax.sparse.elimination import Elimination


@lru_cache(maxsize=32)
def elimination_for(topology: Topology, tanks: bool) -> Elimination:
    symmetric = ~topology.is_valve(ValveKind.PRV, ValveKind.PSV)
    free, grounded = free_nodes(topology, tanks), stores(topology, tanks)
    return Elimination(topology.start, topology.end, free, symmetric, grounded)


def slope_of(elementwise: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(elementwise, (x,), (jnp.ones_like(x),))[1]


class Jacobian(eqx.Module):
    """The diagonals that make up the Jacobian. With `N` the incidence matrix:

    link rows     slope dq - start_weight dh[start] + end_weight dh[end]
    node rows     N dq + storage dh + outflow_slope du
    outlet rows   draw_slope du - head_weight dh[junction]

    `across` comes with the slopes, and saves the residual from working it out again.
    """

    problem: Problem
    across: Across
    slope: LinkArray
    start_weight: LinkArray
    end_weight: LinkArray
    storage: NodeArray
    outflow_slope: OutletArray
    draw_slope: OutletArray
    head_weight: OutletArray

    def __init__(self, problem: Problem, point: Point) -> None:
        flow, head, draw = point.flow, point.head, point.draw
        start, end = map(materialised, problem.system.at_ends(head))
        at_outlet, ones = take(head, problem.outlets.layout.junction), jnp.ones_like(flow)
        needed, rise = jax.jvp(partial(needed_head, problem), (flow,), (ones,))
        balance = partial(link_balance, problem, point)
        _, slope = jax.jvp(lambda q, n: balance(q, n, start, end), (flow, needed), (ones, rise))
        self.problem, self.across = problem, Across(needed, start, end)
        # Only a GPV whose curve falls, or a negative loss coefficient, is below the floor.
        self.slope = jnp.where(slope < LEAST_RESISTANCE / 2, LEAST_RESISTANCE, slope)
        self.start_weight = -slope_of(lambda h: balance(flow, needed, h, end), start)
        self.end_weight = slope_of(lambda h: balance(flow, needed, start, h), end)
        self.storage = slope_of(lambda h: storing(problem, h), head)
        self.outflow_slope = slope_of(problem.outlets.outflow, draw)
        self.draw_slope = slope_of(lambda u: outlet_balance(problem, point, u, at_outlet), draw)
        self.head_weight = -slope_of(lambda h: outlet_balance(problem, point, draw, h), at_outlet)

    @property
    def ground(self) -> NodeArray:
        """How much more each node takes for a metre more head, in storage and outlets."""
        outlets = self.outflow_slope / self.draw_slope * self.head_weight
        return add_at(self.storage, self.problem.outlets.layout.junction, outlets)

    def solve(self, rows: Rows) -> Rows:
        """The changes in flow, head and draw that change the residual by `rows`.

        Eliminating flows and draws leaves a weighted Laplacian in the heads.
        """
        problem, topology = self.problem, self.problem.topology
        junction, conductance = problem.outlets.layout.junction, 1 / self.slope
        per_row = self.outflow_slope / self.draw_slope
        operator = laplacian.Laplacian(
            forward=self.start_weight * conductance,
            backward=self.end_weight * conductance,
            ground=self.ground,
            plan=elimination_for(topology, problem.storage is not None),
        )
        imbalance = rows.node - problem.system.net_outflow(rows.link * conductance)
        imbalance = add_at(imbalance, junction, -per_row * rows.outlet)
        head = laplacian.solve(operator, jnp.where(problem.free, imbalance, rows.node))
        moved = jnp.where(problem.free, head, 0.0)
        start, end = problem.system.at_ends(moved)
        drop = self.start_weight * start - self.end_weight * end
        draw = (rows.outlet + self.head_weight * take(moved, junction)) / self.draw_slope
        return Rows((rows.link + drop) * conductance, head, draw)
