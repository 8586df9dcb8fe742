"""Plotly figures for a report: a map with a time slider, and lines against time."""

import html
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float
from plotly.colors import qualitative

from hydrojax.errors import clock
from hydrojax.network.topology import Topology
from hydrojax.network.units import HOUR
from hydrojax.plot.layout import landmarks, link_ends, positions

# Beyond these the slider skips reports, to keep the page small.
_MOST_FRAMES, _MOST_VALUES = 300, 1_000_000
_SYMBOLS = {"reservoir": "square", "tank": "triangle-up", "pump": "cross", "valve": "bowtie"}


class Layer(NamedTuple):
    """Values on the map, for each node or each link. NaN is left uncoloured."""

    label: str
    values: Float[np.ndarray, "time element"]
    centred: bool = False


def _text(text: str) -> str:
    """Plotly reads a few HTML tags, links among them, in any text."""
    return html.escape(text, quote=False)


def map_figure(topology: Topology, time: np.ndarray, nodes: Layer, links: Layer) -> go.Figure:
    points = positions(topology)
    ends = link_ends(topology)
    path = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    middles, size = ends.mean(axis=1), float(np.clip(110 / len(points) ** 0.5, 4, 12))
    line = {"color": "#aaa", "width": 1}
    traces = [
        go.Scatter(
            x=path[:, 0], y=path[:, 1], mode="lines", line=line, hoverinfo="skip", showlegend=False
        )
    ]
    for name, where in landmarks(topology, list(ends)).items():
        (x, y), big = where.T, 18 if len(where) <= 40 else 8
        marker = {"symbol": f"{_SYMBOLS[name]}-open", "size": big, "color": "#333"}
        traces.append(
            go.Scatter(x=x, y=y, mode="markers", marker=marker, name=name, hoverinfo="skip")
        )

    link_names = [topology.describe_link(link) for link in range(len(ends))]
    node_names = [f"node {name}" for name in topology.node_ids]
    frames = min(len(time), _MOST_FRAMES, max(_MOST_VALUES // (len(ends) + len(points)), 2))
    rows, tables = np.linspace(0, len(time) - 1, frames).round().astype(int), []
    for layer, where, names, style, colours, height in (
        (links, middles, link_names, {"symbol": "diamond", "size": 0.6 * size}, "Plasma", 0.25),
        (nodes, points, node_names, {"size": size}, "Viridis", 0.75),
    ):
        shown = np.flatnonzero(np.isfinite(layer.values).any(axis=0))
        table = np.broadcast_to(layer.values, (len(time), len(where)))[rows][:, shown]
        low, high = np.nanmin(table, initial=np.inf), np.nanmax(table, initial=-np.inf)
        if layer.centred:
            high = max(-low, high, 1e-12)
            low, colours = -high, "RdBu_r"
        if len(shown) < len(where) / 4:
            style |= {"size": 14, "line": {"width": 1, "color": "#333"}}
        bar = {"title": {"text": _text(layer.label), "side": "right"}, "len": 0.48, "y": height}
        style |= {"color": _rounded(table[0]), "colorscale": colours, "colorbar": bar}
        traces.append(
            go.Scatter(
                x=where[shown, 0],
                y=where[shown, 1],
                mode="markers",
                marker=style | ({"cmin": low, "cmax": high} if shown.size else {}),
                name=_text(layer.label),
                text=[_text(names[element]) for element in shown],
                hovertemplate="%{text}<br>%{fullData.name}: %{marker.color}<extra></extra>",
            )
        )
        tables.append(table)
    coloured = [len(traces) - 2, len(traces) - 1]
    steps = [
        {
            "label": clock(float(time[row])),
            "method": "restyle",
            "args": [{"marker.color": [_rounded(table[k]) for table in tables]}, coloured],
        }
        for k, row in enumerate(rows)
    ]
    return _figure(
        traces,
        height=680,
        xaxis={"visible": False},
        yaxis={"visible": False, "scaleanchor": "x"},
        legend={"orientation": "h", "y": 1.06},
        dragmode="pan",
        sliders=[{"steps": steps, "currentvalue": {"prefix": "Time: "}, "minorticklen": 0}],
    )


def lines_figure(
    label: str,
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    dots: Mapping[str, np.ndarray] | None = None,
) -> go.Figure:
    """`lines` are times and values by name, and `dots` are other values at the same times."""
    traces, palette = [], qualitative.Plotly
    for index, (name, (time, values)) in enumerate(lines.items()):
        colour = {"color": palette[index % len(palette)]}
        shared = {"x": time / HOUR, "name": _text(name), "legendgroup": str(index)}
        traces.append(go.Scatter(y=values, mode="lines", line=colour, **shared))
        if dots is not None:
            marker = colour | {"size": 4}
            traces.append(
                go.Scatter(y=dots[name], mode="markers", marker=marker, showlegend=False, **shared)
            )
    axes = {"xaxis": {"title": {"text": "time (h)"}}, "yaxis": {"title": {"text": label}}}
    return _figure(traces, height=380, showlegend=True, **axes)


def _figure(traces: list[go.Scatter], **layout: Any) -> go.Figure:
    margin = {"l": 50, "r": 20, "t": 30, "b": 40}
    return go.Figure(traces, {"template": "plotly_white", "margin": margin, **layout})


def _rounded(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.4g}") if value == value else None for value in values.tolist()]
