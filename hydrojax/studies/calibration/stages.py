"""The stages of a fit.

A switch that falls on the wrong side of a reading makes the cost jump, and an optimiser stops dead
against such a jump. Early readings have few switches behind them. So rough stages work their way
through the readings, heeding little those that are far worse than most, before the final one.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hydrojax.studies.calibration.misfit import Misfit
from hydrojax.studies.calibration.optimisers import Trial, until_settled

# The share of the readings in each rough stage, and its tolerance.
_SHARES, _ROUGHLY = (1 / 8, 1 / 3, 1), 1e-2
# The cost jumps where it rises by more than the first within a step of the second.
_JUMP, _CLOSE = 1.0, 1e-3


class Ending(NamedTuple):
    """Where a stage ended. It is `blocked` if right beside that the cost jumps, or is NaN."""

    z: np.ndarray
    settled: bool
    blocked: bool


class Stages:
    """`trials` starts an optimiser on a misfit from a point, and `readings` simulates a point."""

    def __init__(
        self,
        trials: Callable[[Misfit, np.ndarray], Iterator[Trial]],
        readings: Callable[[np.ndarray], np.ndarray],
        most: int,
        bar: Any,
    ) -> None:
        self._trials, self._readings, self._most, self._bar = trials, readings, most, bar
        self.history: list[tuple[str, float, bool, bool]] = []

    def fit(self, misfit: Misfit, start: np.ndarray, tolerance: float, switching: bool) -> Ending:
        z = start
        for share in _SHARES if switching else ():
            z = self._stage("rough", misfit.rough(self._readings(z), share), z, _ROUGHLY).z
        return self._stage("final", misfit, z, tolerance)

    def _stage(self, name: str, misfit: Misfit, z: np.ndarray, tolerance: float) -> Ending:
        best, rejected, settled = Trial(z, math.inf, True), [], False
        for trial, settled in until_settled(self._trials(misfit, z), tolerance, self._most):  # noqa: B007
            self.history.append((name, trial.cost, trial.accepted, math.isnan(trial.cost)))
            if trial.accepted and trial.cost < best.cost:
                best = trial
                self._bar.set_description_str(f"Fitting, {name} cost {best.cost:.6g}", False)
            elif not trial.accepted:
                rejected.append(trial)
            self._bar.update()
        beside = (trial for trial in rejected if np.abs(trial.z - best.z).max() < _CLOSE)
        blocked = not all(trial.cost <= best.cost * (1 + _ROUGHLY) + _JUMP for trial in beside)
        return Ending(best.z, settled, blocked)
