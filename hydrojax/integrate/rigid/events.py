"""The rigid model's events: controls and rules that start ramps, and tanks that reach a limit.

A scheduled ramp ends at its scheduled time. One that the state sets off starts at its trigger,
which steps home in on by the secant method. That is differentiable, and so is the trigger time.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hydrojax.backend.indexing import put, take
from hydrojax.backend.reductions import stable_min
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient
from hydrojax.operate.commands import NONE, Command
from hydrojax.operate.rules import apply_rules, next_check, next_rule_check
from hydrojax.physics.patterns import INSTANT, NEVER, Time
from hydrojax.physics.system import NodeArray
from hydrojax.solve.steady import LEVEL_ROUNDING

Gaps = Float[Array, " guard"]
_LOCATED_WITHIN = 1e-5  # seconds
# A full or empty tank stays so until its level has moved this share of its range. Without the
# band, a tank with separate inlet and outlet would switch infinitely fast. It narrows with the
# ramp, between these widths in seconds.
_LATCH_BAND, _BAND_WIDTHS = 0.002, (6.0, 60.0)


def measure_gaps(dynamics: Dynamics, head: NodeArray, latch: Array) -> Gaps:
    """Metres to go: for each control on a node, then for each tank's upper and lower latch."""
    operation, tanks = dynamics.operation, dynamics.operation.system.tanks
    tank_head = head[operation.system.topology.tanks]
    room = jnp.stack([tanks.highest - tank_head, tank_head - tanks.lowest])
    share = _LATCH_BAND * jnp.clip(dynamics.width, *_BAND_WIDTHS) / _BAND_WIDTHS[1]
    band = share * (tanks.highest - tanks.lowest) + 1e-5
    latches = jnp.where(latch > 0, band - room, room)
    return jnp.concatenate(
        [take(operation.gaps(head), np.flatnonzero(~operation.wiring.timed)), latches.ravel()]
    )


def _armed(dynamics: Dynamics, command: Command) -> Bool[Array, " guard"]:
    """The events that would change something."""
    operation, overflows = dynamics.operation, dynamics.operation.system.topology.tank_overflows
    untimed = np.flatnonzero(~operation.wiring.timed)
    controls = take(operation.controls.would_change(command), untimed)
    return jnp.concatenate([controls, ~overflows, np.ones_like(overflows)])


def _soonest(among: Bool[Array, " n"], times: Float[Array, " n"]) -> Time:
    return stable_min(jnp.append(jnp.where(among, times, NEVER), NEVER))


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
        nowhere = jnp.zeros(len(y.end), bool)
        links = put(nowhere, wiring.patterned.slot, due & operation.follows_pattern)
        y = start(y, operation.follow_patterns(y.command, end, due), links, lead, end)
    if wiring.timed.any():
        ends = operation.next_times(t1 if t0 is None else t0 + dynamics.lead)
        winners = operation.controls.winners(ends - dynamics.lead <= t1 + INSTANT)
        command = operation.controls.apply(y.command, winners)
        y = start(y, command, winners != NONE, dynamics.lead[winners], ends[winners])
    return y


def handle_events(dynamics: Dynamics, y: Transient, t0: Time, t1: Time) -> tuple[Transient, Time]:
    """Act on all that has happened in the step that led to `y`, whose `gaps` are still the old.

    Also returns a time at which the step should have ended, if it overshot an event, or `NEVER`.
    """
    operation, wiring = dynamics.operation, dynamics.operation.wiring
    on_grid = next_check(t0, dynamics.rule_step) <= t1 + INSTANT
    point = y.point
    if wiring.on_pressure.any() or wiring.rules.link.size:
        point = dynamics.consistent(y, t1)

    step = jnp.maximum(t1 - t0, INSTANT)
    old, gaps = y.gaps, measure_gaps(dynamics, point.head, y.latch)
    closing = old - gaps > 1e-13
    speed = jnp.where(closing, old - gaps, 1.0) / step
    tolerance = jnp.where(closing, speed * _LOCATED_WITHIN, 0.0) + LEVEL_ROUNDING
    overshot = _armed(dynamics, y.command) & (old > 0) & (gaps < -tolerance)
    # Aiming short lets the next secants work from close by.
    retry = _soonest(overshot, t0 + 0.9 * old / speed)

    y = start_scheduled_ramps(dynamics, y, t0, t1)
    command, reached, controls = y.command, gaps <= tolerance, np.flatnonzero(~wiring.timed)
    if wiring.rules.link.size:
        ruled, _ = apply_rules(operation, command, point, t1 - dynamics.rule_step, t1)
        command = jnp.where(on_grid, ruled, command)
    fired = put(jnp.zeros(len(wiring.timed), bool), controls, reached[: len(controls)])
    command = operation.controls.apply(command, operation.controls.winners(fired))
    changed = jnp.any(command != y.command, axis=0)
    y = _restart(y, t1, command, changed, t1, t1 + dynamics.width)

    armed = _armed(dynamics, command)
    flipped = (reached & armed)[len(controls) :].reshape(y.latch.shape)
    latch = jnp.where(flipped, 1 - y.latch, y.latch)
    expected = _soonest(armed & closing & ~reached, t1 + gaps / speed)
    horizon = jnp.where(jnp.any(flipped), t1 + JUMP_STEP, expected)
    return dataclasses.replace(
        y,
        switched=jnp.where(changed, t1, y.switched),
        latch=latch,
        gaps=measure_gaps(dynamics, point.head, latch),
        horizon=horizon,
    ), retry


def next_break(dynamics: Dynamics, y: Transient, time: Time) -> tuple[Time, Time]:
    """The next time that a step must land on, and the width of the narrowest ramp under way."""
    operation, topology = dynamics.operation, dynamics.operation.system.topology
    starts = operation.next_times(time + dynamics.lead) - dynamics.lead
    ramping = y.end > time + INSTANT
    breaks = [starts, jnp.where(ramping, y.end, NEVER), y.horizon[None]]
    narrowest = _soonest(ramping, y.end - y.begin)
    if (topology.pattern_length > 1).any():
        end, width = operation.system.calendar.period_end(time), dynamics.pattern_width
        within = end - width <= time + INSTANT
        breaks.append(jnp.where(within, end, end - width)[None])
        narrowest = jnp.where(within, jnp.minimum(narrowest, width), narrowest)
    if operation.wiring.rules.link.size:
        breaks.append(next_rule_check(operation, time, dynamics.rule_step)[None])
    return stable_min(jnp.concatenate(breaks)), narrowest
