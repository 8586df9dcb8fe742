"""`hydrojax size`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.changes import changed, chosen_ids, described
from hydrojax.cli.console import UsageError, parse_time, user_errors
from hydrojax.cli.designing import (
    CatalogueOption,
    MaxPressure,
    MaxVelocity,
    MinPressure,
    OutNetwork,
    Seed,
    Starts,
    TimeLimit,
    limit_files,
    limits,
    show_search,
    write_network,
)
from hydrojax.cli.inputs import load
from hydrojax.cli.load_cases import CasePressure, Cases, Fires, Outages, load_cases
from hydrojax.cli.options import (
    Close,
    Duration,
    Encoding,
    File,
    Force,
    Report,
    Set,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.sizing_report import SizingReport

EXAMPLE = "hydrojax size town.inp --catalogue sizes.csv --min-pressure 20 --out sized.inp"


def size(
    file: File,
    catalogue: CatalogueOption,
    min_pressure: MinPressure = None,
    max_pressure: MaxPressure = None,
    max_velocity: MaxVelocity = None,
    pipes: Annotated[
        list[str] | None,
        typer.Option(metavar="IDS", help="Pipes to size, with commas. Default: all."),
    ] = None,
    renewal: Annotated[
        bool, typer.Option("--renewal", help="A pipe may stay as it is, at no cost.")
    ] = False,
    time: Annotated[
        float | None,
        typer.Option(
            "--time",
            parser=parse_time,
            metavar="TIME",
            help="Size for one steady state, not a run.",
        ),
    ] = None,
    duration: Duration = None,
    tanks_recover: Annotated[
        bool, typer.Option("--tanks-recover", help="No tank may end lower, in any load case.")
    ] = False,
    fire: Fires = None,
    outage: Outages = None,
    case: Cases = None,
    case_pressure: CasePressure = None,
    curve: Annotated[
        str | None,
        typer.Option(metavar="PRESSURES", help="Find the cost at these too, such as 20,25,30."),
    ] = None,
    close: Close = None,
    settings: Set = None,
    starts: Starts = None,
    seed: Seed = 0,
    time_limit: TimeLimit = None,
    out: OutNetwork = None,
    table: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write each sized pipe's row.")
    ] = None,
    curve_out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the curve.")] = None,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Find the cheapest pipe sizes that keep pressures and velocities within limits."""
    with user_errors():
        if not (min_pressure or max_pressure or max_velocity or case_pressure or case):
            raise UsageError("With no limit, the cheapest size would do. Give a --min-pressure.")
        if time is not None and duration is not None:
            raise UsageError("--time is for one steady state and --duration for a run. Give one.")
        if curve_out and not curve:
            raise UsageError("--curve-out needs the pressures, such as --curve 20,25,30.")
        net = changed(load(file, encoding), close, settings, units, duration=duration)
        if duration is not None:  # so that the file's run is the one that it was sized for
            net = net.with_options(duration=duration)
        files = limit_files(min_pressure, max_pressure, max_velocity, case_pressure)
        outputs = Outputs([net.source.name, catalogue, *files], force)
        outputs.claim("--out", out)
        told = SizingReport(outputs, table, curve_out, report, units.value)
        pressures = curve and [
            amount("--curve", text, "pressure", net.topology.units, units)
            for text in curve.split(",")
        ]
        sizing = hj.size_pipes(
            net,
            catalogue,
            min_pressure=limits("--min-pressure", min_pressure, net, units),
            max_pressure=limits("--max-pressure", max_pressure, net, units),
            max_velocity=limits("--max-velocity", max_velocity, net, units),
            pipes=chosen_ids("--pipes", pipes, net.pipe_ids, "pipe") if pipes else None,
            renewal=renewal,
            time=time,
            tanks_recover=tanks_recover,
            cases=load_cases(net, fire, outage, case, case_pressure, units),
            curve=pressures or None,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
        )
        told.show(sizing, described(close, settings))
        show_search(sizing)
        write_network(outputs, out, sizing.network)
        told.write(sizing)
