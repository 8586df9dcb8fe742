"""`hydrojax sensitivity`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli import unrecorded
from hydrojax.cli.console import UsageError, out, parse_time, print_table, user_errors, working
from hydrojax.cli.inputs import chosen_parameters, load
from hydrojax.cli.options import (
    Encoding,
    File,
    Force,
    Groups,
    Model,
    ModelOption,
    ReportStep,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.errors import clock

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax sensitivity Net3 --of pressure --at 123,255 --to roughness --out matrix.csv"
_SHOWN = 10
_STEADY, _OVER_TIME = (
    unrecorded.table(r"quantity,id,unit,.+", 3),
    unrecorded.table(r"time \(s\),quantity,id,unit,.+", 4),
)


def sensitivity(
    file: File,
    of: Annotated[
        str, typer.Option(metavar="QUANTITY", help="pressure, head, flow, velocity, level, cost...")
    ] = "pressure",
    at: Annotated[
        str | None, typer.Option(metavar="IDS", help="Where, with commas. Default: everywhere.")
    ] = None,
    to: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A parameter. Repeat it. Default: roughness."),
    ] = None,
    groups: Groups = None,
    relative: Annotated[
        bool, typer.Option("--relative", help="For relative changes in the parameters.")
    ] = False,
    time: Annotated[
        float | None,
        typer.Option(parser=parse_time, metavar="TIME", help="Of the steady state. Default: 0."),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(parser=parse_time, metavar="TIME", help="Differentiate a run this long."),
    ] = None,
    report_step: ReportStep = None,
    model: ModelOption = Model.QUASI_STEADY,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the whole matrix.")] = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Differentiate outputs by parameters, and print the largest derivatives."""
    with user_errors():
        if duration is None and (report_step is not None or model == Model.RIGID):
            raise UsageError("--report-step and --model apply over time. Give a --duration.")
        if duration is not None and time is not None:
            raise UsageError("--time is for a steady state, and --duration for a run. Give one.")
        net = load(file, encoding)
        files = Outputs([net.source.name, *(groups or ())], force)
        files.claim("--out", out, lambda path: _STEADY(path) or _OVER_TIME(path))
        outputs = {of: (at and [name.strip() for name in at.split(",")]) or None}
        parameters = chosen_parameters(to or ["roughness"], groups)
        run: dict = {"duration": duration, "report_step": report_step, "model": model.value}
        with working("Differentiating"):
            matrix = hj.sensitivity(
                net,
                outputs,
                parameters,
                time=time,
                relative=relative,
                units=units.value,
                **({} if duration is None else run),
            )
        rows, columns = _labels(net, matrix, parameters, relative, units)
        _show(matrix, columns, rows if units == System.FILE else None)
        if out is not None:
            names = ["time (s)" if name == "time" else str(name) for name in matrix.index.names]
            lines = zip(matrix.index.tolist(), rows, matrix.to_numpy(), strict=True)
            cells = ((*label, unit, *values.tolist()) for label, unit, values in lines)
            files.write_csv(out, [*names, "unit", *columns], cells)


def _labels(
    net: hj.Network,
    matrix: pd.DataFrame,
    parameters: list[hj.Parameter],
    relative: bool,
    system: System,
) -> tuple[list[str], list[str]]:
    """The unit of each row, and the heading of each column, which has its unit unless in SI."""
    from hydrojax.network.conversion import output_units
    from hydrojax.run.result import OUTPUTS
    from hydrojax.studies.scales import step_units
    from hydrojax.studies.unknowns import choose

    outputs = [label[-2:] for label in matrix.index.tolist()]
    columns = [f"{name} {element}".strip() for name, element in matrix.columns]
    if system == System.SI:
        return [OUTPUTS[quantity][1] for quantity, _ in outputs], columns
    steps = step_units(net, choose(net, parameters, "relative" if relative else "absolute"), system)
    return [unit.name for unit in output_units(net.topology, outputs, system)], [
        f"{column} ({unit.name})" if unit.name else column
        for column, unit in zip(columns, steps, strict=True)
    ]


def _show(matrix: pd.DataFrame, columns: list[str], units: list[str] | None) -> None:
    """Each of the most influential parameters, at the output that it moves most."""
    out.print(f"{matrix.shape[0]:,} outputs by {matrix.shape[1]:,} parameters", style="bold")
    values, labels = matrix.to_numpy(), matrix.index.tolist()
    where = np.abs(values).argmax(axis=0)
    largest, rows = values[where, np.arange(len(columns))], []
    for column in np.argsort(-np.abs(largest), kind="stable")[:_SHOWN]:
        *time, quantity, element = labels[where[column]]
        place = f"{quantity} of {element}" + "".join(f" at {clock(t)}" for t in time)
        if units and (unit := units[where[column]]):
            place += f" ({unit})"
        rows.append((columns[column], place, f"{largest[column]:.4g}"))
    print_table(("Parameter", "moves most", "derivative"), rows, left=2)
