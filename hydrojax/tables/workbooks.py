"""The cells of an Excel workbook, spelled as a CSV file would have them."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from typing import Any

from hydrojax.errors import TableError, suggestion

_OLD_FORMAT = b"\xd0\xcf\x11\xe0"
_DAY_ZERO = datetime(1899, 12, 31)


class Exact(str):
    """A cell that held a number, and so has a decimal point whatever mark the text around has."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLD_FORMAT))


class Workbook:
    """`sheets` are the names of all, and `shown` of those with a table that is not hidden."""

    def __init__(self, name: str, data: bytes) -> None:
        if data.startswith(_OLD_FORMAT):
            raise TableError(
                f"{name}: this workbook is in the old .xls format, or has a password. "
                "Save it as .xlsx with none, or as CSV."
            )
        self.name, self._data = name, data
        with self._opened() as book:
            self.sheets = [sheet.title for sheet in book.worksheets]
            self.shown = [
                sheet.title
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
                and any(len(row) - row.count(None) > 1 for row in _values(sheet))
            ]

    def find(self, sheet: str | int) -> str | None:
        if isinstance(sheet, int):
            return dict(enumerate(self.sheets)).get(sheet)
        alike = (name for name in self.sheets if _folded(name) == _folded(sheet))
        return sheet if sheet in self.sheets else next(alike, None)

    def chosen(self, wanted: Sequence[str | int], what: str) -> list[str]:
        """By default the only sheet with a table, or the one that is named for `what` is sought."""
        if found := [name for sheet in wanted if (name := self.find(sheet))]:
            return found
        if wanted:
            raise self.lacks(wanted[0])
        if not self.shown:
            raise TableError(f"{self.name}: no sheet holds a table of two columns or more.")
        if name := self.find(what) or self.find(what.removesuffix("s")):
            return [name]
        if len(self.shown) > 1:
            raise TableError(
                f"{self.name}: the {_folded(what)} could be in any of {_listed(self.shown)}. "
                f'Name the sheet "{what}" or, for loggers, choose it with sheet= or --sheet.'
            )
        return self.shown

    def lacks(self, sheet: str | int) -> TableError:
        message = f'{self.name}: there is no sheet "{sheet}" among {_listed(self.sheets)}.'
        return TableError(message + suggestion(str(sheet), self.sheets))

    def rows(self, sheet: str) -> list[list[str]]:
        with self._opened() as book:
            rows = list(_values(book[sheet]))
        if any(None in row for row in rows):
            self._require_results(sheet, rows)
        return [[_spelled(value) for value in row] for row in rows]

    def _require_results(self, sheet: str, rows: list[Sequence[Any]]) -> None:
        """A formula that no spreadsheet has worked out would pass for a gap."""
        with self._opened(formulas=True) as book:
            results = [
                (number, result)
                for number, (row, own) in enumerate(zip(_values(book[sheet]), rows, strict=True), 1)
                for cell, result in zip(row, own, strict=True)
                if isinstance(cell, str) and cell.startswith("=")
            ]
        # One that gives "" has no result either, but then others would have.
        if results and all(result is None for _, result in results):
            raise TableError(
                f"{self.name}[{sheet}]:{results[0][0]}: the formulas have no results. "
                "Open the workbook in a spreadsheet, and save it."
            )

    @contextmanager
    def _opened(self, formulas: bool = False) -> Iterator[Any]:
        import openpyxl  # slow to import

        try:
            # It warns of styles and extensions that it could not write back.
            with warnings.catch_warnings(action="ignore"):
                stream = io.BytesIO(self._data)
                yield openpyxl.load_workbook(stream, read_only=True, data_only=not formulas)
        except MemoryError:
            raise
        except Exception as error:  # a damaged file can raise nearly anything
            raise TableError(
                f"{self.name}: this is not a text file, nor a workbook that can be read ({error}). "
                "Save it as .xlsx or CSV."
            ) from None


def _folded(name: str) -> str:
    return re.sub(r"[-_ ]+", " ", name).strip().casefold()


def _listed(sheets: Sequence[str]) -> str:
    return ", ".join(f'"{sheet}"' for sheet in sheets)


def _values(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some exporters state too few rows
    return sheet.iter_rows(values_only=True)


def _spelled(value: Any) -> str:
    """A spreadsheet counts in days, so its times are a little off the second."""
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value)
    if isinstance(value, datetime) and value.year <= 1900:  # hours past 24, shown as a time of day
        value -= _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 1), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:04.1f}"
    if isinstance(value, datetime):
        value = _DAY_ZERO + timedelta(seconds=round((value - _DAY_ZERO).total_seconds(), 1))
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    return "" if value is None else " ".join(str(value).split())
