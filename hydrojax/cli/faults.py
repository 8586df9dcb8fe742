"""The findings of `check_observations`, as commands show them."""

from __future__ import annotations

from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

import hydrojax as hj
from hydrojax.cli.console import MOST_ROWS, err, out, print_table
from hydrojax.cli.fit_report import MOST_LINES
from hydrojax.cli.pages import axis
from hydrojax.errors import clock

if TYPE_CHECKING:
    import pandas as pd


class Fault(StrEnum):
    STUCK = "stuck"
    SPIKE = "spike"
    CLOCK = "clock"
    DRIFT = "drift"
    JUMP = "jump"
    OFFSET = "offset"


def show_faults(seen: hj.Observations, findings: pd.DataFrame) -> None:
    found = (
        f"{len(findings):,} finding{'s' * (len(findings) != 1)}" if len(findings) else "no finding"
    )
    loggers = f"{len(seen.sensors)} logger{'s' * (len(seen.sensors) != 1)}"
    out.print(f"Checked {_count(seen):,} readings from {loggers}: {found}", style="bold")
    if failure := findings.attrs["failure"]:
        out.print(f"The check had no model from the run's failure on. {failure}", soft_wrap=True)
    print_table(("Logger", "finding", "from", "to", "size"), _rows(findings), left=2)
    if len(findings):
        out.print()
    for kind, remedy in findings[["kind", "remedy"]].drop_duplicates().to_numpy():
        out.print(f"{kind}: {remedy}", soft_wrap=True)


def screened(
    seen: hj.Observations, findings: pd.DataFrame, kinds: Sequence[Fault]
) -> hj.Observations:
    """Without the readings that have these kinds of fault. The printout waits for the end of a
    long job, so the findings are also given at once, as warnings."""
    show_faults(seen, findings)
    for logger, kind, start, end, size in _rows(findings)[:MOST_ROWS]:
        when = f"at {start}" if start == end else f"from {start} to {end}"
        err.print(f"Warning: {logger}: {kind} {when}, {size}", style="yellow")
    kept = seen.without(findings.loc[findings["kind"].isin([kind.value for kind in kinds])])
    if kinds or len(findings):
        gone = _count(seen) - _count(kept)
        note = f"Readings left out: {gone:,}." if kinds else "Nothing is left out: see --leave-out."
        err.print(note, style="yellow")
        out.print(note)
    out.print()
    return kept


def fault_figures(
    net: hj.Network, seen: hj.Observations, findings: pd.DataFrame, system: str
) -> dict[str, Any]:
    from hydrojax.plot.interactive import Layer, lines_figure, map_figure

    read: Any = seen.to_pandas()
    flagged = read.where(seen.without(findings).to_pandas().isna())
    share = 100 * flagged.count() / read.count().clip(lower=1)
    on_link = share.index.get_level_values("quantity") == "flow"
    nodes, links = (
        Layer("readings flagged (%)", own.groupby("id").max().reindex(ids).to_numpy()[None])
        for own, ids in ((share[~on_link], net.node_ids), (share[on_link], net.link_ids))
    )
    figures: dict[str, Any] = {"Loggers": map_figure(net, np.zeros(1), nodes, links)}
    for quantity in read.columns.unique("quantity"):
        unit, factor = axis(net, quantity, system)
        names = share[quantity].sort_values(ascending=False, kind="stable").index[:MOST_LINES]
        lines = {name: read[quantity, name].dropna() / factor for name in names}
        figures[f"Readings of {quantity}, with those flagged as dots"] = lines_figure(
            f"{quantity} ({unit})",
            {name: (own.index.to_numpy(), own.to_numpy()) for name, own in lines.items()},
            {n: flagged[quantity, n][own.index].to_numpy() / factor for n, own in lines.items()},
        )
    return figures


def _count(seen: hj.Observations) -> int:
    return int(np.isfinite(seen.values).sum())


def _rows(findings: pd.DataFrame) -> list[tuple[str, ...]]:
    return [
        (
            f"{row['quantity']} {row['id']}" if row["id"] else "all loggers",
            row["kind"],
            clock(row["start"]),
            clock(row["end"]),
            _size(row["kind"], row["size"], row["unit"]),
        )
        for row in findings.to_dict("records")
    ]


def _size(kind: str, size: float, unit: str) -> str:
    if kind == Fault.CLOCK:
        return f"{clock(abs(size))} {'late' if size > 0 else 'early'}"
    return f"reads {size:.5g} {unit}" if kind == Fault.STUCK else f"{size:+.3g} {unit}"
