"""`hydrojax fire-flow`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.changes import changed, chosen_ids, described
from hydrojax.cli.console import MOST_ROWS, UsageError, out, parse_time, print_table, user_errors
from hydrojax.cli.findings import Findings, show_failures
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Close,
    Crs,
    Encoding,
    File,
    Force,
    GeoJson,
    Report,
    Set,
    Store,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.errors import clock

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax fire-flow Net3 --min-pressure 20psi --required-flow 1500gpm --out fire.csv"
_LEAST_PRESSURE = 14.0  # m


def fire_flow(
    file: File,
    time: Annotated[
        float, typer.Option(parser=parse_time, metavar="TIME", help="Whose demands to take.")
    ] = 0.0,
    min_pressure: Annotated[
        str | None,
        typer.Option(metavar="PRESSURE", help="To keep: in m, or such as 20psi. Default: 14 m."),
    ] = None,
    required_flow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[ID=]FLOW",
            help="To judge by: in m3/s, or such as 1500gpm or J7=30L/s. Repeat it.",
        ),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            "--at", "--junctions", metavar="IDS", help="Junctions, with commas. Default: all."
        ),
    ] = None,
    close: Close = None,
    settings: Set = None,
    store: Store = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write every junction's flow.")
    ] = None,
    report: Report = None,
    geojson: GeoJson = None,
    crs: Crs = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Find the flow that a fire could draw at each junction, and the junction that limits it."""
    with user_errors():
        net = changed(load(file, encoding), close, settings, units)
        findings = Findings(
            net, Outputs([net.source.name], force), out, report, geojson, crs, units
        )
        least = _LEAST_PRESSURE
        if min_pressure is not None:
            least = amount("--min-pressure", min_pressure, "pressure", net.topology.units, units)
        junctions = chosen_ids("--at", at, net.junction_ids, "junction") if at else None
        frame = hj.fire_flow(
            net,
            time,
            least,
            junctions=junctions,
            required_flow=_required(net, required_flow, junctions, units)
            if required_flow
            else None,
            units=units.value,
            folder=store,
        )
        unit, factor = net.topology.units.of("pressure", units)
        question = f"at {clock(time)}, keeping {least / factor:.4g} {unit}"
        _show(net, frame, question, described(close, settings))
        findings.write(frame, "Fire flow", f"The flow that is available {question}")


def _required(
    net: hj.Network, texts: Sequence[str], junctions: Sequence[str] | None, system: System
) -> dict[str, float]:
    """A flow without an id is for every junction that has none of its own."""
    option, flows = "--required-flow", {}
    for text in texts:
        name, _, value = text.rpartition("=")
        for junction in chosen_ids(option, [name], net.junction_ids, "junction") if name else [""]:
            if junction in flows:
                raise UsageError(f"{option} is given twice for {junction or 'all junctions'}.")
            flows[junction] = amount(option, value, "flow", net.topology.units, system)
    if "" not in flows:
        for junction in (junction for junction in junctions or () if junction not in flows):
            raise UsageError(f'{option} has no value for junction "{junction}", which --at names.')
        return flows
    usual = flows.pop("")
    return {
        junction: flows.get(junction, usual)
        for junction in (*(junctions or net.junction_ids), *flows)
    }


def _show(net: hj.Network, frame: pd.DataFrame, question: str, changes: str) -> None:
    """The least flows, or with a required flow the greatest shortfalls."""
    import pandas as pd

    count = f"{len(frame):,} junction{'s' * (len(frame) != 1)}"
    out.print(f"{Path(net.source.name).name}: fire flow at {count}, {question}", style="bold")
    if changes:
        out.print(f"With {changes}", soft_wrap=True)
    answered, units = frame.loc[frame["failure"] == ""], frame.attrs["units"]
    spare, heading = pd.Series(answered["flow"] - answered.get("required_flow", 0.0)), "Least flow"
    if "fails" in frame:
        short = int(answered["fails"].sum())
        out.print(
            f"Short of the required flow: {short or 'none'}", style="red" if short else "green"
        )
        heading, spare = (
            ("Most short", spare.loc[answered["fails"]]) if short else ("Least to spare", spare)
        )
    titles = {"flow": "available", "required_flow": "required", "static_pressure": "static"}
    titles = {name: f"{title} ({units[name]})" for name, title in titles.items() if name in frame}
    rows = [
        (str(name), str(row["limited_by"]), *(f"{row[column]:.5g}" for column in titles))
        for name, row in answered.loc[spare.sort_values(kind="stable").index[:MOST_ROWS]].iterrows()
    ]
    print_table((heading, "limited by", *titles.values()), rows, left=2, total=len(spare))
    show_failures(frame)
