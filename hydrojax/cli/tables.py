"""Results as CSV files."""

from pathlib import Path

import numpy as np

from hydrojax.cli.console import UsageError, out
from hydrojax.network.network import Network
from hydrojax.run.result import QUANTITIES, SAVED_BY_DEFAULT, Result
from hydrojax.tables.writing import write_csv

_DIMENSIONLESS = {"status": "0 closed/1 open/2 active", "efficiency": "-", "cost": "currency"}


def check_folder(folder: Path, net: Network) -> None:
    """Refuse a folder that cannot serve before the run, not after it."""
    if not (
        nearest := next(p for p in (folder, *folder.absolute().parents) if p.exists())
    ).is_dir():
        raise UsageError(f"--out must be a folder, but {nearest} is a file.")
    for path in (folder / f"{name}.csv" for name in SAVED_BY_DEFAULT):
        if path.exists() and path.samefile(net.source.name):
            raise UsageError(f"--out would overwrite the network file, {path}.")


def write(result: Result, folder: Path) -> None:
    """A file for each quantity, with a row for each time. Each header gives an id and its unit."""
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for name in SAVED_BY_DEFAULT:
        per, unit = QUANTITIES[name]
        if not (ids := getattr(result.topology, f"{per}_ids")):
            continue
        headers = [f"{element} ({unit or _DIMENSIONLESS[name]})" for element in ids]
        table = np.column_stack([result.time, getattr(result, name)])
        write_csv(folder / f"{name}.csv", ["time (s)", *headers], (row.tolist() for row in table))
        written.append(f"{name}.csv")
    out.print(f"Wrote {', '.join(written)} to {folder}", soft_wrap=True)
