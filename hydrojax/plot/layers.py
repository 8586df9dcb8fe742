"""The quantities in a map's menus, and the classes that colour them."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.ticker import MaxNLocator

from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.plot.axes import UnitSystem, raised, scale_of
from hydrojax.plot.columns import Column, Run, parameter_columns, run_columns

# A "size" is coloured without its sign. So is the "flow", which also points the arrows.
Role = Literal["", "size", "flow", "status"]
_ROLES: dict[str, Role] = {
    "flow": "flow",
    "velocity": "size",
    "headloss": "size",
    "status": "status",
}
_MOST_CLASSES = 8


class Layer(NamedTuple):
    """Values on the map, for each node or each link. NaN is left uncoloured.

    What does not change has one row. With `words`, the values are places among them.
    """

    label: str
    values: Float[np.ndarray, "time element"]
    centred: bool = False
    words: tuple[str, ...] = ()
    role: Role = ""


def layer_of(column: Column, centred: bool = False, role: Role = "") -> Layer:
    words = tuple(("no", "yes")[w] if isinstance(w, bool) else w for w in column.words)
    label = column.name + f" ({raised(column.unit)})" * bool(column.unit)
    values = column.values
    if "" in words:  # a study's way of saying "none"
        blank = words.index("")
        values = np.where(values == blank, np.nan, values - (values > blank))
    return Layer(label, values, centred, tuple(filter(None, words)), role)


def has_values(layer: Layer) -> bool:
    return not np.isnan(layer.values).all()


def own_layers(net: Network, run: Run | None, kind: str, units: UnitSystem) -> dict[str, Layer]:
    """A run's quantities and the network's parameters, by name."""
    columns, topology = {}, net.topology
    # At a tank or a reservoir these two mean something else, and would spoil the scale.
    others = {
        "pressure": ("level", "level", topology.tanks),
        "demand": ("inflow", "flow", slice(topology.junctions.stop, None)),
    }
    for column in run_columns(net, run, kind, units):
        if run is None or column.name not in others:
            columns[column.name] = column
            continue
        own = column.name, column.name, topology.junctions
        for name, quantity, places in (own, others[column.name]):
            scale, values = scale_of(quantity, topology, units), np.full_like(column.values, np.nan)
            values[:, places] = np.asarray(run.tables[column.name])[:, places] / scale.size
            columns[name] = Column(name, scale.unit, values)
    if "flow" in columns and "status" in columns:  # the solver lets a trickle through
        flow, is_closed = columns["flow"], columns["status"].values == Status.CLOSED
        columns["flow"] = flow._replace(values=np.where(is_closed, 0.0, flow.values))
    columns |= {column.name: column for column in parameter_columns(net, kind, units)}
    return {
        name: layer_of(column, name == "inflow", _ROLES.get(name, ""))
        for name, column in columns.items()
    }


def class_breaks(values: np.ndarray, centred: bool = False) -> list[float]:
    """Round numbers that part the values into classes, each from one break up to the next.

    Flows span several powers of ten, and even steps would give nearly all of them one colour.
    """
    values = values[np.isfinite(values)]
    if not (sizes := np.abs(values[values != 0])).size:
        return []
    most = _MOST_CLASSES // 2 if centred else _MOST_CLASSES
    small, usual, large = np.percentile(sizes, [20, 50, 99.5])
    if large > 10 * usual and (centred or values.min() >= 0):
        breaks = _by_ratio(max(small, large / 1e5), large, most)
    elif centred:
        breaks = _by_step(0.0, large, most + 1)
    else:
        low, high = np.percentile(values, [1, 99])
        spread = high - low > 1e-4 * large
        breaks = _by_step(*((low, high) if spread else (values.min(), values.max())), most)
    if centred:
        return [-b for b in reversed(breaks)] + breaks
    if values.min() < 0 < values.max():  # however few, negative pressures are worth seeing
        breaks = sorted({0.0, *breaks})
    return breaks


def _by_step(low: float, high: float, most: int) -> list[float]:
    if high - low <= 1e-4 * max(abs(low), abs(high)):
        return []
    ticks = MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    return [float(f"{tick:.10g}") for tick in ticks if low < tick < high]


def _by_ratio(low: float, high: float, most: int) -> list[float]:
    powers, breaks = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1), []
    for steps in ((1, 2, 5), (1, 3), (1,)):
        rounds = (float(f"{step}e{power}") for power in powers for step in steps)
        if len(breaks := [b for b in rounds if low < b <= high]) <= most:
            break
    return breaks[-most:]
