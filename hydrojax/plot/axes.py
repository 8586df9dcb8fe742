"""What every figure needs: axes to draw on, units, and the user's text kept as text."""

from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from hydrojax.network.topology import Topology
from hydrojax.network.units import HOUR
from hydrojax.run.result import QUANTITIES

UnitSystem = Literal["SI", "file"]
_FLOW_NAMES = {
    "LPS": "L/s",
    "LPM": "L/min",
    "MLD": "ML/d",
    "CMH": "m³/h",
    "CMD": "m³/d",
    "CMS": "m³/s",
}
_PRESSURE_NAMES = {"PSI": "psi", "KPA": "kPa", "BAR": "bar", "METERS": "m", "FEET": "ft"}
_LENGTHS = ("head", "level", "elevation", "length")


class Scale(NamedTuple):
    """Divide an SI value by `size` to get it in `unit`."""

    unit: str
    size: float = 1.0

    def label(self, name: str) -> str:
        return name.replace("_", " ") + f" ({self.unit})" * bool(self.unit)


def scale_of(name: str, topology: Topology, units: UnitSystem) -> Scale:
    """For a quantity of a result, or a parameter that a map can show."""
    if units not in ("SI", "file"):
        raise ValueError(f'`units` must be "SI" or "file", but is {units!r}.')
    own = topology.units
    if name == "roughness":
        height = (
            Scale("m")
            if units == "SI"
            else Scale("mm" if own.metric else "0.001 ft", own.length / 1e3)
        )
        return (Scale("C"), height, Scale("n"))[topology.options.headloss]
    if units == "SI":
        unit = "m" if name in (*_LENGTHS, "diameter") else QUANTITIES.get(name, ("", ""))[1]
        return Scale(unit.replace("3", "³"))
    if name in _LENGTHS:
        return Scale("m" if own.metric else "ft", own.length)
    pressure = _PRESSURE_NAMES[own.pressure_name or ("METERS" if own.metric else "PSI")]
    flow = Scale(_FLOW_NAMES.get(own.flow_name, own.flow_name.lower()), own.flow)
    return {
        "pressure": Scale(pressure, own.pressure),
        "diameter": Scale("mm" if own.metric else "in", own.diameter),
        "flow": flow,
        "demand": flow,
        "power": Scale("kW", 1e3),
        "energy": Scale("kWh", 3.6e6),
    }.get(name) or scale_of(name, topology, "SI")


def time_scale(times: np.ndarray) -> Scale:
    span = np.ptp(times)
    return (
        Scale("s") if span <= 600 else Scale("min", 60.0) if span < 2 * HOUR else Scale("h", HOUR)
    )


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # chooses a backend, so only when a figure is needed

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(text: str) -> str:
    """Matplotlib would typeset what lies between dollars, and hide a label that starts with `_`."""
    return "\u2009" * text.startswith("_") + text.replace("$", r"\$")


def add_legend(ax: Axes) -> None:
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1.0, 1.0))
