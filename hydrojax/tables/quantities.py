"""What a logger file can hold: for which elements, in what units, and in what words."""

import math

import numpy as np

from hydrojax.network.network import Network
from hydrojax.network.topology import ValveKind
from hydrojax.tables.numbers import unit_key, unit_scales
from hydrojax.tables.observations import MEASURED_AT

# The kind of element that each quantity is for.
KINDS = MEASURED_AT | {
    "source_head": "reservoir",
    "demand": "junction",
    "inflow": "link",
    "pump_state": "pump",
    "valve_setting": "valve or pipe",
}
# Among a valve's settings, these stand for the words.
OPEN, CLOSED = math.inf, -math.inf
_YES = ("on", "open", "opened", "run", "running", "start", "started", "true", "yes")
_NO = ("off", "closed", "close", "shut", "stop", "stopped", "false", "no")
WORDS = {
    "pump_state": dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0),
    "valve_setting": dict.fromkeys(_YES[1:3], OPEN) | dict.fromkeys(_NO[:4], CLOSED),
}
_DIMENSIONS = {"source_head": "head", "demand": "flow", "inflow": "flow", "pump_state": "speed"}
_SETTINGS = dict.fromkeys((ValveKind.PRV, ValveKind.PSV, ValveKind.PBV), "pressure") | {
    ValveKind.FCV: "flow",
    ValveKind.TCV: "loss coefficient",
    ValveKind.PCV: "opening",
}
# The units of what needs none.
PLAIN = {
    "speed": {"-": 1.0, "%": 0.01, "on/off": 1.0},
    "opening": {"%": 1.0},
    "loss coefficient": {"-": 1.0},
    "status": {"-": 1.0},
}
_COLUMNS_OF_WATER = ("mh2o", "mwc", "mws", "mca")


def ids_for(net: Network, quantity: str) -> set[str]:
    return {id for kind in KINDS[quantity].split(" or ") for id in getattr(net, f"{kind}_ids")}


def dimension_of(net: Network, quantity: str, id: str, unit: str) -> str:
    """A valve's setting goes by its kind, and a source's head may be logged as a pressure."""
    topology = net.topology
    if quantity == "valve_setting":
        valve = topology.link_places[id] - topology.valves.start
        kind = ValveKind.GPV if valve < 0 else ValveKind(topology.valve_kind[valve])
        return _SETTINGS.get(kind, "status")  # a pipe takes no setting, like a GPV
    if quantity == "source_head":
        gauges = {*scales_of(net, "pressure")} - {*scales_of(net, "head")}
        if unit_key(unit) in (*gauges, *_COLUMNS_OF_WATER):
            return "pressure"
    return _DIMENSIONS.get(quantity, quantity)


def scales_of(net: Network, dimension: str) -> dict[str, float]:
    return PLAIN.get(dimension) or unit_scales(dimension, net.topology.units)


def every_unit(net: Network) -> set[str]:
    return {
        unit for dimension in ("pressure", "flow", *PLAIN) for unit in scales_of(net, dimension)
    }


def impossible(quantity: str, dimension: str, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Which of a pump's or a valve's numbers it cannot have, and what it could."""
    if dimension == "speed":
        wrong = (values < 0) | (values > 2)
        return wrong, 'on, off, or a speed where 1 is the rated one. Head percentages with "(%)"'
    if dimension == "status":
        return np.isfinite(values) & ~np.isin(values, (0, 1)), "open or closed, or 1 or 0"
    wrong = np.isfinite(values) & (values < 0) & (quantity == "valve_setting")
    return wrong, "open, closed, or a setting that is not negative"


def elevation_of(net: Network, node: str) -> float:
    """That from which a node's pressure is counted."""
    params = net.params
    heights = np.concatenate([params.elevation, params.reservoir_head, params.tank_elevation])
    return float(heights[net.node_ids.index(node)])
