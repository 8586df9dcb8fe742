"""`hydrojax sensitivity`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.console import UsageError, out, parse_time, print_table, user_errors, working
from hydrojax.cli.inputs import chosen_parameters, load
from hydrojax.cli.options import Encoding, File, Groups, Model, ModelOption, ReportStep
from hydrojax.cli.outputs import check_outputs
from hydrojax.errors import clock
from hydrojax.tables.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax sensitivity Net3 --of pressure --at 123,255 --to roughness --out matrix.csv"
_SHOWN = 10


def sensitivity(
    file: File,
    of: Annotated[
        str, typer.Option(metavar="QUANTITY", help="pressure, head, flow, level, demand, cost...")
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
) -> None:
    """Differentiate outputs by parameters, and print the largest derivatives, in SI units."""
    with user_errors():
        if duration is None and (report_step is not None or model == Model.RIGID):
            raise UsageError("--report-step and --model apply over time. Give a --duration.")
        if duration is not None and time is not None:
            raise UsageError("--time is for a steady state, and --duration for a run. Give one.")
        net = load(file, encoding)
        check_outputs({"--out": out}, [net.source.name, *(groups or ())])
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
                **({} if duration is None else run),
            )
        _show(matrix)
        if out is not None:
            _write(matrix, out)


def _columns(matrix: pd.DataFrame) -> list[str]:
    return [f"{name} {element}".strip() for name, element in matrix.columns]


def _show(matrix: pd.DataFrame) -> None:
    """Each of the most influential parameters, at the output that it moves most."""
    out.print(f"{matrix.shape[0]:,} outputs by {matrix.shape[1]:,} parameters", style="bold")
    values, columns, labels = matrix.to_numpy(), _columns(matrix), matrix.index.tolist()
    where = np.abs(values).argmax(axis=0)
    largest, rows = values[where, np.arange(len(columns))], []
    for column in np.argsort(-np.abs(largest), kind="stable")[:_SHOWN]:
        *time, quantity, element = labels[where[column]]
        place = f"{quantity} of {element}" + "".join(f" at {clock(t)}" for t in time)
        rows.append((columns[column], place, f"{largest[column]:.4g}"))
    print_table(("Parameter", "moves most", "derivative"), rows, left=2)


def _write(matrix: pd.DataFrame, path: Path) -> None:
    from hydrojax.run.result import OUTPUTS

    names = ["time (s)" if name == "time" else str(name) for name in matrix.index.names]
    rows = (
        (*label, OUTPUTS[label[-2]][1], *values.tolist())
        for label, values in zip(matrix.index.tolist(), matrix.to_numpy(), strict=True)
    )
    write_csv(path, [*names, "unit", *_columns(matrix)], rows)
    out.print(f"Wrote {path}", soft_wrap=True)
