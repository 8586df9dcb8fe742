"""Figures of the linear analysis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hydrojax.analysis.linear import LinearModel
from hydrojax.analysis.modes import Modes
from hydrojax.analysis.response import Response
from hydrojax.plot.axes import axes_or_new, plain, time_scale

_MARGINS = {
    "stability": "stability margin (1/s)",
    "pbh": "PBH margin",
    "authority": "pump authority",
    "least_kappa": "least κ (s/m²)",
    "greatest_kappa": "greatest κ (s/m²)",
}


def conductances(linear: LinearModel, *, ax: Axes | None = None) -> Axes:
    """Draw each active link's `1 / kappa` by rank, with the first and the last named."""
    kappa, ax = np.asarray(linear.kappa), axes_or_new(ax)
    order = [link for link in np.argsort(kappa) if 0 < kappa[link] < np.inf]
    ax.semilogy(np.arange(len(order)) + 1, 1 / kappa[order], ".")
    for rank, side, shift in ((0, "left", 6), (len(order) - 1, "right", -14)) if order else ():
        name, point = plain(linear.link_ids[order[rank]]), (rank + 1, 1 / kappa[order[rank]])
        ax.annotate(
            name,
            point,
            (shift, 0),
            textcoords="offset points",
            ha=side,
            va="center",
            fontsize="small",
        )
    ax.set(xlabel="link, by rank", ylabel="conductance, 1 / κ (m²/s)")
    return ax


def energy_decay(response: Response, *, ax: Axes | None = None) -> Axes:
    """Draw the energy of a `linear_response`, as a share of its greatest value."""
    time, energy, ax = np.asarray(response.time), np.asarray(response.energy), axes_or_new(ax)
    if not energy.max() > 0:
        raise ValueError("This response has no energy. Disturb a flow, a tank's head or an input.")
    clock = time_scale(time)
    ax.semilogy(time / clock.size, energy / energy.max())
    ax.set(xlabel=clock.label("time"), ylabel="energy / greatest energy")
    return ax


def spectrum(modes: Modes, *, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues from `modes`, on scales that are logarithmic away from zero."""
    values, ax = np.asarray(modes.eigenvalues, complex), axes_or_new(ax)
    values = np.append(values, values[np.imag(values) != 0].conj())
    ax.plot(np.real(values), np.imag(values), "x")
    ax.axvline(0, color="0.6", linewidth=0.8)
    for parts, set_scale, axis in (
        (np.real(values), ax.set_xscale, ax.xaxis),
        (np.imag(values), ax.set_yscale, ax.yaxis),
    ):
        if (sizes := np.abs(parts[parts != 0])).size:
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
            axis.get_major_locator().set_params(numticks=7)  # pyright: ignore[reportCallIssue]
    ax.autoscale_view()
    ax.set(xlabel="real part (1/s)", ylabel="imaginary part (rad/s)")
    return ax


def demand_margins(
    table: pd.DataFrame, margin: str = "stability", *, ax: Axes | None = None
) -> Axes:
    """Draw one column of a `demand_sweep`, such as `"pbh"` or `"authority"`, against demand."""
    if margin not in _MARGINS:
        raise ValueError(f"`margin` must be one of {', '.join(_MARGINS)}, but is {margin!r}.")
    ax, table = axes_or_new(ax), table.sort_values("demand")
    ax.plot(table["demand"], table[margin], ".-")
    ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    ax.set(xlabel="total demand (m³/s)", ylabel=_MARGINS[margin])
    return ax
