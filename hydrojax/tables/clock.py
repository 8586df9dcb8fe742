"""Putting the times of several tables on the clock of one run."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
from jaxtyping import Float

from hydrojax.errors import TableError, clock
from hydrojax.network.units import DAY
from hydrojax.tables.times import EPOCH, Times, iso_date, time_of_day
from hydrojax.tables.timezones import leads

Start = str | datetime | None


class Clock:
    """`start` is the date at which the run's time is zero, if it is given or any table has dates.

    `groups` are each quantity's tables. With no `zone`, the local clock is that of the earliest
    date with an offset in the first group to have one. A stated date is moved back by whole
    `cycle`s of seconds, if there are any, until no reading comes before it.
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Times]],
        start: Start,
        zone: tzinfo | None,
        clock_start: float,
        cycle: float = 0.0,
    ) -> None:
        dated = [[times for times in group if times.kind == "date"] for group in groups]
        tables = [times for group in dated for times in group]
        names = {name for times in tables for name in times.zones if isinstance(name, str)} - {""}
        self._leads = {times: leads(times, zone, names) for times in tables}
        self._local = zone or next(filter(None, map(self._earliest_offset, dated)), None)
        self._unsure, date = bool(clock_start) and start is None, _stated_date(start)
        self._time_of_day = clock_start if start is None else time_of_day(str(start)) or 0.0
        if date is not None:
            self._local = self._local or date.tzinfo
            date = date.astimezone(self._local) if date.tzinfo else date
            self._time_of_day = _on_the_wall(date) % DAY
        self.start = date if date is None or date.tzinfo else date.replace(tzinfo=self._local)
        if tables:
            first = min(self._universal(times).min() for times in tables)
            wall = first + self._lead_at(first)
            if date is None:
                self.start = self._date(self._last_start_before(wall))
            elif cycle and (early := _on_the_wall(date) - wall) > 0:
                self.start = self._date(_on_the_wall(date) - cycle * math.ceil(early / cycle))

    def elapsed(self, times: Times) -> Float[np.ndarray, " row"]:
        """Seconds from the start of the run."""
        if times.kind == "clock" and self._unsure and not times.surely_clock:
            raise TableError(
                f"{times.grid.name}: the run starts at {clock(self._time_of_day)}, so these times "
                'could count from then or from midnight. Head the column "elapsed" or "clock", or '
                "state the start."
            )
        seconds, origin = times.seconds, 0.0
        if times.kind == "clock":
            origin = self._last_start_before(seconds.min())
        elif times.kind == "date" and self.start is not None:
            seconds, origin = self._universal(times), universal(self.start)
        return np.round(seconds - origin, 3)

    def _earliest_offset(self, group: Sequence[Times]) -> tzinfo | None:
        pairs = (pair for t in group for pair in zip(t.seconds, self._leads[t], strict=True))
        first = min(((s - lead, lead) for s, lead in pairs if not math.isnan(lead)), default=None)
        return None if first is None else timezone(timedelta(seconds=first[1]))

    def _lead_at(self, moment: float) -> float:
        date = (EPOCH + timedelta(seconds=moment)).replace(tzinfo=UTC)
        return _on_the_wall(date.astimezone(self._local or UTC)) - _on_the_wall(date)

    def _universal(self, times: Times) -> Float[np.ndarray, " row"]:
        """Dates that state no offset are on the local clock."""
        return times.seconds - np.nan_to_num(
            self._leads[times], nan=self._lead_at(times.seconds[0])
        )

    def _last_start_before(self, wall: float) -> float:
        return wall - (wall - self._time_of_day) % DAY

    def _date(self, wall: float) -> datetime:
        return (EPOCH + timedelta(seconds=round(wall, 3))).replace(tzinfo=self._local)


def universal(date: datetime) -> float:
    """Seconds from 1970. Python would subtract two dates of one zone as if clocks never changed."""
    return _on_the_wall(date) - (date.utcoffset() or timedelta()).total_seconds()


def _on_the_wall(date: datetime) -> float:
    return (date.replace(tzinfo=None) - EPOCH).total_seconds()


def _stated_date(start: Start) -> datetime | None:
    if start is None or isinstance(start, datetime):
        return start
    if time_of_day(str(start)) is not None:
        return None
    if (date := iso_date(str(start))) is None:
        raise TableError(f'The start is "{start}". Write it as 2024-03-31T06:00, or as 06:00.')
    return date
