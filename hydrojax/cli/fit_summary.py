"""What `hydrojax calibrate` prints of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

import hydrojax as hj
from hydrojax.cli.console import out, print_table
from hydrojax.errors import a_few

if TYPE_CHECKING:
    import pandas as pd


def show_fit(fit: hj.Calibration, frames: dict[str, pd.DataFrame]) -> None:
    """`frames` are the fit's own, in the units to print."""
    _show_errors(fit, frames["errors"])
    _show_parameters(fit, frames["parameters"])
    if "offsets" in frames:
        _show_offsets(frames["offsets"])
    if fit.diagnosis is not None:
        out.print(f"\n{fit.diagnosis}", style="yellow", soft_wrap=True)


def _show_errors(fit: hj.Calibration, misfit: pd.DataFrame) -> None:
    ending = "converged" if fit.converged else "stopped"
    rejected = (
        f", {failed} of which failed" if (failed := np.count_nonzero(fit.history["failed"])) else ""
    )
    out.print(
        f"Fitted {len(fit.parameters)} values: {ending} after {len(fit.history)} trials{rejected}",
        style="bold",
    )
    rows = [
        (
            f"{quantity} ({unit})",
            data,
            f"{count:.0f}",
            *(f"{x:.3g}" for x in errors),
        )
        for quantity, data, count, *errors, unit in misfit.reset_index().to_numpy()
    ]
    print_table(
        ("Error", "data", "n", "RMS before", "RMS", "MSE", "bias", "worst"),
        rows,
        2,
    )


def _show_parameters(fit: hj.Calibration, table: pd.DataFrame) -> None:
    order = np.argsort(
        table["standard_error"].to_numpy() / np.abs(table["value"].to_numpy() + 1e-300),
        kind="stable",
    )
    shown = (
        table.iloc[order].sort_values("determined", ascending=False, kind="stable").reset_index()
    )
    rows = [
        (
            f"{row['parameter']} {row['id']}" + (f" ({row['unit']})" if row.get("unit") else ""),
            *(f"{row[column]:.4g}" for column in ("initial", "value")),
            f"{row['lower']:.4g} to {row['upper']:.4g}",
            "at a bound" if row["at_bound"] else "" if row["determined"] else "undetermined",
        )
        for row in shown.to_dict("records")
    ]
    print_table(("Best determined", "initial", "fitted", "95% interval", ""), rows)
    out.print()
    if loose := [f"{name} {element}".strip() for name, element in fit.undetermined]:
        out.print(
            f"The data do not determine {len(loose)} of the {len(table)}: "
            f"{a_few(loose)}. Group them, or add sensors.",
            style="yellow",
            soft_wrap=True,
        )


def _show_offsets(offsets: pd.DataFrame) -> None:
    largest = offsets.sort_values("value", key=np.abs, ascending=False, kind="stable")
    rows = [
        (
            f"{row['quantity']} {row['id']} ({row['unit']})",
            f"{row['value']:+.3g}",
            f"{row['lower']:.3g} to {row['upper']:.3g}",
            "" if row["determined"] else "undetermined",
        )
        for row in largest.reset_index().to_dict("records")
    ]
    print_table(("Logger", "offset", "95% interval", ""), rows)
    out.print("\nEach logger reads its offset too much. The fitted network does not hold them.")
