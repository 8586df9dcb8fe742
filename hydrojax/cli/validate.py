"""`hydrojax validate`."""

from __future__ import annotations

import math

import typer

import hydrojax as hj
from hydrojax.cli.console import out, print_table, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import Duration, Encoding, File, Model, ModelOption, ReportStep, Smoothing
from hydrojax.cli.running import start_run, succeeded
from hydrojax.errors import clock

EXAMPLE = "hydrojax validate Net3"
_FINE_STEP = 10.0


def validate(
    file: File,
    model: ModelOption = Model.QUASI_STEADY,
    duration: Duration = None,
    report_step: ReportStep = None,
    smoothing: Smoothing = 60.0,
    encoding: Encoding = None,
) -> None:
    """Run a network beside EPANET, and print the largest differences.

    Exits with 1 if the quasi-steady model does not agree with EPANET.
    """
    with user_errors():
        net = load(file, encoding)
        result = succeeded(next(start_run(net, math.inf, model, duration, report_step, smoothing)))
        if not _judge(net, result, report_step, is_rigid=model == Model.RIGID):
            raise typer.Exit(1)


def _judge(net: hj.Network, result: hj.Result, report_step: float | None, is_rigid: bool) -> bool:
    """Print the comparison, and return False if it shows a disagreement that should not be."""
    from hydrojax.studies.judge.comparison import compare, furthest_reference

    reference = furthest_reference(
        net,
        duration=float(result.final.time),
        report_step=report_step,
        hydraulic_step=_FINE_STEP if is_rigid else None,
    )
    comparison = compare(result, reference)
    steps = f", at {_FINE_STEP:.0f} s steps" if is_rigid else ""
    out.print(f"Beside EPANET{steps}, up to {clock(comparison.compared_until)}", style="bold")
    rows = [
        (name, f"{kind} {d.element}", clock(d.time), f"{d.size:.2e}", f"{d.allowed:.2e}")
        for name, kind, d in (
            ("head (m)", "node", comparison.head),
            ("flow (m3/s)", "link", comparison.flow),
        )
    ]
    print_table(("Largest error", "where", "when", "size", "allowed"), rows, left=3)
    out.print()
    if reference.unbalanced_at is not None:
        out.print(f"EPANET did not converge at {clock(reference.unbalanced_at)}.", style="yellow")
    if comparison.agrees:
        out.print("hydrojax agrees with EPANET.", style="green")
    elif is_rigid:
        out.print("The rigid model differs where inertia and ramps matter, as it should.")
    else:
        until = comparison.agrees_until
        where = "from the start" if until is None else f"after {clock(until)}"
        out.print(f"hydrojax and EPANET disagree {where}.", style="red")
    return comparison.agrees or is_rigid
