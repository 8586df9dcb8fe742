"""What a run carries from one step to the next, in either model."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hydrojax.operate.commands import Command
from hydrojax.physics.patterns import Time, patterned
from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.pumps import PumpArray, efficiency, water_power
from hydrojax.physics.status import head_drop
from hydrojax.physics.system import LinkArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.fault import Fault

_KILOWATT_HOUR = 3.6e6


class Integrals(NamedTuple):
    """The quantities that a run integrates, or their rates. Only the rigid model has `flow`."""

    flow: LinkArray | None
    volume: TankArray
    meter: Float[Array, "2 pump"]  # energy and cost


class Snapshot(eqx.Module):
    """`switched` is when each commanded link was last given a different command."""

    point: Point
    command: Command
    switched: Float[Array, " slot"]
    meter: Float[Array, "2 pump"]
    rates: Integrals
    fault: Fault


class Moment(NamedTuple):
    """What a report needs of a snapshot. Only the rigid model has a `latch` on each tank, and a
    command `in_force` that is still on its way."""

    time: Time
    point: Point
    command: Command
    switched: Float[Array, " slot"]
    meter: Float[Array, "2 pump"]
    fault: Fault
    in_force: Command | None = None
    latch: Float[Array, "2 tank"] | None = None

    @classmethod
    def of(cls, y: Snapshot, time: Time) -> "Moment":
        return cls(time, y.point, y.command, y.switched, y.meter, y.fault)


def pump_duty(problem: Problem, point: Point) -> tuple[PumpArray, PumpArray]:
    """Each pump's electrical power, in watts, and its efficiency. Both are 0 while it is shut."""
    topology, pumps = problem.topology, problem.topology.pumps
    if not topology.pump_ids:
        return problem.speed, problem.speed
    flow, running = point.flow[pumps], ~point.shut[pumps]
    ratio = efficiency(topology, problem.system.params, jnp.abs(flow), problem.speed)
    power = water_power(topology, flow, head_drop(problem, point)[pumps]) / ratio
    return jnp.where(running, power, 0.0), jnp.where(running, ratio, 0.0)


def meter_rates(problem: Problem, point: Point, factors: Array) -> Float[Array, "2 pump"]:
    power, _ = pump_duty(problem, point)
    price = patterned(problem.system.params.pump_price, problem.topology.price_pattern, factors)
    return jnp.stack([power, power * price / _KILOWATT_HOUR])
