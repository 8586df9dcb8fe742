"""What sensors measured, and when."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

Quantity = Literal["head", "pressure", "flow", "level"]


class Sensor(NamedTuple):
    """A node's head or pressure, a link's flow, or a tank's level."""

    quantity: Quantity
    id: str


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` are in m and m3/s, with NaN for a gap. `time` is seconds from the run's start."""

    sensors: tuple[Sensor, ...]
    time: Float[np.ndarray, " time"]
    values: Float[np.ndarray, "time sensor"]
