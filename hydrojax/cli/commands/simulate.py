"""`hydrojax simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from hydrojax.cli.console import user_errors
from hydrojax.cli.options import (
    Duration,
    Encoding,
    File,
    Model,
    ModelOption,
    Report,
    ReportStep,
    Smoothing,
)
from hydrojax.cli.outputs import check_outputs

EXAMPLE = "hydrojax simulate Net3 --duration 48h --out results"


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
) -> None:
    """Run a network, and print its pressures, tank levels, switches and warnings."""
    with user_errors():
        from hydrojax.cli.running import Job

        job = Job(file, model.value, duration, report_step, smoothing)
        from hydrojax.cli import loading, summary, tables

        net = loading.load(file, encoding)
        check_outputs({"--report": report}, [net.source.name])
        if out is not None:
            tables.check_folder(out, net)
        result = job.run(net)
        summary.show(net, result, model.value)
        if out is not None:
            tables.write(result, out)
        if report is not None:
            from hydrojax.cli import reporting

            reporting.simulation(net, result, report)
