"""`hydrojax calibrate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from hydrojax.cli.console import UsageError, parse_time, user_errors
from hydrojax.cli.options import Encoding, File, Groups, Model, ModelOption, Report
from hydrojax.cli.outputs import check_outputs

EXAMPLE = (
    "hydrojax calibrate town.inp --heads heads.csv --fit roughness --bounds 20 200 "
    "--until 23h --out fitted.inp"
)


class Loss(StrEnum):
    SQUARED = "squared"
    HUBER = "huber"
    SOFT_L1 = "soft-l1"
    CAUCHY = "cauchy"


class Method(StrEnum):
    LEAST_SQUARES = "least-squares"
    QUASI_NEWTON = "quasi-newton"


def _data(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel="Observations", show_default=False
    )


def _fitting(metavar: str | None, text: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="The fit", **more)


def calibrate(
    file: File,
    heads: Annotated[Path | None, _data("CSV", "Heads at nodes.")] = None,
    pressures: Annotated[Path | None, _data("CSV", "Pressures at nodes.")] = None,
    flows: Annotated[Path | None, _data("CSV", "Flows in links.")] = None,
    levels: Annotated[Path | None, _data("CSV", "Levels in tanks.")] = None,
    unit: Annotated[
        list[str] | None, _data("QUANTITY=UNIT", "Where a file states none: flow=L/s, time=h.")
    ] = None,
    start: Annotated[str | None, _data("DATE", "When the run starts: 2024-03-04T00:00.")] = None,
    day_first: Annotated[
        bool | None,
        _data(None, "The order in a date like 03/04/2024.", "--day-first/--month-first"),
    ] = None,
    decimal: Annotated[
        str | None, _data("MARK", "The decimal mark, if no number shows it.")
    ] = None,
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
) -> None:
    """Fit a network's parameters to logger data, and print the errors before and after."""
    with user_errors():
        from hydrojax.cli import cache, calibrating, loading
        from hydrojax.studies.calibration import fit as fitting
        from hydrojax.tables.loggers import read_observations

        tables = {"heads": heads, "pressures": pressures, "flows": flows, "levels": levels}
        if not any(tables.values()):
            raise UsageError("Give observations: --heads, --pressures, --flows or --levels.")
        net = loading.load(file, encoding)
        cache.use_for_jax()
        inputs = [net.source.name, *tables.values(), *(groups or ())]
        check_outputs({"--out": out, "--table": table, "--report": report}, inputs)
        units = calibrating.pairs("--unit", unit, str)
        observations = read_observations(
            net, **tables, units=units, start=start, day_first=day_first, decimal=decimal
        )
        fitted = fitting.calibrate(
            net,
            observations,
            calibrating.parameters(fit or ["roughness"], groups, bounds, prior),
            until=until,
            noise=calibrating.pairs("--noise", noise, float),
            weights=calibrating.pairs("--weight", weight, float),
            loss=loss.value,
            method=method.value,
            max_trials=max_trials,
            model=model.value,
        )
        calibrating.show(fitted)
        calibrating.write(fitted, out, table)
        if report is not None:
            from hydrojax.cli import reporting

            reporting.calibration(fitted, report)
