"""What `hydrojax calibrate` makes of its options, and what it prints and writes."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from hydrojax.cli.console import UsageError, out, print_table
from hydrojax.errors import listing
from hydrojax.inp.writer import write_inp
from hydrojax.run.result import OUTPUTS
from hydrojax.studies.calibration.result import Calibration
from hydrojax.studies.unknowns import Parameter
from hydrojax.tables.writing import write_csv


def pairs(
    option: str, texts: Sequence[str] | None, convert: Callable[[str], Any]
) -> dict[Any, Any]:
    found = {}
    for text in texts or ():
        key, _, value = text.rpartition("=")
        try:
            found[key] = convert(value)
        except ValueError:
            key = ""
        if not key:
            example = "flow=L/s" if convert is str else "head=0.5"
            raise UsageError(f'{option} is "{text}", but must be like {example}.')
    return found


def parameters(
    names: Sequence[str],
    groups: Sequence[Path] | None,
    bounds: tuple[float, float] | None = None,
    priors: Sequence[float] | None = None,
) -> list[Parameter]:
    """Each name may carry its bounds. The other options go to the names in turn."""
    for option, given in (("--groups", groups), ("--prior", priors)):
        if len(given or ()) > len(names):
            raise UsageError(f"{option} is given more often than there are parameters.")
    found = []
    for text, table, limits, prior in zip_longest(names, groups or (), [bounds], priors or ()):
        name, *own = str(text).split(":")
        if own and limits:
            raise UsageError(f"{name} has bounds of its own, and --bounds too.")
        try:
            if own:
                low, high = map(float, own)
                limits = low, high
        except ValueError:
            raise UsageError(f'"{text}" must be a name, or like roughness:20:200.') from None
        found.append(Parameter(name, groups=table, bounds=limits, prior=prior))
    return found


def show(fit: Calibration) -> None:
    table, ending = fit.parameters, "converged" if fit.converged else "stopped"
    rejected = (
        f", {failed} of which failed" if (failed := np.count_nonzero(fit.history["failed"])) else ""
    )
    out.print(
        f"Fitted {len(table)} values: {ending} after {len(fit.history)} trials{rejected}",
        style="bold",
    )
    rows = [
        (
            f"{quantity} ({OUTPUTS[quantity][1]})",
            data,
            f"{count:.0f}",
            *(f"{x:.3g}" for x in errors),
        )
        for quantity, data, count, *errors in fit.errors.reset_index().to_numpy()
    ]
    print_table(
        ("Error", "data", "n", "RMS before", "RMS", "MSE", "bias", "worst"),
        rows,
        2,
    )
    order = np.argsort(
        table["standard_error"].to_numpy() / np.abs(table["value"].to_numpy() + 1e-300),
        kind="stable",
    )
    shown = (
        table.iloc[order].sort_values("determined", ascending=False, kind="stable").reset_index()
    )
    rows = [
        (
            f"{row['parameter']} {row['id']}",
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
            f"{listing('', loose).partition(' ')[2]}. Group them, or add sensors.",
            style="yellow",
            soft_wrap=True,
        )


def write(fit: Calibration, network: Path | None, table: Path | None) -> None:
    if table is not None:
        rows = fit.parameters.reset_index()
        write_csv(table, list(rows.columns), rows.itertuples(index=False))
        out.print(f"Wrote {table}", soft_wrap=True)
    if network is not None:
        write_inp(fit.network, network)
        out.print(f"Wrote {network}", soft_wrap=True)
