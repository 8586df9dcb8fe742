"""What `--report` shows for each command: figures, and then what the command printed."""

from pathlib import Path

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from hydrojax.analysis.linear import LinearModel
from hydrojax.analysis.response import linear_response
from hydrojax.cli.console import err, out
from hydrojax.network.network import Network
from hydrojax.plot.interactive import Layer, lines_figure, map_figure
from hydrojax.plot.page import write_page
from hydrojax.run.result import OUTPUTS, Result, State
from hydrojax.studies.calibration.result import Calibration

_MOST_LINES = 40
_DEMAND_RISE = 0.1
_RESPONSE_TIMES = np.array(
    [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, *range(3600, 86401, 3600)]
)


def simulation(net: Network, result: Result, path: Path) -> None:
    topology, time = net.topology, np.asarray(result.time)
    pressure, flow = np.asarray(result.pressure), np.asarray(result.flow)
    layers = Layer("pressure (m)", pressure), Layer("size of flow (m³/s)", np.abs(flow))
    figures = {"Pressures and flows": map_figure(topology, time, *layers)}
    for heading, label, ids, table in (
        ("Tanks", "level (m)", net.tank_ids, pressure[:, topology.tanks]),
        ("Pumps", "flow (m³/s)", net.pump_ids, flow[:, topology.pumps]),
    ):
        if ids and len(time) > 1:
            lines = {name: (time, column) for name, column in zip(ids, table.T, strict=True)}
            figures[heading] = lines_figure(label, lines)
    _write(path, "Simulation", net, figures)


def analysis(net: Network, point: State, linear: LinearModel, path: Path) -> None:
    """The slider follows the linear model after every demand has risen, within one second."""
    time = np.append(0.0, _RESPONSE_TIMES)
    demands = np.asarray(point.demand)[net.topology.junctions] * _DEMAND_RISE
    rise = {name: d * (time > 0) for name, d in zip(net.junction_ids, demands, strict=True) if d}
    response = linear_response(linear, time, demand=rise)
    # The first second holds the impulse of the rise itself.
    head, flow = (np.asarray(table)[2:] for table in (response.head, response.flow))
    layers = Layer("change in head (m)", head, True), Layer("change in flow (m³/s)", flow, True)
    heading = f"The linear response to {_DEMAND_RISE:.0%} more demand, with no link switching"
    _write(path, "Analysis", net, {heading: map_figure(net.topology, time[2:], *layers)})


def calibration(fit: Calibration, path: Path) -> None:
    net, readings = (
        fit.network,
        fit.readings.assign(error=fit.readings["fitted"] - fit.readings["observed"]),
    )
    time, is_flow = np.unique(readings["time"]), readings["quantity"] == "flow"

    def errors(rows: pd.DataFrame, ids: tuple[str, ...]) -> np.ndarray:
        table = rows.pivot_table("error", "time", "id").reindex(index=time, columns=list(ids))
        return table.ffill().to_numpy(float)

    nodes = Layer("error at sensor (m)", errors(readings.loc[~is_flow], net.node_ids), True)
    links = Layer("error in flow (m³/s)", errors(readings.loc[is_flow], net.link_ids), True)
    if not np.any(is_flow):
        roughness = np.full((1, len(net.link_ids)), np.nan)
        roughness[0, net.topology.pipes] = net.params.roughness
        links = Layer("roughness", roughness)
    figures = {"Errors, fitted less observed": map_figure(net.topology, time, nodes, links)}
    for quantity, rows in readings.groupby("quantity", sort=False):
        sensors = {
            str(name): own for name, own in list(rows.groupby("id", sort=False))[:_MOST_LINES]
        }
        figures[f"Fitted {quantity} as lines, and readings as dots"] = lines_figure(
            f"{quantity} ({OUTPUTS[str(quantity)][1]})",
            {
                name: (own["time"].to_numpy(), own["fitted"].to_numpy())
                for name, own in sensors.items()
            },
            {name: own["observed"].to_numpy() for name, own in sensors.items()},
        )
    _write(path, "Calibration", net, figures)


def _write(path: Path, job: str, net: Network, figures: dict[str, go.Figure]) -> None:
    title = f"{job} of {Path(net.source.name).name}"
    write_page(path, title, net.topology.title, figures, out.export_text())
    err.print(f"Wrote {path}")
