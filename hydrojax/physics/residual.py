"""The one residual behind both models and the steady states.

    links     I dq/dt + loss(q) - (h_start - h_end) = 0
    nodes     dV/dt + outflow through links + demand = 0
    outlets   head needed for the draw - h = 0
    gates     net inflow to a tank that is held at a limit = 0

Each row depends on few unknowns, and the functions here are elementwise in them, so that one
`jvp` gives a whole diagonal of the Jacobian.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hydrojax.backend.indexing import add_at, patch, take
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import LEAST_RESISTANCE
from hydrojax.physics.gates import at_limits, devices_at, gate_balance, held
from hydrojax.physics.layout import layout_of
from hydrojax.physics.outlets import OutletArray, outlet_layout
from hydrojax.physics.problem import Devices, Mode, Point, Problem, Rows, shut_resistance
from hydrojax.physics.system import DeviceArray, LinkArray, LinkMask, NodeArray
from hydrojax.physics.valves import throttling

RegulatorArray = Float[Array, " regulator"]
# An active PRV or PSV gives way by 1 micrometre for each m3/s, and by as much for each 1 cm3/s that
# its head drop would push through a shut link. The first lets its flow be eliminated like any
# other; the second gives a head to nodes that only it connects.
_DROOP, _GIVE = 1e-6, 1.0


def residual(problem: Problem, point: Point) -> Rows:
    given, point = point.head, dataclasses.replace(point, head=heads(problem, point))
    needed, devices = (
        needed_head(problem, point.flow, point.shut),
        devices_at(problem.system, point),
    )
    rows = mass_balance(problem, point, link_balance(problem, needed, point.head, devices))
    return rows._replace(node=jnp.where(sought(problem, point), rows.node, given - point.head))


def mass_balance(problem: Problem, point: Point, link: LinkArray, flowing: bool = True) -> Rows:
    """The `link` rows and all the others. The links count in those only if they are `flowing`."""
    system, junction = problem.system, problem.outlets.layout.junction
    balance, inflow = problem.demand + storing(problem, point.head), -system.params.tank_demand
    if flowing:
        balance, inflow = system.with_outflow(balance, point.flow), system.tank_inflow(point.flow)
    return Rows(
        link,
        add_at(balance, junction, problem.outlets.outflow(point.draw)),
        outlet_balance(problem, point, point.draw, take(point.head, junction)),
        gate_balance(problem, point, inflow) if problem.gated else None,
    )


def heads(problem: Problem, point: Point) -> NodeArray:
    """The point's heads, with those that are known in their place."""
    head = jnp.where(problem.free, point.head, problem.fixed_head)
    return at_limits(problem, point, head) if problem.gated and problem.storage else head


def sought(problem: Problem, point: Point) -> Bool[ArrayLike, " node"]:
    """The nodes whose heads follow from their balance."""
    if problem.gated and problem.storage:
        return patch(jnp.asarray(problem.free), problem.topology.tanks, ~held(point))
    return problem.free


def needed_head(problem: Problem, flow: LinkArray, shut: LinkMask) -> LinkArray:
    """The head drop that links need for a flow: to lose it, and to accelerate it, or to force it
    through if they are `shut`. A pump's is negative."""
    system, topology = problem.system, problem.topology
    rounding, losses = topology.units.flow_rounding, []
    if topology.pipe_ids:
        losses.append((topology.pipes, system.pipes.loss(flow[topology.pipes] * rounding)))
    # Curves are in the file's own units, so EPANET's rounding of those cancels.
    if topology.pump_ids:
        seen = flow[topology.pumps] * np.where(system.pumps.constant_power, rounding, 1.0)
        gain = system.pumps.gain(seen, problem.speed, problem.stalling_flow)
        losses.append((topology.pumps, -gain))
    if topology.valve_ids:
        seen = flow[topology.valves] * np.where(topology.valve_kind == ValveKind.GPV, 1.0, rounding)
        losses.append((topology.valves, problem.valves.loss(seen)))
    # Each kind is finished before they are joined, which then takes no pass of its own.
    forced = shut_resistance(problem.inertia) * flow
    return jnp.concatenate(
        [
            jnp.where(shut[links], forced[links], loss + _drag(problem, flow)[links])
            for links, loss in losses
        ]
    )


