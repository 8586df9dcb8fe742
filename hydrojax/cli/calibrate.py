"""`hydrojax calibrate`."""

from __future__ import annotations

import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.changes import changed, described
from hydrojax.cli.console import UsageError, out, parse_time, user_errors
from hydrojax.cli.faults import Fault, screened
from hydrojax.cli.fit_report import fit_figures
from hydrojax.cli.fit_summary import show_fit
from hydrojax.cli.inputs import chosen_parameters, load
from hydrojax.cli.loggers import Loggers, pairs, with_logger_options
from hydrojax.cli.options import (
    Close,
    Encoding,
    File,
    Force,
    Groups,
    Model,
    ModelOption,
    Report,
    Set,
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
    offsets: Annotated[
        list[str] | None,
        _fitting("WHICH", "Fit loggers' offsets: all, or ids with commas, or ID=PRIOR in SI."),
    ] = None,
    leave_out: Annotated[
        list[Fault] | None, _fitting("KIND", f"Readings flagged as {', '.join(Fault)}. Repeat it.")
    ] = None,
    loss: Annotated[Loss, _fitting(None, "All but squared resist outliers.")] = Loss.SQUARED,
    method: Annotated[Method, _fitting(None, "The optimiser.")] = Method.LEAST_SQUARES,
    max_trials: Annotated[int | None, _fitting("N", "The most in each stage.", min=1)] = None,
    model: ModelOption = Model.QUASI_STEADY,
    close: Close = None,
    settings: Set = None,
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
        net = changed(load(file, encoding), close, settings, units)
        outputs = Outputs([net.source.name, *loggers.files, *(groups or ())], force)
        outputs.claim("--out", out)
        outputs.claim("--table", table, _TABLE)
        outputs.claim("--report", report, unrecorded.page)
        parameters = chosen_parameters(fit or ["roughness"], groups, bounds, prior)
        by_sensor: dict[str, Any] = {
            "noise": pairs("--noise", noise, float),
            "weights": pairs("--weight", weight, float),
            "offsets": _offsets(offsets or []),
        }
        _show_changes(described(close, settings))
        net, seen, _ = loggers.read(net)
        findings = hj.check_observations(net, seen, units=units.value, model=model.value)
        warnings.filterwarnings("ignore", "The fit ends at")  # the printout has the diagnosis
        fitted = hj.calibrate(
            net,
            screened(seen, findings, leave_out or []),
            parameters,
            until=until,
            loss=loss.value,
            method=method.value,
            max_trials=max_trials,
            model=model.value,
            **by_sensor,
        )
        frames = fitted.to_pandas(units=units.value)
        if units == System.SI:  # as first released
            frames["parameters"] = fitted.parameters
        show_fit(fitted, frames)
        _write(outputs, fitted.network, out, _values(frames), table)
        if report is not None:
            figures = fit_figures(fitted.network, frames["readings"], units)
            write_report(outputs, report, "Calibration", fitted.network, figures)


def _show_changes(changes: str) -> None:
    if changes:
        out.print(f"With {changes}", soft_wrap=True)


def _offsets(texts: list[str]) -> bool | list[str] | dict[str, float]:
    names = [name.strip() for text in texts for name in text.split(",") if name.strip()]
    with_prior = [name for name in names if "=" in name]
    if with_prior and with_prior != names:
        raise UsageError("--offsets must give a prior for each logger, as in J7=0.5, or for none.")
    return pairs("--offsets", with_prior, float) or names == ["all"] or names


def _values(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The parameters, and then any offsets in the same columns."""
    import pandas as pd

    if (offsets := frames.get("offsets")) is None:
        return frames["parameters"]
    rows = offsets.rename(lambda quantity: f"{quantity} offset", level="quantity")
    rows = rows.rename_axis(["parameter", "id"]).assign(initial=0.0, at_bound=False)
    return pd.concat([frames["parameters"], rows.reindex(columns=frames["parameters"].columns)])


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
