"""`hydrojax calibrate`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.console import out, parse_time, user_errors
from hydrojax.cli.fit_report import fit_figures
from hydrojax.cli.fit_summary import show_fit
from hydrojax.cli.inputs import chosen_parameters, load
from hydrojax.cli.loggers import Loggers, pairs, with_logger_options
from hydrojax.cli.options import (
    Encoding,
    File,
    Force,
    Groups,
    Model,
    ModelOption,
    Report,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = (
    "hydrojax calibrate town.inp --heads heads.csv --fit roughness --bounds 20 200 "
    "--until 23h --out fitted.inp"
)

_TABLE = unrecorded.table(
    "parameter,id,initial,value,standard_error,lower,upper,determined,at_bound", 2
)


class Loss(StrEnum):
    SQUARED = "squared"
    HUBER = "huber"
    SOFT_L1 = "soft-l1"
    CAUCHY = "cauchy"


class Method(StrEnum):
    LEAST_SQUARES = "least-squares"
    QUASI_NEWTON = "quasi-newton"


def _fitting(metavar: str | None, text: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="The fit", **more)


@with_logger_options
def calibrate(
    file: File,
    loggers: Loggers,
    fit: Annotated[
        list[str] | None,
        _fitting("NAME[:LOW:HIGH]", "A parameter, with any bounds. Repeat it. Default: roughness."),
    ] = None,
    bounds: Annotated[
        tuple[float, float] | None, _fitting("LOW HIGH", "Bounds of the first parameter, in SI.")
    ] = None,
    groups: Groups = None,
    prior: Annotated[
        list[float] | None,
        _fitting("SPREAD", "Of a factor's logarithm, or a shift. For each parameter in turn."),
    ] = None,
    until: Annotated[
        float | None, _fitting("TIME", "Hold out the rows after this.", parser=parse_time)
    ] = None,
    noise: Annotated[
        list[str] | None, _fitting("KEY=VALUE", "Standard deviation in SI, by quantity or id.")
    ] = None,
    weight: Annotated[
        list[str] | None, _fitting("KEY=VALUE", "By quantity or id. 0 drops it.")
    ] = None,
    loss: Annotated[Loss, _fitting(None, "All but squared resist outliers.")] = Loss.SQUARED,
    method: Annotated[Method, _fitting(None, "The optimiser.")] = Method.LEAST_SQUARES,
    max_trials: Annotated[int | None, _fitting("N", "The most points to try.", min=1)] = None,
    model: ModelOption = Model.QUASI_STEADY,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.inp", help="Write the fitted network.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write every fitted value and its error.")
    ] = None,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Fit a network's parameters to logger data, and print the errors before and after."""
    with user_errors():
        net = load(file, encoding)
        outputs = Outputs([net.source.name, *loggers.files, *(groups or ())], force)
        outputs.claim("--out", out)
        outputs.claim("--table", table, _TABLE)
        outputs.claim("--report", report, unrecorded.page)
        net, observations, _ = loggers.read(net)
        fitted = hj.calibrate(
            net,
            observations,
            chosen_parameters(fit or ["roughness"], groups, bounds, prior),
            until=until,
            noise=pairs("--noise", noise, float),
            weights=pairs("--weight", weight, float),
            loss=loss.value,
            method=method.value,
            max_trials=max_trials,
            model=model.value,
        )
        frames = fitted.to_pandas(units=units.value)
        if units == System.SI:  # as first released
            frames["parameters"] = fitted.parameters
        show_fit(fitted, frames["parameters"], frames["errors"])
        _write(outputs, fitted.network, out, frames["parameters"], table)
        if report is not None:
            figures = fit_figures(fitted.network, frames["readings"], units)
            write_report(outputs, report, "Calibration", fitted.network, figures)


def _write(
    outputs: Outputs, net: hj.Network, file: Path | None, values: pd.DataFrame, table: Path | None
) -> None:
    if table is not None:
        rows = values.reset_index()
        outputs.write_csv(table, list(rows.columns), rows.itertuples(index=False))
    if file is not None:
        with outputs.writing(file):
            hj.write_inp(net, file)
        out.print(f"Wrote {file}", soft_wrap=True)
