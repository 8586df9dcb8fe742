"""Each value holds until the next: the gaps that this fills, and the periods that it takes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.network.topology import Times
from hydrojax.tables.logbook import Series
from hydrojax.tables.observations import Sensor
from hydrojax.tables.quantities import WORDS

_LATE = 1.5  # times the usual interval
_FEW_PERIODS = 10_000
_ROUND_SECONDS = (60, 30, 20, 15, 10, 5, 2, 1)


class Periods(NamedTuple):
    """Of the patterns, from time zero. Readings' times are cut down to whole `tick`s."""

    step: int
    length: int
    tick: int

    @property
    def times(self) -> Float[np.ndarray, " period"]:
        return self.step * np.arange(self.length, dtype=float)

    def held(self, series: Series) -> Float[np.ndarray, " period"]:
        latest = np.searchsorted(series.time // self.tick * self.tick, self.times, "right") - 1
        return series.values[np.maximum(latest, 0)]


def periods_for(every: Sequence[Series], times: Times, end: float) -> Periods:
    """The longest on which the file's patterns and all the readings change.

    They go on for as long as a last reading is usually good. A step ends at each period, so times
    that are a few seconds astray are cut to the minute, if they would make very many.
    """
    usual = [interval for series in every if (interval := _usual_interval(series))]
    own = math.gcd(math.ceil(times.pattern_step), round(times.pattern_start))
    changes = np.unique(np.concatenate([changes_of(series)[0] for series in every]))

    def step_with(tick: int) -> int:
        return math.gcd(own, *(changes // tick * tick).astype(int).tolist())

    tick = 1
    if end > _FEW_PERIODS * step_with(tick):
        tick = next((s for s in _ROUND_SECONDS if s <= min(usual, default=math.inf)), 1)
    step, reach = step_with(tick), max(s.time[-1] + _usual_interval(s) for s in every)
    return Periods(step, max(int(end // step) + 1, int(reach // step)), tick)


def changes_of(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The value at time zero and each different one that follows, with their times."""
    first = max(np.searchsorted(series.time, 1.0) - 1, 0)
    time, values = np.append(0.0, series.time[first + 1 :]), series.values[first:]
    new = np.append(True, values[1:] != values[:-1])
    return time[new], values[new]


def gaps_of(every: Mapping[Sensor, Series], end: float) -> pd.DataFrame:
    rows = [
        (*sensor, *gap)
        for sensor, series in every.items()
        for gap in _gaps(series, end, sensor.quantity in WORDS)
        if gap[0] < end
    ]
    return pd.DataFrame(rows, columns=["quantity", "id", "start", "end", "rule"])


def _gaps(series: Series, end: float, is_state: bool) -> Iterator[tuple[float, float, str]]:
    """From the last reading before each to the first after. A log that has only the changes of a
    pump or a valve misses nothing between them."""
    time, values = series.time, series.values
    if time[0] > 0:
        yield 0.0, time[0], "first value held back"
    if is_state and not (values[1:] == values[:-1]).any():
        return
    edges, usual = np.append(time, max(end, time[-1])), _usual_interval(series)
    late = np.diff(edges) > _LATE * usual
    late[-1] = edges[-1] - time[-1] > usual
    before = np.searchsorted(time, series.blank[series.blank <= end]) - 1
    late[before[before >= 0]] = True
    for at in np.flatnonzero(late & (edges[1:] > 0)):
        yield max(edges[at], 0.0), edges[at + 1], "last value held"


def _usual_interval(series: Series) -> float:
    steps = np.diff(series.time)
    return float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0.0
