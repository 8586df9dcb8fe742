"""A table with no times, such as a catalogue: its headings, its rows, and cells with units."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from hydrojax.errors import TableError
from hydrojax.tables.grid import Grid, Line
from hydrojax.tables.numbers import as_number, decimal_mark, unit_key

# A number, perhaps after a currency or DN, and perhaps before a unit: `$45.70`, `DN 150`, `12"`.
_AMOUNT = re.compile(
    r"(?:[A-Z]{0,2}\$|[€£¥₹Øø⌀]|DN|EUR|USD|GBP)?\s*"
    r"([-+\u2212]?[.,]?\d(?:[\d.,\s'\u2019]*\d)?\.?(?:[eE][-+]?\d+)?)\s*([^\d\s.,-].*)?"
)


def is_amount(cell: str) -> bool:
    return bool(_AMOUNT.fullmatch(cell))


def _is_note(line: Line) -> bool:
    text = line.cells[0]
    return len(line.cells) == 1 and " " in text and not re.fullmatch(r"\D*[\d.,]+ \S{,4}", text)


def _parts(cell: str) -> tuple[str, str]:
    """A bare number is handed on as it is, since one from a sheet knows its decimal mark."""
    match = _AMOUNT.fullmatch(cell)
    return (match[1], match[2] or "") if match and match[1] != cell else (cell, "")


@dataclass(frozen=True)
class Columns:
    """Each heading includes what a row of units has below it. With no header, they are empty."""

    grid: Grid
    header: Line
    headings: list[str]
    rows: list[Line]

    @staticmethod
    def of(grid: Grid, is_row: Callable[[Line], bool]) -> "Columns":
        """`is_row` knows a sound row. Titles above the header, and notes below, are dropped."""
        lines = grid.lines

        def has_number(line: Line) -> bool:
            return any(map(is_amount, line.cells)) and not _is_note(line)

        if grid.delimiter is None and not lines[0].number:  # a frame's own headings
            first = 1
        else:
            first = next((at for at, line in enumerate(lines) if is_row(line)), len(lines))
            # A mistyped row must be reported, and not taken for a title.
            while first and has_number(lines[first - 1]):
                first -= 1
        above = [line for line in lines[max(first - 2, 0) : first] if len(line.cells) > 1]
        above, rows = [line for line in above if first == 1 or not has_number(line)], lines[first:]
        while rows and _is_note(rows[-1]):
            rows = rows[:-1]
        if not rows:
            raise TableError(f"{grid.name}: there are no rows of two columns, with numbers.")
        width = max(len(line.cells) for line in (*above, *rows))
        headings = [" ".join(line.cell(at) for line in above).strip() for at in range(width)]
        # A decimal comma between commas would otherwise lose its decimals.
        named = max((len(line.cells) for line in above), default=width)
        for line in (line for line in rows if is_amount(line.cell(named))):
            raise grid.fault(line, f'"{line.cell(named)}" is in a column with no heading.')
        return Columns(grid, (above or rows)[0], headings, rows)

    def headed(self, *starts: str, among: Iterable[int] | None = None) -> list[int]:
        """The columns whose heading matches a pattern from the start of some word."""
        pattern = re.compile(rf"(?<![^\W_])(?:{'|'.join(starts)})", re.IGNORECASE)
        columns = range(len(self.headings)) if among is None else among
        return [column for column in columns if pattern.search(self.headings[column])]

    def only(self, columns: list[int], meaning: str, example: str) -> int:
        if len(columns) == 1:
            return columns[0]
        names = " or ".join(f'"{self.headings[at] or at + 1}"' for at in columns)
        found = f"the {meaning} could be in column {names}" if columns else f"there is no {meaning}"
        raise self.grid.fault(self.header, f'{found}. Head just one like "{example}".')

    def decimal_mark(self, columns: Iterable[int]) -> str:
        cells = [(line, line.cell(column)) for column in columns for line in self.rows]
        numbers = [(line, _parts(cell)[0]) for line, cell in cells]
        try:
            return decimal_mark(self.grid, numbers, None)
        except TableError as error:
            doubt = str(error).partition(" State the")[0]
            raise TableError(f"{doubt} Write it as 1234, or as 1.2340.") from None

    def amount(self, line: Line, column: int, mark: str, meaning: str) -> tuple[float, str]:
        """A cell's number, and what follows it."""
        digits, suffix = _parts(cell := line.cell(column))
        if (number := as_number(digits, mark)) is None:
            found = f'is "{cell}", which is not a number' if cell else "is missing"
            raise self.grid.fault(line, f"the {meaning} {found}.")
        return number, suffix

    def scale(
        self, line: Line, column: int, suffix: str, scales: Mapping[str, float]
    ) -> float | None:
        """The SI value of the unit that follows a number, or else is in its column's heading."""
        heading = self.headings[column]
        words = [unit_key(word) for word in re.findall(r"[^\s_()\[\],:]+", heading)]
        bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]", heading)
        named = [unit for unit in (*words, *map(unit_key, bracketed)) if unit in scales]
        stated = suffix or next(iter(named[-1:] or bracketed[-1:]), "")
        if stated and unit_key(stated) not in scales:
            message = f'"{stated}" is not a unit for this. Choose among {", ".join(scales)}.'
            raise self.grid.fault(line if suffix else self.header, message)
        return scales[unit_key(stated)] if stated else None
