"""The descent among real sizes.

An integer programme picks some moves as if their effects added up, and the full model judges that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.optimize import LinearConstraint

from hydrojax.studies.design.highs import minimise
from hydrojax.studies.design.sizing.menu import Choice, Table
from hydrojax.studies.design.sizing.moves import Moves, promising
from hydrojax.studies.design.sizing.relaxing import NEGLIGIBLE, fine
from hydrojax.studies.design.sizing.trials import Rows, Slack, Trials

Picked = Int[np.ndarray, " some"]
_ROUNDS, _NODES, _GAP = 20, 50, 1e-4
_PAIRS = 16  # that are tried of those that seem best, and as many of those that nearly do
_DRAINED = 1e-3  # metres of a tank's reserve


class Design(NamedTuple):
    choice: Choice
    slack: Slack
    rank: tuple[float, float]  # all that it lacks, and then its cost

    @classmethod
    def of(cls, trials: Trials, choice: Choice, slack: Slack | None = None) -> "Design":
        slack = trials.tried(choice) if slack is None else slack
        return cls(choice, slack, (float(trials.lack(slack)), float(trials.menu.price(choice))))


def settle(
    trials: Trials, choice: Choice, regret: Table, programmes: bool, rounds: int = _ROUNDS
) -> Design:
    """The best design on the way. Without `programmes`, moves are made two at a time."""
    best = design = Design.of(trials, choice)
    most, seen = len(choice) * programmes, set()
    while len(seen) < rounds and trials.solved(design.slack):
        if design.choice.tobytes() in seen:
            break
        seen.add(design.choice.tobytes())
        moves = promising(trials, design.choice, design.slack, regret)
        if not len(moves.pipe):
            break
        met = [_exchanged(trials, moves)]
        picked = _programme(trials, moves, most) if most > 2 else np.zeros(0, int)
        if len(picked) > 2 and trials.solved(
            (found := Design.of(trials, moves.made(picked))).slack
        ):
            met.append(found)
        # Effects add up less well the more there are, so each round may make fewer moves.
        most, design = len(picked) * 2 // 3, met[-1]
        best = min(best, *met, key=lambda own: own.rank)
    return best


def _exchanged(trials: Trials, moves: Moves) -> Design:
    """The best that one move or two lead to, or else the same design."""
    choices, slack = moves.choice[None], moves.slack[None]
    if len(pairs := _likely_pairs(trials, moves)):
        tried = np.array([moves.made(pair) for pair in pairs])
        choices, slack = np.vstack([choices, tried]), np.vstack([slack, trials.swept(tried)])
    reserves = (trials.room(moves.slack) + slack - moves.slack)[:, trials.advisory]
    drains = reserves.min(axis=1, initial=0.0) < -_DRAINED
    best = np.lexsort((trials.menu.price(choices), drains, trials.lack(slack)))[0]
    return Design.of(trials, choices[best], slack[best])


def _likely_pairs(trials: Trials, moves: Moves) -> Int[np.ndarray, "pair 2"]:
    """A move that is paired with itself is made alone."""
    pairs = np.column_stack(np.triu_indices(len(moves.pipe)))
    share = np.where(pairs[:, 0] == pairs[:, 1], 0.5, 1.0)
    cost = moves.cost[pairs].sum(axis=1) * share
    worth = (share < 1) | np.not_equal(*moves.pipe[pairs].T)
    worth &= (cost < 0) | (trials.miss(moves.slack) > 0)
    pairs, share, cost = pairs[worth], share[worth], cost[worth]
    rows = moves.endangered(trials)
    effect = moves.effect[:, rows]
    both = (effect[pairs[:, 0]] + effect[pairs[:, 1]]) * share[:, None]
    lack = np.maximum(-trials.room(moves.slack)[rows] - both, 0.0).sum(axis=1)
    order = np.lexsort((cost, lack))
    # Two moves are not quite the sum of each, so near misses are tried as well.
    cheaper = order[(lack[order] > 0) & (cost[order] < cost[order[:1]])]
    return pairs[np.union1d(order[:_PAIRS], cheaper[:_PAIRS])]


def _programme(trials: Trials, moves: Moves, most: int) -> Picked:
    """The cheapest set of at `most` so many moves whose effects leave every row its room."""
    rows, picked = moves.endangered(trials), np.zeros(0, int)
    for _ in range(3):
        picked = _picked(trials, moves, rows, most)
        after = trials.room(moves.slack) + moves.effect[picked].sum(axis=0)
        more = np.setdiff1d(trials.tightest(after), rows)
        if not (after[more] < 0).any():
            break
        rows = np.union1d(rows, more)
    return picked


def _picked(trials: Trials, moves: Moves, rows: Rows, most: int) -> Picked:
    """After the moves come the shortfall of each row that is missed now, and then a constant 1,
    so that the gap is a share of the whole cost."""
    room, effect = trials.room(moves.slack)[rows], moves.effect[:, rows].T
    at_risk = room + np.minimum(effect, 0.0).sum(axis=1) < 0
    room, effect = room[at_risk], np.where(np.abs(effect) < NEGLIGIBLE, 0.0, effect)[at_risk]
    count, missed = len(moves.pipe), int(np.sum(room < 0))
    unknowns = np.arange(count + missed + 1)
    is_move, is_one = unknowns < count, unknowns == unknowns[-1]
    _, pipe = np.unique(moves.pipe, return_inverse=True)
    once = np.ones(count), (pipe, np.arange(count))
    gains = np.column_stack([effect, np.eye(len(room))[:, room < 0], 0 * room])
    constraints = [
        LinearConstraint(gains, -room),  # pyright: ignore[reportArgumentType]
        LinearConstraint(sparse.csr_array(once, (pipe.max() + 1, len(is_move))), ub=1),
        LinearConstraint(1.0 * is_move, ub=most),
    ]
    charge = fine(trials.menu)
    cost = np.hstack([moves.cost, np.full(missed, charge), trials.menu.price(moves.choice)])
    bounds = 1.0 * is_one, np.where(is_move | is_one, 1.0, np.inf)
    found = minimise(trials.search, cost * 1e6 / charge, constraints, bounds, is_move, _GAP, _NODES)
    return np.zeros(0, int) if found is None else np.flatnonzero(found[:count])
