"""The residual's Jacobian, by autodiff, and solves with it on the sparse path."""

from collections.abc import Callable
from functools import lru_cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import add_at, patch, take
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import LEAST_RESISTANCE
from hydrojax.physics.gates import at_ends, behind_gate, held
from hydrojax.physics.outlets import OutletArray
from hydrojax.physics.problem import Point, Problem, Rows, free_nodes, shut_resistance
from hydrojax.physics.residual import (
    Across,
    link_balance,
    needed_head,
    outlet_balance,
    stores,
    storing,
)
from hydrojax.physics.system import LinkArray, NodeArray, TankMask, layout_of
from hydrojax.sparse import laplacian
from hydrojax.sparse.elimination import Elimination

# A tank with so much storage, in m2/s, keeps its head.
_CLAMP = 1e30


@lru_cache(maxsize=32)
def elimination_for(topology: Topology, tanks: bool, gated: bool = False) -> Elimination:
    """For the junctions, all the `tanks` if so asked, and those that pass water on if `gated`."""
    passing = np.zeros(len(topology.node_ids), bool)
    passing[topology.tanks] = layout_of(topology).passing & gated
    symmetric = ~topology.is_valve(ValveKind.PRV, ValveKind.PSV)
    symmetric &= ~passing[topology.start] & ~passing[topology.end]
    free, grounded = free_nodes(topology, tanks) | passing, stores(topology, tanks) | passing
    return Elimination(topology.start, topology.end, free, symmetric, grounded)


def slope_of(elementwise: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(elementwise, (x,), (jnp.ones_like(x),))[1]


class Jacobian(eqx.Module):
    """The diagonals that make up the Jacobian. With `N` the incidence matrix:

    link rows     slope dq - start_weight dh[start] + end_weight dh[end]
    node rows     N dq + storage dh + outflow_slope du
    outlet rows   draw_slope du - head_weight dh[junction]

    At a tank that is `held`, the gate takes the place of the head, for the links behind it.
    `across` comes with the slopes, and saves the residual from working it out again.
    """

    problem: Problem
    across: Across
    held: TankMask | None
    slope: LinkArray
    start_weight: LinkArray
    end_weight: LinkArray
    storage: NodeArray
    outflow_slope: OutletArray
    draw_slope: OutletArray
    head_weight: OutletArray

    def __init__(self, problem: Problem, point: Point) -> None:
        flow, head, draw = point.flow, point.head, point.draw
        start, end = map(materialised, at_ends(problem.system, point, head))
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
        self.held = held(point) if problem.gated else None
        if self.held is not None:
            system, tanks = problem.system, problem.topology.tanks
            own = self.storage[tanks] if problem.storage else _CLAMP
            seeping = 1 / shut_resistance(problem.inertia)
            self.storage = patch(self.storage, tanks, jnp.where(self.held, seeping, own))
            if system.layout.passing.any():
                before_gate = system.at_tank_ends(self.held) & ~behind_gate(system, point)
                at_start, at_end = system.on_links(before_gate)
                self.start_weight = jnp.where(at_start, 0.0, self.start_weight)
                self.end_weight = jnp.where(at_end, 0.0, self.end_weight)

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
        tanks, balance = topology.tanks, rows.node
        all_tanks = bool(problem.storage or (problem.gated and problem.inertia))
        plan = elimination_for(topology, all_tanks, problem.gated)
        operator = laplacian.Laplacian(
            forward=self.start_weight * conductance,
            backward=self.end_weight * conductance,
            ground=self.ground,
            plan=plan,
        )
        if self.held is not None and rows.gate is not None:
            balance = patch(balance, tanks, jnp.where(self.held, rows.gate, balance[tanks]))
        imbalance = balance - problem.system.net_outflow(rows.link * conductance)
        imbalance = add_at(imbalance, junction, -per_row * rows.outlet)
        head = laplacian.solve(operator, jnp.where(plan.free, imbalance, rows.node))
        moved, gate = jnp.where(plan.free, head, 0.0), None
        start, end = problem.system.at_ends(moved)
        drop = self.start_weight * start - self.end_weight * end
        draw = (rows.outlet + self.head_weight * take(moved, junction)) / self.draw_slope
        if self.held is not None and rows.gate is not None:
            gate, known = (
                jnp.where(self.held, head[tanks], rows.gate),
                self.held | (not problem.storage),
            )
            head = patch(head, tanks, jnp.where(known, rows.node[tanks], head[tanks]))
        return Rows((rows.link + drop) * conductance, head, draw, gate)
