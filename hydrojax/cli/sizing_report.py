"""What `size` prints, and its tables and page."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydrojax as hj
from hydrojax.cli.console import MOST_ROWS, out, print_table
from hydrojax.cli.outputs import Outputs
from hydrojax.cli.pages import write_report

if TYPE_CHECKING:
    import pandas as pd

_NOTICED_FALL = 0.05  # metres


@dataclass(frozen=True)
class SizingReport:
    """Where it is to go. The files are claimed at once."""

    outputs: Outputs
    table: Path | None
    curve: Path | None
    page: Path | None
    system: str

    def __post_init__(self) -> None:
        self.outputs.claim("--table", self.table)
        self.outputs.claim("--curve-out", self.curve)
        self.outputs.claim("--report", self.page)

    def _converted(self, net: hj.Network, frame: pd.DataFrame) -> pd.DataFrame:
        from hydrojax.studies.design.sizing.result import QUANTITIES

        of = net.topology.units.of
        units = {name: of(QUANTITIES[name], self.system) for name in QUANTITIES.keys() & frame}
        frame = frame.assign(**{k: (frame[k] / unit.factor).round(9) for k, unit in units.items()})
        frame.attrs = {"units": {name: unit.name for name, unit in units.items()}}
        return frame

    def show(self, sizing: hj.Sizing, changes: str) -> None:
        net, count = sizing.network, len(sizing.pipes)
        heading = f"{count:,} pipe{'s' * (count != 1)} for a cost of {sizing.cost:,.2f}"
        out.print(f"{Path(net.source.name).name}: {heading}", style="bold")
        if changes:
            out.print(f"With {changes}", soft_wrap=True)
        _show_sizes(self._converted(net, sizing.pipes))
        _show_cases(self._converted(net, sizing.cases))
        if (fall := sizing.cases["tank_fall"].iloc[0]) > _NOTICED_FALL:
            unit, factor = net.topology.units.of("level", self.system)
            out.print(
                f"\nA tank ends {fall / factor:.2f} {unit} lower than it began, so a longer run "
                "may miss the limits. --tanks-recover forbids that.",
                style="yellow",
                soft_wrap=True,
            )
        if sizing.curve is not None:
            _show_curve(self._converted(net, sizing.curve.reset_index()))

    def write(self, sizing: hj.Sizing) -> None:
        """After the summary, which the page holds."""
        net, figures = sizing.network, {}
        pipes = self._converted(net, sizing.pipes.reset_index())
        curve = None if sizing.curve is None else self._converted(net, sizing.curve.reset_index())
        for path, frame in ((self.table, pipes), (self.curve, curve)):
            if path is not None and frame is not None:
                cells = frame.astype(object).where(frame.notna(), "").itertuples(index=False)
                self.outputs.write_csv(path, [_heading(frame, name) for name in frame], cells)
        if self.page is None:
            return
        replaced = pipes.loc[~pipes["kept"], "pipe"]
        figures["The pipes, by diameter"] = hj.plot.interactive_map(
            net,
            nodes=self._converted(net, sizing.junctions),
            links=pipes.set_index("pipe").drop(columns="length"),
            marked=replaced if len(replaced) < len(net.pipe_ids) else (),
            marked_label="new",
            units="file" if self.system == "file" else "si",
        )
        if curve is not None:
            figures["Cost against least pressure"] = _curve_figure(curve)
        write_report(self.outputs, self.page, "Pipe sizes", net, figures)


def _heading(frame: pd.DataFrame, name: Any) -> str:
    unit = frame.attrs["units"].get(name)
    return f"{name} ({unit})" if unit else name


def _show_sizes(pipes: pd.DataFrame) -> None:
    new, kept = pipes.loc[~pipes["kept"]], pipes.loc[pipes["kept"]]
    groups: list[Any] = [(f"{d:g}" if d else "not laid", own) for d, own in new.groupby("diameter")]
    rows = [
        (name, f"{len(own):,}", f"{own['length'].sum():,.0f}", f"{own['cost'].sum():,.2f}")
        for name, own in [("kept", kept)] * bool(len(kept)) + groups
    ]
    diameter, length = (_heading(pipes, name) for name in ("diameter", "length"))
    out.print()
    out.table((diameter.capitalize(), "pipes", length, "cost"), rows, 1)
    if len(kept) and len(new):
        rows = [
            (str(name), f"{p['diameter']:g}", f"{p['cost']:,.2f}")
            for name, p in new.nlargest(MOST_ROWS, "cost").iterrows()
        ]
        print_table(("Replaced", diameter, "cost"), rows, total=len(new))


def _show_cases(cases: pd.DataFrame) -> None:
    names, units = (
        ("least_pressure", "greatest_pressure", "greatest_velocity"),
        cases.attrs["units"],
    )
    rows = [
        (str(name), str(case["tightest"]), *(f"{case[column]:.2f}" for column in names))
        for name, case in cases.iterrows()
    ]
    words = zip(("with", "highest", "fastest"), names, strict=True)
    headers = "Load case", "tightest at", *(f"{word} ({units[name]})" for word, name in words)
    print_table(headers, rows, left=2)


def _show_curve(curve: pd.DataFrame) -> None:
    rows = [(f"{p:.4g}", "none found" if why else f"{cost:,.2f}") for p, cost, why in curve.values]
    out.print()
    out.table((f"Least pressure ({curve.attrs['units']['min_pressure']})", "cost"), rows, 1)
    for pressure, _, why in curve.loc[curve["failure"] != ""].values[:1]:
        out.print(f"At {pressure:.4g}: {why}", style="yellow", soft_wrap=True)


def _curve_figure(curve: pd.DataFrame) -> Any:
    import plotly.graph_objects as go

    line = go.Scatter(x=curve["min_pressure"], y=curve["cost"], mode="lines+markers")
    title = f"least pressure ({curve.attrs['units']['min_pressure']})"
    return go.Figure(line).update_layout(
        xaxis_title=title, yaxis_title="cost", template="plotly_white"
    )
