"""What a run carries from one step to the next, in either model."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hydrojax.integrate.unrest import Chatter, Swing, first_time
from hydrojax.operate.commands import Command
from hydrojax.physics.gates import devices_at
from hydrojax.physics.patterns import Time, patterned
from hydrojax.physics.problem import Limits, Point, Problem
from hydrojax.physics.pumps import PumpArray, efficiency, water_power
from hydrojax.physics.system import LinkArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.fault import Fault

JunctionArray = Float[Array, " junction"]
_NEGLIGIBLE = 1e-9  # m3/s
_KILOWATT_HOUR = 3.6e6


class Integrals(NamedTuple):
    """The quantities that a run integrates, or their rates.

    Only the rigid model has `flow`, and only demands that vary can be `unmet`.
    """

    flow: LinkArray | None
    volume: TankArray
    meter: Float[Array, "2 pump"]  # energy and cost
    unmet: JunctionArray | None


class Snapshot(eqx.Module):
    """`switched` is when each commanded link was last given a different command."""

    point: Point
    command: Command
    switched: Float[Array, " slot"]
    meter: Float[Array, "2 pump"]
    unmet: JunctionArray | None
    short_since: Int[Array, " junction"] | None
    rates: Integrals
    fault: Fault
    chatter: Chatter
    swing: Swing | None

    def noting_shortage(self, time: Time) -> Self:
        if self.short_since is None or self.rates.unmet is None:
            return self
        since = first_time(self.short_since, self.rates.unmet > _NEGLIGIBLE, time)
        return dataclasses.replace(self, short_since=since)


class Moment(NamedTuple):
    """What a report needs of a snapshot. Only the rigid model keeps its tanks' `limits`, and has
    a command `in_force` and pattern `factors` that may still be on their way."""

    time: Time
    point: Point
    command: Command
    switched: Float[Array, " slot"]
    meter: Float[Array, "2 pump"]
    unmet: JunctionArray | None
    short_since: Int[Array, " junction"] | None
    fault: Fault
    chatter: Chatter
    swing: Swing | None
    in_force: Command | None = None
    factors: Float[Array, " pattern+1"] | None = None
    limits: Limits | None = None
    fluttering: Int[Array, " device"] | None = None

    @classmethod
    def of(cls, y: Snapshot, time: Time) -> "Moment":
        return cls(
            time,
            y.point,
            y.command,
            y.switched,
            y.meter,
            y.unmet,
            y.short_since,
            y.fault,
            y.chatter,
            y.swing,
        )


def pump_duty(problem: Problem, point: Point) -> tuple[PumpArray, PumpArray]:
    """Each pump's electrical power, in watts, and its efficiency. Both are 0 while it is shut."""
    topology, pumps = problem.topology, problem.topology.pumps
    if not topology.pump_ids:
        return problem.speed, problem.speed
    flow, running = point.flow[pumps], ~point.shut[pumps]
    ratio = efficiency(topology, problem.system.params, jnp.abs(flow), problem.speed)
    drop = devices_at(problem.system, point).drop[problem.system.layout.pumps]
    power = water_power(topology, flow, drop) / ratio
    return jnp.where(running, power, 0.0), jnp.where(running, ratio, 0.0)


def meter_rates(problem: Problem, point: Point, factors: Array) -> Float[Array, "2 pump"]:
    power, _ = pump_duty(problem, point)
    price = patterned(problem.system.params.pump_price, problem.topology.price_pattern, factors)
    return jnp.stack([power, power * price / _KILOWATT_HOUR])
