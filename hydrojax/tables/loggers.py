"""Reading observations from logger files, spreadsheets and frames."""

import warnings
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from hydrojax.errors import StudyWarning, TableError, suggestion
from hydrojax.network.network import Network
from hydrojax.network.units import SECONDS
from hydrojax.tables.grid import Grid, Table, read_grid
from hydrojax.tables.layout import Entry, Layout, find_layout, names_a_time
from hydrojax.tables.numbers import decimal_mark, reading, unit_key, unit_scales
from hydrojax.tables.observations import MEASURED_AT, Observations, Sensor
from hydrojax.tables.times import Times, from_start, kind_of_time, read_times


class _Readings(NamedTuple):
    """One table. `long` has a `row`, an `id` and a `value` in SI for each reading."""

    grid: Grid
    layout: Layout
    times: Times
    long: pd.DataFrame


def read_observations(
    net: Network,
    *,
    heads: Table | None = None,
    pressures: Table | None = None,
    flows: Table | None = None,
    levels: Table | None = None,
    units: Mapping[str, str] | None = None,
    start: str | datetime | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> Observations:
    """Read what was measured in a network, from CSV files or pandas frames, wide or long.

    Args:
        net: the network, whose ids the tables use.
        heads: heads at nodes.
        pressures: pressures at nodes.
        flows: flows in links, positive from start to end.
        levels: levels in tanks.
        units: for tables that do not state them, such as `{"flow": "L/s", "time": "h"}`.
        start: when the run starts, such as `"2024-03-04T00:00"`. By default that is the last time
            before the first reading at which the clock shows the network's start time.
        day_first: whether 03/04/2024 is in April. Needed only if no date shows it.
        decimal: the decimal mark. Needed only if no number shows it.

    Raises:
        TableError: if a table is ambiguous or cannot be used. The message names the line.
    """
    given = {"head": heads, "pressure": pressures, "flow": flows, "level": levels}
    units = dict(units or {})
    for name in set(units) - {*given, "time"}:
        raise TableError(f'There is a unit for "{name}", not for time, {", ".join(given)}.')
    if decimal not in (None, ".", ","):
        raise TableError(f'The decimal mark must be "." or ",", but is "{decimal}".')
    tables = {
        quantity: _read(
            net, quantity, read_grid(table, f"{quantity}s", names_a_time), units, day_first, decimal
        )
        for quantity, table in given.items()
        if table is not None
    }
    if not tables:
        raise TableError("There are no observations. Give heads, pressures, flows or levels.")
    names = {quantity: f"{table.grid.name} ({quantity}s)" for quantity, table in tables.items()}
    times = {names[quantity]: table.times for quantity, table in tables.items()}
    elapsed = from_start(times, start, net.topology.times.clock_start)
    wide = [_wide(table, elapsed[names[quantity]]) for quantity, table in tables.items()]
    frame = pd.concat(wide, axis=1, keys=list(tables), sort=True)
    sensors = tuple(Sensor(*column) for column in frame.columns)
    return Observations(sensors, frame.index.to_numpy(float), frame.to_numpy(float))


def _read(
    net: Network,
    quantity: str,
    grid: Grid,
    units: dict[str, str],
    day_first: bool | None,
    decimal: str | None,
) -> _Readings:
    kind = MEASURED_AT[quantity]
    known = set(getattr(net, f"{kind}_ids"))
    layout = find_layout(grid, known)
    rows, entries = layout.rows, [entry for entry in layout.entries() if entry.cell]
    cells = [(line, layout.time_cell(line)) for line in rows]
    mark = decimal_mark(grid, ((rows[e.row], e.cell) for e in entries), decimal)

    scales: dict[tuple[str, str], float] = {}
    for entry in entries:
        if (entry.id, entry.unit) not in scales:
            if entry.id not in known:
                message = f'"{entry.id}" is not a {kind} of the network.'
                raise grid.fault(entry.named_at, message + suggestion(entry.id, known))
            scales[entry.id, entry.unit] = _scale(
                net, quantity, grid, entry, units.get(quantity), layout.asides
            )
    values = [
        reading(grid, rows[e.row], e.cell, mark, e.id) * scales[e.id, e.unit] for e in entries
    ]
    long = pd.DataFrame([entry[:2] for entry in entries], columns=["row", "id"]).assign(
        value=values
    )

    heading = layout.time[0]
    stated = [unit_key(heading.unit), *heading.words, unit_key(units.get("time", ""))]
    unit = next((SECONDS[word] for word in stated if word in SECONDS), None)
    if (
        unit is None
        and (unknown := units.get("time") or heading.unit)
        and kind_of_time(cells[0][1]) == "number"
    ):
        raise grid.fault(layout.header, f'"{unknown}" is not a unit of time: s, min, h or d.')
    series = [line.cell(layout.ids.column) if layout.ids else "" for line in rows]
    time_mark = "," if grid.delimiter != "," and any("," in cell for _, cell in cells) else mark
    times = read_times(grid, cells, series, heading.name.lower(), unit, time_mark, day_first)
    place = {heading.name: heading.column for heading in layout.values}
    long = long.dropna().sort_values("id", key=lambda ids: ids.map(place).fillna(0), kind="stable")
    return _Readings(grid, layout, times, long)


def _scale(
    net: Network, quantity: str, grid: Grid, entry: Entry, default: str | None, asides: set[str]
) -> float:
    """Frames are SI unless they say. A file must say, unless it can only mean metres."""
    units = net.topology.units
    scales = unit_scales(quantity, units)
    metres = units.metric and quantity != "flow" and (quantity != "pressure" or units.pressure == 1)
    if not (unit := entry.unit or default):
        hinted = any(scales.get(unit_key(word), 1.0) != 1.0 for word in (*asides, grid.made_in))
        if (grid.delimiter is None or metres) and not hinted:
            return 1.0
        example = grid.made_in or {"flow": "L/s", "pressure": "psi"}.get(quantity, "ft")
        raise grid.fault(
            entry.named_at,
            f'"{entry.id}" has no unit. Head its column like "{entry.id} ({example})", or state '
            f'units={{"{quantity}": "{example}"}} or --unit {quantity}={example}.',
        )
    if (scale := scales.get(unit_key(unit))) is None:
        message = f'"{unit}" is not a unit of {quantity}. Choose among {", ".join(scales)}.'
        raise grid.fault(entry.named_at, message)
    if default and scales.get(unit_key(default)) != scale:
        raise grid.fault(entry.named_at, f'"{entry.id}" is in {unit}, but {default} was stated.')
    return scale


def _wide(table: _Readings, elapsed: np.ndarray) -> pd.DataFrame:
    grid, rows = table.grid, table.layout.rows
    long = table.long.assign(time=elapsed[table.long["row"].to_numpy(int)])
    long = long.drop_duplicates(["time", "id", "value"])
    for row, name in long.loc[long.duplicated(["time", "id"]), ["row", "id"]].to_numpy()[:1]:
        when = table.layout.time_cell(rows[row])
        raise grid.fault(rows[row], f'"{name}" already has a different reading at {when}.')
    early = long["time"].to_numpy() < 0
    if early.all():
        raise TableError(f"{grid.name}: there are no readings from the start of the run on.")
    if early.any():
        message = f"{grid.name}: {early.sum()} readings from before the run starts are left out."
        warnings.warn(message, StudyWarning, stacklevel=3)
    long = long.loc[~early]
    return long.pivot(index="time", columns="id", values="value").reindex(
        columns=long["id"].unique()
    )
