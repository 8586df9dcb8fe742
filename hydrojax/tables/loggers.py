"""Reading observations from logger files, spreadsheets and frames."""

import warnings
from collections.abc import Mapping
from datetime import datetime, tzinfo

import numpy as np

from hydrojax.errors import StudyWarning, TableError
from hydrojax.network.network import Network
from hydrojax.tables.clock import Clock
from hydrojax.tables.grid import Sheets
from hydrojax.tables.logbook import Logbook, Pages, Tables, joined, names_of
from hydrojax.tables.observations import Observations
from hydrojax.tables.tags import Columns


def read_observations(
    net: Network,
    *,
    heads: Tables = None,
    pressures: Tables = None,
    flows: Tables = None,
    levels: Tables = None,
    columns: Columns | None = None,
    elevations: Mapping[str, float] | None = None,
    sheet: Sheets | Mapping[str, Sheets] = None,
    units: Mapping[str, str] | None = None,
    start: str | datetime | None = None,
    timezone: str | tzinfo | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> Observations:
    """Read what was measured in a network, from CSV files, workbooks or frames, wide or long.

    Each quantity takes one table or a list of them, which are joined by time and by sensor.

    Args:
        net: the network, whose ids the tables use.
        heads: heads at nodes.
        pressures: pressures at nodes.
        flows: flows in links, positive from start to end.
        levels: levels in tanks.
        columns: the id that each heading stands for, such as `{"PT-7": "J1"}`, or a table of
            headings, ids and perhaps elevations. Other columns are then left out, with a warning,
            unless they are ids. A heading that maps to None is left out with none.
        elevations: in m, of pressure loggers that are not at their node's, by heading or id.
        sheet: the sheet of a workbook, or several, or a mapping such as `{"flow": "Meters"}`.
        units: for tables that do not state them, such as `{"flow": "L/s", "time": "h"}`.
        start: when the run starts, such as `"2024-03-04T00:00"`. By default that is the start of
            the network's measured boundaries, or else the last time before the first reading at
            which the clock shows the network's start time.
        timezone: of the loggers' clocks, such as `"Europe/Berlin"`, so that summer time is right.
        day_first: whether 03/04/2024 is in April. Needed only if no date shows it.
        decimal: the decimal mark. Needed only if no number shows it.

    Raises:
        TableError: if a table is ambiguous or cannot be used. The message names the line.
    """
    if isinstance(net, Network) and net.source.measured and (zero := net.source.measured.start):
        start, timezone = start or zero, timezone or zero.tzinfo
    book = Logbook(
        net,
        columns=columns,
        elevations=elevations,
        sheet=sheet,
        units=units,
        timezone=timezone,
        day_first=day_first,
        decimal=decimal,
    )
    (pages,) = book.read({"head": heads, "pressure": pressures, "flow": flows, "level": levels})
    if not pages:
        raise TableError("There are no observations. Give heads, pressures, flows or levels.")
    return observations_of(pages, book.clock([pages], start))


def observations_of(pages: Pages, clock: Clock) -> Observations:
    series = joined(pages, clock)
    for quantity, page in pages.items():
        early = np.concatenate(
            [s.time < 0 for key, s in series.items() if key.quantity == quantity]
        )
        if early.all():
            raise TableError(
                f"{names_of(page)}: there are no readings from the start of the run on."
            )
        if early.any():
            message = f"{early.sum()} readings from before the run starts are left out."
            warnings.warn(f"{names_of(page)}: {message}", StudyWarning, stacklevel=3)
    series = {sensor: own for sensor, own in series.items() if own.time[-1] >= 0}
    time = np.unique(np.concatenate([own.time for own in series.values()]))
    values = np.full((len(time), len(series)), np.nan)
    for column, own in enumerate(series.values()):
        values[np.searchsorted(time, own.time), column] = own.values
    return Observations(tuple(series), time[time >= 0], values[time >= 0], clock.start)
