"""What `hydrojax simulate` prints."""

from pathlib import Path

import numpy as np
from rich import box
from rich.table import Table

from hydrojax.cli.console import out
from hydrojax.errors import clock
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.solve.result import Result

_MOST_ROWS = 16


def show(net: Network, result: Result, model: str) -> None:
    kinds = ("junction", "reservoir", "tank", "pipe", "pump", "valve")
    counts = {kind: len(getattr(net, f"{kind}_ids")) for kind in kinds}
    sizes = ", ".join(f"{n} {kind}{'s' * (n != 1)}" for kind, n in counts.items() if n)
    out.print(f"{Path(net.source.name).name}: {sizes}", style="bold")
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


def print_table(headers: tuple[str, ...], rows: list[tuple[str, ...]], left: int = 1) -> None:
    """The first `left` columns hold words, and the rest numbers."""
    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        table.add_column(header, justify="left" if column < left else "right", overflow="fold")
    for row in rows[:_MOST_ROWS]:
        table.add_row(*row)
    out.print()
    out.print(table)
    if len(rows) > _MOST_ROWS:
        out.print(f"and {len(rows) - _MOST_ROWS} more", style="dim")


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
    """Commands have exact times. What the hydraulics switch is only seen at the reports."""
    time, status, switched, setting = (
        np.asarray(table)
        for table in (result.time, result.status, result.switch_time, result.setting)
    )
    commanded = np.diff(switched, axis=0) != 0
    found = []
    for before, link in np.argwhere(commanded | (np.diff(status, axis=0) != 0)).tolist():
        row = before + 1
        state = Status(status[row, link]).name.lower()
        if commanded[before, link] and time[before] < switched[row, link] <= time[row]:
            if setting[row, link] != setting[before, link]:
                state += f", set to {setting[row, link]:.4g}"
            found.append((switched[row, link], "", link, state))
        elif status[row, link] != status[before, link]:
            found.append((time[row], "by ", link, state))
    rows = [
        (f"{prefix}{clock(when)}", net.topology.describe_link(link), state)
        for when, prefix, link, state in sorted(found)
    ]
    print_table(("Switches", "link", "status at next report"), rows, left=3)
    if not rows:
        out.print("\nNo switches.")
