"""The local search: linearise, propose, check on the true margin, and go on from the better."""

import numpy as np

from hydrojax.studies.design.margin.forecast import Forecast, forecast
from hydrojax.studies.design.margin.proposals import neighbours, programmed, scattered
from hydrojax.studies.design.margin.trials import Trial, Trials

_SOLVES = 1500  # after which a climb takes no further step
_PROGRAMMES = 6  # for one step
_NEIGHBOURS = 96  # that must all lose before a climb ends
_BATCH = 16
_SLIGHT = 2e-3  # of the gain so far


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
    if search.best is not None:
        _undo_needless(trials, search.best)


def _climb(trials: Trials, trial: Trial | None, visited: set[bytes]) -> None:
    """It ends where steps gain next to nothing, or where an earlier climb has been."""
    most, enough = len(trials.first.design), trials.search.solves + _SOLVES
    while trials.search.solves < enough:
        if trial is None or trial.design.tobytes() in visited:
            return
        visited.add(trial.design.tobytes())
        better, ahead, most = _by_programme(trials, trial, most)
        if not _is_progress(trials, trial, better):
            better = _by_neighbours(trials, better or trial, ahead)
            if not _is_progress(trials, trial, better):
                return
        trial, most = better, max(most, 4)


def _is_progress(trials: Trials, old: Trial, new: Trial | None) -> bool:
    if new is None or old.breach:
        return new is not None and new is not old
    return old.rank[1] - new.rank[1] > _SLIGHT * abs(new.margin - trials.first.margin)


def _by_programme(trials: Trials, trial: Trial, most: int) -> tuple[Trial | None, Forecast, int]:
    """Any better design, the forecast, and the most moves that the next is to be trusted for."""
    points = trials.solved(trial.design)
    ahead = forecast(trials, trial.design, points)
    for _ in range(_PROGRAMMES):
        if most <= 2 or not len(ahead.terms):
            break
        watched = set(trials.watched)
        design = programmed(trials.search, trials.points.choices, ahead, most)
        moves = int(np.count_nonzero(design != trial.design))
        if better := trials.best_of([design], trial):
            return better, ahead, max(most, 2 * moves)
        if set(trials.watched) - watched:  # it broke a limit that the programme did not know of
            ahead = forecast(trials, trial.design, points)
        else:
            most = moves // 2
    return None, ahead, most


def _by_neighbours(trials: Trials, rival: Trial, ahead: Forecast) -> Trial:
    designs = neighbours(trials.points.choices, ahead, _NEIGHBOURS) if len(ahead.terms) else []
    for first in range(0, len(designs), _BATCH):
        better = trials.best_of(designs[first : first + _BATCH], rival) or rival
        if _is_progress(trials, rival, better):
            return better
        rival = better
    return rival


def _undo_needless(trials: Trials, best: Trial) -> None:
    """A random start may leave a replacement that does nothing."""
    for pipe in np.flatnonzero(best.design):
        design = best.design.copy()
        design[pipe] = 0
        best = trials.best_of([design], best) or best
