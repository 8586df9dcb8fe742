"""Designs that are worth a trial, by a forecast. All are within the budget."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from hydrojax.studies.design.highs import minimise
from hydrojax.studies.design.margin.choices import Choices, Design
from hydrojax.studies.design.margin.forecast import Forecast
from hydrojax.studies.design.searching import Search

_PENALTY = 100.0  # first margins, for each metre beyond a limit
_PERCENT = 100.0  # HiGHS's tolerances are absolute, and gains may be small
_PAIRED = 200  # moves that are tried with every other
# The forecast is rougher than this, and the next round mends what one programme leaves.
_GAP, _NODES, _RELAXATIONS = 0.1, 20, 3


def programmed(search: Search[Any], choices: Choices, ahead: Forecast, most: int) -> Design:
    """The best by an integer programme, with at `most` so many moves.

    Its unknowns are the moves, then the gain in the least term, then the excess over the limits.
    """
    moves, budget = len(ahead.pipe), choices.budget or 1.0

    def rows(on_moves: Any, gain: float, excess: float, upper: Any) -> LinearConstraint:
        others = np.tile([gain, excess], (on_moves.shape[0], 1))
        return LinearConstraint(sparse.hstack([sparse.coo_array(on_moves), others]), ub=upper)

    place = np.unique(ahead.pipe, return_inverse=True)[1]
    constraints = [
        rows(sparse.coo_array((np.ones(moves), (place, np.arange(moves)))), 0, 0, 1),
        rows(np.ones((1, moves)), 0, 0, most),
        rows(ahead.cost[None] / budget, 0, 0, 1 - choices.spent(ahead.design) / budget),
        rows(-_PERCENT * ahead.gains, 1, 0, _PERCENT * (ahead.terms - ahead.terms.min())),
        rows(-ahead.relief, 0, -1, ahead.room),
    ]
    cost = np.append(_PERCENT * choices.thrift * ahead.cost, [-1, _PERCENT * _PENALTY])
    found = _among_the_likely(search, cost, constraints)
    design = ahead.design if found is None else ahead.after(np.flatnonzero(found[:moves]))
    return design if choices.spent(design) <= choices.budget else ahead.design


def _among_the_likely(
    search: Search[Any], cost: np.ndarray, constraints: list[LinearConstraint]
) -> np.ndarray | None:
    """Only moves that a linear programme uses are offered, and those that it turns to when the
    ones that it took in part are barred. With all of them, HiGHS was most of the search's time."""
    whole = np.arange(len(cost)) < len(cost) - 2
    lower = np.append(np.zeros(len(cost) - 2), [-np.inf, 0])
    upper, likely, barred = np.where(whole, 1, np.inf), ~whole, np.zeros(len(cost), bool)
    for _ in range(_RELAXATIONS):
        relaxed = minimise(search, cost, constraints, (lower, np.where(barred, 0, upper)))
        if relaxed is None:
            break
        likely = likely | (relaxed > 1e-6)
        barred |= whole & (relaxed > 1e-6) & (relaxed < 1 - 1e-6)
    bounds = lower, np.where(likely, upper, 0)
    return minimise(search, cost, constraints, bounds, whole, _GAP, _NODES)


def neighbours(choices: Choices, ahead: Forecast, count: int) -> list[Design]:
    """Those one or two moves away that promise most, even if it is a loss: it may be wrong."""
    spare = choices.budget - choices.spent(ahead.design)

    def best_with(first: list[int], others: np.ndarray) -> list[tuple[float, list[int]]]:
        others = others[ahead.cost[others] + ahead.cost[first].sum() <= spare]
        terms, room, cost = (
            (now + change[:, first].sum(axis=1))[:, None] + change[:, others]
            for now, change in (
                (ahead.terms, ahead.gains),
                (ahead.room, ahead.relief),
                (np.zeros(1), ahead.cost[None]),
            )
        )
        worth = terms.min(axis=0) + room.min(axis=0, initial=0.0) - choices.thrift * cost[0]
        best = np.argsort(-worth, kind="stable")[: count // (8 if first else 2)]
        return [(-worth[at], [*first, int(others[at])]) for at in best]

    moves = np.arange(len(ahead.pipe))
    singles, pairs = best_with([], moves), []
    # The replaced pipes' moves come first. Giving one up pays for another.
    firsts = np.lexsort((moves, ahead.option != 0))[:_PAIRED]
    left = np.ones(len(moves), bool)
    for first in firsts:
        left[first] = False
        pairs += best_with([int(first)], moves[left & (ahead.pipe != ahead.pipe[first])])
    ranked = sorted(singles + sorted(pairs)[: count - len(singles)])
    return [ahead.after(np.array(made)) for _, made in ranked]


def scattered(
    random: np.random.Generator, choices: Choices, ahead: Forecast, kept: Design
) -> Design:
    """Some of the replacements in `kept`, and others at random, of the pipes that matter."""
    design = (kept * (random.random(len(kept)) < random.uniform(0, 0.8))).astype(kept.dtype)
    spare, wanted = choices.budget - choices.spent(design), random.integers(1, 5)
    for move in random.permutation(len(ahead.pipe)):
        pipe, option = ahead.pipe[move], ahead.option[move]
        if wanted and not design[pipe] and choices.cost[pipe, option] <= spare:
            design[pipe], spare, wanted = option, spare - choices.cost[pipe, option], wanted - 1
    return design
