"""`hydrojax simulate`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.console import UsageError, parse_step, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Duration,
    Encoding,
    File,
    Model,
    ModelOption,
    Report,
    ReportStep,
    Shortage,
    Smoothing,
)
from hydrojax.cli.outputs import check_outputs, write_report
from hydrojax.cli.running import sound_rows, start_run, succeeded
from hydrojax.cli.summary import Summary
from hydrojax.tables.writing import growing_csv

EXAMPLE = "hydrojax simulate Net3 --duration 48h --out results"
_STRETCH_LINKS = 2**19  # links times rows, of which a stretch has about 30 MB
_INCOMPLETE = ".incomplete.csv"
_DIMENSIONLESS = {"status": "0 closed/1 open/2 active", "efficiency": "-", "cost": "currency"}


def simulate(
    file: File,
    model: ModelOption = Model.RIGID,
    duration: Duration = None,
    report_step: ReportStep = None,
    smoothing: Smoothing = 60.0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write CSV tables into this folder.")
    ] = None,
    report: Report = None,
    encoding: Encoding = None,
    shortage: Annotated[
        Shortage, typer.Option(help="If a demand cannot be supplied: stop, or go on without it.")
    ] = Shortage.STOP,
    hydraulic_step: Annotated[
        float | None,
        typer.Option(
            parser=parse_step,
            metavar="TIME",
            help="The quasi-steady model's longest step. Default: the file's.",
        ),
    ] = None,
) -> None:
    """Run a network, and print its pressures, tank levels, switches and warnings.

    A run that stops is shown and written up to that time, as incomplete, and exits with 1.
    """
    with user_errors():
        if hydraulic_step is not None and model == Model.RIGID:
            raise UsageError("--hydraulic-step needs --model quasi-steady.")
        net = load(file, encoding)
        check_outputs({"--report": report}, [net.source.name])
        if out is not None:
            _check_folder(out, net)
        step = report_step or net.topology.times.report_step
        stretch = step * max(_STRETCH_LINKS // len(net.link_ids), 1)
        summary, drawn, tables, failed = Summary(net), [], {}, None
        options = {"shortage": shortage.value, "hydraulic_step": hydraulic_step}
        run = start_run(net, stretch, model, duration, report_step, smoothing, **options)

        def suffix() -> str:
            return ".csv" if failed is None else _INCOMPLETE

        with ExitStack() as stack:
            if out is not None:
                tables = stack.enter_context(_tables(net, out, suffix))
            for result in run:
                if not result.ok:
                    failed, result = result, sound_rows(result)
                if not len(result.time) and not result.ok:
                    continue
                summary.add(result)
                for name, add_rows in tables.items():
                    add_rows(np.column_stack([result.time, getattr(result, name)]))
                if report is not None:
                    drawn.append((result.time, result.pressure, result.flow))
            if failed is not None and not summary:
                succeeded(failed)
        written = out and f"Wrote {', '.join(name + suffix() for name in tables)} to {out}"
        summary.show(model, failed, written)
        if report is not None:
            title = "Simulation" if failed is None else "Incomplete simulation"
            _report(net, title, *map(np.concatenate, zip(*drawn, strict=True)), path=report)
        if failed is not None:
            succeeded(failed)


def _check_folder(folder: Path, net: hj.Network) -> None:
    """Refuse a folder that cannot serve before the run, not after it."""
    from hydrojax.run.result import SAVED_BY_DEFAULT

    if not (
        nearest := next(p for p in (folder, *folder.absolute().parents) if p.exists())
    ).is_dir():
        raise UsageError(f"--out must be a folder, but {nearest} is a file.")
    for path in (folder / f"{n}{end}" for n in SAVED_BY_DEFAULT for end in (".csv", _INCOMPLETE)):
        if path.exists() and path.samefile(net.source.name):
            raise UsageError(f"--out would overwrite the network file, {path}.")


@contextmanager
def _tables(
    net: hj.Network, folder: Path, suffix: Callable[[], str]
) -> Iterator[dict[str, Callable[[np.ndarray], None]]]:
    """For each quantity, a function that adds rows to its file. Each header gives an id and its
    unit. The files' `suffix` is settled at the end. After an error the folder is as it was."""
    from hydrojax.run.result import QUANTITIES, SAVED_BY_DEFAULT

    def other(name: str) -> Path | None:
        return None if suffix() == ".csv" else folder / f"{name}{suffix()}"

    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with ExitStack() as stack:
            tables = {}
            for name in SAVED_BY_DEFAULT:
                per, unit = QUANTITIES[name]
                if ids := getattr(net, f"{per}_ids"):
                    header = ["time (s)", *(f"{i} ({unit or _DIMENSIONLESS[name]})" for i in ids)]
                    path = folder / f"{name}.csv"
                    tables[name] = stack.enter_context(
                        growing_csv(path, header, partial(other, name))
                    )
            yield tables
    except BaseException:
        with suppress(OSError):
            for path in new:
                path.rmdir()
        raise


def _report(net: hj.Network, title: str, *tables: np.ndarray, path: Path) -> None:
    from hydrojax.plot.interactive import Layer, lines_figure, map_figure

    topology, (time, pressure, flow) = net.topology, tables
    layers = Layer("pressure (m)", pressure), Layer("size of flow (m³/s)", np.abs(flow))
    figures = {"Pressures and flows": map_figure(topology, time, *layers)}
    for heading, label, ids, table in (
        ("Tanks", "level (m)", net.tank_ids, pressure[:, topology.tanks]),
        ("Pumps", "flow (m³/s)", net.pump_ids, flow[:, topology.pumps]),
    ):
        if ids and len(time) > 1:
            lines = {name: (time, column) for name, column in zip(ids, table.T, strict=True)}
            figures[heading] = lines_figure(label, lines)
    write_report(path, title, net, figures)
