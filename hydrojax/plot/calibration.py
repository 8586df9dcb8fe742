"""Figures of a calibration."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from hydrojax.plot.axes import UnitSystem, add_legend, axes_or_new, plain, scale_of, time_scale
from hydrojax.plot.maps import network_map
from hydrojax.studies.calibration.result import Calibration

_MOST_SENSORS = 3


def calibration_fit(
    fit: Calibration,
    ids: str | Sequence[str] | None = None,
    quantity: str | None = None,
    *,
    units: UnitSystem = "SI",
    ax: Axes | None = None,
) -> Axes:
    """Draw some sensors' readings, with the network's values before and after the fit.

    Args:
        fit: from `calibrate`.
        ids: the sensors. By default, the three that are fitted worst.
        quantity: which kind of sensor. By default, the first kind.
        units: `"SI"` or `"file"`.
        ax: the axes to draw on.
    """
    quantity, readings = _of_one_kind(fit, quantity)
    squares: Any = ((readings["fitted"] - readings["observed"]) ** 2).groupby(readings["id"]).mean()
    chosen = (
        squares.nlargest(_MOST_SENSORS).index
        if ids is None
        else [ids]
        if isinstance(ids, str)
        else ids
    )
    ax, clock = axes_or_new(ax), time_scale(readings["time"].to_numpy())
    scale = scale_of(quantity, fit.network.topology, units)
    for name in chosen:
        if (rows := readings.loc[readings["id"] == name]).empty:
            raise ValueError(f'There are no {quantity} readings for "{name}".')
        time = rows["time"] / clock.size
        (line,) = ax.plot(time, rows["fitted"] / scale.size, linewidth=1.2, label=plain(name))
        ax.plot(time, rows["initial"] / scale.size, ":", linewidth=0.9, color=line.get_color())
        ax.plot(time, rows["observed"] / scale.size, ".", markersize=3.5, color=line.get_color())
    for style, label in (("k.", "observed"), ("k-", "fitted"), ("k:", "initial")):
        ax.plot([], [], style, label=label)
    if (held := readings["held_out"].to_numpy()).any():
        start, end = (readings["time"].to_numpy()[rows].max() for rows in (~held, held))
        ax.axvspan(start / clock.size, end / clock.size, color="0.93", zorder=0, label="held out")
    ax.set(xlabel=clock.label("time"), ylabel=scale.label(quantity))
    add_legend(ax)
    return ax


def residual_map(
    fit: Calibration,
    quantity: str | None = None,
    *,
    held_out: bool = False,
    units: UnitSystem = "SI",
    ax: Axes | None = None,
) -> Axes:
    """Draw each sensor's mean error, fitted less observed, on the map.

    Args:
        fit: from `calibrate`.
        quantity: which kind of sensor. By default, the first kind.
        held_out: use the readings that were held out, not those that were fitted.
        units: `"SI"` or `"file"`.
        ax: the axes to draw on.
    """
    quantity, readings = _of_one_kind(fit, quantity)
    if (rows := readings.loc[readings["held_out"] == held_out]).empty:
        raise ValueError(f"No {quantity} readings were {'held out' if held_out else 'fitted'}.")
    scale = scale_of(quantity, fit.network.topology, units)
    errors = (rows["fitted"] - rows["observed"]).groupby(rows["id"]).mean() / scale.size
    label = scale.label(f"mean error in {quantity}")
    nodes, links = (None, errors) if quantity == "flow" else (errors, None)
    return network_map(
        fit.network,
        nodes=nodes,
        links=links,
        node_label=label,
        link_label=label,
        centred=True,
        ax=ax,
    )


def _of_one_kind(fit: Calibration, quantity: str | None) -> tuple[str, pd.DataFrame]:
    kinds = list(fit.readings["quantity"].unique())
    if (quantity := quantity or str(kinds[0])) not in kinds:
        raise ValueError(f"`quantity` must be one of {', '.join(kinds)}, but is {quantity!r}.")
    return quantity, fit.readings.loc[fit.readings["quantity"] == quantity]
