"""`hydrojax improve`."""

from __future__ import annotations

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli.changes import chosen_ids
from hydrojax.cli.console import UsageError, out, parse_time, print_table, user_errors
from hydrojax.cli.designing import (
    CatalogueOption,
    MaxPressure,
    MinPressure,
    OutNetwork,
    Seed,
    Starts,
    TimeLimit,
    limit_files,
    limits,
    show_search,
    write_network,
)
from hydrojax.cli.inputs import load
from hydrojax.cli.options import Encoding, File, Force, Report, System, UnitsOption
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

EXAMPLE = "hydrojax improve Net3 --catalogue sizes.csv --budget 500000 --out improved.inp"
_NAMES = {"stability": "stability margin (1/s)", "authority": "pump authority"}
_STATUSES = {"open": 1.0, "1": 1.0, "closed": 0.0, "0": 0.0}
_COLUMNS = {"before": "before", "predicted": "first order", "after": "after"}


class Objective(StrEnum):
    STABILITY = "stability"
    AUTHORITY = "authority"


def improve(
    file: File,
    catalogue: CatalogueOption,
    budget: Annotated[float, typer.Option(min=0, help="The most that new pipes may cost.")],
    objective: Annotated[
        Objective, typer.Option(help="The stability margin, or the pumps' authority over 2 h.")
    ] = Objective.STABILITY,
    factors: Annotated[
        str, typer.Option(metavar="NUMBERS", help="On the demands. The worst margin counts.")
    ] = "0.5,0.75,1,1.25,1.5",
    time: Annotated[
        float, typer.Option(parser=parse_time, metavar="TIME", help="Whose demands to take.")
    ] = 0.0,
    status: Annotated[
        list[str] | None,
        typer.Option(metavar="ID=open|closed", help="For the study only. Repeat it."),
    ] = None,
    equilibrium: Annotated[
        bool, typer.Option("--equilibrium", help="Let the tanks come to rest, as in the paper.")
    ] = False,
    skip_neutral: Annotated[
        bool, typer.Option("--skip-neutral", help="Look past tanks that no reservoir holds.")
    ] = False,
    pipes: Annotated[
        list[str] | None,
        typer.Option(metavar="IDS", help="Those that may be replaced, with commas. Default: all."),
    ] = None,
    narrowing: Annotated[bool, typer.Option(help="Whether a new pipe may be narrower.")] = True,
    min_pressure: MinPressure = None,
    max_pressure: MaxPressure = None,
    starts: Starts = None,
    time_limit: TimeLimit = None,
    seed: Seed = 0,
    out: OutNetwork = None,
    report: Report = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Choose pipes to replace within a budget, so that a margin gains most. The search is local.

    With no --min-pressure, a junction keeps 20 m, or 0 m if it has no demand. If it had less, it
    may lose 0.1 m. With no --max-pressure, it may rise to 80 m, or by 10 m.
    """
    with user_errors():
        net = load(file, encoding)
        inputs = net.source.name, catalogue, *limit_files(min_pressure, max_pressure)
        outputs = Outputs(inputs, force)
        outputs.claim("--out", out)
        outputs.claim("--report", report)
        more: dict[str, Any] = {"starts": starts} if starts else {}
        found = hj.improve_margin(
            net,
            catalogue,
            budget,
            objective=objective.value,
            factors=_factors(factors),
            time=time,
            status=dict(_status(net, text) for text in status or ()),
            at_rest=equilibrium,
            skip_neutral=skip_neutral,
            pipes=chosen_ids("--pipes", pipes, net.pipe_ids, "pipe") if pipes else None,
            narrowing=narrowing,
            min_pressure=limits("--min-pressure", min_pressure, net, units),
            max_pressure=limits("--max-pressure", max_pressure, net, units),
            time_limit=time_limit,
            seed=seed,
            **more,
        )
        _show(found, budget, units)
        write_network(outputs, out, found.network)
        if report is not None:
            write_report(outputs, report, "Improvement", net, _figures(found, units))


def _factors(text: str) -> list[float]:
    try:
        return [float(word) for word in re.split(r"\s*[,\s]\s*", text.strip())]
    except ValueError:
        raise UsageError(f'--factors is "{text}", but must be like 0.5,1,1.5.') from None


def _status(net: hj.Network, text: str) -> tuple[str, float]:
    link, _, word = (part.strip() for part in text.rpartition("="))
    if not link or word.lower() not in _STATUSES:
        raise UsageError(f'--status is "{text}", but must be like P1=open or P1=closed.')
    return chosen_ids("--status", [link], net.link_ids, "link")[0], _STATUSES[word.lower()]


def _show(found: hj.Improvement, budget: float, system: str) -> None:
    net, count = found.network, len(found.pipes)
    unit = {
        name: net.topology.units.of(name, system) for name in ("diameter", "length", "pressure")
    }
    work = f"{count:,} pipe{'s' * (count != 1)} to replace, for {found.cost:,.2f} of {budget:,.2f}"
    out.print(f"{Path(net.source.name).name}: {work}", style="bold", soft_wrap=True)
    if not count:
        out.print("No replacement was found that gains anything within the budget.")
    true, predicted = (
        (x - found.before) / abs(found.before) for x in (found.after, found.predicted)
    )
    out.print(
        f"The {_NAMES[found.objective]} at its worst demand goes from {found.before:.5g} to "
        f"{found.after:.5g}: {100 * true:+.2f} %. To first order it is {100 * predicted:+.2f} %.",
        soft_wrap=True,
    )
    rows = [
        (
            f"{factor:g}",
            *(f"{row[name]:.5g}" for name in _COLUMNS),
            f"{row['least_pressure'] / unit['pressure'].factor:.2f}",
        )
        for factor, row in found.margins.iterrows()
    ]
    print_table(("Demand", *_COLUMNS.values(), f"least pressure ({unit['pressure'].name})"), rows)
    wide, long = unit["diameter"], unit["length"]
    rows = [
        (
            str(name),
            f"{row['length'] / long.factor:,.0f}",
            *(f"{row[name] / wide.factor:.4g}" for name in ("old_diameter", "diameter")),
            f"{row['cost']:,.2f}",
        )
        for name, row in found.pipes.sort_values("cost", ascending=False, kind="stable").iterrows()
    ]
    headers = "Pipe", f"length ({long.name})", f"old ({wide.name})", f"new ({wide.name})", "cost"
    print_table(headers, rows)
    if any(found.pipes["diameter"] < found.pipes["old_diameter"]):
        out.print(
            "\nSome pipes get narrower, and only these operating points were checked. Tanks may "
            "fail to refill, so simulate the new network, or give --no-narrowing.",
            soft_wrap=True,
        )
    show_search(found)


def _figures(found: hj.Improvement, system: System) -> dict[str, Any]:
    from hydrojax.plot.interactive import lines_figure

    net, pipes, factors = found.network, found.pipes, found.margins.index.to_numpy()
    unit = net.topology.units.of("diameter", system)
    changes = (
        pipes[["old_diameter"]].set_axis([f"old diameter ({unit.name})"], axis=1) / unit.factor
    )
    plan = hj.plot.interactive_map(
        net,
        changes.assign(cost=pipes["cost"]) if len(pipes) else None,
        links="diameter",
        marked=list(pipes.index),
        marked_label="replaced",
        units=system.value,
    )
    lines = {label: (factors, found.margins[name].to_numpy()) for name, label in _COLUMNS.items()}
    curves = lines_figure(_NAMES[found.objective], lines)
    curves.update_traces(x=factors, mode="lines+markers").update_xaxes(title="factor on demand")
    return {"The new pipes": plan, "The margin": curves.update_yaxes(exponentformat="e")}
