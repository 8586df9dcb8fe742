"""The one residual behind both models and the steady states.

    links     I dq/dt + loss(q) - (h_start - h_end) = 0
    nodes     dV/dt + outflow through links + demand = 0
    outlets   head needed for the draw - h = 0
    gates     net inflow to a tank that is held at a limit = 0

Each row depends on few unknowns, and the functions here are elementwise in them, so that one
`jvp` gives a whole diagonal of the Jacobian.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hydrojax.backend.indexing import add_at, patch, take
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import LEAST_RESISTANCE
from hydrojax.physics.gates import at_ends, at_limits, gate_balance, held
from hydrojax.physics.outlets import OutletArray, outlet_layout
from hydrojax.physics.problem import Mode, Point, Problem, Rows, shut_resistance
from hydrojax.physics.system import LinkArray, NodeArray, layout_of
from hydrojax.physics.valves import throttling

RegulatorArray = Float[Array, " regulator"]
# An active PRV or PSV gives way by 1 micrometre for each m3/s, and by as much for each 1 cm3/s that
# its head drop would push through a shut link. The first lets its flow be eliminated like any
# other; the second gives a head to nodes that only it connects.
_DROOP, _GIVE = 1e-6, 1.0


class Across(NamedTuple):
    """For each link, the `needed_head` of its flow, and the heads at its two ends."""

    needed: LinkArray
    start: LinkArray
    end: LinkArray


def residual(problem: Problem, point: Point, across: Across | None = None) -> Rows:
    """Give `across` if it is already known."""
    system, head, junction = problem.system, heads(problem, point), problem.outlets.layout.junction
    balance = system.net_outflow(point.flow) + problem.demand + storing(problem, head)
    balance = add_at(balance, junction, problem.outlets.outflow(point.draw))
    across = across or Across(needed_head(problem, point.flow), *at_ends(system, point, head))
    return Rows(
        link_balance(problem, point, point.flow, *across),
        jnp.where(sought(problem, point), balance, point.head - head),
        outlet_balance(problem, point, point.draw, take(head, junction)),
        gate_balance(problem, point) if problem.gated else None,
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


def needed_head(problem: Problem, flow: LinkArray, links: slice = slice(0, None)) -> Array:
    """The head drop that open links need for a flow: to lose, and to accelerate.

    A pump's is negative. `links` may be a span of valves, to leave the other laws out.
    """
    system, topology = problem.system, problem.topology
    rounding, losses = topology.units.flow_rounding, []
    first = 0 if links.start < topology.valves.start else topology.valves.start
    if first < topology.pipes.stop:
        losses.append(system.pipes.loss(flow[topology.pipes] * rounding))
    # Curves are in the file's own units, so EPANET's rounding of those cancels.
    if first < topology.pumps.stop and topology.pump_ids:
        seen = flow[topology.pumps] * np.where(system.pumps.constant_power, rounding, 1.0)
        losses.append(-system.pumps.gain(seen, problem.speed, problem.stalling_flow))
    if topology.valve_ids:
        seen = flow[topology.valves] * np.where(topology.valve_kind == ValveKind.GPV, 1.0, rounding)
        losses.append(problem.valves.loss(seen))
    needed = jnp.concatenate(losses)[links.start - first :][: len(flow[links])]
    needed += (problem.throttle[links] + LEAST_RESISTANCE) * flow[links]
    if problem.inertia is not None:
        needed += problem.inertia.weight[links] * (flow - problem.inertia.anchor)[links]
    return needed


def excess(
    problem: Problem, flow: RegulatorArray, start: RegulatorArray, end: RegulatorArray
) -> RegulatorArray:
    """How far each regulator is on the wrong side of its setting."""
    kind, target = problem.system.layout.regulator_kind, problem.target
    pressure = jnp.where(kind == ValveKind.PRV, end - target, target - start)
    return jnp.where(kind == ValveKind.FCV, flow - target, pressure)


def link_balance(
    problem: Problem,
    point: Point,
    flow: LinkArray,
    needed: LinkArray,
    start: LinkArray,
    end: LinkArray,
) -> LinkArray:
    """The links' rows, in metres, in the modes of `point`, given the `needed_head` of `flow`."""
    system, shut, drop = problem.system, shut_resistance(problem.inertia), start - end
    rows = needed - drop
    links, kind = system.layout.regulators, system.layout.regulator_kind
    if kind.size:
        weight, is_open = problem.regulating, rows[links]
        over = excess(problem, flow[links], start[links], end[links])
        held_head = over + _DROOP * flow[links] - _GIVE * drop[links] / shut
        active = weight * held_head + (1 - weight) * is_open
        if (holds_flow := kind == ValveKind.FCV).any():
            stiffness = throttling(1 - weight, system.half_open_resistance[links], shut)
            active = jnp.where(holds_flow, is_open + stiffness * over, active)
        rows = patch(rows, links, jnp.where(point.mode[links] == Mode.ACTIVE, active, is_open))
    return jnp.where(point.shut, shut * flow - drop, rows)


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
