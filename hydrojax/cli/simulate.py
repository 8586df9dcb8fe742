"""`hydrojax simulate`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli import console, unrecorded
from hydrojax.cli.changes import changed, described
from hydrojax.cli.console import UsageError, parse_step, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Close,
    Duration,
    Encoding,
    File,
    Force,
    Model,
    ModelOption,
    Report,
    ReportStep,
    Set,
    Shortage,
    ShortageOption,
    Smoothing,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import axis, write_report
from hydrojax.cli.run_tables import RunTables
from hydrojax.cli.running import sound_rows, start_run, succeeded
from hydrojax.cli.summary import Summary

EXAMPLE = "hydrojax simulate Net3 --duration 48h --out results"
_STRETCH_LINKS = 2**19  # links times rows, of which a stretch has about 30 MB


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
    shortage: ShortageOption = Shortage.STOP,
    hydraulic_step: Annotated[
        float | None,
        typer.Option(
            parser=parse_step,
            metavar="TIME",
            help="The quasi-steady model's longest step. Default: the file's.",
        ),
    ] = None,
    close: Close = None,
    settings: Set = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Run a network, and print its pressures, tank levels, switches and warnings.

    A run that stops is shown and written up to that time, as incomplete, and exits with 1.
    """
    with user_errors():
        if hydraulic_step is not None and model == Model.RIGID:
            raise UsageError("--hydraulic-step needs --model quasi-steady.")
        net = changed(load(file, encoding), close, settings, units)
        outputs = Outputs([net.source.name], force)
        outputs.claim("--report", report, unrecorded.page)
        tables = None if out is None else RunTables(net, out, units, outputs)
        step = report_step or net.topology.times.report_step
        stretch = step * max(_STRETCH_LINKS // len(net.link_ids), 1)
        summary, drawn, failed = Summary(net, units), [], None
        options = {"shortage": shortage.value, "hydraulic_step": hydraulic_step}
        run = start_run(net, stretch, model, duration, report_step, smoothing, **options)

        with ExitStack() as stack:
            add_rows = tables and stack.enter_context(tables.growing())
            for result in run:
                if not result.ok:
                    failed, result = result, sound_rows(result)
                if not len(result.time) and not result.ok:
                    continue
                summary.add(result)
                if add_rows:
                    add_rows(result)
                if report is not None:
                    drawn.append((result.time, result.pressure, result.flow))
            if failed is not None and not summary:
                succeeded(failed)
            if tables:
                tables.complete = failed is None
        summary.show(model, described(close, settings), failed)
        if tables:
            names = ", ".join(path.name for path in tables.paths)
            console.out.print(f"Wrote {names} to {out}", soft_wrap=True)
        if report is not None:
            title = "Simulation" if failed is None else "Incomplete simulation"
            figures = _figures(net, units, *map(np.concatenate, zip(*drawn, strict=True)))
            write_report(outputs, report, title, net, figures)
        if failed is not None:
            succeeded(failed)


def _figures(net: hj.Network, system: System, *tables: np.ndarray) -> dict:
    from hydrojax.plot.interactive import Layer, lines_figure, map_figure

    topology, (time, pressure, flow) = net.topology, tables
    (p, per_p), (q, per_q), (h, per_h) = (
        axis(net, name, system) for name in ("pressure", "flow", "level")
    )
    layers = (
        Layer(f"pressure ({p})", pressure / per_p),
        Layer(f"size of flow ({q})", np.abs(flow) / per_q),
    )
    figures = {"Pressures and flows": map_figure(topology, time, *layers)}
    for heading, label, ids, table in (
        ("Tanks", f"level ({h})", net.tank_ids, pressure[:, topology.tanks] / per_h),
        ("Pumps", f"flow ({q})", net.pump_ids, flow[:, topology.pumps] / per_q),
    ):
        if ids and len(time) > 1:
            lines = {name: (time, column) for name, column in zip(ids, table.T, strict=True)}
            figures[heading] = lines_figure(label, lines)
    return figures
