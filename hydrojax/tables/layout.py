"""Finding a logger table's header, its time columns, and whether it is wide or long."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hydrojax.network.units import SECONDS
from hydrojax.tables.grid import Grid, Line
from hydrojax.tables.times import is_time, kind_of_time

_TIME_WORDS = {
    *("time", "date", "datetime", "timestamp", "clock", "clocktime", "elapsed", "t"),
    *("zeit", "uhrzeit", "datum", "tijd", "fecha", "hora", "heure", "data", "ora"),
    *SECONDS,
}
_ID_WORDS = {"id", "name", "sensor", "logger", "location", "site", "element", "variable"}
_ID_WORDS |= {"node", "junction", "tank", "link", "pipe", "pump", "valve", "reservoir", "tag"}
_VALUE_WORDS = {"value", "reading", "observed", "measured", "head", "pressure", "flow", "level"}
_BOUNDARY_WORDS = {"demand", "inflow", "state", "status", "speed", "setting"}


class Heading(NamedTuple):
    column: int
    name: str
    unit: str

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", self.name.lower())


class Column(NamedTuple):
    """One sensor's cells as they are written. `text` is its whole heading, `named_at` the line
    that gives it, and `rows` are the places of its `lines` among the table's."""

    name: str
    unit: str
    text: str
    named_at: Line
    rows: list[int]
    lines: list[Line]
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """`time` is one column, or a date's and a time's. `ids` is a long table's column of ids.

    `asides` are the words that are read as nothing, among which there could be a unit.
    `remarks` are the headings of a wide table's columns of text.
    """

    header: Line
    rows: list[Line]
    time: list[Heading]
    values: list[Heading]
    asides: set[str]
    ids: Heading | None = None
    units: Heading | None = None
    remarks: tuple[str, ...] = ()

    def time_cell(self, line: Line) -> str:
        cells = sorted((line.cell(heading.column) for heading in self.time), key=lambda c: ":" in c)
        return cells[0] if len(cells) == 1 else " ".join(cells).strip()

    def series(self) -> list[str]:
        """For each row, a name that it shares with those that follow it in time."""
        keys = [heading.column for heading in (self.ids, self.units) if heading]
        return [" ".join(map(line.cell, keys)) for line in self.rows]

    def columns(self) -> list[Column]:
        if self.ids is None:
            every = list(range(len(self.rows)))
            return [
                Column(
                    h.name,
                    h.unit,
                    self.header.cell(h.column),
                    self.header,
                    every,
                    self.rows,
                    [*_cells(self.rows, h)],
                )
                for h in self.values
            ]
        value, groups, found = self.values[0], defaultdict(list), []
        for row, line in enumerate(self.rows):
            unit = line.cell(self.units.column) if self.units else ""
            groups[line.cell(self.ids.column), unit].append(row)
        for (id, unit), rows in groups.items():
            lines, text = [self.rows[row] for row in rows], f"{id} ({unit})" if unit else id
            cells = [*_cells(lines, value)]
            found.append(Column(id, unit or value.unit, text, lines[0], rows, lines, cells))
        return found


