"""Keeping ramps and inertia from making a shortage that hard switches would not have.

A step that runs into trouble is taken again, with the first of these that is left to try:

1. The ramps under way become jumps, each at the time of its hard switch.
2. The step is shortened, until it is a jump step.
3. What the controls and rules ask for at its end is done at its start.
4. The water is all but weightless for that step, so that flows jump to the steady ones.

Only a shortage that outlasts all four is real. A `Transient`'s `resort` counts through the last
two, and its patterns jump if their period ends by `abrupt`.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax

from hydrojax.backend.reductions import fused_any
from hydrojax.integrate.rigid.breaks import narrowest_ramp, ramps_under_way
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient, is_jump
from hydrojax.physics.patterns import INSTANT, NEVER, Time
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.status import absurd_head, overpowered
from hydrojax.physics.system import LinkArray
from hydrojax.solve.convergence import Flag

_WEIGHTLESS = 3  # the resort that follows so many rounds of controls
_LIGHTNESS = 1e-7  # makes a jump step weigh as much as one of hours


def inertance(dynamics: Dynamics, y: Transient) -> LinkArray:
    return dynamics.inertance * jnp.where(y.resort > _WEIGHTLESS, _LIGHTNESS, 1.0)


def is_strained(problem: Problem, point: Point) -> Flag:
    """Whether a ramp is on its way to a shortage: water is being forced through a link that is all
    but shut, or a constant-power pump has all but nowhere to deliver."""
    forced = ~point.shut & (jnp.abs(problem.throttle * point.flow) > absurd_head(problem, point))
    unthrottled = problem.throttle[problem.topology.pumps] <= 0
    return fused_any(forced) | fused_any(overpowered(problem, point) & unthrottled)


def starts_rationing(before: Point, stages: Point) -> Flag:
    """Whether any of a step's `stages` rations a demand that was met `before`."""
    met, still = (point.outlet_mode == Mode.FORCED_OPEN for point in (before, stages))
    return fused_any((met & ~still).ravel())


def recourse(
    dynamics: Dynamics,
    times: tuple[Time, Time],
    states: tuple[Transient, Transient],
    short: Flag,
    strained: Flag,
) -> tuple[Transient, Time]:
    """For a step between two states, the state to take it again from, and where to end it then.

    That is `NEVER` if the step can stand, and its own start if it is to be planned anew.
    """
    (t0, t1), (y, after) = times, states
    ramping, widths = ramps_under_way(dynamics, y, t0)
    hurry = (short | strained) & fused_any(ramping & ~is_jump(widths))
    jump = short & ~hurry & is_jump(t1 - t0)
    asked = (after.begin == t1) & (after.switched == t1) & (y.resort < _WEIGHTLESS) & jump
    obey = fused_any(asked)
    lighten = jump & ~obey & (y.resort <= _WEIGHTLESS)

    late = hurry & (y.end > t0 + INSTANT)
    scheduled = late & (y.switched > t0 + JUMP_STEP)
    now = asked | (late & ~scheduled)
    end = jnp.where(now, t0 + JUMP_STEP, y.end)
    period_end = dynamics.operation.system.calendar.period_end(t0)
    again = dataclasses.replace(
        y,
        command=jnp.where(asked, after.command, y.command),
        switched=jnp.where(asked, t1, y.switched),
        origin=jnp.where(now, jnp.where(asked, after.command, y.command), y.origin),
        begin=jnp.where(now | scheduled, end - JUMP_STEP, y.begin),
        end=end,
        abrupt=jnp.where(hurry & ramping[-1], lax.stop_gradient(period_end), y.abrupt),
        horizon=jnp.where(hurry, t0 + JUMP_STEP, y.horizon),
        resort=jnp.where(lighten, _WEIGHTLESS + 1, y.resort + obey),
    )
    shorter = jnp.where(short & ~jump, t0 + (t1 - t0) / 4, NEVER)
    return again, jnp.where(hurry, t0, jnp.where(obey | lighten, t1, shorter))


def settled(
    dynamics: Dynamics, y: Transient, after: Transient, times: tuple[Time, Time]
) -> Transient:
    """The state `after` a step that stands. A second jump step clears a jump's rates."""
    jumped = (y.resort > 0) | is_jump(narrowest_ramp(dynamics, y, times[0]))
    horizon = jnp.where(jumped, times[1] + JUMP_STEP, after.horizon)
    return dataclasses.replace(after, horizon=horizon, resort=jnp.zeros_like(y.resort))
