"""The rigid model's events: controls and rules that start ramps, and tanks that reach a limit.

A scheduled ramp ends at its scheduled time. One that the state sets off starts at its trigger,
which steps home in on by the secant method. That is differentiable, and so is the trigger time.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hydrojax.backend.indexing import patch, put, take
from hydrojax.backend.reductions import fused_any
from hydrojax.integrate.rigid.breaks import LONGEST_HOLD, held_for, soonest
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient
from hydrojax.integrate.unrest import CHATTER, patience
from hydrojax.operate.commands import NONE, Command
from hydrojax.operate.rules import apply_rules, next_check
from hydrojax.physics.patterns import INSTANT, Time
from hydrojax.physics.problem import Limits, Mode, Passage, Point
from hydrojax.physics.system import NodeArray
from hydrojax.solve.convergence import Flag
from hydrojax.solve.steady import LEVEL_ROUNDING

Gaps = Float[Array, " guard"]
_LOCATED_WITHIN = 1e-5  # seconds
_NO_BAND = 1e-3  # metres


def measure_gaps(dynamics: Dynamics, head: NodeArray) -> Gaps:
    """Metres to go: for each control on a node, then to each tank's upper and lower limit."""
    operation, tanks = dynamics.operation, dynamics.operation.system.tanks
    tank_head = head[operation.system.topology.tanks]
    controls = take(operation.gaps(head), np.flatnonzero(~operation.wiring.timed))
    return jnp.concatenate([controls, tanks.highest - tank_head, tank_head - tanks.lowest])


def _heeded(dynamics: Dynamics, y: Transient, time: Time) -> Bool[Array, " untimed"]:
    """The controls on nodes whose links are not being held."""
    operation, hold = dynamics.operation, held_for(dynamics, y)
    slots = take(jnp.asarray(operation.controls.slot), np.flatnonzero(~operation.wiring.timed))
    return take((hold <= 0) | (time >= y.switched + hold - INSTANT), slots)


def _armed(dynamics: Dynamics, y: Transient, time: Time) -> Bool[Array, " guard"]:
    """The events that would change something."""
    operation, overflows = dynamics.operation, dynamics.operation.system.topology.tank_overflows
    untimed = np.flatnonzero(~operation.wiring.timed)
    controls = take(operation.controls.would_change(y.command), untimed)
    controls &= _heeded(dynamics, y, time)
    return jnp.concatenate([controls, ~overflows & ~y.limits.full, ~y.limits.empty])


def _restart(
    y: Transient, now: Time, command: Command, links: Array, begin: Array, end: Array
) -> Transient:
    """Start new ramps on some links, from wherever they have got to."""
    return dataclasses.replace(
        y,
        command=command,
        origin=jnp.where(links, y.command_at(now), y.origin),
        begin=jnp.where(links, begin, y.begin),
        end=jnp.where(links, end, y.end),
    )


def start_scheduled_ramps(dynamics: Dynamics, y: Transient, t0: Time | None, t1: Time) -> Transient:
    """Start the ramps due in `(t0, t1]`. With no `t0` the run starts at `t1`: late ramps hurry."""
    operation, wiring = dynamics.operation, dynamics.operation.wiring

    def start(y: Transient, command: Command, links: Array, lead: Array, end: Array) -> Transient:
        begin = end - lead if t0 is not None else jnp.where(end - lead < t1, t1, end - lead)
        switched = jnp.where(jnp.any(command != y.command, axis=0), end, y.switched)
        return _restart(dataclasses.replace(y, switched=switched), t1, command, links, begin, end)

    if wiring.patterned.link.size:
        lead = dynamics.pattern_width
        end = operation.system.calendar.period_end(t1 if t0 is None else t0 + lead)
        due = end - lead <= t1 + INSTANT
        links = due & operation.patterned_slots
        y = start(y, operation.follow_patterns(y.command, end, due), links, lead, end)
    if wiring.timed.any():
        ends = operation.next_times(t1 if t0 is None else t0 + dynamics.lead)
        winners = operation.controls.winners(ends - dynamics.lead <= t1 + INSTANT)
        command = operation.controls.apply(y.command, winners)
        y = start(y, command, winners != NONE, dynamics.lead[winners], ends[winners])
    return y


