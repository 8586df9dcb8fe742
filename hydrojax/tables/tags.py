"""Loggers' own names: the element that each stands for, and the height at which it hangs."""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import pandas as pd

from hydrojax.errors import StudyWarning, TableError
from hydrojax.network.network import Network
from hydrojax.tables.grid import Grid, Line, Table, read_grid
from hydrojax.tables.layout import name_and_unit
from hydrojax.tables.numbers import as_id, as_number, decimal_mark, reading, unit_key, unit_scales

Columns = Mapping[str, str | None] | Table
_ELEVATION = re.compile(r"elev|height|level|datum|altitude|aod|^z\b", re.IGNORECASE)
_TAG = re.compile(r"heading|tag|column|logger|sensor|channel", re.IGNORECASE)


@dataclass(frozen=True)
class Tags:
    """`ids` has "" for a heading that is to be left out, and is None if there is no mapping."""

    ids: dict[str, str] | None = None
    elevations: dict[str, float] = field(default_factory=dict)

    def headings(self, units: Collection[str]) -> set[str]:
        """Each without its unit. What else stands in brackets is part of the name."""
        parts = {text: name_and_unit(text) for text in self.ids or ()}
        return {name if unit_key(unit) in units else text for text, (name, unit) in parts.items()}

    def id_of(self, *names: str) -> str | None:
        ids = self.ids or {}
        return next((ids[name] for name in names if name in ids), None)

    def elevation_of(self, *names: str) -> float | None:
        return next((self.elevations[name] for name in names if name in self.elevations), None)


def read_tags(
    net: Network, columns: Columns | None, elevations: Mapping[str, float] | None
) -> Tags:
    tags = Tags()
    if isinstance(columns, Mapping | pd.Series):
        pairs = dict(columns).items()
        tags = Tags({str(tag).strip(): "" if pd.isna(id) is True else str(id) for tag, id in pairs})
    elif columns is not None:
        tags = _from_table(net, read_grid(columns, "columns", lambda headings: len(headings) > 1))
    names = {*net.node_ids, *(tags.ids or ())}
    for name, height in dict({} if elevations is None else elevations).items():
        if str(name) not in names:
            raise TableError(f'`elevations` has "{name}", which is not a node, nor in `columns`.')
        if (number := as_number(str(height), ".")) is None:
            raise TableError(f'The elevation of "{name}" is {height!r}. Give a number of metres.')
        tags.elevations[str(name)] = number
    return tags


def _from_table(net: Network, grid: Grid) -> Tags:
    """A heading, an id, and perhaps an elevation, with or without a header and titles."""
    known = {*net.node_ids, *net.link_ids}
    columns = range(max(2, *(len(line.cells) for line in grid.lines)))
    # A column of round elevations must not pass for ids, so those as they are written count first.
    at = max(
        (1, *columns),
        key=lambda c: (
            sum(line.cell(c) in known for line in grid.lines),
            sum(as_id(line.cell(c), known) in known for line in grid.lines),
        ),
    )
    header = _header(grid, at, known)
    lines = [line for line in grid.lines if header is None or line.number > header.number]
    headings = {column: header.cell(column) if header else "" for column in columns}
    del headings[at]
    ranks = {c: (bool(_ELEVATION.search(h)), not _TAG.search(h)) for c, h in headings.items()}
    tag_at = min(ranks, key=ranks.__getitem__)
    del headings[tag_at]
    ids: dict[str, str] = {}
    for line in lines:
        tag, id = line.cell(tag_at), as_id(line.cell(at), known)
        if id and not tag:
            raise grid.fault(line, f'"{id}" has no heading beside it.')
        if ids.setdefault(tag, id) != id:
            raise grid.fault(line, f'"{tag}" already stands for "{ids[tag]}".')
    ids.pop("", None)
    heights = _elevations(net, grid, header, headings, [line for line in lines if line.cell(at)])
    return Tags(ids, {line.cell(tag_at): height for line, height in heights})


def _header(grid: Grid, at: int, known: Collection[str]) -> Line | None:
    """The widest line above the first id. One with a digit in the ids' column is a mistyped row."""
    ids = (as_id(line.cell(at), known) for line in grid.lines)
    first = next((n for n, id in enumerate(ids) if id in known), None)
    if first is None:
        raise TableError(
            f"{grid.name}: no row has an id of the network. Give each logger's heading, then its "
            "id, and then perhaps its elevation."
        )
    above = [line for line in grid.lines[:first] if re.fullmatch(r"\D+", line.cell(at))]
    widest = max(above, key=lambda line: len(line.cells), default=None)
    return widest if widest and len(widest.cells) > 1 else None


def _elevations(
    net: Network, grid: Grid, header: Line | None, headings: dict[int, str], lines: list[Line]
) -> list[tuple[Line, float]]:
    """They are under one of the `headings`, or with no header in the first column that is left."""
    named = [c for c, text in headings.items() if header is None or _ELEVATION.search(text)]
    if header and len(named) > 1:
        raise grid.fault(header, "several columns could hold the elevations. Keep one.")
    if not named:
        for column, text in headings.items():
            if any(as_number(line.cell(column), mark) for line in lines for mark in ".,"):
                message = f'"{text}" is not read. If it holds elevations, head it "elevation".'
                warnings.warn(f"{grid.name}: {message}", StudyWarning, stacklevel=2)
        return []
    column, text = named[0], headings[named[0]]
    unit = name_and_unit(text)[1] or "ft" * bool(re.search(r"[\W_](ft|feet)$", text, re.I))
    if header and (below := grid.lines[grid.lines.index(header) + 1]) not in lines:
        unit = unit or below.cell(column)  # a row of units
    cells = [(line, line.cell(column)) for line in lines if line.cell(column)]
    units = net.topology.units
    implied = "m" if units.metric or grid.delimiter is None else ""
    scale = unit_scales("head", units).get(unit_key(unit or implied))
    if cells and scale is None:
        message = 'the elevations need a unit. Head them "elevation (ft)" or "elevation (m)".'
        raise grid.fault(header or lines[0], message)
    mark = decimal_mark(grid, cells, None)
    heights = [(line, reading(grid, line, cell, mark, line.cells[0])) for line, cell in cells]
    return [(line, height * (scale or 1)) for line, height in heights if not math.isnan(height)]
