"""The units that a file may use, as factors to SI."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

FOOT = 0.3048
INCH = FOOT / 12
HOUR = 3600.0
DAY = 86400.0
# The seconds in each unit of time, by the names that people give it.
SECONDS = (
    dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
    | dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0)
    | dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR)
    | dict.fromkeys(("d", "day", "days"), DAY)
)
HORSEPOWER = 745.7
_PSI = FOOT / 0.4333  # EPANET's rounded figure, in metres of water
_US_GALLON = 231 * INCH**3
_IMPERIAL_GALLON = 4.54609e-3

# Each flow unit in m3/s, and the rounded number of them that EPANET counts in 1 ft3/s.
_FLOWS = {
    "CFS": (FOOT**3, 1.0),
    "GPM": (_US_GALLON / 60, 448.831),
    "MGD": (1e6 * _US_GALLON / DAY, 0.64632),
    "IMGD": (1e6 * _IMPERIAL_GALLON / DAY, 0.5382),
    "AFD": (43560 * FOOT**3 / DAY, 1.9837),
    "LPS": (1e-3, 28.317),
    "LPM": (1e-3 / 60, 1699.0),
    "MLD": (1e3 / DAY, 2.4466),
    "CMH": (1 / HOUR, 101.94),
    "CMD": (1 / DAY, 2446.6),
    "CMS": (1.0, 0.028317),
}
FLOW_UNITS = tuple(_FLOWS)
PRESSURE_UNITS = ("PSI", "KPA", "BAR", "METERS", "FEET")
# How a unit is written, where that is not EPANET's keyword.
_SPELLED = {
    **{"LPS": "L/s", "LPM": "L/min", "MLD": "ML/d", "CMH": "m3/h", "CMD": "m3/d", "CMS": "m3/s"},
    **{"PSI": "psi", "KPA": "kPa", "BAR": "bar", "METERS": "m", "FEET": "ft"},
}

# What numbers are shown in: SI, or the units of the network's file.
System = Literal["si", "SI", "file"]


class Unit(NamedTuple):
    """A unit's name, and the SI value of one of it: divide by `factor` to convert to it."""

    name: str
    factor: float = 1.0


def check_system(system: str) -> None:
    if not isinstance(system, str) or system not in ("si", "SI", "file"):
        raise ValueError(f'`units` must be "si" or "file", but is {system!r}.')


@dataclass(frozen=True)
class Units:
    """A file's units. Each property is the SI value of one such unit."""

    flow_name: str = "GPM"
    pressure_name: str | None = None
    specific_gravity: float = 1.0

    @property
    def metric(self) -> bool:
        return self.flow_name not in ("CFS", "GPM", "MGD", "IMGD", "AFD")

    @property
    def flow(self) -> float:
        return _FLOWS[self.flow_name][0]

    @property
    def flow_rounding(self) -> float:
        """The flow that EPANET's laws see, over the true flow: within 1.2e-4 of one."""
        true, per_cubic_foot = _FLOWS[self.flow_name]
        return FOOT**3 / per_cubic_foot / true

    @property
    def length(self) -> float:
        return 1.0 if self.metric else FOOT

    @property
    def diameter(self) -> float:
        return 1e-3 if self.metric else INCH

    @property
    def power(self) -> float:
        return 1e3 if self.metric else HORSEPOWER

    @property
    def emitter_pressure(self) -> float:
        """Emitters go by psi or metres, whatever the pressure option says."""
        return 1.0 if self.metric else _PSI / self.specific_gravity

    @property
    def pressure(self) -> float:
        """In metres of the network's own fluid."""
        if self.pressure_name is None:
            return self.emitter_pressure
        psi = _PSI / self.specific_gravity
        factors = (psi, psi / 6.895, psi / 0.068948, 1.0, FOOT)
        return factors[PRESSURE_UNITS.index(self.pressure_name)]

    def of(self, quantity: str, system: str = "file") -> Unit:
        """The unit of a quantity, such as "pressure", in SI or as EPANET reports it for this file.

        What is the same in both, and has no dimension, has the name "".
        """
        check_system(system)
        feet = Unit("m" if self.metric else "ft", self.length)
        gauge = self.pressure_name or ("METERS" if self.metric else "PSI")
        for quantities, si, own in (
            (("head", "level", "headloss", "length", "elevation"), "m", feet),
            (("pressure",), "m", Unit(_SPELLED[gauge], self.pressure)),
            (
                ("flow", "demand"),
                "m3/s",
                Unit(_SPELLED.get(self.flow_name, self.flow_name), self.flow),
            ),
            (("velocity",), "m/s", Unit(f"{feet.name}/s", feet.factor)),
            (("diameter",), "m", Unit("mm" if self.metric else "in", self.diameter)),
            (("area",), "m2", Unit(f"{feet.name}2", feet.factor**2)),
            (("volume",), "m3", Unit(f"{feet.name}3", feet.factor**3)),
            (("power",), "W", Unit("kW", 1e3)),
            (("energy",), "J", Unit("kWh", 1e3 * HOUR)),
            (("time", "switch_time"), "s", Unit("s")),
            (("status", "efficiency", "cost", "opening", ""), "", Unit("")),
        ):
            if quantity in quantities:
                return own if system == "file" else Unit(si)
        raise ValueError(f'There is no unit for "{quantity}".')
