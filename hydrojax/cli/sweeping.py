"""What `hydrojax sweep` prints and writes."""

from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from hydrojax.cli.console import out, print_table
from hydrojax.network.network import Network
from hydrojax.studies.sweeping.sweep import Sweep
from hydrojax.tables.writing import write_csv

_SHOWN = 8


def show(net: Network, swept: Sweep, table: pd.DataFrame) -> None:
    """Junctions without demand, such as those at a pump's suction, are left to the file."""
    failed = len(swept.failures)
    out.print(
        f"{Path(net.source.name).name}: {len(swept.ok):,} scenarios, {failed:,} failed",
        style="bold",
    )
    drawing = np.unique(net.topology.demand_junction[np.asarray(net.params.base_demand) > 0])
    served = table.iloc[drawing] if drawing.size else table
    for name, ascending in (("lowest", True), ("highest", False)):
        part = pd.DataFrame(served[name])
        part = part.sort_values(part.columns[0 if ascending else -1], ascending=ascending)
        rows = [(str(i), *(f"{p:.2f}" for p in row)) for i, row in part.head(_SHOWN).iterrows()]
        print_table((f"{name.capitalize()} pressure (m)", *(f"{p:g}%" for p in part.columns)), rows)
    if failed:
        out.print("\nThe percentiles leave out the scenarios that failed.", style="yellow")
    for row, text in islice(swept.failures.items(), 3):
        out.print(f"Scenario {row}: {text}", style="yellow", soft_wrap=True)


def write(table: pd.DataFrame, path: Path) -> None:
    header = ["junction", *(f"{name} pressure {level:g}% (m)" for name, level in table.columns)]
    write_csv(path, header, table.itertuples())
    out.print(f"Wrote {path}", soft_wrap=True)
