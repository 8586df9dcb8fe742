"""The local search: linearise, propose, check on the true margin, and go on from the better."""

import numpy as np

from hydrojax.studies.design.margin.forecast import Forecast, forecast
from hydrojax.studies.design.margin.proposals import neighbours, programmed, scattered
from hydrojax.studies.design.margin.trials import Trial, Trials

_ROUNDS = 40
_PROGRAMMES = 6  # in a round
_NEIGHBOURS = 96  # that must all lose before a climb ends
_BATCH = 16


def climb_from_starts(trials: Trials, starts: int) -> None:
    """The first start is the network as it is. Each other is the best of some random designs."""
    search, choices = trials.search, trials.points.choices
    opening = forecast(trials, trials.first.design, trials.before)
    if not len(opening.pipe):
        return
    visited: set[bytes] = set()
    _climb(trials, trials.first, visited)
    for _ in range(starts - 1):
        kept = (search.best or trials.first).design
        drawn = [scattered(search.random, choices, opening, kept) for _ in range(_BATCH)]
        drawn = [design for design in drawn if design.tobytes() not in visited]
        _climb(trials, trials.best_of(drawn, None), visited)


def _climb(trials: Trials, trial: Trial | None, visited: set[bytes]) -> None:
    """It ends where no step is better, or where an earlier climb has been."""
    most = len(trials.first.design)
    for _ in range(_ROUNDS):
        if trial is None or trial.design.tobytes() in visited:
            return
        visited.add(trial.design.tobytes())
        trial, most = _step(trials, trial, most)


def _step(trials: Trials, trial: Trial, most: int) -> tuple[Trial | None, int]:
    """A better design, and the most moves that the next forecast is to be trusted for."""
    choices, points = trials.points.choices, trials.solved(trial.design)
    ahead = forecast(trials, trial.design, points)
    if not len(ahead.terms):
        return None, most
    for _ in range(_PROGRAMMES):
        if most <= 2:
            break
        watched = set(trials.watched)
        design = programmed(trials.search, choices, ahead, most)
        moves = int(np.count_nonzero(design != trial.design))
        if better := trials.best_of([design], trial):
            return better, max(most, 2 * moves)
        if set(trials.watched) - watched:  # it broke a limit that the programme did not know of
            ahead = forecast(trials, trial.design, points)
        else:
            most = moves // 2
    return _best_neighbour(trials, trial, ahead), max(most, 4)


def _best_neighbour(trials: Trials, trial: Trial, ahead: Forecast) -> Trial | None:
    designs = neighbours(trials.points.choices, ahead, _NEIGHBOURS)
    for first in range(0, len(designs), _BATCH):
        if better := trials.best_of(designs[first : first + _BATCH], trial):
            return better
    return None
