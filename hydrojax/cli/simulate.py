"""`hydrojax simulate`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli import console, unrecorded
from hydrojax.cli.changes import changed, described
from hydrojax.cli.console import UsageError, parse_step, parse_time, user_errors
from hydrojax.cli.geography import claim_geojson, write_geojson
from hydrojax.cli.inputs import load
from hydrojax.cli.loggers import BoundaryFiles, with_logger_options
from hydrojax.cli.options import (
    Close,
    Crs,
    Duration,
    Encoding,
    File,
    Force,
    GeoJson,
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
from hydrojax.cli.pages import write_report
from hydrojax.cli.run_report import Drawing, Nearest
from hydrojax.cli.run_tables import RunTables
from hydrojax.cli.running import sound_rows, start_run, succeeded
from hydrojax.cli.summary import Summary
from hydrojax.errors import clock

EXAMPLE = "hydrojax simulate Net3 --duration 48h --out results"
_STRETCH_LINKS = 2**19  # links times rows, of which a stretch has about 30 MB


@with_logger_options
def simulate(
    file: File,
    loggers: BoundaryFiles,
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
    geojson: GeoJson = None,
    geojson_time: Annotated[
        float | None,
        typer.Option(parser=parse_time, metavar="TIME", help="The report to write. Default: 0."),
    ] = None,
    crs: Crs = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Run a network, and print its pressures, tank levels, switches and warnings.

    A run that stops is shown and written up to that time, as incomplete, and exits with 1.
    """
    with user_errors():
        if hydraulic_step is not None and model == Model.RIGID:
            raise UsageError("--hydraulic-step needs --model quasi-steady.")
        times = {"duration": duration, "report_step": report_step, "hydraulic_step": hydraulic_step}
        net = changed(load(file, encoding), close, settings, units, **times)
        is_set = any(text.partition("=")[0].strip() == "duration" for text in settings or ())
        net = loggers.network(net, net.topology.times.duration if is_set else duration)
        end = net.topology.times.duration if duration is None else duration
        if geojson_time is not None and geojson is None:
            raise UsageError("--geojson-time needs --geojson.")
        if (geojson_time := geojson_time or 0.0) > end:
            raise UsageError(f"--geojson-time is after the end of the run, {clock(end)}.")
        outputs = Outputs([net.source.name, *loggers.files], force)
        outputs.claim("--report", report, unrecorded.page)
        claim_geojson(outputs, geojson, crs)
        tables = None if out is None else RunTables(net, out, units, outputs)
        step = report_step or net.topology.times.report_step
        stretch = step * max(_STRETCH_LINKS // len(net.link_ids), 1)
        summary, drawing, nearest = Summary(net, units), Drawing(net), Nearest(geojson_time)
        failed = None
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
                    drawing.add(result)
                if geojson is not None:
                    nearest.add(result)
            if failed is not None and not summary:
                succeeded(failed)
            if tables:
                tables.complete = failed is None
        summary.show(model, described(close, settings), failed)
        if tables:
            names = ", ".join(path.name for path in tables.paths)
            console.out.print(f"Wrote {names} to {out}", soft_wrap=True)
        if geojson is not None and failed is None:
            shown = {"time": nearest.time, "crs": crs, "units": units.value}
            write_geojson(outputs, geojson, net, nearest.stretch, **shown)
        elif geojson is not None:
            console.out.print(f"{geojson} is not written, as the run stopped.", style="red")
        if report is not None:
            title = "Simulation" if failed is None else "Incomplete simulation"
            write_report(outputs, report, title, net, drawing.figures(units.value))
        if failed is not None:
            succeeded(failed)
