"""Figures for a browser: the map, drawn by the script in `web`, and Plotly's lines."""

import html
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hydrojax.errors import suggestion
from hydrojax.network.network import Network
from hydrojax.network.units import HOUR
from hydrojax.plot.axes import UnitSystem
from hydrojax.plot.columns import (
    Given,
    Run,
    Shown,
    given_columns,
    nearest_report,
    places_of,
    sound_run,
)
from hydrojax.plot.layers import Layer, has_values, layer_of, own_layers
from hydrojax.plot.packing import kept_reports, pack
from hydrojax.plot.page import InteractiveMap

if TYPE_CHECKING:
    import plotly.graph_objects as go


def interactive_map(
    net: Network,
    result: Shown | None = None,
    *,
    nodes: str | Given | None = None,
    links: str | Given | None = None,
    time: float | None = None,
    marked: str | Iterable[str] = (),
    marked_label: str = "marked",
    centred: bool = False,
    title: str | None = None,
    max_reports: int | None = None,
    units: UnitSystem = "SI",
) -> InteractiveMap:
    """A map to pan, zoom, search and click. It shows in a notebook, and `save` makes it a page.

    Args:
        net: the network. Nodes without coordinates are placed for you.
        result: a run, a state, or a study's frame by junction or by pipe. Its quantities or
            columns fill the menus, with the network's parameters.
        nodes: the name of what colours the nodes at first, such as `"head"`. Or more values to
            show: a frame, Series or dict by id, or an array over the nodes or the junctions.
        links: likewise, for the links or the pipes.
        time: the report to open at: the nearest to this many seconds. By default the first.
        marked: the ids of links to highlight.
        marked_label: what the legend calls them.
        centred: colour a frame's columns and given values about zero, as for differences.
        title: by default, the name of the network's file.
        max_reports: the most reports to hold, at least 3. By default, up to 5,000, or 8
            million values. The map says so if it leaves some out.
        units: `"SI"` or `"file"`, for a run's quantities and the parameters. A frame's numbers are
            shown as they are.
    """
    if max_reports is not None and not (isinstance(max_reports, int) and max_reports >= 3):
        raise ValueError(f"`max_reports` must be a count of 3 or more, but is {max_reports!r}.")
    run = sound_run(net, result)
    row, notes = nearest_report(run, time), []
    if run is not None:
        run, row, notes = _thinned(run, row, max_reports)
    highlighted = places_of(net, [marked] if isinstance(marked, str) else list(marked), "link")
    layers, chosen = {}, {}
    for kind, given in (("node", nodes), ("link", links)):
        name, values = (given, None) if isinstance(given, str) else (None, given)
        columns = given_columns(net, result, values, kind)
        named = [(column.name, layer_of(column, centred)) for column in columns]
        named += own_layers(net, run, kind, units).items()
        named = [(key, layer) for key, layer in named if has_values(layer)]
        layers[kind], names = [layer for _, layer in named], [key for key, _ in named]
        if name is not None and name not in names:
            hint = suggestion(name, names) or f" Choose among {', '.join(names)}."
            raise ValueError(f'There is no "{name}" to show at {kind}s.{hint}')
        # Beside a study's values, a parameter's colours would only distract.
        worth_showing = run is not None or columns
        chosen[kind] = names.index(name) if name else 0 if worth_showing and names else None
    data = pack(net, np.zeros(0) if run is None else run.time, layers, row, notes)
    data |= {"chosen": chosen, "marked": highlighted, "markedLabel": str(marked_label)}
    return InteractiveMap(data, Path(net.source.name).name if title is None else title, net.source)


def map_figure(
    net: Network,
    time: np.ndarray,
    nodes: Layer | Sequence[Layer],
    links: Layer | Sequence[Layer],
) -> InteractiveMap:
    """A report's map of any layers."""
    nodes, links = ([given] if isinstance(given, Layer) else given for given in (nodes, links))
    width = sum(layer.values.shape[1] for layer in (*nodes, *links) if len(layer.values) > 1)
    rows, note = kept_reports(len(time), width)
    layers = {
        kind: [x._replace(values=x.values[rows]) if len(x.values) > 1 else x for x in given]
        for kind, given in (("node", nodes), ("link", links))
    }
    return InteractiveMap(pack(net, np.asarray(time)[rows], layers, notes=[note]))


def run_figure(
    net: Network, time: np.ndarray, tables: Mapping[str, np.ndarray], units: UnitSystem = "SI"
) -> InteractiveMap:
    """A report's map of a run, with arrows. `tables` are its quantities by name, in SI."""
    run, row, notes = _thinned(Run(time, tables))
    layers = {kind: list(own_layers(net, run, kind, units).values()) for kind in ("node", "link")}
    return InteractiveMap(pack(net, run.time, layers, row, notes))


def _thinned(run: Run, row: int = 0, most: int | None = None) -> tuple[Run, int, list[str]]:
    """The reports that a page holds, the place of `row` among them, and what the map must say."""
    width = sum(np.shape(table)[1] for table in run.tables.values())
    rows, thinning = kept_reports(len(run.time), width, row, most)
    failure = run.failure and f"The run failed, and is shown up to then. {run.failure}"
    return run.at(rows), int(np.searchsorted(rows, row)), [failure, thinning]


def lines_figure(
    label: str,
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    dots: Mapping[str, np.ndarray] | None = None,
) -> "go.Figure":
    """`lines` are times and values by name, and `dots` are other values at the same times."""
    import plotly.graph_objects as go
    from plotly.colors import qualitative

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
    layout = {
        "template": "plotly_white",
        "margin": {"l": 50, "r": 20, "t": 30, "b": 40},
        "height": 380,
        "showlegend": True,
        "xaxis": {"title": {"text": "time (h)"}},
        "yaxis": {"title": {"text": _text(label)}},
    }
    return go.Figure(traces, layout)


def _text(text: str) -> str:
    """Plotly reads a few HTML tags, links among them, in any text."""
    return html.escape(text, quote=False)
