"""A study's frame by junction or by pipe, as a table, as GeoJSON and as a report."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import hydrojax as hj
from hydrojax.cli.console import out
from hydrojax.cli.geography import claim_geojson, write_geojson
from hydrojax.cli.options import System
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

if TYPE_CHECKING:
    import pandas as pd

_MOST_FAILURES = 3


@dataclass(frozen=True)
class Findings:
    """Where they are to go. The files are claimed at once."""

    net: hj.Network
    outputs: Outputs
    table: Path | None
    report: Path | None
    geojson: Path | None
    crs: str | None
    system: System

    def __post_init__(self) -> None:
        self.outputs.claim("--out", self.table)
        self.outputs.claim("--report", self.report)
        claim_geojson(self.outputs, self.geojson, self.crs)

    def write(self, frame: pd.DataFrame, job: str, heading: str) -> None:
        """After the summary, which the report holds."""
        net, units = self.net, frame.attrs["units"]
        if self.table is not None:
            rows = frame.reset_index()
            header = [f"{name} ({units[name]})" if name in units else name for name in rows.columns]
            cells = rows.astype(object).where(rows.notna(), "").itertuples(index=False)
            self.outputs.write_csv(self.table, header, cells)
        if self.geojson is not None:
            write_geojson(
                self.outputs, self.geojson, net, frame, crs=self.crs, units=self.system.value
            )
        if self.report is not None:
            shown = frame if any(frame["failure"]) else frame.drop(columns="failure")
            figure = hj.plot.interactive_map(net, shown, units=self.system.value)
            write_report(self.outputs, self.report, job, net, {heading: figure})


def show_failures(frame: pd.DataFrame) -> None:
    failures = frame.loc[frame["failure"] != "", "failure"]
    if len(failures):
        out.print(f"\nThere is no answer for {len(failures):,} of them.", style="yellow")
    for name, cause in islice(failures.items(), _MOST_FAILURES):
        out.print(
            f"{str(frame.index.name).capitalize()} {name}: {cause}", style="yellow", soft_wrap=True
        )
