"""Reading which group each element belongs to."""

import warnings
from collections.abc import Collection, Mapping

import pandas as pd

from hydrojax.errors import StudyWarning, TableError, suggestion
from hydrojax.tables.grid import Table, read_grid


def read_groups(table: Table | Mapping[str, object], known: Collection[str]) -> dict[str, str]:
    """Two columns, id and group, with or without a header.

    Such a table often covers more than one district, so ids that are not `known` only warn.
    """
    frame = pd.Series(dict(table), name="group") if isinstance(table, Mapping) else table
    grid = read_grid(frame, "groups", lambda headings: len(headings) > 1)
    lines = [line for line in grid.lines if len(line.cells) > 1 and line.cells[1]]
    if grid.delimiter is None or (lines and lines[0].cells[0] not in known):
        lines = lines[1:]  # the header
    groups: dict[str, str] = {}
    for line in lines:
        name, group = line.cells[:2]
        if groups.setdefault(name, group) != group:
            raise grid.fault(line, f'"{name}" is already in group "{groups[name]}".')
    strays = [name for name in groups if name not in known]
    first = strays and f'"{strays[0]}" is not in the network.{suggestion(strays[0], known)}'
    if len(strays) == len(groups):
        raise TableError(f"{grid.name}: {first or 'give two columns, id and group.'}")
    if strays:
        message = f"{grid.name}: {len(strays)} of its {len(groups)} ids are left out. {first}"
        warnings.warn(message, StudyWarning, stacklevel=6)
    return groups
