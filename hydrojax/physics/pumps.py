"""Head added by pumps, and the power that they draw."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hydrojax.network.params import Params
from hydrojax.network.topology import PumpKind, Topology
from hydrojax.physics.constants import IMPOSSIBLE_HEAD, SPECIFIC_WEIGHT
from hydrojax.physics.shapes import bounded, piecewise_linear, signed_power

PumpArray = Float[Array, " pump"]
_LEAST_SPEED = 1e-3
_CREEPING_FRACTION = 1e-5  # of the design flow
_TYPICAL_HEAD = 50.0  # stands in for the design head of a constant-power pump
_FLAT = 1e-4  # of the design head, over the flows before a multi-point curve begins


class Pumps(eqx.Module):
    """Pump curves. One- and three-point curves become `shutoff - fall (q / design_flow)^n`."""

    topology: Topology
    design_flow: PumpArray
    design_head: PumpArray
    shutoff: PumpArray
    fall: PumpArray
    exponent: PumpArray
    curve_flow: Float[Array, "pump point"]
    curve_head: Float[Array, "pump point"]

    def __init__(self, topology: Topology, params: Params) -> None:
        self.topology = topology
        flow, head = self.curve_flow, self.curve_head = (
            params.pump_curve_flow,
            params.pump_curve_head,
        )
        one, three, _, constant = (topology.pump_kind == kind for kind in PumpKind)
        middle = np.arange(len(one)), topology.pump_points // 2
        self.design_head = jnp.where(constant, _TYPICAL_HEAD, head[middle])
        powered = params.pump_power / (SPECIFIC_WEIGHT * _TYPICAL_HEAD)
        self.design_flow = jnp.where(constant, powered, flow[middle])

        # EPANET completes a single point with 4/3 of its head at no flow, and none at twice its
        # flow. Pumps of the other kinds get the same, unused, to keep their derivatives finite.
        self.shutoff = jnp.where(three, head[:, 0], 1.33334 * self.design_head)
        last_flow = jnp.where(three, flow[:, 2], 2 * self.design_flow)
        last_head = jnp.where(three, head[:, 2], 0.0)
        self.fall = self.shutoff - self.design_head
        growth = (self.shutoff - last_head) / jnp.where(one | three, self.fall, 1.0)
        self.exponent = jnp.log(jnp.where(one | three, growth, 4.0)) / jnp.log(
            last_flow / self.design_flow
        )

    @property
    def constant_power(self) -> Bool[np.ndarray, " pump"]:
        return self.topology.pump_kind == PumpKind.CONSTANT_POWER

    def stalling_flow(self, speed: PumpArray, opening: PumpArray) -> PumpArray:
        """The flow below which constant power would mean an impossible head.

        The power comes on with the opening, or the pump would fight its own closed valve.
        """
        share = jnp.maximum(speed, _LEAST_SPEED) ** 3 * jnp.maximum(opening, 1e-3)
        return share * self.design_flow * self.design_head / IMPOSSIBLE_HEAD

    def gain(self, flow: PumpArray, speed: PumpArray, stalling_flow: PumpArray) -> PumpArray:
        """By the affinity laws, `s^2 H(q / s)` for the curve `H` at full speed, in metres."""
        speed = jnp.maximum(speed, _LEAST_SPEED)
        scaled = flow / speed
        drop = signed_power(scaled / self.design_flow, self.exponent, _CREEPING_FRACTION)
        return self._gain(self.shutoff - self.fall * drop, scaled, speed, flow / stalling_flow)

    def gain_at_rest(self, speed: PumpArray) -> PumpArray:
        """The `gain` at no flow, which needs no power to be worked out."""
        rest = jnp.zeros_like(speed)
        return self._gain(self.shutoff, rest, jnp.maximum(speed, _LEAST_SPEED), rest)

    def _gain(
        self, head: PumpArray, scaled: PumpArray, speed: PumpArray, ratio: PumpArray
    ) -> PumpArray:
        """`head` is the power law's at the `scaled` flow. `ratio` is flow over stalling flow."""
        topology = self.topology
        if (multi_point := topology.pump_kind == PumpKind.MULTI_POINT).any():
            points = np.where(multi_point, topology.pump_points, 0)
            curve = piecewise_linear(scaled, self.curve_flow, self.curve_head, points)
            # As in EPANET, the first point's head is the most that the pump can lift.
            first_flow, first_head = self.curve_flow[:, 0], self.curve_head[:, 0]
            flat = first_head * (1 - _FLAT * (scaled - first_flow) / self.design_flow)
            early = (scaled < first_flow) & (first_flow > 0)
            head = jnp.where(multi_point, jnp.where(early, flat, curve), head)
        gain = speed**2 * head
        if self.constant_power.any():
            hyperbola = jnp.where(ratio > 1, 1 / jnp.where(ratio > 1, ratio, 1.0), 2 - ratio)
            gain = jnp.where(self.constant_power, IMPOSSIBLE_HEAD * hyperbola, gain)
        return gain


def efficiency(topology: Topology, params: Params, flow: PumpArray, speed: PumpArray) -> PumpArray:
    """From the pump's curve, with Sarbu and Borza's correction for speed, or the global value."""
    curves = topology.efficiency_curves
    value = jnp.broadcast_to(params.efficiency, flow.shape)
    if curves.points.any():
        speed = jnp.maximum(speed, _LEAST_SPEED)
        last = curves.x[np.arange(len(curves.x)), curves.points - 1]
        within = bounded(flow / speed, curves.x[:, 0], last)
        full_speed = piecewise_linear(within, curves.x, curves.y, np.maximum(curves.points, 2))
        value = jnp.where(curves.points > 0, 1 - (1 - full_speed) / speed**0.1, value)
    return bounded(value, 0.01, 1.0)


def water_power(topology: Topology, flow: PumpArray, lift: PumpArray) -> PumpArray:
    """In watts. As in EPANET, a pump driven past its curve still draws power."""
    return SPECIFIC_WEIGHT * topology.units.specific_gravity * jnp.abs(flow * lift)
