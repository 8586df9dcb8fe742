"""`hydrojax locate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli.changes import changed, described
from hydrojax.cli.console import UsageError, out, print_table, user_errors, working
from hydrojax.cli.findings import Findings
from hydrojax.cli.inputs import load
from hydrojax.cli.loggers import Loggers, pairs, with_logger_options
from hydrojax.cli.options import (
    Close,
    Crs,
    Encoding,
    File,
    Force,
    GeoJson,
    Report,
    Set,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax locate town.inp --heads after.csv --reference before.csv --out candidates.csv"
_QUANTITIES = {"flow": "flow", "flow_error": "flow", "distance": "length", "length": "length"}


@with_logger_options
def locate(
    file: File,
    loggers: Loggers,
    reference: Annotated[
        list[str] | None,
        typer.Option(metavar="[QUANTITY=]FILE", help="Readings from before the fault. Repeat it."),
    ] = None,
    closure: Annotated[
        bool, typer.Option("--closure", help="Look for a shut or throttled valve, not for leaks.")
    ] = False,
    max_leaks: Annotated[
        int | None, typer.Option(min=1, max=3, help="The most at once. Default: 3.")
    ] = None,
    confidence: Annotated[
        float, typer.Option(help="The probability that a fault is in its search area.")
    ] = 0.95,
    noise: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=SD", help="Of one reading, in SI, by quantity or id. Default: estimated."
        ),
    ] = None,
    close: Close = None,
    settings: Set = None,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write every candidate, best first.")
    ] = None,
    report: Report = None,
    geojson: GeoJson = None,
    crs: Crs = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Find where leaks are, or which valve was left shut, and the area to search."""
    with user_errors():
        if closure and max_leaks:
            raise UsageError("--max-leaks does not apply with --closure, which finds one link.")
        net = changed(load(file, encoding), close, settings, units)
        inputs = net.source.name, *loggers.files, *loggers.reference_files(reference)
        outputs = Outputs(inputs, force)
        findings = Findings(net, outputs, out, None, geojson, crs, units)
        outputs.claim("--report", report)
        options: dict[str, Any] = {"confidence": confidence}
        options["noise"] = pairs("--noise", noise, float) or None
        options |= {"max_leaks": max_leaks} if max_leaks else {}
        net, seen, before = loggers.read(net, reference)
        with working("Searching"):
            search = hj.locate_closure if closure else hj.locate_leak
            location = search(net, seen, before, **options)
        candidates = _in_units(net, location.candidates, units)
        _show_inputs(net, seen, before, described(close, settings))
        _show(location, _in_units(net, location.faults, units), candidates)
        findings.write(candidates, "Search", "Candidates")
        if report is not None:
            figures = {"Where to search": _map(net, seen, location, candidates, units)}
            write_report(outputs, report, "Search", net, figures)


def _in_units(net: hj.Network, frame: pd.DataFrame, system: System) -> pd.DataFrame:
    units = {
        n: net.topology.units.of(q, system.value) for n, q in _QUANTITIES.items() if n in frame
    }
    frame = frame.assign(**{name: frame[name] / unit.factor for name, unit in units.items()})
    frame.attrs["units"] = {name: unit.name for name, unit in units.items()}
    return frame


def _show_inputs(
    net: hj.Network, seen: hj.Observations, before: hj.Observations | None, changes: str
) -> None:
    loggers = f"{len(seen.sensors)} logger{'s' * (len(seen.sensors) != 1)}"
    against = "with no reference" if before is None else "against a reference"
    out.print(f"{Path(net.source.name).name}: {loggers}, {against}", style="bold")
    if changes:
        out.print(f"With {changes}", soft_wrap=True)


def _show(location: hj.Location, faults: pd.DataFrame, candidates: pd.DataFrame) -> None:
    units, label = candidates.attrs["units"], str(candidates.index.name)
    noun = "leak" if "flow" in candidates else "shut or throttled link"
    if not location.found:
        out.print(
            f"\nThe readings show no {noun}: the probability of one is {location.probability:.0%}. "
            "One that is small, or where no logger feels it, would not show.",
            soft_wrap=True,
        )
        return
    out.print(f"\nThe readings show {len(faults)} {noun}{'s' * (len(faults) > 1)}.")
    for number, fault in faults.iterrows():
        out.print(
            f"{number}. {label.capitalize()} {fault[label]}: {_size(fault, units)}. Its "
            f"{100 * location.confidence:g} % search area has {fault['count']:,} {label}"
            f"{'s' * (fault['count'] != 1)}, {fault['length']:,.0f} {units['distance']} in all.",
            soft_wrap=True,
        )
    rows = [
        (
            str(name),
            str(row["fault"]),
            _size(row, units),
            f"{row['probability']:.1%}",
            f"{row['distance']:,.0f}",
        )
        for name, row in candidates.loc[candidates["in_area"]].iterrows()
    ]
    headers = label.capitalize(), "fault", "size", "probability", f"from best ({units['distance']})"
    print_table(headers, rows, left=3)


def _size(row: pd.Series, units: dict[str, str]) -> str:
    if "flow" in row:
        return f"{row['flow']:.3g} +/- {row['flow_error']:.2g} {units['flow']}"
    level: Any = row["in_service"]
    return f"throttled, in_service {level:.2g}" if level else "shut"


def _map(
    net: hj.Network,
    seen: hj.Observations,
    location: hj.Location,
    candidates: pd.DataFrame,
    system: System,
) -> Any:
    import pandas as pd

    at_nodes = {name: quantity for quantity, name in seen.sensors if quantity != "flow"}
    return hj.plot.interactive_map(
        net,
        candidates.drop(columns="in_area"),
        nodes=pd.Series(at_nodes, name="logger") if at_nodes else None,
        marked=location.search_area,
        marked_label="search area",
        units=system.value,
    )
