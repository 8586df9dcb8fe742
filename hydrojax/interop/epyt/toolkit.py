"""EPANET's toolkit, as EPyT offers it. Indices count from 1, and values are in the file's units."""

import warnings
from enum import IntEnum
from typing import Any

import numpy as np

from hydrojax.errors import InpError
from hydrojax.network.units import FLOW_UNITS, PRESSURE_UNITS, Units

NO_SETTING = 1e10  # the size of the number that stands for none
_PRESSURE_UNITS = tuple(PRESSURE_UNITS[i] for i in (0, 1, 3, 2, 4))
_NO_COORDINATES = 254


class Count(IntEnum):
    NODES = 0
    LINKS = 2
    PATTERNS = 3
    CURVES = 4
    CONTROLS = 5
    RULES = 6


class Option(IntEnum):
    EMITTER_EXPONENT = 3
    DEMAND_MULTIPLIER = 4
    EFFICIENCY = 8
    PRICE = 9
    PRICE_PATTERN = 10
    DEMAND_CHARGE = 11
    SPECIFIC_GRAVITY = 12
    VISCOSITY = 13
    DEFAULT_PATTERN = 23
    PRESSURE_UNITS = 25


class Toolkit:
    """`get("nodevalue", ...)` calls `ENgetnodevalue`. Ids are listed by index, with None at 0."""

    def __init__(self, api: Any) -> None:
        self._api = api
        self.nodes = self._ids("nodeid", Count.NODES)
        self.links = self._ids("linkid", Count.LINKS)
        self.patterns = self._ids("patternid", Count.PATTERNS)
        self.curves = self._ids("curveid", Count.CURVES)
        kinds = ("CV", "PIPE", "PUMP", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")
        self.link_kinds = {i: kinds[self.get("linktype", i)] for i in self.each(Count.LINKS)}
        pressure = _PRESSURE_UNITS[int(self.option(Option.PRESSURE_UNITS))]
        self.units = Units(FLOW_UNITS[self.get("flowunits")], pressure)

    def get(self, what: str, *arguments: int) -> Any:
        try:
            result = getattr(self._api, f"ENget{what}")(*map(int, arguments))
        except UnicodeDecodeError as error:  # a name in a code page, which EPyT takes for UTF-8
            return error.object.decode("utf-8", "surrogateescape")
        if self._api.errcode:
            raise InpError(f"EPyT model: ENget{what} fails with error {self._api.errcode}.")
        return list(map(_as_typed, result)) if isinstance(result, list) else _as_typed(result)

    def option(self, which: Option) -> float:
        return self.get("option", which)

    def each(self, count: Count) -> range:
        return range(1, self.get("count", count) + 1)

    def position(self, node: int) -> list[float] | None:
        with warnings.catch_warnings(action="ignore"):  # EPyT warns of a node that has none
            position = self._api.ENgetcoord(node)
        missing, self._api.errcode = self._api.errcode == _NO_COORDINATES, 0
        return None if missing else position

    def _ids(self, what: str, count: Count) -> list[Any]:
        return [None, *(self.get(what, index) for index in self.each(count))]


def _as_typed(value: Any) -> Any:
    """A number that came in single precision, as its shortest decimal: 0.1, not 0.100000001."""
    if (
        isinstance(value, float)
        and abs(value) < 1e30
        and float(single := np.float32(value)) == value
    ):
        return float(str(single))
    return value
