"""`hydrojax criticality`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.changes import changed, chosen_ids, described
from hydrojax.cli.console import MOST_ROWS, UsageError, out, parse_step, print_table, user_errors
from hydrojax.cli.findings import Findings, show_failures
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Close,
    Crs,
    Encoding,
    File,
    Force,
    GeoJson,
    Model,
    ModelOption,
    Report,
    Set,
    Store,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.errors import clock
from hydrojax.network.units import DAY

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax criticality Net3 --duration 24h --required-pressure 20psi --out pipes.csv"


def _pressure(meaning: str) -> Any:
    text = f"At which a junction gets {meaning}: in m, or such as 20psi. Default: the file's."
    return typer.Option(metavar="PRESSURE", help=text)


def criticality(
    file: File,
    pipes: Annotated[
        list[str] | None,
        typer.Option(
            metavar="IDS", help="Links to close in turn, with commas. Default: all pipes."
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(parser=parse_step, metavar="TIME", help="Default: the file's, or else a day."),
    ] = None,
    minimum_pressure: Annotated[str | None, _pressure("nothing")] = None,
    required_pressure: Annotated[str | None, _pressure("all its demand")] = None,
    model: ModelOption = Model.QUASI_STEADY,
    close: Close = None,
    settings: Set = None,
    store: Store = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write every pipe's row.")] = None,
    report: Report = None,
    geojson: GeoJson = None,
    crs: Crs = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Close each pipe in turn, with pressure-driven demand, and print what goes unmet."""
    with user_errors():
        net = changed(load(file, encoding), close, settings, units, duration=duration)
        given = {"minimum_pressure": minimum_pressure, "required_pressure": required_pressure}
        for name, text in ((name, text) for name, text in given.items() if text is not None):
            option = f"--{name.replace('_', '-')}"
            net = net.replace(**{name: amount(option, text, "pressure", net.topology.units, units)})
        unit, factor = net.topology.units.of("pressure", units)
        low, high = (float(getattr(net.params, name)) / factor for name in given)
        if high <= low:
            raise UsageError(
                f"The required pressure, {high:.4g} {unit}, must be above the minimum, "
                f"{low:.4g} {unit}. Give a --required-pressure."
            )
        findings = Findings(
            net, Outputs([net.source.name], force), out, report, geojson, crs, units
        )
        duration = duration or net.topology.times.duration or DAY
        frame = hj.criticality(
            net,
            pipes=chosen_ids("--pipes", pipes, net.link_ids, "link") if pipes else None,
            duration=duration,
            model=model.value,
            units=units.value,
            folder=store,
        )
        law = (
            f"A junction gets nothing at {low:.4g} {unit}, and all its demand at {high:.4g} {unit}"
        )
        _show(net, frame, duration, law, described(close, settings))
        findings.write(
            frame, "Criticality", f"What goes unmet in {clock(duration)} with each closed"
        )


def _show(net: hj.Network, frame: pd.DataFrame, duration: float, law: str, changes: str) -> None:
    unit, count = frame.attrs["units"]["unmet"], f"{len(frame):,} closure{'s' * (len(frame) != 1)}"
    out.print(f"{Path(net.source.name).name}: {count}, each for {clock(duration)}", style="bold")
    if changes:
        out.print(f"With {changes}", soft_wrap=True)
    out.print(law, soft_wrap=True)
    if round(intact := frame.attrs["intact_unmet"], 1):
        out.print(
            f"Even intact, {intact:,.1f} {unit} go unmet. That is not counted below.",
            soft_wrap=True,
        )
    harmful = frame.loc[frame["junctions_affected"].fillna(0) > 0]
    worst = harmful.sort_values("unmet", ascending=False, kind="stable")[:MOST_ROWS]
    rows = [
        (
            str(name),
            str(row["worst_junction"]),
            f"{row['unmet']:,.1f}",
            str(row["junctions_affected"]),
        )
        for name, row in worst.iterrows()
    ]
    headers = "Closed", "worst at", f"unmet ({unit})", "junctions affected"
    print_table(headers, rows, left=2, total=len(harmful))
    harmless = len(frame.dropna(subset="junctions_affected")) - len(harmful)
    out.print(f"\nClosures that affect no junction: {harmless:,}")
    show_failures(frame)