def handle_events(
    dynamics: Dynamics, y: Transient, t0: Time, t1: Time, urgent: Flag
) -> tuple[Transient, Time]:
    """Act on all that has happened in the step that led to `y`, whose `gaps` are still the old.

    Also returns a time at which the step should have ended, if it overshot an event, or `NEVER`.
    """
    operation, wiring, point = dynamics.operation, dynamics.operation.wiring, y.point
    if wiring.on_pressure.any() or wiring.rules.link.size:
        point = dynamics.consistent(y, t1)

    step = jnp.maximum(t1 - t0, INSTANT)
    old, gaps = y.gaps, measure_gaps(dynamics, point.head)
    closing = old - gaps > 1e-13
    speed = jnp.where(closing, old - gaps, 1.0) / step
    tolerance = jnp.where(closing, speed * _LOCATED_WITHIN, 0.0) + LEVEL_ROUNDING
    overshot = _armed(dynamics, y, t0) & (old > 0) & (gaps < -tolerance)
    # Aiming short lets the next secants work from close by.
    retry = soonest(overshot, t0 + 0.9 * old / speed)

    y = start_scheduled_ramps(dynamics, y, t0, t1)
    reached, controls = gaps <= tolerance, np.count_nonzero(~wiring.timed)
    y = _obeyed(dynamics, y, point, (t0, t1), (gaps - tolerance)[:controls], urgent)
    y, arrived = _at_limits(dynamics, y, reached[controls:])
    expected = soonest(_armed(dynamics, y, t1) & closing & ~reached, t1 + gaps / speed)
    tanks = operation.system.topology.tanks
    head = patch(point.head, tanks, y.point.head[tanks])
    return dataclasses.replace(
        y, gaps=measure_gaps(dynamics, head), horizon=jnp.where(arrived, t1 + JUMP_STEP, expected)
    ), retry


def _obeyed(
    dynamics: Dynamics,
    y: Transient,
    point: Point,
    times: tuple[Time, Time],
    gaps: Float[Array, " untimed"],
    urgent: Flag,
) -> Transient:
    """Start what the rules and the controls on nodes ask for. A shortage is `urgent`: the rules do
    not wait for their step, as in EPANET when a tank empties, and no link is held."""
    operation, command, (t0, t1) = dynamics.operation, y.command, times
    wiring = operation.wiring
    if wiring.rules.link.size:
        last_check = next_check(t1 - 2 * INSTANT, dynamics.rule_step) - dynamics.rule_step
        # A pump may have stalled only because a demand's ramp is over before the rules are checked.
        mode = jnp.where(point.mode == Mode.STALLED, Mode.OPEN, point.mode)
        seen = dataclasses.replace(point, mode=mode)
        ruled, _ = apply_rules(operation, command, seen, last_check, t1)
        due = urgent | (next_check(t0, dynamics.rule_step) <= t1 + INSTANT)
        # As in EPANET, a speed pattern undoes a rule at once.
        command = jnp.where(due & ~operation.patterned_slots, ruled, command)
    controls, untimed = operation.controls, np.flatnonzero(~wiring.timed)
    among = partial(put, jnp.zeros(len(wiring.timed), bool), untimed)
    fired = among((gaps <= 0) & (urgent | _heeded(dynamics, y, t1)))
    command = controls.apply(command, controls.winners(fired))
    changed = jnp.any(command != y.command, axis=0)
    # With no band between two controls, a link hunts about one level at whatever pace.
    poised = controls.winners(among(gaps < _NO_BAND) & controls.would_change(command)) != NONE
    least = jnp.where(poised, LONGEST_HOLD, dynamics.width) + held_for(dynamics, y)
    waited = patience(operation, dynamics.rule_step, least)
    chatter = y.chatter.noting(changed, t1 - y.switched <= waited, t1)
    flutter = y.flutter.coarse(
        fused_any(changed & (chatter.streak >= CHATTER)), t1 + 2 * dynamics.width
    )
    y = dataclasses.replace(
        y, switched=jnp.where(changed, t1, y.switched), chatter=chatter, flutter=flutter
    )
    return _restart(y, t1, command, changed, t1, t1 + dynamics.width)


def _at_limits(dynamics: Dynamics, y: Transient, reached: Array) -> tuple[Transient, Flag]:
    """Mark the tanks that have `reached` a limit or have not left it, and say if any just came."""
    system, where = dynamics.operation.system, dynamics.operation.system.topology.tanks
    if y.point.passage is None:
        return y, jnp.array(False)
    stays, (top, bottom) = y.point.passage != Passage.FREE, reached.reshape(2, -1)
    full = (top & ~system.topology.tank_overflows) | (y.limits.full & stays)
    empty = bottom | (y.limits.empty & stays)
    arrived = (full & ~y.limits.full) | (empty & ~y.limits.empty)
    # One that is moving off is left to do so, however slowly.
    level, tanks = y.point.head[where], system.tanks
    level = jnp.where(full & (stays | arrived | (level > tanks.highest)), tanks.highest, level)
    level = jnp.where(empty & (stays | arrived | (level < tanks.lowest)), tanks.lowest, level)
    point = dataclasses.replace(y.point, head=patch(y.point.head, where, level))
    return dataclasses.replace(y, point=point, limits=Limits(full, empty)), jnp.any(arrived)
