"""A column of times: elapsed, times of day, or dates."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from dateutil import parser
from jaxtyping import Bool, Float

from hydrojax.errors import TableError
from hydrojax.network.units import DAY, HOUR
from hydrojax.tables.grid import Grid, Line
from hydrojax.tables.numbers import as_number

Cells = Sequence[tuple[Line, str]]
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{4}|\d\d)\b")
_DATE = re.compile(r"\d{1,4}[-/.]\s?\d\d?[-/.]\s?\d{1,4}|\d{8}T|\d.*[a-z]{3}|[a-z]{3}.*\d", re.I)
_PACKED = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")  # 202403130630
_ZONE = re.compile(r"(?<=[\dMm]) +\(?([A-Z]{2,4}T|UTC|MES?Z)\)?$")
_ZONE_IN_HEADING = re.compile(
    r"(?:UTC|GMT) ?([+-]\d\d?):?(\d\d)?|\b(UTC|GMT|[CEW]ES?T|BST|[ECMP][SD]T)\b"
)
EPOCH, _SPREADSHEET_EPOCH = datetime(1970, 1, 1), datetime(1899, 12, 30)
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 2)
_UNIX_FROM = 3e8  # seconds: no run lasts ten years


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a table's rows. Those of one `series` follow each other, and some are `filled`
    with readings.

    `seconds` count from the run's start, from the first midnight, or from 1970 on the clock that
    gave the date. That clock's zone is its lead on UTC in seconds, a name, or "" if not stated.
    """

    grid: Grid
    cells: Cells
    series: Sequence[str]
    filled: Bool[np.ndarray, " row"]
    kind: Literal["elapsed", "clock", "date"] = "elapsed"
    seconds: Float[np.ndarray, " row"] = field(default_factory=lambda: np.zeros(0))
    zones: Sequence[float | str] = ()
    surely_clock: bool = False

    def fault(self, row: int, message: str) -> TableError:
        return self.grid.fault(self.cells[row][0], message)


def kind_of_time(cell: str) -> Literal["clock", "number", "date", ""]:
    if _CLOCK.fullmatch(cell):
        return "clock"
    if any(as_number(cell, mark) is not None for mark in ".,") and not _PACKED.fullmatch(cell):
        return "number"
    return "date" if any(_date(cell, day_first) for day_first in (True, False)) else ""


def is_time(cell: str) -> bool:
    return bool(kind_of_time(cell))


def read_times(
    times: Times, heading: str, unit: float | None, mark: str, day_first: bool | None
) -> Times:
    """`times`, with its cells read. `unit` is for plain numbers, in seconds."""
    grid, cells, words, zone = times.grid, times.cells, heading.lower(), _zone_in(heading)
    if kind_of_time(cells[0][1]) == "number":
        for line, cell in (c for c in cells if re.fullmatch(r"0\d[.,]?[0-5]\d", c[1])):
            raise grid.fault(
                line, f'the time "{cell}" may be a time of day. Write it with a colon.'
            )
        numbers = np.array(_each(grid, cells, lambda cell: as_number(cell, mark), "a number"))
        if unit is not None or not _are_days(grid, cells[0], numbers, words):
            return replace(times, seconds=numbers * (unit or 1.0))
        seconds = np.round(numbers * DAY) + (_SPREADSHEET_EPOCH - EPOCH).total_seconds()
        return replace(times, kind="date", seconds=seconds, zones=[zone] * len(cells))
    if _CLOCK.fullmatch(cells[0][1]):
        seconds = np.array(_each(grid, cells, time_of_day, "a time"))
        if seconds.max() > DAY or "elapsed" in words:
            return replace(times, seconds=seconds)
        sure = "clock" in words or any(cell[-1].lower() in "m." for _, cell in cells)
        seconds = _past_midnights(seconds, np.array(times.series))
        return replace(times, kind="clock", seconds=seconds, surely_clock=sure)
    _refuse_unclear(grid, cells)
    day_first = _day_comes_first(grid, cells) if day_first is None else day_first
    dates = _each(grid, cells, lambda cell: _date(cell, day_first), "a date")
    seconds = np.array([(date.replace(tzinfo=None) - EPOCH).total_seconds() for date in dates])
    zones = [_zone_of(date, cell, zone) for date, (_, cell) in zip(dates, cells, strict=True)]
    return replace(times, kind="date", seconds=seconds, zones=zones)


def _zone_in(heading: str) -> float | str:
    """`GMT/BST` names no one offset."""
    if len(matches := list(_ZONE_IN_HEADING.finditer(heading))) != 1:
        return ""
    match = matches[0]
    return match[3] or math.copysign(
        abs(int(match[1])) * HOUR + int(match[2] or 0) * 60, float(match[1])
    )


