"""Every number of a network that can be fitted, swept or differentiated."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from hydrojax.backend.arrays import on_device

Sign = Literal["positive", "non-negative", "any"]
# The parameters that no file has, each at the value that changes nothing.
NEUTRAL = {"in_service": 1.0, "extra_demand": 0.0}


def _param(per: str, sign: Sign = "any", **default: Any) -> Any:
    """`per` names the elements along the first axis; `sign` is what a run demands of the values."""
    return eqx.field(metadata={"per": per, "sign": sign}, **default)


class Params(eqx.Module):
    """Float arrays in SI. docs/parameters.md gives each one's meaning, unit and order."""

    length: Float[Array, " pipe"] = _param("pipe", "positive")
    diameter: Float[Array, " pipe"] = _param("pipe", "positive")
    roughness: Float[Array, " pipe"] = _param("pipe", "positive")
    minor_loss: Float[Array, " pipe"] = _param("pipe")
    leak_area: Float[Array, " leak"] = _param("leak")
    leak_expansion: Float[Array, " leak"] = _param("leak")
    viscosity: Float[Array, ""] = _param("", "positive")

    elevation: Float[Array, " junction"] = _param("junction")
    base_demand: Float[Array, " demand"] = _param("demand")
    demand_multiplier: Float[Array, ""] = _param("")
    patterns: Float[Array, "pattern period"] = _param("pattern")
    emitter_coefficient: Float[Array, " emitter"] = _param("emitter")
    minimum_pressure: Float[Array, ""] = _param("")
    required_pressure: Float[Array, ""] = _param("")

    reservoir_head: Float[Array, " reservoir"] = _param("reservoir")
    tank_elevation: Float[Array, " tank"] = _param("tank")
    tank_area: Float[Array, " tank"] = _param("tank", "positive")
    tank_initial_level: Float[Array, " tank"] = _param("tank")
    tank_min_level: Float[Array, " tank"] = _param("tank")
    tank_max_level: Float[Array, " tank"] = _param("tank")
    tank_demand: Float[Array, " tank"] = _param("tank")

    pump_speed: Float[Array, " pump"] = _param("pump", "non-negative")
    pump_power: Float[Array, " pump"] = _param("pump")
    pump_curve_flow: Float[Array, "pump point"] = _param("pump")
    pump_curve_head: Float[Array, "pump point"] = _param("pump")
    pump_price: Float[Array, " pump"] = _param("pump")
    efficiency: Float[Array, ""] = _param("", "positive")

    valve_diameter: Float[Array, " valve"] = _param("valve", "positive")
    valve_minor_loss: Float[Array, " valve"] = _param("valve")
    valve_setting: Float[Array, " valve"] = _param("valve")

    control_threshold: Float[Array, " control"] = _param("control")
    control_time: Float[Array, " control"] = _param("control")
    control_setting: Float[Array, " control"] = _param("control")
    rule_threshold: Float[Array, " premise"] = _param("premise")
    rule_setting: Float[Array, " action"] = _param("action")

    inertance_factor: Float[Array, ""] = _param("", "positive")
    pump_inertance_factor: Float[Array, " pump"] = _param("pump", "positive")
    valve_inertance_factor: Float[Array, " valve"] = _param("valve", "positive")

    in_service: Float[Array, " link"] = _param("link", "non-negative", default=None)
    extra_demand: Float[Array, " junction"] = _param("junction", default=None)

    def __post_init__(self) -> None:
        parts = {
            "in_service": (self.length, self.pump_speed, self.valve_setting),
            "extra_demand": (self.elevation,),
        }
        for name, arrays in parts.items():
            # A `Params` of other things than arrays, such as axes for `vmap`, keeps its None.
            if getattr(self, name) is None and all(getattr(x, "shape", ()) for x in arrays):
                shape = *arrays[0].shape[:-1], sum(x.shape[-1] for x in arrays)
                setattr(self, name, on_device(np.full(shape, NEUTRAL[name])))


# Each parameter's `per` and `sign`, by name.
FIELDS = {field.name: field.metadata for field in dataclasses.fields(Params)}
