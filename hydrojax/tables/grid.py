"""A CSV file, a sheet or a pandas frame, as rows of trimmed text."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from hydrojax.errors import TableError
from hydrojax.inp.encoding import detect_encoding
from hydrojax.tables.workbooks import Exact, Workbook, is_workbook

# A spreadsheet's errors begin like comments.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)")
Table = str | os.PathLike[str] | pd.DataFrame | pd.Series
# By name, or by place from 0.
Sheets = str | int | Sequence[str | int] | None
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_SAMPLED_LINES = 200


class Line(NamedTuple):
    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Grid:
    """The lines that hold anything. A frame has no `delimiter`, and may have been `made_in` some
    unit. That outlives arithmetic on the frame, so it is only a hint. `label` is a sheet's name, or
    a file's without its folder and suffix."""

    name: str
    lines: list[Line]
    delimiter: str | None
    made_in: str = ""
    label: str = ""

    def place(self, line: Line) -> str:
        at = f":{line.number}" if self.delimiter else f", row {line.number}" * bool(line.number)
        return self.name + at

    def fault(self, line: Line, message: str) -> TableError:
        return TableError(f"{self.place(line)}: {message}")


def read_grid(table: Table, what: str, has_key: Callable[[list[str]], bool]) -> Grid:
    """`has_key` tells from a frame's headings whether its index could be mere row numbers."""
    return read_grids([table], what, has_key, None)[0]


def read_grids(
    tables: Sequence[Table], what: str, has_key: Callable[[list[str]], bool], sheets: Sheets
) -> list[Grid]:
    """Each workbook gives those of the `sheets` that it has."""
    wanted = [sheets] if isinstance(sheets, str | int) else list(sheets or ())
    grids, books = [], []
    for place, table in enumerate(tables):
        if isinstance(table, pd.DataFrame | pd.Series):
            name = what if len(tables) == 1 else f"{what}[{place}]"
            grid = _from_frame(pd.DataFrame(table), name, has_key)
            grids.append(replace(grid, made_in=str(table.attrs.get("units", ""))))
            continue
        if not isinstance(table, str | os.PathLike):
            kind = type(table).__name__
            raise TypeError(f"`{what}` must be a path or a pandas frame, not {kind}.")
        try:
            data = Path(name := os.fspath(table)).read_bytes()
        except OSError as error:
            raise TableError(f"{os.fspath(table)}: {error.strerror}.") from None
        if is_workbook(data):
            books.append(book := Workbook(name, data))
            grids += [_from_sheet(book, sheet) for sheet in book.chosen(wanted, what)]
        else:
            grids.append(_from_text(name, data))
    for sheet in wanted if books else ():
        if not any(book.find(sheet) for book in books):
            raise books[0].lacks(sheet)
    return grids


def _from_sheet(book: Workbook, sheet: str) -> Grid:
    name = f"{book.name}[{sheet}]"
    if not (lines := _trimmed(enumerate(book.rows(sheet), start=1))):
        raise TableError(f"{name}: the sheet is empty.")
    return Grid(name, lines, "\t", label=sheet)


def _from_text(name: str, data: bytes) -> Grid:
    text = data.decode(detect_encoding(data)[0], "replace").translate(_INVISIBLE).rstrip("\x00")
    if "\x00" in text:
        raise TableError(f"{name}: this is not a text file. Save the sheet as .xlsx or CSV.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    stated = re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text, re.IGNORECASE)
    text = text[stated.end() :] if stated else text
    try:
        delimiter = stated[1] if stated else _delimiter(text)
        lines = _split(text, delimiter)
    except csv.Error as error:
        raise TableError(f"{name}: this is not a CSV file: {error}.") from None
    if not lines:
        raise TableError(f"{name}: the file is empty.")
    return Grid(name, lines, delimiter, label=Path(name).stem)


def _split(text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return _trimmed((reader.line_num, [_unmarked(cell.strip()) for cell in row]) for row in reader)


def _unmarked(cell: str) -> str:
    """A leading apostrophe, or ="...", is how a spreadsheet keeps a cell as text."""
    if not cell.startswith(("'", "=")):
        return cell
    return re.sub(r"""^'(?!.*'$)|^="(.*)"$|^'(.*)'$""", r"\1\2", cell)


def _trimmed(rows: Iterable[tuple[int, list[str]]]) -> list[Line]:
    lines = []
    for number, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
        if cells and not _COMMENT.match(cells[0]):
            lines.append(Line(number, cells))
    margin = min((next(i for i, c in enumerate(line.cells) if c) for line in lines), default=0)
    return [Line(line.number, line.cells[margin:]) for line in lines]


def _delimiter(text: str) -> str:
    """The first that splits most lines. A comma comes late, since it may be a decimal one."""
    sample = "\n".join([line for line in text.split("\n") if line.strip()][-_SAMPLED_LINES:])
    shares: dict[str, float] = {}
    for delimiter in "\t;|, ":
        rows = list(csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True))
        shares[delimiter] = sum(len(row) > 1 for row in rows) / max(len(rows), 1)
        if shares[delimiter] >= 0.5:
            return delimiter
    return max(shares, key=lambda delimiter: shares[delimiter])


def _from_frame(frame: pd.DataFrame, what: str, has_key: Callable[[list[str]], bool]) -> Grid:
    index = frame.index
    unnamed = index.name is None and index.dtype.kind in "iu"
    if not (
        unnamed and (has_key(list(map(str, frame))) or index.equals(pd.RangeIndex(len(index))))
    ):
        frame = frame.reset_index(allow_duplicates=True)
    header = ["time (s)" if kind.kind == "m" else name for name, kind in frame.dtypes.items()]

    def spelled(value: object) -> str:
        if isinstance(value, pd.Timedelta):
            return Exact(value.total_seconds())
        if isinstance(value, float):
            return Exact(value) if value == value else ""
        return "" if pd.isna(value) is True else str(value).strip()  # pyright: ignore

    rows = [header, *frame.itertuples(index=False)]
    lines = [Line(number, list(map(spelled, row))) for number, row in enumerate(rows)]
    return Grid(f"`{what}`", [line for line in lines if any(line.cells)], None)
