"""`hydrojax sweep`."""

from __future__ import annotations

import math
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.console import out, print_table, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import Duration, Encoding, File, Model, ModelOption, ReportStep
from hydrojax.cli.outputs import check_outputs
from hydrojax.tables.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax sweep Net3 --scenarios 1000 --roughness 10% --demand 20% --out pressures.csv"
_SHOWN = 8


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
    store: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep finished chunks here, and resume.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write every junction's percentiles.")
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Run a network with random roughness and demand, and print percentiles of pressure."""
    with user_errors():
        from hydrojax.studies.sweeping import monte_carlo

        net = load(file, encoding)
        check_outputs({"--out": out}, [net.source.name])
        spreads = {"roughness": roughness / 100, "base_demand": demand / 100}
        run = {"model": model.value, "duration": duration, "report_step": report_step}
        swept = monte_carlo.random_pressures(net, scenarios, spreads, seed, run, folder=store)
        table = monte_carlo.percentiles(net, swept, sorted(set(percentile or (5, 50, 95))))
        _show(net, swept, table)
        if out is not None:
            _write(table, out)


def _show(net: hj.Network, swept: hj.Sweep, table: pd.DataFrame) -> None:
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
        print_table((f"{name.capitalize()} pressure (m)", *(f"{p:g}%" for p in part.columns)), rows)
    if failed:
        out.print("\nThe percentiles leave out the scenarios that failed.", style="yellow")
    for row, text in islice(swept.failures.items(), 3):
        out.print(f"Scenario {row}: {text}", style="yellow", soft_wrap=True)


def _write(table: pd.DataFrame, path: Path) -> None:
    header = ["junction", *(f"{name} pressure {level:g}% (m)" for name, level in table.columns)]
    write_csv(path, header, table.itertuples())
    out.print(f"Wrote {path}", soft_wrap=True)
