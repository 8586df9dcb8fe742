"""`read_boundaries`, and what it returns."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

import pandas as pd

from hydrojax.display import Summarised, Summary
from hydrojax.errors import StudyWarning, TableError, a_few, clock
from hydrojax.network.network import Measured, Network
from hydrojax.tables.boundaries.holding import gaps_of
from hydrojax.tables.boundaries.imposed import imposed
from hydrojax.tables.clock import Clock
from hydrojax.tables.grid import Sheets
from hydrojax.tables.logbook import Logbook, Pages, Tables, joined, names_of
from hydrojax.tables.tags import Columns


@dataclass(frozen=True, eq=False, repr=False)
class Boundaries(Summarised):
    """Measured boundaries, from `read_boundaries`.

    Attributes:
        network: has them as patterns and timed controls, and lasts as long as they do.
        start: the date and time at which its time is zero, if the tables had dates.
        gaps: a row for each that was filled: its `quantity` and `id`, its `start` and `end` in
            seconds, and the `rule`.
        changes: sentences that say what was measured, and what of the model's made way for it.
    """

    network: Network
    start: datetime | None
    gaps: pd.DataFrame
    changes: tuple[str, ...]

    def _summary(self) -> Summary:
        since = f" from {self.start}" if self.start else ""
        rows = {
            "run": clock(self.network.topology.times.duration) + since,
            "gaps filled": f"{len(self.gaps):,}",
            "changes": " ".join(self.changes),
        }
        return Summary("Measured boundaries", rows)


def read_boundaries(
    net: Network,
    *,
    source_heads: Tables = None,
    demands: Tables = None,
    inflows: Tables = None,
    pump_states: Tables = None,
    valve_settings: Tables = None,
    duration: float | None = None,
    columns: Columns | None = None,
    elevations: Mapping[str, float] | None = None,
    sheet: Sheets | Mapping[str, Sheets] = None,
    units: Mapping[str, str] | None = None,
    start: str | datetime | None = None,
    timezone: str | tzinfo | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> Boundaries:
    """Read what drove a network, from tables like those of `read_observations`.

    Each value holds until the next, and the first holds from time zero. They replace the model's
    own patterns, controls and rules for the elements that they name.

    Args:
        net: the network, whose ids the tables use.
        source_heads: heads of reservoirs, or pressures from loggers that have an elevation.
        demands: all that each junction draws, in place of its categories.
        inflows: flows in links that enclose a zone, positive from start to end. The zone's
            demands that are not measured are scaled to balance them.
        pump_states: on, off, or a speed relative to the rated one.
        valve_settings: open, closed, or a setting in the unit of the valve's kind. A pipe can be
            open or closed.
        duration: of the network, in seconds. By default it ends at the last reading.
        columns: as in `read_observations`, like all that follow.
        elevations: in m, by heading or id.
        sheet: the sheet of a workbook, or several, or a mapping such as `{"demand": "Meters"}`.
        units: for tables that do not state them, such as `{"demand": "L/s"}`.
        start: when the run starts.
        timezone: of the loggers' clocks.
        day_first: whether 03/04/2024 is in April.
        decimal: the decimal mark.

    Raises:
        TableError: if a table cannot be used, or the meters enclose no zone.
    """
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
    given = {"source_head": source_heads, "demand": demands, "inflow": inflows}
    (pages,) = book.read(given | {"pump_state": pump_states, "valve_setting": valve_settings})
    if not pages:
        raise TableError(
            "There are no boundaries. Give source_heads, demands, inflows, pump_states or "
            "valve_settings."
        )
    if duration is not None:
        duration = net.with_options(duration=duration).topology.times.duration
    return boundaries_of(net, pages, book.clock([pages], start), duration)


def boundaries_of(
    net: Network, pages: Pages, times: Clock, duration: float | None, at_least: float = 0.0
) -> Boundaries:
    """With no `duration` they last until the last reading, or for `at_least` so many seconds."""
    every = joined(pages, times)
    last = max(series.time[-1] for series in every.values())
    if last < 0:
        names = ", ".join(map(names_of, pages.values()))
        raise TableError(f"{names}: there are no readings from the start of the run on.")
    end = math.ceil(max(last, at_least) if duration is None else duration)
    made, gaps = imposed(net, every, end), gaps_of(every, end)
    for doubt in (*made.doubts, *_filled(gaps)):
        warnings.warn(doubt[0].upper() + doubt[1:], StudyWarning, stacklevel=3)
    measured = [
        f"Measured {quantity.replace('_', ' ')}s: "
        f"{a_few([sensor.id for sensor in every if sensor.quantity == quantity])}."
        for quantity in pages
    ]
    source = replace(made.network.source, measured=Measured(times.start, made.lasting))
    network = Network(made.network.topology, made.network.params, source)
    return Boundaries(network, times.start, gaps, (*measured, *made.changes))


def _filled(gaps: pd.DataFrame) -> list[str]:
    """A sentence for each quantity and rule."""
    sentences = []
    for own in (rows for _, rows in gaps.groupby(["quantity", "rule"], sort=False)):
        quantity, id, start, end, rule = own.iloc[(own["end"] - own["start"]).to_numpy().argmax()]
        many = len(own) > 1
        sentences.append(
            f"filled {len(own):,} gap{'s' * many} in the {quantity.replace('_', ' ')}s, with the "
            f"{rule}: {'the longest is ' * many}from {clock(start)} to {clock(end)} at {id}."
        )
    return sentences
