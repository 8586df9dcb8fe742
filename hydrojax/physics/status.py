"""The conditions by which check valves, pumps, regulators and outlets change mode."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from hydrojax.backend.indexing import patch, put, take
from hydrojax.backend.reductions import fused_any
from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import HEAD_TOLERANCE, IMPOSSIBLE_HEAD
from hydrojax.physics.gates import at_ends, ways
from hydrojax.physics.outlets import OutletArray
from hydrojax.physics.problem import Devices, Mode, Point, Problem, is_shut
from hydrojax.physics.residual import excess, needed_if_open
from hydrojax.physics.system import DeviceArray, DeviceMask, LinkArray, LinkMask

# The most that a pump with nowhere to deliver forces through the shut links around it, in m3/s.
_SEEPAGE = 1e-3
# The drop along a link is made of two pressures and a difference in elevation.
_STRANGE = IMPOSSIBLE_HEAD / 4


def head_drop(problem: Problem, point: Point) -> LinkArray:
    return jnp.subtract(*at_ends(problem.system, point))


def absurd_head(problem: Problem, point: Point) -> ArrayLike:
    """The difference in head, at a root, that only a demand which is cut off can cause.

    With inertia a step's heads may hold a real impulse, and a constant-power pump's whole lift.
    """
    return IMPOSSIBLE_HEAD * (1 if problem.inertia is None else 3) + _impulse(problem, point)


def _impulse(problem: Problem, point: Point) -> ArrayLike:
    """No difference in head owes more than this to accelerating the water."""
    if (inertia := problem.inertia) is None:
        return 0.0
    return jnp.sum(
        jnp.where(point.shut, 0.0, jnp.abs(inertia.weight * (point.flow - inertia.anchor)))
    )


def device_modes(problem: Problem, point: Point, devices: Devices) -> DeviceArray:
    """The mode that each should have, given the flows and heads found in its present one."""
    layout, (forward, backward) = problem.system.layout, ways(problem, point)
    mode = _one_way(problem, devices, forward, backward)
    if problem.system.pumps.constant_power.any():
        stalled = _stalled(problem, point, devices.drop[layout.pumps]) & forward[layout.pumps]
        mode = patch(mode, layout.pumps, jnp.where(stalled, Mode.STALLED, mode[layout.pumps]))
    if layout.regulator_kind.size:
        own = layout.regulators
        regulators = Devices(*(x[own] for x in devices))
        mode = patch(mode, own, _regulator(problem, point, regulators, mode[own]))
    return mode


def drive(problem: Problem, drop: DeviceArray) -> DeviceArray:
    """The head that would push water forward through each device if it opened from rest."""
    system, topology, layout = problem.system, problem.topology, problem.system.layout
    if problem.inertia is not None:
        drop += system.at_devices(problem.inertia.weight * problem.inertia.anchor)
    if (breaks := topology.is_valve(ValveKind.PBV)[layout.devices]).any():
        valve = np.where(breaks, layout.devices - topology.valves.start, 0)
        drop -= jnp.where(breaks, take(problem.valves.forced_loss, valve), 0.0)
    lift = system.pumps.gain_at_rest(problem.speed)
    return drop + jnp.pad(lift, (layout.pumps.start, len(drop) - layout.pumps.stop))


def _one_way(
    problem: Problem, devices: Devices, forward: DeviceMask, backward: DeviceMask
) -> DeviceArray:
    """Shut against flow in a barred direction, and open when pushed in an allowed one."""
    push, shut = drive(problem, devices.drop), is_shut(devices.mode)
    barred = jnp.where(devices.flow > 0, ~forward, ~backward)
    barred &= jnp.abs(devices.flow) > problem.flow_tolerance
    pushed = (forward & (push > HEAD_TOLERANCE)) | (backward & (push < -HEAD_TOLERANCE))
    is_open = jnp.where(shut, pushed | (forward & backward), ~barred & (forward | backward))
    return is_open.astype(float)


def _stalled(problem: Problem, point: Point, drop: Array) -> Array:
    pumps = problem.topology.pumps
    was = point.mode[pumps]
    lift = problem.throttle[pumps] * point.flow[pumps] - drop
    stalls = (was == Mode.OPEN) & (point.flow[pumps] < jnp.minimum(problem.stalling_flow, _SEEPAGE))
    # And not just an iterate that overshot, or water that is getting under way.
    stalls &= lift > IMPOSSIBLE_HEAD / 2 + _impulse(problem, point)
    stays = (was == Mode.STALLED) & (drop < absurd_head(problem, point))
    return (stalls | stays) & problem.system.pumps.constant_power


def _regulator(problem: Problem, point: Point, regulators: Devices, passive: Array) -> Array:
    """A regulator throttles just enough to keep its setting, and can never add head.

    `passive` is the mode that it would have as a plain check valve.
    """
    kind, (flow, was, start, end) = problem.system.layout.regulator_kind, regulators
    holds_flow, drop = kind == ValveKind.FCV, start - end
    over = excess(problem, flow, start, end)
    lacking = needed_if_open(problem, point.flow) - drop
    starved = (kind == ValveKind.PSV).any() and drop > absurd_head(problem, point)
    adrift = drop > 10 * problem.starving_head  # beyond even a stalling pump

    from_open = jnp.where(over > jnp.where(holds_flow, 0.0, HEAD_TOLERANCE), Mode.ACTIVE, Mode.OPEN)
    # With nothing but itself to set the head on one side, a valve that cannot hold shuts.
    from_active = jnp.where(adrift & ~holds_flow, Mode.CLOSED, Mode.ACTIVE)
    from_active = jnp.where(lacking > HEAD_TOLERANCE, Mode.OPEN, from_active)
    reopened = jnp.where(over > -drop, Mode.ACTIVE, Mode.OPEN)
    kept_shut = jnp.where(starved & (kind == ValveKind.PSV), Mode.FORCED_OPEN, Mode.CLOSED)
    from_closed = jnp.where(over < -HEAD_TOLERANCE, reopened, kept_shut)
    from_closed = jnp.where(holds_flow, Mode.OPEN, from_closed)
    from_forced = jnp.where(over > 0, Mode.FORCED_OPEN, Mode.OPEN)
    mode = jnp.where(was == Mode.CLOSED, from_closed, from_forced)
    mode = jnp.where(was == Mode.OPEN, from_open, jnp.where(was == Mode.ACTIVE, from_active, mode))
    return jnp.where((problem.regulating > 0) & (passive == Mode.OPEN), mode, passive)


def outlet_modes(problem: Problem, point: Point) -> OutletArray:
    outlets, layout, was = problem.outlets, problem.outlets.layout, point.outlet_mode
    if not was.size:
        return was
    pressure = take(point.head, layout.junction) - outlets.threshold
    following = jnp.where(layout.one_way & (point.draw < 0), Mode.CLOSED, Mode.OPEN)
    following = jnp.where(layout.is_demand & (point.draw > 1), Mode.ACTIVE, following)
    released = jnp.where(
        was == Mode.CLOSED, pressure > HEAD_TOLERANCE, pressure < outlets.span - HEAD_TOLERANCE
    )
    released &= was != Mode.FORCED_OPEN
    return jnp.where(was == Mode.OPEN, following, jnp.where(released, Mode.OPEN, was))


def unsupplied(problem: Problem, point: Point) -> Bool[Array, " outlet"]:
    """The demands that are being met in full, though nothing can meet them."""
    outlets = problem.outlets
    suction = outlets.threshold - take(point.head, outlets.layout.junction)
    forced = (point.outlet_mode == Mode.FORCED_OPEN) & (outlets.scale > 0)
    # Less than marks a fault, so that none is left to be found.
    return forced & (suction > absurd_head(problem, point) / 2)


def flow_is_held(problem: Problem, point: Point) -> LinkMask:
    """The links whose flow does not answer to head: shut ones, and FCVs at their setting."""
    links, kind = problem.system.layout.regulator_links, problem.system.layout.regulator_kind
    if not (holds_flow := kind == ValveKind.FCV).any():
        return point.shut
    mode = take(point.mode, links)
    active = (mode == Mode.ACTIVE) & (problem.regulating >= 1) & holds_flow
    return put(point.shut, links, is_shut(mode) | active)


def overpowered(problem: Problem, point: Point) -> Bool[Array, " pump"]:
    """The constant-power pumps that deliver, but would need an impossible head for their power."""
    pumps = problem.topology.pumps
    beyond = ~point.shut[pumps] & (point.flow[pumps] < problem.stalling_flow)
    return beyond & problem.system.pumps.constant_power


def is_strange(problem: Problem, point: Point) -> Bool[Array, ""]:
    """Whether any pressure is beyond what real networks have. If not, nothing is `starving` or
    `unsupplied`, and that is far quicker to tell."""
    pressure = jnp.abs(point.head - problem.system.elevation)
    if point.gate is not None:
        pressure += jnp.pad(jnp.abs(point.gate), (problem.topology.tanks.start, 0))
    return fused_any(~(pressure < _STRANGE))


def starving(problem: Problem, point: Point, drop: LinkArray, limit: ArrayLike) -> LinkMask:
    """Not empty when a demand is forced through shut links, or has no link to a source at all.

    That shows as heads that are further apart than `limit`.
    """
    marked = flow_is_held(problem, point) & (jnp.abs(drop) > limit)
    if (adrift := np.flatnonzero(problem.system.layout.adrift)).size:
        marked |= jnp.any(jnp.abs(take(point.head - problem.system.elevation, adrift)) > limit)
    if point.gate is not None and point.passage is not None:
        marked |= jnp.any(point.gate * point.passage > limit)
    return marked
