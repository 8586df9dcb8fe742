"""The figures in a calibration's report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

import hydrojax as hj
from hydrojax.cli.options import System
from hydrojax.cli.pages import axis

if TYPE_CHECKING:
    import pandas as pd

MOST_LINES = 40


def fit_figures(net: hj.Network, readings: pd.DataFrame, system: System) -> dict[str, Any]:
    from hydrojax.network.conversion import parameter_units
    from hydrojax.plot.interactive import Layer, lines_figure, map_figure

    readings = readings.assign(error=readings["fitted"] - readings["observed"])
    time, is_flow = np.unique(readings["time"]), readings["quantity"] == "flow"

    def errors(rows: pd.DataFrame, ids: tuple[str, ...]) -> np.ndarray:
        table = rows.pivot_table("error", "time", "id").reindex(index=time, columns=list(ids))
        return table.ffill().to_numpy(float)

    at_nodes, flow = readings.loc[~is_flow], axis(net, "flow", system)[0]
    names = " or ".join(at_nodes["unit"].unique()) or axis(net, "head", system)[0]
    nodes = Layer(f"error at sensor ({names})", errors(at_nodes, net.node_ids), True)
    links = Layer(f"error in flow ({flow})", errors(readings.loc[is_flow], net.link_ids), True)
    if not np.any(is_flow):
        roughness = np.full((1, len(net.link_ids)), np.nan)
        roughness[0, net.topology.pipes] = net.params.roughness
        unit, factor = next(
            iter(parameter_units(net.topology, "roughness", system).values()), ("", 1)
        )
        links = Layer(f"roughness ({unit})" if unit else "roughness", roughness / factor)
    figures: dict[str, Any] = {"Errors, fitted less observed": map_figure(net, time, nodes, links)}
    for quantity, rows in readings.groupby("quantity", sort=False):
        sensors = {
            str(name): own for name, own in list(rows.groupby("id", sort=False))[:MOST_LINES]
        }
        figures[f"Fitted {quantity} as lines, and readings as dots"] = lines_figure(
            f"{quantity} ({rows['unit'].iloc[0]})",
            {
                name: (own["time"].to_numpy(), own["fitted"].to_numpy())
                for name, own in sensors.items()
            },
            {name: own["observed"].to_numpy() for name, own in sensors.items()},
        )
    return figures
