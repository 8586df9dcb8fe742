"""The residual's Jacobian, by autodiff, and solves with it on the sparse path."""

from collections.abc import Callable
from functools import lru_cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import add_at, patch, put, take
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import LEAST_RESISTANCE
from hydrojax.physics.gates import behind_gate, devices_at, held
from hydrojax.physics.layout import layout_of
from hydrojax.physics.outlets import OutletArray
from hydrojax.physics.problem import Devices, Point, Problem, Rows, free_nodes, shut_resistance
from hydrojax.physics.residual import (
    device_balance,
    needed_head,
    outlet_balance,
    stores,
    storing,
)
from hydrojax.physics.system import DeviceArray, LinkArray, NodeArray, TankMask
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

    Only devices have weights other than 1. At a tank that is `held`, the gate takes the place of
    the head, for the links behind it. The `needed` head comes with its slope, and is kept.
    """

    problem: Problem
    needed: LinkArray
    devices: Devices
    held: TankMask | None
    slope: LinkArray
    start_weight: DeviceArray
    end_weight: DeviceArray
    storage: NodeArray
    outflow_slope: OutletArray
    draw_slope: OutletArray
    head_weight: OutletArray

    def __init__(self, problem: Problem, point: Point) -> None:
        system, flow, head, draw = problem.system, point.flow, point.head, point.draw
        self.problem, self.devices = problem, materialised(devices_at(system, point))
        law = partial(needed_head, problem, shut=point.shut)
        self.needed, slope = materialised(jax.jvp(law, (flow,), (jnp.ones_like(flow),)))
        needed, rise = system.at_devices(self.needed), system.at_devices(slope)

        def balance(needed: DeviceArray = needed, **moved: DeviceArray) -> DeviceArray:
            return device_balance(problem, needed, self.devices._replace(**moved))

        if system.layout.regulator_kind.size:
            at, towards = (needed, self.devices.flow), (rise, jnp.ones_like(rise))
            own = jax.jvp(lambda n, q: balance(n, flow=q), at, towards)[1]
            slope = system.with_devices(slope, own)
        # Only a GPV whose curve falls, or a negative loss coefficient, is below the floor.
        self.slope = jnp.where(slope < LEAST_RESISTANCE / 2, LEAST_RESISTANCE, slope)
        self.start_weight = -slope_of(lambda h: balance(start=h), self.devices.start)
        self.end_weight = slope_of(lambda h: balance(end=h), self.devices.end)
        at_outlet = take(head, problem.outlets.layout.junction)
        self.storage = slope_of(lambda h: storing(problem, h), head)
        self.outflow_slope = slope_of(problem.outlets.outflow, draw)
        self.draw_slope = slope_of(lambda u: outlet_balance(problem, point, u, at_outlet), draw)
        self.head_weight = -slope_of(lambda h: outlet_balance(problem, point, draw, h), at_outlet)
        self.held = held(point) if problem.gated else None
        if self.held is not None:
            tanks = problem.topology.tanks
            own = self.storage[tanks] if problem.storage else _CLAMP
            seeping = 1 / shut_resistance(problem.inertia)
            self.storage = patch(self.storage, tanks, jnp.where(self.held, seeping, own))
            if system.layout.passing.any():
                before_gate = system.at_tank_ends(self.held) & ~behind_gate(system, point)
                at_start, at_end = system.on_devices(before_gate)
                self.start_weight = jnp.where(at_start, 0.0, self.start_weight)
                self.end_weight = jnp.where(at_end, 0.0, self.end_weight)

    @property
    def weights(self) -> tuple[LinkArray, LinkArray]:
        """Every link's, for its start and for its end."""
        weighted = partial(self.problem.system.with_devices, jnp.ones_like(self.slope))
        return weighted(self.start_weight), weighted(self.end_weight)

    @property
    def ground(self) -> NodeArray:
        """How much more each node takes for a metre more head, in storage and outlets."""
        outlets = self.outflow_slope / self.draw_slope * self.head_weight
        return add_at(self.storage, self.problem.outlets.layout.junction, outlets)

    def solve(self, rows: Rows) -> Rows:
        """The changes in flow, head and draw that change the residual by `rows`.

        Eliminating flows and draws leaves a weighted Laplacian in the heads.
        """
        problem, system, topology = self.problem, self.problem.system, self.problem.topology
        junction, tanks = problem.outlets.layout.junction, topology.tanks
        conductance, balance = materialised(1 / self.slope), rows.node
        operator = self._laplacian(conductance)
        free = operator.plan.free
        if self.held is not None and rows.gate is not None:
            balance = patch(balance, tanks, jnp.where(self.held, rows.gate, balance[tanks]))
        imbalance = system.with_outflow(balance, -rows.link * conductance)
        imbalance = add_at(imbalance, junction, -self.outflow_slope / self.draw_slope * rows.outlet)
        moved = materialised(laplacian.solve(operator, jnp.where(free, imbalance, 0.0)))

        flow = (rows.link + jnp.subtract(*system.at_ends(moved))) * conductance
        if problem.has_uneven_links:
            start, end = system.at_device_ends(moved)
            drop = self.start_weight * start - self.end_weight * end
            own = (system.at_devices(rows.link) + drop) * system.at_devices(conductance)
            flow = system.with_devices(flow, own)
        draw = (rows.outlet + self.head_weight * take(moved, junction)) / self.draw_slope
        head, gate = jnp.where(free, moved, rows.node), None
        if self.held is not None and rows.gate is not None:
            gate = jnp.where(self.held, moved[tanks], rows.gate)
            known = jnp.pad(self.held | (not problem.storage), (tanks.start, 0))
            head = jnp.where(known, rows.node, head)
        return Rows(flow, head, draw, gate)

    def _laplacian(self, conductance: LinkArray) -> laplacian.Laplacian:
        problem, system = self.problem, self.problem.system
        all_tanks = bool(problem.storage or (problem.gated and problem.inertia))
        plan = elimination_for(problem.topology, all_tanks, problem.gated)
        forward = backward = conductance
        if problem.has_uneven_links:
            own = system.at_devices(conductance)
            forward = system.with_devices(conductance, self.start_weight * own)
            # Only a few of these are read, so they are never worked out for all the links.
            backward = put(conductance, system.layout.devices, self.end_weight * own)
        return laplacian.Laplacian(forward, backward, self.ground, plan)
