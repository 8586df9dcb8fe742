"""`hydrojax sweep`."""

from __future__ import annotations

import math
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.console import out, print_table, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Duration,
    Encoding,
    File,
    Force,
    Model,
    ModelOption,
    ReportStep,
    Store,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax sweep Net3 --scenarios 1000 --roughness 10% --demand 20% --out pressures.csv"
_SHOWN = 8
_TABLE = unrecorded.table(r"junction(,(lowest|highest) pressure [\d.]+% \(m\))+", 1)


def _percent(text: str) -> float:
    try:
        value = float(str(text).strip().removesuffix("%"))
    except ValueError:
        value = math.nan
    if not 0 <= value <= 100:
        raise typer.BadParameter(f'"{text}" is not a percentage from 0 to 100, such as 10%.')
    return value


def sweep(
    file: File,
    scenarios: Annotated[int, typer.Option(min=1, metavar="N", help="How many to run.")] = 1000,
    roughness: Annotated[
        float,
        typer.Option(parser=_percent, metavar="PERCENT", help="Each pipe's standard deviation."),
    ] = 10,
    demand: Annotated[
        float,
        typer.Option(parser=_percent, metavar="PERCENT", help="Each demand's standard deviation."),
    ] = 20,
    percentile: Annotated[
        list[float] | None,
        typer.Option(parser=_percent, metavar="PERCENT", help="Repeat it. Default: 5, 50 and 95."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Of the draws.")] = 0,
    model: ModelOption = Model.QUASI_STEADY,
    duration: Duration = None,
    report_step: ReportStep = None,
    store: Store = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write every junction's percentiles.")
    ] = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Run a network with random roughness and demand, and print percentiles of pressure."""
    with user_errors():
        from hydrojax.studies.sweeping import monte_carlo

        net = load(file, encoding)
        outputs = Outputs([net.source.name], force)
        outputs.claim("--out", out, _TABLE)
        spreads = {"roughness": roughness / 100, "base_demand": demand / 100}
        run = {"model": model.value, "duration": duration, "report_step": report_step}
        swept = monte_carlo.random_pressures(net, scenarios, spreads, seed, run, folder=store)
        table = monte_carlo.percentiles(net, swept, sorted(set(percentile or (5, 50, 95))))
        unit, factor = net.topology.units.of("pressure", units)
        _show(net, swept, table := table / factor, unit)
        if out is not None:
            names = (f"{name} pressure {level:g}% ({unit})" for name, level in table.columns)
            outputs.write_csv(out, ["junction", *names], table.itertuples())


def _show(net: hj.Network, swept: hj.Sweep, table: pd.DataFrame, unit: str) -> None:
    """Junctions without demand, such as those at a pump's suction, are left to the file."""
    import pandas as pd

    failed = len(swept.failures)
    out.print(
        f"{Path(net.source.name).name}: {len(swept.ok):,} scenarios, {failed:,} failed",
        style="bold",
    )
    drawing = np.unique(net.topology.demand_junction[np.asarray(net.params.base_demand) > 0])
    served = table.iloc[drawing] if drawing.size else table
    for name, ascending in (("lowest", True), ("highest", False)):
        part = pd.DataFrame(served[name])
        part = part.sort_values(part.columns[0 if ascending else -1], ascending=ascending)
        rows = [(str(i), *(f"{p:.2f}" for p in row)) for i, row in part.head(_SHOWN).iterrows()]
        print_table(
            (f"{name.capitalize()} pressure ({unit})", *(f"{p:g}%" for p in part.columns)), rows
        )
    if failed:
        out.print("\nThe percentiles leave out the scenarios that failed.", style="yellow")
    for row, text in islice(swept.failures.items(), 3):
        out.print(f"Scenario {row}: {text}", style="yellow", soft_wrap=True)
