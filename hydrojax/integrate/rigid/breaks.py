"""What lies ahead of a rigid step: the ramps under way, and the times that it must land on."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hydrojax.backend.reductions import stable_min
from hydrojax.integrate.rigid.transient import Dynamics, Transient
from hydrojax.integrate.unrest import CHATTER, QUICK
from hydrojax.operate.rules import next_rule_check
from hydrojax.physics.patterns import INSTANT, NEVER, Time

LONGEST_HOLD = 1200.0  # seconds


def soonest(among: Bool[Array, " n"], times: Float[Array, " n"]) -> Time:
    return stable_min(jnp.append(jnp.where(among, times, NEVER), NEVER))


def held_for(dynamics: Dynamics, y: Transient) -> Float[Array, " slot"]:
    """For how long after its last switch each link ignores its controls. That is not at all unless
    it chatters, and then twice as long each time."""
    doubled = (dynamics.width + QUICK) * jnp.exp2(jnp.minimum(y.chatter.streak - CHATTER, 10))
    return jnp.where(y.chatter.streak >= CHATTER, jnp.minimum(doubled, LONGEST_HOLD), 0.0)


def next_break(dynamics: Dynamics, y: Transient, time: Time) -> Time:
    """The next time that a step must land on."""
    operation, topology = dynamics.operation, dynamics.operation.system.topology
    starts = operation.next_times(time + dynamics.lead) - dynamics.lead
    ahead = jnp.concatenate([y.begin, y.end, y.switched + held_for(dynamics, y)])
    breaks = [starts, jnp.where(ahead > time + INSTANT, ahead, NEVER), y.horizon[None]]
    if (topology.pattern_length > 1).any():
        end, width = operation.system.calendar.period_end(time), dynamics.width_at(y, time)
        breaks.append(jnp.where(end - width <= time + INSTANT, end, end - width)[None])
    if operation.wiring.rules.link.size:
        breaks.append(next_rule_check(operation, time, dynamics.rule_step)[None])
    return stable_min(jnp.concatenate(breaks))


def narrowest_ramp(dynamics: Dynamics, y: Transient, time: Time) -> Time:
    """The least width among the ramps that are under way, or `NEVER`."""
    ramping, widths = ramps_under_way(dynamics, y, time)
    return soonest(ramping, widths)


def ramps_under_way(dynamics: Dynamics, y: Transient, time: Time) -> tuple[Array, Array]:
    """Whether each link is on a ramp, and then the patterns, and the widths of those ramps."""
    system, now = dynamics.operation.system, time + INSTANT
    end, width = system.calendar.period_end(time), dynamics.width_at(y, time)
    patterns = (end - width <= now) & (system.topology.pattern_length > 1).any()
    return jnp.append((y.begin <= now) & (y.end > now), patterns), jnp.append(
        y.end - y.begin, width
    )
