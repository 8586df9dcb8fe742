"""What a run carries from one step to the next, in either model."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hydrojax.physics.patterns import patterned
from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.pumps import PumpArray, efficiency, water_power
from hydrojax.physics.status import FLOW_TOLERANCE, flow_is_held, head_drop, overpowered, starving
from hydrojax.physics.system import LinkArray, LinkMask
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.commands import Command
from hydrojax.solve.failure import Reason
from hydrojax.solve.newton import Root
from hydrojax.sparse.kernels import anywhere

_KILOWATT_HOUR = 3.6e6


class Fault(eqx.Module):
    """The first thing that went wrong, and the links involved. Floats, as Diffrax needs."""

    reason: Float[Array, ""]
    time: Float[Array, ""]
    links: LinkArray

    @classmethod
    def none(cls, links: int) -> "Fault":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(links))

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.reason != Reason.NONE

    def note(
        self, happened: Array | bool, reason: Reason, time: Array, links: LinkMask | None = None
    ) -> "Fault":
        first = ~self.failed & happened
        return Fault(
            jnp.where(first, reason, self.reason),
            jnp.where(first, jax.lax.stop_gradient(time), self.time),
            self.links if links is None else jnp.where(first, links, self.links),
        )

    def note_solve(self, problem: Problem, root: Root, time: Array) -> "Fault":
        problem, point = jax.lax.stop_gradient((problem, root.point))
        fault = self.note(~root.converged, Reason.NO_CONVERGENCE, time, root.cycling)
        if problem.inertia is None and problem.system.pumps.constant_power.any():
            pumps = overpowered(problem, point)
            fault = fault.note(anywhere(pumps), Reason.IMPOSSIBLE_HEAD, time, pumps)
        return fault.note_cut_off(problem, point, problem.starving_head, time)

    def note_cut_off(self, problem: Problem, point: Point, limit: float, time: Array) -> "Fault":
        cut_off = anywhere(starving(problem, point, head_drop(problem, point), limit))
        return self.note(cut_off, Reason.CUT_OFF, time, flow_is_held(problem, point))

    def note_dry(self, problem: Problem, empty: Array, inflow: TankArray, time: Array) -> "Fault":
        dry = empty & (inflow < -FLOW_TOLERANCE) & (problem.system.params.tank_demand > 0)
        links = jnp.logical_or(*problem.system.at_tanks(dry)[0])
        return self.note(anywhere(dry), Reason.TANK_DRY, time, links)

    def result(self) -> diffrax.RESULTS:
        failed: Any = diffrax.RESULTS.nonlinear_divergence
        return diffrax.RESULTS.where(self.failed, failed, diffrax.RESULTS.successful)


class Integrals(NamedTuple):
    """The quantities that a run integrates, or their rates. Only the rigid model has `flow`."""

    flow: LinkArray | None
    volume: TankArray
    meter: Float[Array, "2 pump"]  # energy and cost


class Progress(eqx.Module):
    """`switched` is when each commanded link was last given a different command."""

    point: Point
    command: Command
    switched: Float[Array, " slot"]
    meter: Float[Array, "2 pump"]
    rates: Integrals
    fault: Fault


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
