"""`hydrojax check`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import hydrojax as hj
from hydrojax.cli.console import user_errors
from hydrojax.cli.faults import fault_figures, show_faults
from hydrojax.cli.inputs import load
from hydrojax.cli.loggers import Loggers, with_logger_options
from hydrojax.cli.options import (
    Encoding,
    File,
    Force,
    Model,
    ModelOption,
    Report,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

EXAMPLE = "hydrojax check town.inp --heads heads.csv --out findings.csv"


@with_logger_options
def check(
    file: File,
    loggers: Loggers,
    model: ModelOption = Model.QUASI_STEADY,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write every finding.")] = None,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Look for loggers that stick, spike or drift, or whose clock or level is off."""
    with user_errors():
        net = load(file, encoding)
        outputs = Outputs([net.source.name, *loggers.files], force)
        outputs.claim("--out", out)
        outputs.claim("--report", report)
        net, seen, _ = loggers.read(net)
        findings = hj.check_observations(net, seen, units=units.value, model=model.value)
        show_faults(seen, findings)
        if out is not None:
            header = [f"{name} (s)" if name in ("start", "end") else name for name in findings]
            outputs.write_csv(out, header, findings.itertuples(index=False))
        if report is not None:
            figures = fault_figures(net, seen, findings, units.value)
            write_report(outputs, report, "Check of the loggers", net, figures)
