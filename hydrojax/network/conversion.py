"""The units of a network's outputs and parameters, which may differ from element to element."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from hydrojax.network.logic import Trigger, Variable
from hydrojax.network.network import element_ids
from hydrojax.network.params import FIELDS
from hydrojax.network.topology import Headloss, Topology, ValveKind
from hydrojax.network.units import Unit, check_system

# The parameters that hold one quantity throughout. Those not named anywhere have no dimension.
_HOLDING = {
    "length": (
        *("length", "elevation", "reservoir_head", "pump_curve_head", "tank_elevation"),
        *("tank_initial_level", "tank_min_level", "tank_max_level"),
    ),
    "diameter": ("diameter", "valve_diameter"),
    "flow": ("base_demand", "extra_demand", "tank_demand", "pump_curve_flow"),
    "pressure": ("minimum_pressure", "required_pressure"),
    "area": ("tank_area",),
    "time": ("control_time",),
}
_QUANTITY = {name: quantity for quantity, names in _HOLDING.items() for name in names}
_PREMISES = (
    dict.fromkeys((Variable.TIME, Variable.CLOCK, Variable.FILL_TIME, Variable.DRAIN_TIME), "time")
    | dict.fromkeys((Variable.SYSTEM_DEMAND, Variable.DEMAND, Variable.FLOW), "flow")
    | {Variable.HEAD: "head", Variable.STATUS: ""}
)


def factors(units: Iterable[Unit]) -> Float[np.ndarray, " unit"]:
    return np.array([unit.factor for unit in units], float)


def output_units(topology: Topology, pairs: Iterable[tuple[str, str]], system: str) -> list[Unit]:
    """The unit of each pair of a quantity and an id."""
    pairs = list(pairs)
    quantities = {quantity for quantity, _ in pairs} - {"setting"}
    known = {quantity: topology.units.of(quantity, system) for quantity in quantities}
    return [
        known.get(quantity)
        or topology.units.of(_setting(topology, topology.link_places[i]), system)
        for quantity, i in pairs
    ]


def parameter_units(topology: Topology, name: str, system: str) -> dict[str, Unit]:
    """The unit of a parameter, as a file states it, by id. One for the whole network has id ""."""
    check_system(system)
    per = FIELDS[name]["per"]
    ids = element_ids(topology, per) if per else ("",)
    if special := _special(topology, name):
        return dict.fromkeys(ids, special[1] if system == "file" else Unit(special[0]))
    quantities = parameter_quantities(topology, name)
    known = {quantity: topology.units.of(quantity, system) for quantity in set(quantities)}
    return {element: known[quantity] for element, quantity in zip(ids, quantities, strict=True)}


def parameter_quantities(topology: Topology, name: str) -> list[str]:
    """What a parameter is for each element, such as a "pressure". "" is none of a result's."""
    controls, rules, per = topology.controls, topology.rules, FIELDS[name]["per"]
    if name == "control_threshold":
        return [
            _watched(topology, node) if trigger >= Trigger.BELOW else ""
            for trigger, node in zip(controls.trigger, controls.node, strict=True)
        ]
    if name == "rule_threshold":
        premises = zip(rules.variable, rules.element, strict=True)
        return [_premise(topology, variable, element) for variable, element in premises]
    links = {
        "valve_setting": range(topology.valves.start, topology.valves.stop),
        "control_setting": controls.link,
        "rule_setting": rules.link,
    }
    if name in links:
        return [_setting(topology, link) for link in links[name]]
    return [_QUANTITY.get(name, "")] * (len(element_ids(topology, per)) if per else 1)


def _special(topology: Topology, name: str) -> tuple[str, Unit] | None:
    """The SI unit's name and the file's unit, for a parameter that is no quantity of a result."""
    units, exponent = topology.units, topology.options.emitter_exponent
    length, metric = units.of("length"), units.metric
    if name == "roughness" and topology.options.headloss == Headloss.DARCY_WEISBACH:
        return "m", Unit("mm" if metric else "0.001 ft", length.factor / 1000)
    emitter = f"{units.of('flow').name} at 1 {'m' if metric else 'psi'}"
    leak = 1e-6 / (100 * length.factor)
    return {
        "emitter_coefficient": (
            "m3/s at 1 m",
            Unit(emitter, units.flow / units.emitter_pressure**exponent),
        ),
        "leak_area": ("m2/m", Unit(f"mm2/100 {length.name}", leak)),
        "leak_expansion": ("m2/m per m", Unit(f"mm2/100 {length.name} per m", leak)),
        "pump_power": ("W", Unit("kW" if metric else "hp", units.power)),
        "viscosity": ("m2/s", Unit(f"{length.name}2/s", length.factor**2)),
        "efficiency": ("", Unit("%", 0.01)),
    }.get(name)


def _setting(topology: Topology, link: int) -> str:
    valve = link - topology.valves.start
    kind = topology.valve_kind[valve] if valve >= 0 else None
    if kind in (ValveKind.PRV, ValveKind.PSV, ValveKind.PBV):
        return "pressure"
    return "flow" if kind == ValveKind.FCV else ""


def _premise(topology: Topology, variable: Variable, element: int) -> str:
    if variable == Variable.SETTING:
        return _setting(topology, element)
    return _watched(topology, element) if variable == Variable.PRESSURE else _PREMISES[variable]


def _watched(topology: Topology, node: int) -> str:
    return "pressure" if node < topology.junctions.stop else "level"
