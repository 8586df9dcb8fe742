"""`hydrojax sweep`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli.console import user_errors
from hydrojax.cli.options import Duration, Encoding, File, Model, ModelOption, ReportStep
from hydrojax.cli.outputs import check_outputs

EXAMPLE = "hydrojax sweep Net3 --scenarios 1000 --roughness 10% --demand 20% --out pressures.csv"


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
        from hydrojax.cli import cache, loading, sweeping
        from hydrojax.studies.sweeping import monte_carlo

        net = loading.load(file, encoding)
        cache.use_for_jax()
        check_outputs({"--out": out}, [net.source.name])
        spreads = {"roughness": roughness / 100, "base_demand": demand / 100}
        run = {"model": model.value, "duration": duration, "report_step": report_step}
        swept = monte_carlo.random_pressures(net, scenarios, spreads, seed, run, folder=store)
        table = monte_carlo.percentiles(net, swept, sorted(set(percentile or (5, 50, 95))))
        sweeping.show(net, swept, table)
        if out is not None:
            sweeping.write(table, out)
