"""Head lost in valves that are not holding a pressure or a flow, and in links part way shut."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hydrojax.backend.indexing import take
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.network.units import FOOT
from hydrojax.physics.constants import OPEN_VALVE_RESISTANCE
from hydrojax.physics.pipes import creeping_flow, minor_resistance
from hydrojax.physics.shapes import bounded, magnitude, piecewise_linear

ValveArray = Float[Array, " valve"]
_GREATEST_RESISTANCE = 1e8 / FOOT**5  # of a PCV, as in EPANET


def throttling(opening: Array, half_open: Array, shut: float) -> Array:
    """The linear resistance that a link gains as it closes: none when open, `shut` when shut."""
    return half_open * (1 - opening) / (opening + half_open / shut)


class Valves(eqx.Module):
    """The valves' laws at given settings. `regulating` blends from wide open (0) to set (1)."""

    topology: Topology
    resistance: ValveArray
    forced_loss: ValveArray
    creeping_flow: ValveArray

    def __init__(
        self, topology: Topology, params: Params, setting: ValveArray, regulating: ValveArray
    ) -> None:
        kind, diameter = topology.valve_kind, params.valve_diameter
        wide_open = minor_resistance(params.valve_minor_loss, diameter)
        at_setting = jnp.where(
            kind == ValveKind.TCV, minor_resistance(setting, diameter), wide_open
        )
        if (positional := kind == ValveKind.PCV).any():
            at_position = _positional_resistance(topology, wide_open, setting)
            at_setting = jnp.where(positional, at_position, at_setting)
        self.topology = topology
        self.resistance = regulating * at_setting + (1 - regulating) * wide_open
        self.forced_loss = jnp.where(kind == ValveKind.PBV, regulating * setting, 0.0)
        self.creeping_flow = creeping_flow(self.resistance, diameter)

    def loss(self, flow: ValveArray) -> ValveArray:
        """In metres. A PBV loses its setting, whichever way it flows, unless it must lose more."""
        kind, curves = self.topology.valve_kind, self.topology.valve_curves
        size = magnitude(flow, self.creeping_flow)
        loss = self.resistance * flow * size
        if (kind == ValveKind.PBV).any():
            forced = (self.forced_loss > 0) & (jnp.abs(loss) <= self.forced_loss)
            loss = jnp.where(forced, self.forced_loss, loss)
        if (general := kind == ValveKind.GPV).any():
            curve = piecewise_linear(size, curves.x, curves.y, np.where(general, curves.points, 0))
            loss = jnp.where(general, curve * flow / size, loss)
        return loss + OPEN_VALVE_RESISTANCE * flow

    def fitting_loss(self, flow: Array, valves: Int[np.ndarray, " k"]) -> Float[Array, " k"]:
        """The `loss` of some `valves`, of which none is a PBV or a GPV."""
        size = magnitude(flow, take(self.creeping_flow, valves))
        return take(self.resistance, valves) * flow * size + OPEN_VALVE_RESISTANCE * flow


def _positional_resistance(topology: Topology, wide_open: Array, position: Array) -> Array:
    """A PCV's curve gives its flow coefficient, in percent of wide open, at each position."""
    curves = topology.valve_curves
    percent = piecewise_linear(position, curves.x, curves.y, curves.points)
    resistance = wide_open / bounded(percent / 100, 1e-6, 1.0) ** 2
    return jnp.where(
        position > 0, jnp.minimum(resistance, _GREATEST_RESISTANCE), _GREATEST_RESISTANCE
    )
