"""`hydrojax calibrate`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.console import UsageError, out, parse_time, print_table, user_errors
from hydrojax.cli.inputs import chosen_parameters, load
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
from hydrojax.cli.pages import axis, write_report
from hydrojax.errors import listing

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = (
    "hydrojax calibrate town.inp --heads heads.csv --fit roughness --bounds 20 200 "
    "--until 23h --out fitted.inp"
)

_MOST_LINES = 40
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
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Fit a network's parameters to logger data, and print the errors before and after."""
    with user_errors():
        tables = {"heads": heads, "pressures": pressures, "flows": flows, "levels": levels}
        if not any(tables.values()):
            raise UsageError("Give observations: --heads, --pressures, --flows or --levels.")
        net = load(file, encoding)
        outputs = Outputs([net.source.name, *tables.values(), *(groups or ())], force)
        outputs.claim("--out", out)
        outputs.claim("--table", table, _TABLE)
        outputs.claim("--report", report, unrecorded.page)
        stated = _pairs("--unit", unit, str)
        observations = hj.read_observations(
            net, **tables, units=stated, start=start, day_first=day_first, decimal=decimal
        )
        fitted = hj.calibrate(
            net,
            observations,
            chosen_parameters(fit or ["roughness"], groups, bounds, prior),
            until=until,
            noise=_pairs("--noise", noise, float),
            weights=_pairs("--weight", weight, float),
            loss=loss.value,
            method=method.value,
            max_trials=max_trials,
            model=model.value,
        )
        frames = fitted.to_pandas(units=units.value)
        if units == System.SI:  # as first released
            frames["parameters"] = fitted.parameters
        _show(fitted, frames["parameters"], frames["errors"])
        _write(outputs, fitted.network, out, frames["parameters"], table)
        if report is not None:
            figures = _figures(fitted.network, frames["readings"], units)
            write_report(outputs, report, "Calibration", fitted.network, figures)


def _pairs(
    option: str, texts: Sequence[str] | None, convert: Callable[[str], Any]
) -> dict[Any, Any]:
    found = {}
    for text in texts or ():
        key, _, value = text.rpartition("=")
        try:
            found[key] = convert(value)
        except ValueError:
            key = ""
        if not key:
            example = "flow=L/s" if convert is str else "head=0.5"
            raise UsageError(f'{option} is "{text}", but must be like {example}.')
    return found


def _show(fit: hj.Calibration, table: pd.DataFrame, misfit: pd.DataFrame) -> None:
    ending = "converged" if fit.converged else "stopped"
    rejected = (
        f", {failed} of which failed" if (failed := np.count_nonzero(fit.history["failed"])) else ""
    )
    out.print(
        f"Fitted {len(table)} values: {ending} after {len(fit.history)} trials{rejected}",
        style="bold",
    )
    rows = [
        (
            f"{quantity} ({unit})",
            data,
            f"{count:.0f}",
            *(f"{x:.3g}" for x in errors),
        )
        for quantity, data, count, *errors, unit in misfit.reset_index().to_numpy()
    ]
    print_table(
        ("Error", "data", "n", "RMS before", "RMS", "MSE", "bias", "worst"),
        rows,
        2,
    )
    order = np.argsort(
        table["standard_error"].to_numpy() / np.abs(table["value"].to_numpy() + 1e-300),
        kind="stable",
    )
    shown = (
        table.iloc[order].sort_values("determined", ascending=False, kind="stable").reset_index()
    )
    rows = [
        (
            f"{row['parameter']} {row['id']}" + (f" ({row['unit']})" if row.get("unit") else ""),
            *(f"{row[column]:.4g}" for column in ("initial", "value")),
            f"{row['lower']:.4g} to {row['upper']:.4g}",
            "at a bound" if row["at_bound"] else "" if row["determined"] else "undetermined",
        )
        for row in shown.to_dict("records")
    ]
    print_table(("Best determined", "initial", "fitted", "95% interval", ""), rows)
    out.print()
    if loose := [f"{name} {element}".strip() for name, element in fit.undetermined]:
        out.print(
            f"The data do not determine {len(loose)} of the {len(table)}: "
            f"{listing('', loose).partition(' ')[2]}. Group them, or add sensors.",
            style="yellow",
            soft_wrap=True,
        )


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


def _figures(net: hj.Network, readings: pd.DataFrame, system: System) -> dict[str, Any]:
    from hydrojax.network.conversion import parameter_units
    from hydrojax.plot.interactive import Layer, lines_figure, map_figure

    readings = readings.assign(error=readings["fitted"] - readings["observed"])
    time, is_flow = np.unique(readings["time"]), readings["quantity"] == "flow"

    def errors(rows: pd.DataFrame, ids: tuple[str, ...]) -> np.ndarray:
        table = rows.pivot_table("error", "time", "id").reindex(index=time, columns=list(ids))
        return table.ffill().to_numpy(float)

    at_nodes, flow = readings.loc[~is_flow], axis(net, "flow", system)[0]
    names = " or ".join(at_nodes["unit"].unique()) or axis(net, "head", system)[0]
    nodes = Layer(f"error at sensor ({names})", errors(at_nodes, net.node_ids), True)
    links = Layer(f"error in flow ({flow})", errors(readings.loc[is_flow], net.link_ids), True)
    if not np.any(is_flow):
        roughness = np.full((1, len(net.link_ids)), np.nan)
        roughness[0, net.topology.pipes] = net.params.roughness
        unit, factor = next(
            iter(parameter_units(net.topology, "roughness", system).values()), ("", 1)
        )
        links = Layer(f"roughness ({unit})" if unit else "roughness", roughness / factor)
    figures: dict[str, Any] = {"Errors, fitted less observed": map_figure(net, time, nodes, links)}
    for quantity, rows in readings.groupby("quantity", sort=False):
        sensors = {
            str(name): own for name, own in list(rows.groupby("id", sort=False))[:_MOST_LINES]
        }
        figures[f"Fitted {quantity} as lines, and readings as dots"] = lines_figure(
            f"{quantity} ({rows['unit'].iloc[0]})",
            {
                name: (own["time"].to_numpy(), own["fitted"].to_numpy())
                for name, own in sensors.items()
            },
            {name: own["observed"].to_numpy() for name, own in sensors.items()},
        )
    return figures