def _zone_of(date: datetime, cell: str, default: float | str) -> float | str:
    if (offset := date.utcoffset()) is not None:
        return offset.total_seconds()
    return match[1] if (match := _ZONE.search(cell)) else default


def _each(grid: Grid, cells: Cells, read: Callable[[str], object], what: str) -> list:
    known: dict[str, object] = {}
    for line, cell in cells:
        if cell not in known:
            known[cell] = read(cell)
        if known[cell] is None:
            raise grid.fault(line, f'the time is "{cell}", which is not {what} like the others.')
    return [known[cell] for _, cell in cells]


def _are_days(grid: Grid, first: tuple[Line, str], numbers: np.ndarray, heading: str) -> bool:
    """Whether numbers with no unit are dates, as a spreadsheet holds them."""
    if numbers.min() > _UNIX_FROM:
        raise grid.fault(
            first[0],
            f'the time "{first[1]}" looks like a Unix time, which has no time of day. '
            "Give local dates, or seconds from the start of the run.",
        )
    fractions = (numbers % 1).any() and np.ptp(numbers) < 2 * len(numbers)
    return 3e4 < numbers.min() <= numbers.max() < 8e4 and bool(
        fractions or re.search("dat|stamp", heading)
    )


def time_of_day(cell: str) -> float | None:
    if not (match := _CLOCK.fullmatch(cell.strip())):
        return None
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (match[4] and hour > 12):
        return None
    hour = hour % 12 + 12 * (match[4].lower() == "p") if match[4] else hour
    return hour * HOUR + minute * 60 + second


def _past_midnights(seconds: np.ndarray, series: np.ndarray) -> np.ndarray:
    """A clock that goes back by half a day or more has passed midnight."""
    unwrapped = seconds.copy()
    if np.count_nonzero(series[1:] != series[:-1]) >= len(np.unique(series)):
        series = np.zeros(len(series))  # the sensors take turns, so they share one clock
    for name in np.unique(series):
        rows = np.flatnonzero(series == name)
        steps = np.diff(seconds[rows])
        if np.sign(steps[np.abs(steps) < DAY / 2]).sum() < 0:  # the newest row is first
            rows = rows[::-1]
        unwrapped[rows[1:]] += DAY * np.cumsum(np.diff(seconds[rows]) <= -DAY / 2)
    return unwrapped


def _refuse_unclear(grid: Grid, cells: Cells) -> None:
    short = {
        m.group(1, 3, 4) for _, cell in cells if (m := _YEAR_LAST.match(cell)) and len(m[4]) == 2
    }
    if len({date[0] for date in short}) == 1 < len({date[2] for date in short}):
        raise grid.fault(
            cells[0][0], f'"{cells[0][1]}" may have its year first. Give it four digits.'
        )


def _day_comes_first(grid: Grid, cells: Cells) -> bool:
    unsure = None
    for line, cell in cells:
        if match := _YEAR_LAST.match(cell):
            first, second = int(match[1]), int(match[3])
            if match[2] == "." or max(first, second) > 12:
                return match[2] == "." or first > 12
            if first != second:
                unsure = unsure or (line, match[0])
    if unsure:
        raise grid.fault(
            unsure[0],
            f'the date "{unsure[1]}" could have its day or its month first. '
            "Say which: day_first=True or False, or --day-first or --month-first.",
        )
    return False


def iso_date(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        return None


def _date(cell: str, day_first: bool) -> datetime | None:
    if not (_DATE.search(cell) or _PACKED.fullmatch(cell)):
        return None
    if _PACKED.fullmatch(cell):
        cell = f"{cell[:8]}T{cell[8:] or '00'}"
    cell = re.sub(r"(UTC|GMT)(?=[+-])", "", _ZONE.sub("", cell))  # dateutil would flip that sign
    cell, late = re.subn(r"(?<=[ T])24(?=:00(:00)?$)", "00", cell)
    if match := _YEAR_LAST.match(cell):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = int(match[4]) + 2000 * (len(match[4]) == 2)
        cell = f"{year}-{int(month):02}-{int(day):02}{cell[match.end() :]}"
    try:
        # A date that lacks its year, month or day comes out differently for each default.
        dates = {iso_date(cell) or parser.parse(cell, default=default) for default in _DEFAULTS}
        date = dates.pop()
        date.utcoffset()  # dateutil lets an offset of over a day through
    except (ValueError, OverflowError):
        return None
    return date + timedelta(days=late) if not dates and 1000 < date.year < 9000 else None