def needed_if_open(problem: Problem, flow: LinkArray) -> RegulatorArray:
    """`needed_head`, for the regulators alone."""
    topology, links = problem.topology, problem.system.layout.regulator_links
    seen = take(flow, links) * topology.units.flow_rounding
    loss = problem.valves.fitting_loss(seen, links - topology.valves.start)
    return loss + take(_drag(problem, flow), links)


def _drag(problem: Problem, flow: LinkArray) -> LinkArray:
    """The part of `needed_head` that is linear, and alike for every kind of link."""
    drag = (problem.throttle + LEAST_RESISTANCE) * flow
    if problem.inertia is not None:
        drag += problem.inertia.weight * (flow - problem.inertia.anchor)
    return drag


def excess(
    problem: Problem, flow: RegulatorArray, start: RegulatorArray, end: RegulatorArray
) -> RegulatorArray:
    """How far each regulator is on the wrong side of its setting."""
    kind, target = problem.system.layout.regulator_kind, problem.target
    pressure = jnp.where(kind == ValveKind.PRV, end - target, target - start)
    return jnp.where(kind == ValveKind.FCV, flow - target, pressure)


def link_balance(
    problem: Problem, needed: LinkArray, head: NodeArray, devices: Devices
) -> LinkArray:
    """The links' rows, in metres, given the `needed_head` of their flows."""
    system = problem.system
    rows = needed - jnp.subtract(*system.at_ends(head))
    if not problem.has_uneven_links:
        return rows
    return system.with_devices(rows, device_balance(problem, system.at_devices(needed), devices))


def device_balance(problem: Problem, needed: DeviceArray, devices: Devices) -> DeviceArray:
    """The devices' rows. They differ from other links' by their gates, and while they regulate."""
    system, shut, rows = problem.system, shut_resistance(problem.inertia), needed - devices.drop
    own, kind = system.layout.regulators, system.layout.regulator_kind
    if not kind.size:
        return rows
    (flow, mode, start, end), weight = (x[own] for x in devices), problem.regulating
    over = excess(problem, flow, start, end)
    held_head = over + _DROOP * flow - _GIVE * (start - end) / shut
    active = weight * held_head + (1 - weight) * rows[own]
    if (holds_flow := kind == ValveKind.FCV).any():
        half_open = take(system.half_open_resistance, system.layout.regulator_links)
        stiffness = throttling(1 - weight, half_open, shut)
        active = jnp.where(holds_flow, rows[own] + stiffness * over, active)
    return patch(rows, own, jnp.where(mode == Mode.ACTIVE, active, rows[own]))


def storing(problem: Problem, head: NodeArray) -> NodeArray:
    """The flow that each node itself takes at this head, apart from demands and outlets."""
    system, tanks = problem.system, problem.topology.tanks
    taken = jnp.zeros_like(head)
    if system.layout.adrift.any():
        seepage = (head - system.elevation) / shut_resistance(problem.inertia)
        taken = jnp.where(system.layout.adrift, seepage, 0.0)
    if problem.storage is not None:
        gained = system.tanks.volume(head[tanks]) - problem.storage.anchor
        taken = patch(taken, tanks, problem.storage.rate * gained + system.tanks.spill(head[tanks]))
    return taken


def stores(topology: Topology, tanks: bool) -> Bool[np.ndarray, " node"]:
    """The nodes at which `storing` or an outlet can take water."""
    takes = layout_of(topology).adrift.copy()
    takes[outlet_layout(topology).junction], takes[topology.tanks] = True, tanks
    return takes


def outlet_balance(
    problem: Problem, point: Point, draw: OutletArray, head: OutletArray
) -> OutletArray:
    """The outlets' rows: a draw follows its law, or sits at none or at the full demand."""
    if not draw.size:
        return draw
    bound = jnp.where(point.outlet_mode >= Mode.ACTIVE, 1.0, 0.0)
    follows = problem.outlets.head(draw) - head
    return jnp.where(point.outlet_mode == Mode.OPEN, follows, draw - bound)