def find_layout(grid: Grid, known: Container[str], words: Container[str] = ()) -> Layout:
    """`known` are the names that a column may have. A reading is a number, or one of `words`."""

    def is_reading(cell: str) -> bool:
        return is_time(cell) or cell.lower() in words

    header, units, rows = _header(grid, known)
    width = max(len(line.cells) for line in (header, *rows))
    headings = [_heading(header, units, column, known) for column in range(width)]
    time = _time_columns(headings, known) or headings[:1]
    first = [rows[0].cell(heading.column) for heading in time]
    if len(time) > 1 and sorted(map(kind_of_time, first)) != ["clock", "date"]:
        names = " and ".join(f'"{heading.name}"' for heading in time)
        raise grid.fault(header, f"{names} each hold times. Keep one, or a date and a time of day.")
    rest = [h for h in headings if h not in time]
    blank = [h for h in rest if not any(_cells(rows, h))]
    rest = [h for h in rest if h not in blank or h.name in known]
    # What follows the table, such as a count of rows, has no time and fills one cell.
    while len(rows) > 1 and len(rows[-1].cells) == 1 and not is_time(rows[-1].cells[0]):
        rows = rows[:-1]
    for heading in (h for h in rest if not h.name):
        if heading.column > time[0].column:
            line = next(line for line in rows if line.cell(heading.column))
            raise grid.fault(line, f'"{line.cell(heading.column)}" is in a column with no heading.')
    rest = [heading for heading in rest if heading.name]  # less a column of row numbers

    others = [h for h in rest if h.name not in known]
    ids = next((h for h in others if _ID_WORDS.issuperset(h.words) and h.words), None)
    texts = [cell for line in grid.lines if line.number < header.number for cell in line.cells]
    texts += [text for h in others for text in (h.name, rows[0].cell(h.column))]
    asides = set(re.findall(r"[^\s_()\[\]:=,]+", " ".join(texts).lower()))
    if ids is None or any(h.name in known and not _VALUE_WORDS & {*h.words} for h in rest):
        remarks = [h for h in others if h == ids or not any(map(is_reading, _cells(rows, h)))]
        values = _labelled(grid, [h for h in rest if h not in remarks], known)
        texts = (header.cell(heading.column) for heading in remarks)
        return Layout(header, rows, time, values, asides, remarks=tuple(texts))
    unit = next((h for h in others if h.words in (["unit"], ["units"], ["uom"])), None)
    left = [h for h in rest if h not in (ids, unit)]
    values = _saying(_VALUE_WORDS, left) or _saying(_BOUNDARY_WORDS, left) or left
    if len(values) != 1:
        names = ", ".join(f'"{h.name}"' for h in values) or "no column"
        raise grid.fault(header, f'the readings could be in {names}. Head one column "value".')
    return Layout(header, rows, time, values, asides, ids, unit)


def _cells(rows: list[Line], heading: Heading) -> Iterator[str]:
    return (line.cell(heading.column) for line in rows)


def _saying(words: set[str], headings: list[Heading]) -> list[Heading]:
    return [heading for heading in headings if words.intersection(heading.words)]


def _labelled(grid: Grid, values: list[Heading], known: Container[str]) -> list[Heading]:
    """A file or a sheet may be named for its one logger, and head the readings "pressure"."""
    own = _saying(_VALUE_WORDS | _BOUNDARY_WORDS, values)
    if not grid.label or grid.label not in known or any(h.name in known for h in values):
        return values
    return [h._replace(name=grid.label) if [h] == own else h for h in values]


def name_and_unit(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]", text)
    return (match[1], match[2]) if match else (text, "")


def names_a_time(headings: list[str]) -> bool:
    line = Line(0, headings)
    return bool(_time_columns([_heading(line, None, c, ()) for c in range(len(headings))], ()))


def _heading(header: Line, units: Line | None, column: int, known: Container[str]) -> Heading:
    text = header.cell(column)
    if text not in known and (parts := name_and_unit(text))[0] != text:
        return Heading(column, *parts)
    return Heading(column, text, units.cell(column).strip("-") if units else "")


def _time_columns(headings: list[Heading], known: Container[str]) -> list[Heading]:
    named = [h for h in headings if h.words and _TIME_WORDS.issuperset(h.words)]
    return [h for h in named if h.name not in known or h.column == 0]


def _header(grid: Grid, known: Container[str]) -> tuple[Line, Line | None, list[Line]]:
    """The header, a row of units if one follows, and the data. Titles above them are dropped."""
    lines, unnamed = grid.lines, None
    for at, line in enumerate(lines[:-1]):
        named = _time_columns(
            [_heading(line, None, c, known) for c in range(len(line.cells))], known
        )
        column = named[0].column if named else 0
        if len(line.cells) < 2 or (not named and is_time(line.cells[0])):
            continue
        below = lines[at + 1]
        if is_time(below.cell(column)):
            if named:
                return line, None, lines[at + 1 :]
            unnamed = unnamed or (line, None, lines[at + 1 :])
        elif named and at + 2 < len(lines) and is_time(lines[at + 2].cell(column)):
            is_header = _ID_WORDS.intersection(cell.lower() for cell in below.cells)
            if not (is_header or any(cell in known or is_time(cell) for cell in below.cells)):
                return line, below, lines[at + 2 :]
    if unnamed is None or (grid.delimiter is None and unnamed[0].cells[0] in known):
        raise grid.fault(
            lines[0],
            'there is no header followed by rows of readings. Head the columns "time" and then '
            'each sensor\'s id, or "time", "id" and "value".',
        )
    return unnamed
