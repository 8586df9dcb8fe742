"""`hydrojax validate`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import typer

import hydrojax as hj
from hydrojax.cli.console import UsageError, out, print_table, user_errors
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Duration,
    Encoding,
    File,
    Model,
    ModelOption,
    ReportStep,
    Smoothing,
    System,
    UnitsOption,
)
from hydrojax.cli.running import sound_rows, start_run, succeeded
from hydrojax.errors import clock
from hydrojax.network.units import Unit

if TYPE_CHECKING:
    from hydrojax.studies.judge.comparison import Comparison, Difference

EXAMPLE = "hydrojax validate Net3"
_FINE_STEP = 10.0


def validate(
    file: File,
    model: ModelOption = Model.QUASI_STEADY,
    duration: Duration = None,
    report_step: ReportStep = None,
    smoothing: Smoothing = 60.0,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
) -> None:
    """Run a network beside EPANET, and print the largest differences and why the answers part.

    Exits with 1 if the quasi-steady model does not agree with EPANET.
    """
    with user_errors():
        if report_step is not None and report_step != round(report_step):
            raise UsageError("--report-step must be whole seconds, as EPANET's steps are.")
        net = load(file, encoding)
        # EPANET checks the rules after each of its steps, so we must check them as often.
        times = net.topology.times
        rule_step = min(times.rule_step or _FINE_STEP, _FINE_STEP) if model == Model.RIGID else None
        run = start_run(net, math.inf, model, duration, report_step, smoothing, rule_step=rule_step)
        steps = {"report_step": report_step, "rule_step": rule_step}
        result = next(run)
        shown = result if result.ok else sound_rows(result)
        if not result.ok and len(shown.time):
            out.print("The run stopped, so this comparison is incomplete.", style="red")
        agrees = len(shown.time) and _judge(net, shown, steps, model == Model.RIGID, units)
        succeeded(result)
        if not agrees:
            raise typer.Exit(1)


def _judge(
    net: hj.Network, result: hj.Result, steps: dict[str, Any], is_rigid: bool, system: System
) -> bool:
    """Print the comparison, and return False if it shows a disagreement that should not be."""
    from hydrojax.studies.judge.comparison import compare, furthest_reference
    from hydrojax.studies.judge.epanet import input_errors, own_trouble

    options = steps | {"duration": float(result.final.time if result.ok else result.time[-1])}
    if is_rigid:
        options["hydraulic_step"] = _FINE_STEP
    reference = furthest_reference(net, **options)
    if errors := input_errors(net):
        out.print("EPANET reports errors, and skips what it cannot read:", style="yellow")
        _print_lines([*errors, ""])
    comparison = compare(result, reference)
    units = {name: net.topology.units.of(name, system) for name in ("head", "flow")}
    _show(comparison, units, f", at {_FINE_STEP:.0f} s steps" if is_rigid else "")
    if reference.unbalanced_at is not None:
        out.print(f"EPANET did not converge at {clock(reference.unbalanced_at)}.", style="yellow")
    elif trouble := own_trouble(net, options["duration"]):
        out.print(f"{trouble} The comparison allows it more.", style="yellow", soft_wrap=True)
    if comparison.agrees:
        out.print("hydrojax agrees with EPANET.", style="green")
        return True

    from hydrojax.studies.judge.explanation import explain  # the audit is slow to import

    why = explain(net, result, steady=not is_rigid, **options)
    if is_rigid:
        out.print(
            "The rigid model differs where inertia and ramps matter, as it should, and where "
            "EPANET passes water through a full or empty tank in pulses.",
            soft_wrap=True,
        )
        if why.causes:
            out.print("But that is not all:")
            _print_lines(why.causes)
        return True
    until = comparison.agrees_until
    where = "from the start" if until is None else f"after {clock(until)}"
    out.print(f"hydrojax and EPANET disagree {where}.", style="red")
    assert comparison.parting is not None
    parting = _parting(comparison.parting, units[comparison.parting.quantity])
    _print_lines([parting, *why.reasons()])
    return False


def _parting(first: Difference, unit: Unit) -> str:
    size, allowed = first.size / unit.factor, first.allowed / unit.factor
    return (
        f"The answers first part at {clock(first.time)}, where the {first.quantity} "
        f"{'at node' if first.quantity == 'head' else 'in link'} {first.element} differs by "
        f"{size:.3g} {unit.name} and {allowed:.2g} is allowed."
    )


def _show(comparison: Comparison, units: dict[str, Unit], steps: str) -> None:
    out.print(f"Beside EPANET{steps}, up to {clock(comparison.compared_until)}", style="bold")
    rows = [
        (
            f"{d.quantity} ({units[d.quantity].name})",
            f"{kind} {d.element}",
            clock(d.time),
            *(f"{size / units[d.quantity].factor:.2e}" for size in (d.size, d.allowed)),
        )
        for kind, d in (("node", comparison.head), ("link", comparison.flow))
    ]
    print_table(("Largest error", "where", "when", "size", "allowed"), rows, left=3)
    out.print()


def _print_lines(lines: Sequence[str]) -> None:
    for line in lines:
        out.print(f"  {line}".rstrip(), soft_wrap=True)
