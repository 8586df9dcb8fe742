"""`hydrojax place`."""

from __future__ import annotations

import re
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.changes import chosen_ids
from hydrojax.cli.console import UsageError, out, print_table, user_errors
from hydrojax.cli.findings import Findings
from hydrojax.cli.inputs import chosen_parameters, load
from hydrojax.cli.options import (
    Crs,
    Encoding,
    File,
    Force,
    GeoJson,
    Groups,
    Report,
    System,
    UnitsOption,
)
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "hydrojax place Net3 --count 5 --existing 123,199 --out sites.csv"


class Aim(StrEnum):
    LEAKS = "leaks"
    CALIBRATION = "calibration"


def _ids(text: str) -> Any:
    return typer.Option(metavar="IDS", help=f"{text}: ids with commas, or a file with one a line.")


def place(
    file: File,
    count: Annotated[int, typer.Option(min=1, help="How many pressure loggers to add.")] = 1,
    existing: Annotated[list[str] | None, _ids("Nodes that have a logger")] = None,
    meters: Annotated[list[str] | None, _ids("Links that have a flow meter")] = None,
    sites: Annotated[list[str] | None, _ids("Junctions that may take one, if not all")] = None,
    aim: Annotated[Aim, typer.Option(help="What the loggers are for.")] = Aim.LEAKS,
    fit: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="What to calibrate. Repeat it. Default: roughness."),
    ] = None,
    groups: Groups = None,
    leak_flow: Annotated[
        str | None,
        typer.Option(metavar="FLOW", help="To plan for, such as 5L/s. Default: 15 % of demand."),
    ] = None,
    noise: Annotated[
        str, typer.Option(metavar="PRESSURE", help="Of one reading: in m, or such as 0.1psi.")
    ] = "0.05m",
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the new sites.")] = None,
    report: Report = None,
    geojson: GeoJson = None,
    crs: Crs = None,
    encoding: Encoding = None,
    units: UnitsOption = System.SI,
    force: Force = False,
) -> None:
    """Choose where the next pressure loggers go, and print what each gains."""
    with user_errors():
        if (fit or groups) if aim == Aim.LEAKS else leak_flow:
            raise UsageError(
                "--fit and --groups need --aim calibration, and --leak-flow --aim leaks."
            )
        net, lists = load(file, encoding), [*(existing or ()), *(meters or ()), *(sites or ())]
        outputs = Outputs([net.source.name, *(groups or ()), *filter(_is_file, lists)], force)
        findings = Findings(net, outputs, out, None, geojson, crs, units)
        outputs.claim("--report", report)
        nodes = _listed("--existing", existing, net.node_ids, "node")
        links = _listed("--meters", meters, net.link_ids, "link")
        own, calibrating = net.topology.units, aim == Aim.CALIBRATION
        frame = hj.place_sensors(
            net,
            count,
            existing=[*nodes, *(("flow", link) for link in links)],
            sites=_listed("--sites", sites, net.junction_ids, "junction") if sites else None,
            aim=aim.value,
            fit=chosen_parameters(fit or ["roughness"], groups) if calibrating else None,
            leak_flow=amount("--leak-flow", leak_flow, "flow", own, units) if leak_flow else None,
            noise=amount("--noise", noise, "pressure", own, units),
        )
        if not calibrating:
            name, factor = own.of("length", units.value)
            frame.attrs = {
                "before": frame.attrs["before"] / factor,
                "units": dict.fromkeys(frame, name),
            }
            frame.loc[:] /= factor
        _show(net, frame, len(nodes) + len(links))
        findings.write(frame, "Loggers", "New sites")
        if report is not None:
            kinds = dict.fromkeys(nodes, "in place") | dict.fromkeys(frame.index, "new")
            figure = hj.plot.interactive_map(
                net, frame, nodes=kinds, marked=links, marked_label="meter", units=units.value
            )
            write_report(outputs, report, "Loggers", net, {"Where they go": figure})


def _is_file(text: str) -> bool:
    with suppress(OSError):  # a long list of ids is too long a name
        return Path(text).is_file()
    return False


def _listed(option: str, texts: list[str] | None, ids: tuple[str, ...], noun: str) -> list[str]:
    """An id goes before a file of the same name."""
    words = []
    for text in texts or ():
        if text in ids or not _is_file(text):
            if text not in ids and re.fullmatch(r"[^,]*\.(txt|csv)", text, re.IGNORECASE):
                raise UsageError(f"{option}: there is no file {text}.")
            words.append(text)
            continue
        try:
            lines = Path(text).read_text("utf-8-sig").splitlines()
        except UnicodeDecodeError:
            raise UsageError(
                f"{option}: {text} must be text in UTF-8, with one id a line."
            ) from None
        words += filter(None, map(str.strip, lines))
    return chosen_ids(option, words, ids, noun)


def _show(net: hj.Network, frame: pd.DataFrame, in_place: int) -> None:
    name, unit = str(frame.columns[0]), frame.attrs["units"]["gain"]
    loggers = f"{len(frame)} new logger{'s' * (len(frame) != 1)}, beside {in_place} in place"
    out.print(f"{Path(net.source.name).name}: {loggers}", style="bold")
    what = "The expected distance to a leak" if name == "distance" else "The information"
    out.print(f"{what} is now {frame.attrs['before']:,.1f} {unit}.", soft_wrap=True)
    rows = [(str(site), *(f"{x:,.1f}" for x in row)) for site, row in frame.iterrows()]
    print_table(("Junction", f"{name} ({unit})", f"gain ({unit})"), rows)
