"""The network as a map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, Normalize

from hydrojax.errors import clock, suggestion
from hydrojax.network.network import Network
from hydrojax.plot.axes import UnitSystem, axes_or_new, plain, scale_of
from hydrojax.plot.layout import landmarks, positions
from hydrojax.plot.vertices import link_lines
from hydrojax.run.result import REPORTED, Result, State

Values = str | ArrayLike | Mapping[str, float] | pd.Series
_PARAMETERS = {"node": ("elevation",), "link": ("roughness", "diameter", "length", "minor_loss")}
_MARKERS = {"reservoir": "s", "tank": "^", "pump": "P", "valve": "d"}
_UNCOLOURED = "0.7"


def network_map(
    net: Network,
    result: Result | State | None = None,
    *,
    nodes: Values | None = None,
    links: Values | None = None,
    time: float | None = None,
    node_label: str = "",
    link_label: str = "",
    centred: bool = False,
    ids: bool = False,
    units: UnitSystem = "SI",
    ax: Axes | None = None,
) -> Axes:
    """Draw the network through its vertices, with its reservoirs, tanks, pumps and valves marked.

    Args:
        net: the network. Nodes without coordinates are placed for you.
        result: a run or a state, whose quantities can then be named.
        nodes: what colours the nodes: a name such as `"pressure"` or `"elevation"`, an array over
            the nodes or the junctions, or values by id.
        links: likewise, such as `"flow"`, shown by its size, or `"roughness"`, or values for the
            links or the pipes.
        time: the report of a run to show: the nearest to this many seconds. By default the first.
        node_label: the name and unit of values given as numbers.
        link_label: the same for links.
        centred: use a diverging scale about zero, for errors and derivatives.
        ids: write each node's id beside it.
        units: `"SI"` or `"file"`, for named quantities.
        ax: the axes to draw on.
    """
    topology, ax = net.topology, axes_or_new(ax, (7.0, 5.0))
    points, size = positions(topology), float(np.clip(2500 / len(net.node_ids), 2, 36))
    routes = link_lines(net, points)
    row: Any = ...
    if isinstance(result, Result):
        row = int(np.abs(np.asarray(result.time) - (time or 0.0)).argmin())
    if result is not None:
        ax.set_title(f"At {clock(float(np.asarray(result.time)[row]))}", fontsize="medium")

    def colouring(
        given: Values, kind: str, label: str, colours: str
    ) -> tuple[np.ndarray, str, dict]:
        values, name = _resolve(net, result, row, given, kind, units)
        norm = CenteredNorm() if centred else Normalize()
        return (
            values,
            plain(label) or name,
            {"norm": norm, "cmap": "coolwarm" if centred else colours},
        )

    ax.add_collection(LineCollection(routes, colors=_UNCOLOURED, linewidths=0.9, zorder=1))
    if links is not None:
        values, label, style = colouring(links, "link", link_label, "plasma")
        lines = LineCollection(routes, array=values, linewidths=1 + size / 24, zorder=2, **style)
        ax.figure.colorbar(ax.add_collection(lines), ax=ax, label=label, shrink=0.7)
    coloured = np.zeros(len(points), bool)
    if nodes is not None:
        values, label, style = colouring(nodes, "node", node_label, "viridis")
        coloured = np.isfinite(values)
        area = float(np.clip(2500 / max(coloured.sum(), 1), 2, 36 if coloured.mean() > 0.5 else 90))
        edge = {"edgecolors": "0.2", "linewidths": 0.4 * (area > 15)}
        dots = ax.scatter(
            *points[coloured].T, s=area, c=values[coloured], zorder=4, **style, **edge
        )
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.7)
    elif links is None:
        ax.scatter(*points[topology.junctions].T, s=size / 3, c="0.35", zorder=3)

    for name, where in landmarks(topology, routes).items():
        area, layer = (70, 5) if len(where) <= 40 else (14, 3)
        style = {"facecolors": "white", "edgecolors": "black", "linewidths": area / 70}
        if name in ("reservoir", "tank") and coloured[getattr(topology, f"{name}s")].any():
            area, layer = 3 * area, 3  # around the node's colour, not over it
        ax.scatter(*where.T, s=area, marker=_MARKERS[name], label=name, zorder=layer, **style)
    for name, point in zip(net.node_ids, points, strict=True) if ids else ():
        ax.annotate(plain(name), point, (5, 5), textcoords="offset points", fontsize="x-small")
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0.0), ncols=4, frameon=False, fontsize="small"
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def _resolve(
    net: Network,
    result: Result | State | None,
    row: Any,
    given: Values,
    kind: str,
    units: UnitSystem,
) -> tuple[np.ndarray, str]:
    """A value for each node or link, NaN where there is none, and a label if it was named."""
    ids, label = getattr(net, f"{kind}_ids"), ""
    if isinstance(given, str):
        name = given
        known = [*_PARAMETERS[kind], *(q for q, (per, _) in REPORTED.items() if per == kind)]
        if name not in known:
            raise ValueError(f'A {kind} has no "{name}" to show. Choose among {", ".join(known)}.')
        scale = scale_of(name, net.topology, units)
        if name in _PARAMETERS[kind]:
            values = np.array(getattr(net.params, name))
        elif getattr(result, name, None) is None:
            raise ValueError(f'To show "{name}", give a `result` in which it was saved.')
        else:
            values = np.array(getattr(result, name), float)[row]
        if name in ("pressure", "demand"):  # those of tanks and reservoirs mean something else
            values = values[..., net.topology.junctions]
        given, label = (
            (np.abs(values) if name == "flow" else values) / scale.size,
            scale.label(name),
        )
    if isinstance(given, Mapping | pd.Series):
        series = pd.Series(given, dtype=float)
        for name in series.index.difference(ids):
            raise ValueError(f'"{name}" is not a {kind}.{suggestion(str(name), ids)}')
        return series.reindex(ids).to_numpy(), label
    values, leading = np.asarray(given, float), net.junction_ids if kind == "node" else net.pipe_ids
    if values.shape not in ((len(ids),), (len(leading),)):
        raise ValueError(
            f"`{kind}s` must have shape ({len(ids)},) or ({len(leading)},), not {values.shape}."
        )
    return np.append(values, np.full(len(ids) - len(values), np.nan)), label
