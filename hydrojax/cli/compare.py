"""`hydrojax compare`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import hydrojax as hj
from hydrojax.cli.changes import changed, described
from hydrojax.cli.console import (
    UsageError,
    out,
    parse_step,
    parse_time,
    print_table,
    user_errors,
)
from hydrojax.cli.inputs import load
from hydrojax.cli.options import (
    Close,
    Encoding,
    Force,
    Model,
    ModelOption,
    Report,
    Set,
    Shortage,
    ShortageOption,
    Smoothing,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import axis, write_report
from hydrojax.cli.running import start_run, warnings_of
from hydrojax.errors import SimulationError, clock, listing

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax compare town.inp new-main.inp --out differences.csv"
_SHOWN = 5
_VALUES = ["a", "b", "difference", "mean"]
# What is printed, and the least difference in it that is more than a solver's rounding, in SI.
_LEAST = {"pressure": 1e-3, "level": 1e-3, "flow": 1e-6, "energy": 3.6e3}


def compare(
    a: Annotated[str, typer.Argument(help="An EPANET .inp file, or an example.", metavar="A")],
    b: Annotated[
        str | None,
        typer.Argument(
            help="Another, to which --close and --set apply. Default: A.", metavar="[B]"
        ),
    ] = None,
    close: Close = None,
    settings: Set = None,
    model: ModelOption = Model.QUASI_STEADY,
    duration: Annotated[
        float | None,
        typer.Option(parser=parse_time, metavar="TIME", help="Of both. Default: the shorter."),
    ] = None,
    report_step: Annotated[
        float | None,
        typer.Option(parser=parse_step, metavar="TIME", help="Of both. Default: each file's own."),
    ] = None,
    smoothing: Smoothing = 60.0,
    shortage: ShortageOption = Shortage.STOP,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write each element's largest differences.")
    ] = None,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Run two networks, and print where and when they differ most: B less A, matched by id.

    With --units file, both are shown in the units of A.
    """
    with user_errors():
        from hydrojax.studies.differences import differences

        if b is None and not (close or settings):
            raise UsageError("Give a second file, or a change to the first: --close or --set.")
        first = load(a, encoding)
        second = first if b is None else load(b, encoding)
        second = changed(second, close, settings, units, duration=duration, report_step=report_step)
        nets, changes = {"A": first, "B": second}, described(close, settings)
        outputs = Outputs([net.source.name for net in nets.values()], force)
        outputs.claim("--out", out)
        outputs.claim("--report", report)
        if set(first.node_ids).isdisjoint(second.node_ids):
            raise UsageError(f"{a} and {b} have no node's id in common, so nothing can be matched.")
        duration, notes = _span(first, second, duration, report_step)
        runs = {}
        for letter, net in nets.items():
            times = duration, report_step, smoothing
            run = runs[letter] = next(
                start_run(net, math.inf, model, *times, shortage=shortage.value)
            )
            if not run.ok:
                why = str(run.failure.explain()).replace(
                    'shortage="continue"', "--shortage continue"
                )
                raise SimulationError(f"{letter}, {Path(net.source.name).name}, stopped. {why}")
        table = differences(*runs.values())
        names = {"A": a, "B": (b or a) + f" with {changes}" * bool(changes)}
        _show(names, runs, model, notes, table, units)
        if out is not None:
            header = [
                "quantity",
                "id",
                "unit",
                "time (s)",
                "A",
                "B",
                "difference",
                "mean difference",
            ]
            shown = _converted(table, first, units)[["unit", "time", *_VALUES]]
            outputs.write_csv(out, header, shown.reset_index().itertuples(index=False))
        if report is not None:
            figures = {"B less A, drawn on B": _map(first, second, runs, units)}
            write_report(outputs, report, "Comparison", second, figures)


def _span(
    a: hj.Network, b: hj.Network, duration: float | None, report_step: float | None
) -> tuple[float, list[str]]:
    """How long to run both, and what the user should know of their times. Each keeps its report
    step, as another would change its answer."""
    from hydrojax.studies.differences import shared_rows

    one, other, notes = a.topology.times, b.topology.times, []
    if duration is None:
        duration = min(one.duration, other.duration)
        if one.duration != other.duration:
            notes.append(
                f"A lasts {clock(one.duration)} and B {clock(other.duration)}, so they are "
                "compared over the shorter. --duration runs both for as long as you like."
            )
    if report_step is None and one.report_step != other.report_step:
        steps = f"A reports every {clock(one.report_step)} and B every {clock(other.report_step)}"
        grids = [np.arange(0, duration + 1e-6, times.report_step) for times in (one, other)]
        if duration and len(shared_rows(*grids)[0]) < 2:
            raise UsageError(f"{steps}, so they share only the start. Give a --report-step.")
        notes.append(f"{steps}, so they are compared at the times that they share.")
    if one.clock_start != other.clock_start:
        notes.append(
            f"A starts at {clock(one.clock_start)} on the clock and B at "
            f"{clock(other.clock_start)}. Times here count from each one's start."
        )
    return duration, notes


