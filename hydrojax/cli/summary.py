"""What `hydrojax simulate` prints."""

from pathlib import Path

import numpy as np

from hydrojax.cli.console import out, print_table
from hydrojax.errors import clock
from hydrojax.network.network import Network
from hydrojax.run.result import Result
from hydrojax.run.switches import switches


def show(net: Network, result: Result, model: str) -> None:
    out.print(f"{Path(net.source.name).name}: {net.topology.describe_size()}", style="bold")
    duration = float(result.final.time)
    span = f"{clock(duration)} in {int(result.steps)} steps" if duration else "one instant"
    out.print(f"{model.capitalize()} model, {span}")
    _pressures(net, result)
    _tanks(net, result)
    _pumps(net, result)
    _switches(net, result)
    out.print()
    for warning in result.warnings:
        out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    if not result.warnings:
        out.print("No warnings.")


def _pressures(net: Network, result: Result) -> None:
    pressure = np.asarray(result.pressure)[:, net.topology.junctions]
    rows = []
    for name, find in (("lowest", np.argmin), ("highest", np.argmax)) if pressure.size else ():
        row, node = np.unravel_index(find(pressure), pressure.shape)
        when = clock(float(result.time[row]))
        rows.append((name, net.node_ids[node], when, f"{pressure[row, node]:.2f}"))
    print_table(("Pressure", "junction", "time", "m"), rows, left=3)


def _tanks(net: Network, result: Result) -> None:
    tanks = net.topology.tanks
    levels = np.vstack([np.asarray(r.pressure)[..., tanks] for r in (result, result.final)])
    rows = [
        (name, *(f"{value:.2f}" for value in (level[0], level.min(), level.max(), level[-1])))
        for name, level in zip(net.tank_ids, levels.T, strict=True)
    ]
    print_table(("Tank level (m)", "start", "lowest", "highest", "end"), rows)


def _pumps(net: Network, result: Result) -> None:
    energy, cost = np.asarray(result.final.energy) / 3.6e6, np.asarray(result.final.cost)
    peak = np.asarray(result.power).max(axis=0) / 1e3
    columns = {"peak kW": peak, "kWh": energy} | ({"cost": cost} if cost.any() else {})
    rows = [
        (name, *(f"{column[pump]:.1f}" for column in columns.values()))
        for pump, name in enumerate(net.pump_ids)
    ]
    print_table(("Pump", *columns), rows)


def _switches(net: Network, result: Result) -> None:
    rows = [
        ("by " * (not s.exact) + clock(s.time), net.topology.describe_link(s.link), s.state)
        for s in switches(result)
    ]
    print_table(("Switches", "link", "status at next report"), rows, left=3)
    if not rows:
        out.print("\nNo switches.")
