"""What sensors measured, and when."""

import warnings
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.errors import StudyError, StudyWarning, clock
from hydrojax.network.network import Network
from hydrojax.tables.clock import universal

# The kind of element at which each quantity is measured.
MEASURED_AT = {"head": "node", "pressure": "node", "flow": "link", "level": "tank"}


class Sensor(NamedTuple):
    """A quantity at one element."""

    quantity: str
    id: str


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Readings, from `read_observations`.

    `values` are in m and m3/s, with NaN for a gap. `time` is in seconds from the run's start, and
    each of the `sensors` is a pair such as `("head", "J1")`. `start` is the date and time at which
    `time` is zero, if the tables had dates.
    """

    sensors: tuple[Sensor, ...]
    time: Float[np.ndarray, " time"]
    values: Float[np.ndarray, "time sensor"]
    start: datetime | None = None

    def to_pandas(self) -> pd.DataFrame:
        """A row for each time, and a column for each quantity and id."""
        columns = pd.MultiIndex.from_tuples(self.sensors, names=["quantity", "id"])
        return pd.DataFrame(self.values, pd.Index(self.time, name="time"), columns)

    def without(self, findings: pd.DataFrame) -> "Observations":
        """The same, with gaps in place of the readings that some rows of `check_observations` name:
        each row's `quantity` and `id`, from its `start` to its `end`."""
        values = self.values.copy()
        for quantity, name, start, end in findings[["quantity", "id", "start", "end"]].to_numpy():
            if (quantity, name) in self.sensors:
                rows = (self.time >= start) & (self.time <= end)
                values[rows, self.sensors.index((quantity, name))] = np.nan
        return replace(self, values=values)

    def __repr__(self) -> str:
        readings, span = np.isfinite(self.values).sum(), " to ".join(map(clock, self.time[[0, -1]]))
        return f"<Observations: {readings:,} readings from {len(self.sensors)} sensors, {span}>"


def lined_up(net: Network, observations: Observations) -> Observations:
    """The observations, with their times counted as the network's measured boundaries are."""
    if (measured := net.source.measured) is None:
        return observations
    zero, own = measured.start, observations.start
    if zero is not None and own is not None:
        remedy = "Read the observations with the network that has the boundaries"
        if (zero.tzinfo is None) != (own.tzinfo is None):
            raise StudyError(
                f"The boundaries start at {zero} and the observations at {own}, and only one has a "
                f"time zone. {remedy}, or give both the same `timezone`."
            )
        time = np.round(observations.time + (universal(own) - universal(zero)), 3)
        if time[0] < 0:
            raise StudyError(
                f"The observations begin {clock(-time[0])} before the boundaries, which start at "
                f"{zero}. {remedy}, or give both the same `start`."
            )
        observations = replace(observations, time=time, start=zero)
    if observations.time[-1] >= measured.end:
        warnings.warn(
            f"The observations go on to {clock(observations.time[-1])}, but the measured "
            f"boundaries end at {clock(measured.end)}, and then begin again. Give longer ones, or "
            "a `duration` to read_boundaries, which holds their last values.",
            StudyWarning,
            stacklevel=3,
        )
    return observations
