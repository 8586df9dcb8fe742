"""What `hydrojax sensitivity` prints and writes."""

from pathlib import Path

import numpy as np
import pandas as pd

from hydrojax.cli.console import out, print_table
from hydrojax.errors import clock
from hydrojax.run.result import OUTPUTS
from hydrojax.tables.writing import write_csv

_SHOWN = 10


def _columns(matrix: pd.DataFrame) -> list[str]:
    return [f"{name} {element}".strip() for name, element in matrix.columns]


def show(matrix: pd.DataFrame) -> None:
    """Each of the most influential parameters, at the output that it moves most."""
    out.print(f"{matrix.shape[0]:,} outputs by {matrix.shape[1]:,} parameters", style="bold")
    values, columns, labels = matrix.to_numpy(), _columns(matrix), matrix.index.tolist()
    where = np.abs(values).argmax(axis=0)
    largest, rows = values[where, np.arange(len(columns))], []
    for column in np.argsort(-np.abs(largest), kind="stable")[:_SHOWN]:
        *time, quantity, element = labels[where[column]]
        place = f"{quantity} of {element}" + "".join(f" at {clock(t)}" for t in time)
        rows.append((columns[column], place, f"{largest[column]:.4g}"))
    print_table(("Parameter", "moves most", "derivative"), rows, left=2)


def write(matrix: pd.DataFrame, path: Path) -> None:
    names = ["time (s)" if name == "time" else str(name) for name in matrix.index.names]
    rows = (
        (*label, OUTPUTS[label[-2]][1], *values.tolist())
        for label, values in zip(matrix.index.tolist(), matrix.to_numpy(), strict=True)
    )
    write_csv(path, [*names, "unit", *_columns(matrix)], rows)
    out.print(f"Wrote {path}", soft_wrap=True)
