"""What every figure needs: axes to draw on, units, and the user's text kept as text."""

import re
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from hydrojax.network.topology import Topology
from hydrojax.network.units import HOUR

UnitSystem = Literal["SI", "si", "file"]


class Scale(NamedTuple):
    """Divide an SI value by `size` to get it in `unit`."""

    unit: str
    size: float = 1.0

    def label(self, name: str) -> str:
        return name.replace("_", " ") + f" ({self.unit})" * bool(self.unit)


def scale_of(name: str, topology: Topology, units: UnitSystem) -> Scale:
    """For a quantity of a result, or a parameter that a map can show."""
    if units not in ("SI", "si", "file"):
        raise ValueError(f'`units` must be "SI" or "file", but is {units!r}.')
    own = topology.units
    if name == "roughness":
        height = Scale("mm" if own.metric else "0.001 ft", own.length / 1e3)
        law = topology.options.headloss
        return (Scale("C"), height if units == "file" else Scale("m"), Scale("n"))[law]
    if name in ("setting", "minor_loss"):
        return Scale("")
    unit, size = own.of(name, units.lower())
    return Scale(unit.lower() if unit.isupper() and len(unit) > 1 else raised(unit), size)


def raised(unit: str) -> str:
    """`m3/s` as `m³/s`."""
    return re.sub(r"(?<=[a-z])[23]", lambda power: "²³"[int(power[0]) - 2], unit)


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
