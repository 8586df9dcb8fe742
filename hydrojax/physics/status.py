"""The conditions by which check valves, pumps, regulators and outlets change mode."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from hydrojax.backend.indexing import patch, take
from hydrojax.network.topology import ValveKind
from hydrojax.physics.constants import HEAD_TOLERANCE, IMPOSSIBLE_HEAD
from hydrojax.physics.gates import at_ends, ways
from hydrojax.physics.outlets import OutletArray
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.residual import excess, needed_head
from hydrojax.physics.system import LinkArray, LinkMask

# The most that a pump with nowhere to deliver forces through the shut links around it, in m3/s.
_SEEPAGE = 1e-3


def head_drop(problem: Problem, point: Point) -> LinkArray:
    return jnp.subtract(*at_ends(problem.system, point, point.head))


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


def link_modes(problem: Problem, point: Point, start: LinkArray, end: LinkArray) -> LinkArray:
    """The mode that each link should have, given the flows and heads found in its present one."""
    drop, layout, (forward, backward) = start - end, problem.system.layout, ways(problem, point)
    mode = _one_way(problem, point, drop, forward, backward)
    if problem.system.pumps.constant_power.any():
        pumps = problem.topology.pumps
        stalled = _stalled(problem, point, drop[pumps]) & forward[pumps]
        mode = patch(mode, pumps, jnp.where(stalled, Mode.STALLED, mode[pumps]))
    if layout.regulator_kind.size:
        links = layout.regulators
        mode = patch(mode, links, _regulator(problem, point, start[links], end[links], mode[links]))
    return mode


def drive(problem: Problem, drop: LinkArray) -> LinkArray:
    """The head that would push water forward through each link if it opened from rest."""
    topology = problem.topology
    lift = problem.system.pumps.gain_at_rest(problem.speed)
    own = [jnp.zeros(len(topology.pipe_ids)), lift, -problem.valves.forced_loss]
    if problem.inertia is not None:
        drop += problem.inertia.weight * problem.inertia.anchor
    return drop + jnp.concatenate(own)


def _one_way(
    problem: Problem, point: Point, drop: LinkArray, forward: LinkMask, backward: LinkMask
) -> LinkArray:
    """Shut against flow in a barred direction, and open when pushed in an allowed one."""
    push = drive(problem, drop)
    barred = jnp.where(point.flow > 0, ~forward, ~backward)
    barred &= jnp.abs(point.flow) > problem.flow_tolerance
    pushed = (forward & (push > HEAD_TOLERANCE)) | (backward & (push < -HEAD_TOLERANCE))
    is_open = jnp.where(point.shut, pushed | (forward & backward), ~barred & (forward | backward))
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


def _regulator(problem: Problem, point: Point, start: Array, end: Array, passive: Array) -> Array:
    """A regulator throttles just enough to keep its setting, and can never add head.

    `passive` is the mode that it would have as a plain check valve.
    """
    links, kind = problem.system.layout.regulators, problem.system.layout.regulator_kind
    was, holds_flow, drop = point.mode[links], kind == ValveKind.FCV, start - end
    over = excess(problem, point.flow[links], start, end)
    lacking = needed_head(problem, point.flow, links) - drop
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
    links, kind = problem.system.layout.regulators, problem.system.layout.regulator_kind
    if not (holds_flow := kind == ValveKind.FCV).any():
        return point.shut
    active = (point.mode[links] == Mode.ACTIVE) & (problem.regulating >= 1)
    return patch(point.shut, links, point.shut[links] | (active & holds_flow))


def overpowered(problem: Problem, point: Point) -> LinkMask:
    """The constant-power pumps that deliver, but would need an impossible head for their power."""
    pumps = problem.topology.pumps
    beyond = ~point.shut[pumps] & (point.flow[pumps] < problem.stalling_flow)
    return patch(jnp.zeros_like(point.shut), pumps, beyond & problem.system.pumps.constant_power)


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
