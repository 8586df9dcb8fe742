"""What shutting or throttling one link does to the readings, on the full model."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from hydrojax.network.network import Network
from hydrojax.studies.locating.instants import Instant
from hydrojax.studies.locating.periods import Period

Effect = Float[np.ndarray, " row"]
# A link's effect at each `in_service` that has been tried, from 1 down to 0.
Path = dict[float, Effect]
# Each adds about 3.5 times the resistance of the last.
_LEVELS = 0.97, 0.9, 0.7, 0.4, 0.15, 0.05, 0.015, 0.004
_NEARLY_SHUT = 0.8  # share of the effect of shutting


class Throttles:
    """It knows no readings, and keeps each solve, so one serves any number of searches."""

    def __init__(self, period: Period) -> None:
        self._period, self._known = period, {}

    def network(self, link: int, level: float) -> Network:
        in_service = np.array(self._period.net.params.in_service)
        in_service[link] *= level
        return self._period.net.replace(in_service=in_service)

    def effect(self, link: int, level: float, instants: Sequence[Instant]) -> Effect:
        """NaN where the hydraulics fail."""
        moved = [self._read(link, level, at) - self._read(0, 1.0, at) for at in instants]
        return np.concatenate(moved)

    def path(self, link: int, instants: Sequence[Instant], more: Sequence[float]) -> Path:
        """Through enough levels to interpolate between, and some `more`."""
        path = {level: self.effect(link, level, instants) for level in (0.0, *more)}
        for level in _LEVELS:
            path[level] = self.effect(link, level, instants)
            if np.abs(path[level]).max() >= _NEARLY_SHUT * np.abs(path[0.0]).max():
                break
        return path

    def _read(self, link: int, level: float, instant: Instant) -> Float[np.ndarray, " channel"]:
        key = link, level, instant.time, instant.demand, instant.command.tobytes()
        if key not in self._known:
            net = self.network(link, level)
            readings = self._period.solved(net, [instant])[0]
            if np.isnan(readings).any():  # some demand is cut off
                readings = self._period.solved(net, [instant._replace(continues=True)])[0]
            self._known[key] = readings
        return self._known[key]


def weigh(residuals: Effect, path: Path) -> tuple[float, float]:
    """The log of a link's odds against no fault, and its likeliest level. All is whitened.

    It is as likely to be shut as throttled, and as likely between any two levels as two others.
    """
    points = sorted((path | {1.0: np.zeros_like(residuals)}).items(), reverse=True)
    odds, levels = [], []
    for (upper, start), (lower, end) in pairwise(points):
        along, share = _along(residuals - start, end - start)
        odds.append(gain(residuals, start) + along - np.log(len(points) - 1))
        levels.append(upper + share * (lower - upper))
    throttled = np.logaddexp.reduce(odds) if odds else -np.inf
    shut = gain(residuals, path[0.0]) if 0.0 in path else -np.inf
    level = 0.0 if shut >= throttled else float(levels[np.argmax(odds)])
    return np.logaddexp(shut, throttled) - np.log(2), level


def gain(residuals: Effect, effect: Effect) -> float:
    """The log of the likelihood with this effect, over that without."""
    return residuals @ effect - effect @ effect / 2


def _along(residuals: Effect, step: Effect) -> tuple[float, float]:
    """`gain`, of the mean likelihood over all shares of a step, and the best share."""
    size = max(np.linalg.norm(step), 1e-4)
    match = residuals @ step / size
    near = min(match, size - match)  # by symmetry, which keeps to the tail that does not round
    low, high = log_ndtr([near - size, near])
    mass = high + np.log1p(-np.exp(low - high)) + np.log(np.sqrt(2 * np.pi) / size)
    return match**2 / 2 + mass, float(np.clip(match / size, 0.0, 1.0))
