"""Water stored in tanks."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.physics.shapes import piecewise_linear

TankArray = Float[Array, " tank"]
_SPILL_TIME = 0.01  # seconds in which water above the rim runs off
# Where a volume curve is flat, the level jumps. This share of the mean area makes the jump a very
# steep rise, so that level and volume each stay a function of the other.
_LEAST_AREA = 1e-6


class Tanks(eqx.Module):
    """Volume against head. A volume curve gives the shape, and `area` its mean area."""

    topology: Topology
    elevation: TankArray
    area: TankArray
    lowest: TankArray
    highest: TankArray

    def __init__(self, topology: Topology, params: Params) -> None:
        self.topology = topology
        self.elevation, self.area = params.tank_elevation, params.tank_area
        self.lowest = params.tank_elevation + params.tank_min_level
        self.highest = params.tank_elevation + params.tank_max_level

    def volume(self, head: Array, tank: np.ndarray | slice = slice(None)) -> Array:
        """The volume of each of these tanks at its `head`, in m3."""
        level = head - self.elevation[tank]
        if self.topology.tank_curves.points.any():
            levels, depths, points = (table[tank] for table in self._shapes())
            level = piecewise_linear(level, levels, depths, points)
        return self.area[tank] * level

    def head(self, volume: TankArray) -> TankArray:
        level = volume / self.area
        if self.topology.tank_curves.points.any():
            levels, depths, points = self._shapes()
            level = piecewise_linear(level, depths, levels, points)
        return self.elevation + level

    def spill(self, head: TankArray) -> TankArray:
        """What runs over the rim of a tank that may overflow, in m3/s."""
        over = self.topology.tank_overflows & (head > self.highest)
        return jnp.where(over, (head - self.highest) * self.area / _SPILL_TIME, 0.0)

    def _shapes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each curve with its volumes divided by its mean area. A cylinder's is the identity."""
        curves = self.topology.tank_curves
        points = np.maximum(curves.points, 2)
        last = np.arange(len(points)), points - 1
        mean_area = (curves.y[last] - curves.y[:, 0]) / (curves.x[last] - curves.x[:, 0])
        depths = curves.y / mean_area[:, None]
        lacking = np.maximum(_LEAST_AREA * np.diff(curves.x) - np.diff(depths), 0.0)
        depths[:, 1:] += np.cumsum(lacking, axis=1)
        return curves.x, depths, points