def _converted(table: pd.DataFrame, net: hj.Network, system: System) -> pd.DataFrame:
    from hydrojax.network.conversion import factors, output_units

    units = output_units(net.topology, table.index, system)
    values = {name: table[name] / factors(units) for name in _VALUES}
    return table.assign(**values, unit=[unit.name for unit in units])


def _map(a: hj.Network, b: hj.Network, runs: dict[str, hj.Result], system: System) -> Any:
    from hydrojax.plot.interactive import Layer, map_figure
    from hydrojax.studies.differences import paired

    def layer(quantity: str, ids: tuple[str, ...]) -> Layer:
        (one, other), (unit, factor) = (
            paired(runs["A"], runs["B"], quantity),
            axis(a, quantity, system),
        )
        gap = (other - one).reindex(columns=list(ids)).to_numpy()
        return Layer(f"change in {quantity} ({unit})", gap / factor, True)

    nodes = [layer(quantity, b.node_ids) for quantity in ("pressure", "head", "demand")]
    links = [layer(quantity, b.link_ids) for quantity in ("flow", "velocity", "headloss")]
    return map_figure(b, paired(runs["A"], runs["B"], "level")[0].index.to_numpy(), nodes, links)


def _show(
    names: dict[str, str],
    runs: dict[str, hj.Result],
    model: Model,
    notes: list[str],
    table: pd.DataFrame,
    system: System,
) -> None:
    from hydrojax.studies.differences import paired

    for letter, run in runs.items():
        line = f"{letter}: {names[letter]}: {run.topology.describe_size()}"
        out.print(line, style="bold", soft_wrap=True)
    a, b = runs.values()
    before, after = paired(a, b, "status")
    span = f"{len(before):,} reports up to {clock(before.index[-1])}"
    out.print(f"{model.value.capitalize()} model, {span if len(before) > 1 else 'one instant'}")
    for note in (*notes, *_layout_notes(a, b)):
        out.print(note, soft_wrap=True)
    differ = [_show_largest(table, quantity, a, system) for quantity in _LEAST]
    other = (before != after).to_numpy()
    rows = [
        (
            before.columns[link],
            clock(before.index[row]),
            *(hj.Status(s.iat[row, link]).name.lower() for s in (before, after)),
        )
        for row, link in sorted(
            (other[:, k].argmax(), k) for k in np.flatnonzero(other.any(axis=0))
        )
    ]
    print_table(("Status of link", "first differs", "A", "B"), rows, left=4)
    out.print()
    if not (any(differ) or rows):
        out.print("No pressure, level, flow or status differs by more than rounding.")
    for letter, run in runs.items():
        for warning in warnings_of(run, system):
            out.print(f"Warning, in {letter}: {warning}", style="yellow", soft_wrap=True)


def _layout_notes(a: hj.Result, b: hj.Result) -> list[str]:
    from hydrojax.studies.differences import compare_layouts

    notes = []
    for letter, one, other in (("A", a.topology, b.topology), ("B", b.topology, a.topology)):
        for kind in ("node", "link"):
            theirs = set(getattr(other, f"{kind}_ids"))
            if alone := [name for name in getattr(one, f"{kind}_ids") if name not in theirs]:
                notes.append(f"Only in {letter}: {listing(kind, alone, 12)}.")
    turned, moved = compare_layouts(a.topology, b.topology)
    if turned:
        notes.append(f"Drawn the other way in B: {listing('link', turned, 12)}. Flows go by A's.")
    if moved:
        notes.append(f"Between other nodes in B: {listing('link', moved, 12)}.")
    return notes


def _show_largest(table: pd.DataFrame, quantity: str, a: hj.Result, system: System) -> bool:
    """Whether there is anything to show."""
    rows = table.loc[table.index.get_level_values("quantity") == quantity].droplevel("quantity")
    if quantity == "pressure":  # a tank's is its level
        rows = rows.loc[rows.index.isin(a.topology.junction_ids)]
    rows = rows.loc[rows["difference"].abs() > _LEAST[quantity]]
    largest = rows.sort_values("difference", key=np.abs, ascending=False, kind="stable")[:_SHOWN]
    # The summary of `simulate` has kWh too, whatever the units.
    unit, factor = a.topology.units.of(quantity, "file" if quantity == "energy" else system)
    cells = [
        (
            str(name),
            clock(time),
            f"{one / factor:.5g}",
            f"{other / factor:.5g}",
            f"{gap / factor:+.4g}",
        )
        for name, time, one, other, gap, _ in largest.itertuples()
    ]
    heading = f"{quantity.capitalize()} ({unit})"
    print_table((heading, "differs most at", "A", "B", "B less A"), cells, left=2)
    if len(rows) > _SHOWN:
        out.print(f"and {len(rows) - _SHOWN:,} more", style="dim")
    return bool(cells)
