"""Demands, reservoir heads and other inputs that follow patterns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import add_at, take
from hydrojax.network.params import Params
from hydrojax.network.topology import NO_PATTERN, Times, Topology
from hydrojax.physics.shapes import ramp

Time = Float[Array, ""]
# Times closer than this, in seconds, are the same instant.
INSTANT = 1e-6
NEVER = 1e30  # finite, so that derivatives through unused times stay finite


class Calendar(NamedTuple):
    """The file's options that place patterns and clock times in a run, in seconds."""

    pattern_step: Any
    pattern_start: Any
    clock_start: Any

    @classmethod
    def of(cls, times: Times) -> "Calendar":
        return cls(*(np.float64(getattr(times, name)) for name in cls._fields))

    def period(self, time: ArrayLike) -> Array:
        return jnp.floor((time + self.pattern_start + INSTANT) / self.pattern_step)

    def period_end(self, time: ArrayLike) -> Array:
        return (self.period(time) + 1) * self.pattern_step - self.pattern_start


def multipliers(
    topology: Topology,
    params: Params,
    calendar: Calendar,
    time: ArrayLike,
    width: Array | None = None,
) -> Float[Array, " pattern+1"]:
    """Every pattern's value, then a 1 for `NO_PATTERN` to index.

    With a `width`, each change is a ramp of that length which ends where the new period begins.
    """
    lengths = topology.pattern_length
    if not lengths.size:
        return jnp.ones(1)
    first, now = np.arange(len(lengths)) * params.patterns.shape[1], calendar.period(time)

    def during(number: Array) -> Array:
        within = number - lengths * jnp.floor((number + 0.5) / lengths)  # safe from rounding
        return take(params.patterns.ravel(), first + within)

    values = during(now)
    if width is not None:
        fraction = 1 - (calendar.period_end(time) - time) / width
        values = ramp(values, during(now + 1), fraction)
    return jnp.append(values, 1.0)


def patterned(base: Array, pattern: Int[np.ndarray, " n"], factors: Array) -> Float[Array, " n"]:
    if (pattern == NO_PATTERN).all():
        return base
    if (pattern == pattern[0]).all():
        return base * factors[int(pattern[0])]
    return base * take(materialised(factors), pattern % len(factors))


def system_demand(topology: Topology, params: Params, factors: Array) -> Array:
    """What rules see. As in EPANET, a negative category takes nothing off its junction's others."""
    own = params.demand_multiplier * patterned(params.base_demand, topology.demand_pattern, factors)
    return jnp.sum(jnp.maximum(jnp.append(own, params.extra_demand), 0.0))


def junction_demand(topology: Topology, params: Params, factors: Array) -> Array:
    """What each junction asks for, in m3/s: the sum over its categories, and any extra."""
    demand = patterned(params.base_demand, topology.demand_pattern, factors)
    junctions = len(topology.junction_ids)
    if len(topology.demand_junction) > junctions:
        demand = add_at(jnp.zeros(junctions), topology.demand_junction, demand)
    return params.demand_multiplier * demand + params.extra_demand
