"""A column of times: elapsed, times of day, or dates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from dateutil import parser
from jaxtyping import Float

from hydrojax.errors import TableError, clock
from hydrojax.network.units import DAY, HOUR
from hydrojax.tables.grid import Grid, Line
from hydrojax.tables.numbers import as_number

Cells = Sequence[tuple[Line, str]]
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{4}|\d\d)\b")
_DATE = re.compile(r"\d{1,4}[-/.]\s?\d\d?[-/.]\s?\d{1,4}|\d{8}T|\d.*[a-z]{3}|[a-z]{3}.*\d", re.I)
_PACKED = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")  # 202403130630
_ZONE = re.compile(r"(?<=[\dM]) +(?!UTC|GMT)([A-Z]{2,4}T)$")
_EPOCH, _SPREADSHEET_EPOCH = datetime(1970, 1, 1), datetime(1899, 12, 30)
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 2)
_UNIX_FROM = 3e8  # seconds: no run lasts ten years


@dataclass(frozen=True)
class Times:
    """Seconds from the run's start, from the first midnight, or from 1970 on the local clock.

    `offset` is the local clock's lead on UTC, where the dates state one.
    """

    kind: Literal["elapsed", "clock", "date"]
    seconds: Float[np.ndarray, " row"]
    offset: timedelta | None = None
    surely_clock: bool = False


def kind_of_time(cell: str) -> Literal["clock", "number", "date", ""]:
    if _CLOCK.fullmatch(cell):
        return "clock"
    if any(as_number(cell, mark) is not None for mark in ".,") and not _PACKED.fullmatch(cell):
        return "number"
    return "date" if any(_date(cell, day_first) for day_first in (True, False)) else ""


def is_time(cell: str) -> bool:
    return bool(kind_of_time(cell))


def read_times(
    grid: Grid,
    cells: Cells,
    series: Sequence[str],
    heading: str,
    unit: float | None,
    mark: str,
    day_first: bool | None,
) -> Times:
    """Rows of one `series` follow each other in time. `unit` is for plain numbers, in seconds."""
    if kind_of_time(cells[0][1]) == "number":
        for line, cell in (c for c in cells if re.fullmatch(r"0\d[.,]?[0-5]\d", c[1])):
            raise grid.fault(
                line, f'the time "{cell}" may be a time of day. Write it with a colon.'
            )
        numbers = _each(grid, cells, lambda cell: as_number(cell, mark), "a number")
        return _from_numbers(grid, cells[0], np.array(numbers), heading, unit)
    if _CLOCK.fullmatch(cells[0][1]):
        seconds = np.array(_each(grid, cells, _clock, "a time"))
        if seconds.max() > DAY or "elapsed" in heading:
            return Times("elapsed", seconds)
        sure = "clock" in heading or any(cell[-1].lower() in "m." for _, cell in cells)
        return Times("clock", _past_midnights(seconds, np.array(series)), surely_clock=sure)
    _refuse_unclear(grid, cells)
    day_first = _day_comes_first(grid, cells) if day_first is None else day_first
    dates = _each(grid, cells, lambda cell: _date(cell, day_first), "a date")
    offset = min(dates, key=lambda date: date.replace(tzinfo=None)).utcoffset()
    return Times("date", np.array([_local_seconds(date, offset) for date in dates]), offset)


def from_start(tables: dict[str, Times], start: str | datetime | None, clock_start: float) -> dict:
    """Every table's times as seconds from the start of the run."""
    begins, offsets = None, [t.offset for t in tables.values() if t.offset is not None]
    time_of_day = _clock(start) if isinstance(start, str) else None
    if start is not None and time_of_day is None:
        date = start if isinstance(start, datetime) else _iso(start)
        if date is None:
            raise TableError(f'The start is "{start}". Write it as 2024-03-31T06:00, or as 06:00.')
        begins = _local_seconds(date, offsets[0] if offsets else None)
        time_of_day = begins % DAY
    stated, time_of_day = (
        time_of_day is not None,
        clock_start if time_of_day is None else time_of_day,
    )

    def on_one_clock(times: Times) -> np.ndarray:
        shift = 0 if times.offset is None else (offsets[0] - times.offset).total_seconds()
        return times.seconds + shift

    def last_start_before(moment: float) -> float:
        return moment - (moment - time_of_day) % DAY

    dated = [on_one_clock(times).min() for times in tables.values() if times.kind == "date"]
    if begins is None and dated:
        begins = last_start_before(min(dated))
    elapsed = {}
    for name, times in tables.items():
        if times.kind == "clock" and clock_start and not (stated or times.surely_clock):
            raise TableError(
                f"{name}: the run starts at {clock(clock_start)}, so these times could count from "
                f'then or from midnight. Head the column "elapsed" or "clock", or state the start.'
            )
        origins = {"elapsed": 0.0, "clock": last_start_before(times.seconds.min()), "date": begins}
        elapsed[name] = np.round(on_one_clock(times) - origins[times.kind], 3)
    return elapsed


def _each(grid: Grid, cells: Cells, read: Callable[[str], object], what: str) -> list:
    known: dict[str, object] = {}
    for line, cell in cells:
        if cell not in known:
            known[cell] = read(cell)
        if known[cell] is None:
            raise grid.fault(line, f'the time is "{cell}", which is not {what} like the others.')
    return [known[cell] for _, cell in cells]


def _from_numbers(
    grid: Grid, first: tuple[Line, str], numbers: np.ndarray, heading: str, unit: float | None
) -> Times:
    if unit is None and numbers.min() > _UNIX_FROM:
        raise grid.fault(
            first[0],
            f'the time "{first[1]}" looks like a Unix time, which has no time of day. '
            "Give local dates, or seconds from the start of the run.",
        )
    if unit is None and 3e4 < numbers.min() <= numbers.max() < 8e4:
        fractions = (numbers % 1).any() and np.ptp(numbers) < 2 * len(numbers)
        if fractions or re.search("dat|stamp", heading):  # days, as a spreadsheet holds its dates
            return Times("date", np.round(numbers * DAY) + _local_seconds(_SPREADSHEET_EPOCH, None))
    return Times("elapsed", numbers * (unit or 1.0))


def _clock(cell: str) -> float | None:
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
    zones = {match[1]: line for line, cell in cells if (match := _ZONE.search(cell))}
    if len(zones) > 1:
        message = f"the times are in {' and '.join(zones)}. Give offsets from UTC, such as +01:00."
        raise grid.fault([*zones.values()][1], message)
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


def _iso(cell: str) -> datetime | None:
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
        dates = {_iso(cell) or parser.parse(cell, default=default) for default in _DEFAULTS}
    except (ValueError, OverflowError):
        return None
    return dates.pop() + timedelta(days=late) if len(dates) == 1 else None


def _local_seconds(date: datetime, offset: timedelta | None) -> float:
    """On a clock that is `offset` ahead of UTC, or on the date's own."""
    own = date.utcoffset()
    shift = offset - own if offset is not None and own is not None else timedelta()
    return (date.replace(tzinfo=None) + shift - _EPOCH).total_seconds()
