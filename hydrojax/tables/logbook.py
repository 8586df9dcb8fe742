"""All the logger tables of one call: read alike, and joined into one series for each sensor."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.errors import StudyWarning, TableError, listing
from hydrojax.network.network import Network
from hydrojax.tables.clock import Clock, Start
from hydrojax.tables.grid import Sheets, Table, read_grids
from hydrojax.tables.layout import names_a_time
from hydrojax.tables.observations import Sensor
from hydrojax.tables.quantities import KINDS
from hydrojax.tables.readings import Channel, Reader, Readings, quoted
from hydrojax.tables.tags import Columns, read_tags
from hydrojax.tables.times import Times
from hydrojax.tables.timezones import zone_named

Tables = Table | Sequence[Table] | None
# Each quantity's tables, once read.
Pages = dict[str, list[Readings]]


class Series(NamedTuple):
    """One sensor's readings in order of time, and the times at which its cells were `blank`."""

    time: Float[np.ndarray, " reading"]
    values: Float[np.ndarray, " reading"]
    blank: Float[np.ndarray, " gap"]


class Logbook:
    """The arguments are those of `read_observations`."""

    def __init__(
        self,
        net: Network,
        *,
        columns: Columns | None = None,
        elevations: Mapping[str, float] | None = None,
        sheet: Sheets | Mapping[str, Sheets] = None,
        units: Mapping[str, str] | None = None,
        timezone: str | tzinfo | None = None,
        day_first: bool | None = None,
        decimal: str | None = None,
    ) -> None:
        if not isinstance(net, Network):
            raise TypeError(f"`net` must be a Network, not a {type(net).__name__}.")
        if decimal not in (None, ".", ","):
            raise TableError(f'The decimal mark must be "." or ",", but is "{decimal}".')
        self.net, self._zone = net, zone_named(timezone)
        units = _by_quantity("unit", units or {}, "time")
        self._sheets = _by_quantity("sheet", sheet) if isinstance(sheet, Mapping) else None
        self._sheet: Any = sheet
        self._reading = read_tags(net, columns, elevations), units, day_first, decimal

    def read(self, *groups: Mapping[str, Tables]) -> list[Pages]:
        """Each group has tables by quantity. A column is reported if none of them uses it."""
        found = [
            {quantity: self._read(quantity, tables) for quantity, tables in _listed(group).items()}
            for group in groups
        ]
        _report_unused([table for pages in found for page in pages.values() for table in page])
        return found

    def clock(self, groups: Sequence[Pages], start: Start, cycle: float = 0.0) -> Clock:
        times = [[table.times for table in page] for pages in groups for page in pages.values()]
        return Clock(times, start, self._zone, self.net.topology.times.clock_start, cycle)

    def _read(self, quantity: str, tables: Sequence[Table]) -> list[Readings]:
        sheets = self._sheet if self._sheets is None else self._sheets.get(quantity)
        grids = read_grids(tables, f"{quantity}s", names_a_time, sheets)
        return list(map(Reader(self.net, quantity, *self._reading).read, grids))


def joined(pages: Pages, clock: Clock) -> dict[Sensor, Series]:
    """Times before the start of the run are negative."""
    found = {}
    for quantity, page in pages.items():
        parts = defaultdict(list)
        for table in page:
            elapsed = clock.elapsed(table.times)
            for channel in table.channels:
                parts[channel.id].append((table.times, channel, elapsed[channel.column.rows]))
        series = {id: _joined(own) for id, own in parts.items()}
        empty = [id for id, own in series.items() if not own.time.size]
        if len(empty) == len(series):
            raise TableError(f"{names_of(page)}: there are no readings.")
        if empty:
            _warn(f"{names_of(page)}: there are no readings for {listing('id', quoted(empty))}.")
        found |= {Sensor(quantity, id): own for id, own in series.items() if own.time.size}
    return found


def names_of(page: Sequence[Readings]) -> str:
    return ", ".join(table.times.grid.name for table in page)


def _joined(parts: list[tuple[Times, Channel, np.ndarray]]) -> Series:
    """Tables may overlap, so long as they agree."""
    time = np.concatenate([elapsed for *_, elapsed in parts])
    values = np.concatenate([channel.values for _, channel, _ in parts])
    order = np.argsort(time, kind="stable")
    order = order[~np.isnan(values[order])]
    again = np.flatnonzero(np.diff(time[order]) == 0)
    one, other = order[again], order[again + 1]
    for clash in np.flatnonzero(~np.isclose(values[one], values[other], 1e-9, 0))[:1]:
        places = [
            (times, channel, row) for times, channel, _ in parts for row in channel.column.rows
        ]
        (first, twin, earlier), (times, channel, row) = places[one[clash]], places[other[clash]]
        if twin.column.name != channel.column.name and first is times:
            message = f'"{twin.column.name}" and "{channel.column.name}" both stand for'
            raise times.fault(row, f'{message} "{channel.id}", but differ. Keep one of them.')
        summer = first is times and times.kind == "date" and times.zones[row] == ""
        raise times.fault(
            row,
            f'"{channel.id}" already has a different reading at {times.cells[row][1]}, in '
            f"{first.grid.place(first.cells[earlier][0])}. Keep one of them."
            + " If the clocks went back then, give timezone= or --timezone."
            * summer,
        )
    order = np.delete(order, again + 1)
    return Series(time[order], values[order], np.setdiff1d(time[np.isnan(values)], time[order]))


def _listed(given: Mapping[str, Tables]) -> Mapping[str, Sequence[Any]]:
    lists = {
        q: t if isinstance(t, list | tuple) else [t] for q, t in given.items() if t is not None
    }
    for quantity in (quantity for quantity, tables in lists.items() if not tables):
        raise TableError(f"`{quantity}s` is an empty list. Give a table, or None.")
    return lists


def _by_quantity(noun: str, given: Mapping[str, Any], *others: str) -> dict[str, Any]:
    keys = {name: str(name).replace("-", "_").removesuffix("s") for name in given}
    for name in (name for name, key in keys.items() if key not in (*others, *KINDS)):
        raise TableError(f'There is a {noun} for "{name}", not for {", ".join([*others, *KINDS])}.')
    return {keys[name]: value for name, value in given.items()}


def _report_unused(tables: list[Readings]) -> None:
    """One file may be given for several quantities, each of which takes its own columns."""
    used = {(t.times.grid.name, channel.column.text) for t in tables for channel in t.channels}
    unused: dict[str, dict[str, None]] = defaultdict(dict)
    for table in tables:
        name = table.times.grid.name
        unused[name] |= dict.fromkeys(text for text in table.left_out if (name, text) not in used)
    for name, texts in unused.items():
        if texts:
            headings = listing("heading", quoted(list(texts)), 12)
            _warn(f"{name}: left out, with no id for this quantity: {headings}.")


def _warn(message: str) -> None:
    warnings.warn(message, StudyWarning, stacklevel=4)
