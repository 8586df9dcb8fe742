"""Time zones: how far the clock that gave each date was ahead of UTC."""

import re
import warnings
from collections.abc import Collection
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from jaxtyping import Float

from hydrojax.errors import StudyWarning, TableError, suggestion
from hydrojax.network.units import DAY, HOUR
from hydrojax.tables.times import EPOCH, Times

# Hours ahead of UTC, in winter and in summer.
_NAMES = {
    **{"UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    **{"PDT": -7, "ADT": -3, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "AWST": 8},
    **{"NZST": 12, "NZDT": 13},
}
# These stand for several zones, and are only known beside their partner.
_PARTNERED = {"CST": ("CDT", -6), "AST": ("ADT", -4), "IST": ("GMT", 1)}
Leads = Float[np.ndarray, " row"]


def zone_named(name: str | tzinfo | None) -> tzinfo | None:
    if name is None or isinstance(name, tzinfo):
        return name
    if name.upper() == "UTC":
        return UTC
    try:
        if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", name):
            return datetime.strptime(f"{offset[1]}{offset[2]:0>2}{offset[3] or '00'}", "%z").tzinfo
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
        cities = (z for z in known if z.lower().endswith(f"/{name.lower().replace(' ', '_')}"))
        hint = (
            suggestion(next(cities, name), known) or ' Give one like "Europe/London" or "+01:00".'
        )
        raise TableError(f'"{name}" is not a time zone.{hint}') from None


def leads(times: Times, zone: tzinfo | None, names: Collection[str]) -> Leads:
    """In seconds, or NaN where nothing tells. `names` are those of zones in all the tables."""
    found = np.array([lead if isinstance(lead, float) else np.nan for lead in times.zones])
    for row, name in enumerate(times.zones):
        if isinstance(name, str) and name:
            found[row] = _lead_named(times, row, zone, names)
    if zone is not None and (rows := np.flatnonzero(np.isnan(found))).size:
        found[rows] = _on_the_clock(times, rows, zone)
    return found


def _both_ways(seconds: float, zone: tzinfo) -> list[datetime]:
    """A clock's reading, as it is meant before a change of the clocks and after."""
    return [(EPOCH + timedelta(seconds=seconds)).replace(tzinfo=zone, fold=n) for n in (0, 1)]


def _lead(date: datetime) -> float:
    return (date.utcoffset() or timedelta()).total_seconds()


def _lead_named(times: Times, row: int, zone: tzinfo | None, names: Collection[str]) -> float:
    name = str(times.zones[row])
    # A logger may keep winter time all year, so the name is sought in both seasons.
    for shift in (0, -183 * DAY) if zone is not None else ():
        for date in _both_ways(times.seconds[row] + shift, zone or UTC):
            if date.tzname() == name:
                return _lead(date)
    partner, hours = _PARTNERED.get(name, (None, _NAMES.get(name)))
    if hours is not None and (partner is None or partner in names):
        return hours * HOUR
    if zone is None and len(names) == 1:
        return np.nan
    others = f"is not a time of {zone}" if zone else f"stands beside {max({*names} - {name})}"
    raise times.fault(
        row,
        f'"{name}" {others}, and its offset is not known. Name its zone with timezone= or '
        "--timezone, or give offsets from UTC, such as +01:00.",
    )


def _on_the_clock(times: Times, rows: np.ndarray, zone: tzinfo) -> Leads:
    """For dates that state no zone. The order of the rows tells the passes of a repeated hour."""
    distinct, which = np.unique(times.seconds[rows], return_inverse=True)
    before, after = np.array([[*map(_lead, _both_ways(s, zone))] for s in distinct.tolist()])[
        which
    ].T
    for row in (row for row in rows[before < after] if times.filled[row]):
        raise times.fault(
            row,
            f'there was no "{times.cells[row][1]}" in {zone}, as the clocks went forward. If the '
            'logger\'s did not, give its fixed offset as the time zone: "UTC" or "+01:00".',
        )
    seconds, series = times.seconds[rows], np.array(times.series)[rows]
    repeated, second = before > after, np.zeros(len(rows), bool)
    for name in np.unique(series[repeated]):
        own = np.flatnonzero(series == name)
        own = own[::-1] if np.sign(np.diff(seconds[own])).sum() < 0 else own  # the newest is first
        twice = own[repeated[own]]
        for night in np.split(twice, np.flatnonzero(np.abs(np.diff(seconds[twice])) > DAY) + 1):
            second[night], sure = _second_pass(
                seconds[night], night[0] == own[0], night[-1] == own[-1]
            )
            if not sure:
                row = int(rows[night[0]])
                doubt = (
                    f'"{times.cells[row][1]}" came twice in {zone}, and the rows do not '
                    "show which is meant. Each time in that hour is first taken as the earlier."
                )
                warnings.warn(str(times.fault(row, doubt)), StudyWarning, stacklevel=2)
    return np.where(second, after, before)


def _second_pass(seconds: np.ndarray, begins: bool, ends: bool) -> tuple[np.ndarray, bool]:
    """Which rows of a repeated hour are from its second pass, and whether that is sure. The
    series may begin or end in that hour."""
    steps_back = np.cumsum(np.append(False, np.diff(seconds) <= 0))
    if steps_back[-1] == 1:
        return steps_back > 0, True
    if steps_back[-1] == 0 and begins != ends:
        return np.full(len(seconds), begins), True
    return ~np.isin(np.arange(len(seconds)), np.unique(seconds, return_index=True)[1]), False
