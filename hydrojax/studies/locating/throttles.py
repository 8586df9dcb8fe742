"""What shutting or throttling one link does to the readings, on the full model."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from hydrojax.network.network import Network
from hydrojax.studies.locating.instants import Instant
from hydrojax.studies.locating.periods import Period

# A link, and the factor on its `in_service`.
Fault = tuple[int, float]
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

    def effects(self, faults: Sequence[Fault], instants: Sequence[Instant]) -> np.ndarray:
        """A column for each fault, with NaN where the hydraulics fail."""
        rows = []
        for instant in instants:
            key = instant.time, instant.demand, instant.command.tobytes()
            known = self._known.setdefault(key, {})
            for continues in (
                instant.continues,
                True,
            ):  # the slower way is for those that cut off a demand
                if new := [fault for fault in faults if fault not in known]:
                    solved = self._solved(new, instant._replace(continues=continues))
                    known |= {f: x for f, x in solved if continues or np.isfinite(x).all()}
            rows.append(np.column_stack([known[fault] for fault in faults]))
        return np.concatenate(rows)

    def path(self, link: int, instants: Sequence[Instant], more: Sequence[float]) -> Path:
        """Through enough levels to interpolate between, and some `more`."""
        levels = 0.0, *more, *_LEVELS
        effects = self.effects([(link, level) for level in levels], instants).T
        path = dict(zip(levels, effects, strict=True))
        nearly_shut = [at for at in _LEVELS if _share(path[at], path[0.0]) >= _NEARLY_SHUT]
        return {at: x for at, x in path.items() if at in more or at not in nearly_shut[1:]}

    def squared(self, link: int, path: Path) -> Path:
        """`in_service` adds a loss in step with the flow, but a real valve's goes with its square.

        The two are the same at the mean flow, and ever more alike as the link shuts.
        """
        flow = np.abs(self._period.linearised.response.flow[:, link])
        ratio = np.repeat(flow / max(flow.mean(), 1e-12), len(path[0.0]) // len(flow))
        return {at: x * ratio ** (1 - _share(x, path[0.0])) for at, x in path.items()}

    def _solved(self, faults: Sequence[Fault], instant: Instant) -> Iterator[tuple[Fault, Effect]]:
        net, (links, levels) = self._period.net, map(np.array, zip(*faults, strict=True))
        changes = np.zeros((len(faults), len(net.link_ids)))
        changes[np.arange(len(faults)), links] = (levels - 1) * np.asarray(net.params.in_service)[
            links
        ]
        return zip(faults, self._period.effects(net, [instant], in_service=changes).T, strict=True)


def _share(effect: Effect, shut: Effect) -> float:
    return min(float(np.nan_to_num(np.abs(effect).max() / (np.abs(shut).max() or 1.0))), 1.0)


def weigh(residuals: Effect, path: Path) -> tuple[float, float]:
    """The log of a link's odds against no fault, and its likeliest level. All is whitened.

    It is as likely to be shut as throttled, and as likely between any two levels as two others.
    """
    path = {level: effect for level, effect in path.items() if np.isfinite(effect).all()}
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
    return float(residuals @ effect - effect @ effect / 2)


def _along(residuals: Effect, step: Effect) -> tuple[float, float]:
    """`gain`, of the mean likelihood over all shares of a step, and the best share."""
    size = max(np.linalg.norm(step), 1e-4)
    match = residuals @ step / size
    near = min(match, size - match)  # by symmetry, which keeps to the tail that does not round
    low, high = log_ndtr([near - size, near])
    mass = high + np.log1p(-np.exp(low - high)) + np.log(np.sqrt(2 * np.pi) / size)
    return match**2 / 2 + mass, float(np.clip(match / size, 0.0, 1.0))
