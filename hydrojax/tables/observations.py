"""What sensors measured, and when."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.errors import clock
from hydrojax.network.network import Network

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

    def __repr__(self) -> str:
        readings, span = np.isfinite(self.values).sum(), " to ".join(map(clock, self.time[[0, -1]]))
        return f"<Observations: {readings:,} readings from {len(self.sensors)} sensors, {span}>"


def lined_up(net: Network, observations: Observations) -> Observations:
    """The observations, with their times counted as the network's measured boundaries are."""
    return observations
