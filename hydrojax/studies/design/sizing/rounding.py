"""The descent among real sizes.

A *move* gives one pipe another option. The full model gives each move's effect alone, and an
integer programme picks some as if their effects added up. The full model then judges that too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.optimize import LinearConstraint

from hydrojax.studies.design.highs import minimise
from hydrojax.studies.design.sizing.menu import Choice
from hydrojax.studies.design.sizing.relaxing import Relaxed, fine
from hydrojax.studies.design.sizing.trials import Rows, Slack, Trials

_ROUNDS = 20
_MOVES_WORK, _FEWEST_MOVES = 5_000_000, 64
_MOST_MOVES, _NODES = 100, 50
_PAIRS = 32
_DRAINED = 1e-3  # metres of a tank's reserve


class Design(NamedTuple):
    choice: Choice
    miss: float
    cost: float

    @classmethod
    def of(cls, trials: Trials, choice: Choice, slack: Slack) -> "Design":
        return cls(choice, float(trials.miss(slack)), float(trials.menu.price(choice)))

    @property
    def rank(self) -> tuple[float, float]:
        return self.miss, self.cost


class Moves(NamedTuple):
    """From a `choice` with its `slack`: what each move adds to the cost, and to each row."""

    choice: Choice
    slack: Slack
    pipe: Int[np.ndarray, " move"]
    option: Int[np.ndarray, " move"]
    cost: Float[np.ndarray, " move"]
    effect: Float[np.ndarray, "move row"]

    def endangered(self, trials: Trials) -> Rows:
        """The tightest rows, and the worst that each move would miss."""
        after = trials.room(self.slack) + self.effect
        worst = after.argmin(axis=1)[after.min(axis=1) < 0]
        return np.union1d(trials.tightest(self.slack), worst)

    def made(self, moves: np.ndarray) -> Choice:
        choice = self.choice.copy()
        choice[self.pipe[moves]] = self.option[moves]
        return choice


def regrets(trials: Trials, relaxed: Relaxed) -> Float[np.ndarray, "pipe option"]:
    """To first order, what each option would add to the cost of a relaxed optimum."""
    menu = trials.menu
    growth = np.expm1(menu.resistance - relaxed.blend[:, None])
    total = menu.cost + relaxed.toll[:, None] * growth
    base = menu.pick(total, menu.nearest(relaxed.blend))[:, None]
    return np.where(menu.chosen[:, None], np.abs(total - base), np.inf)


def settle(
    trials: Trials, choice: Choice, regret: np.ndarray, programmes: bool, rounds: int = _ROUNDS
) -> Design:
    """The best design on the way. Without `programmes`, moves are made two at a time."""
    slack, most, seen = trials.tried(choice), len(choice), set()
    met = [Design.of(trials, choice, slack)]
    while len(seen) < rounds and trials.solved(slack) and choice.tobytes() not in seen:
        seen.add(choice.tobytes())
        moves = _moves(trials, choice, slack, regret)
        if not len(moves.pipe):
            break
        choice, slack = _exchanged(trials, moves)
        met.append(Design.of(trials, choice, slack))
        if programmes and most > 2 and len(picked := _programme(trials, moves, most)) > 2:
            # Effects add up less well the more there are, so each round may make fewer moves.
            most, found = len(picked) * 2 // 3, trials.tried(moves.made(picked))
            if trials.solved(found):
                choice, slack = moves.made(picked), found
                met.append(Design.of(trials, choice, slack))
        else:
            programmes = False
    return min(met, key=lambda design: design.rank)


def _moves(trials: Trials, choice: Choice, slack: Slack, regret: np.ndarray) -> Moves:
    """Those of least `regret`, in that order."""
    menu, regret = trials.menu, regret.copy()
    regret[np.arange(len(choice)), choice] = np.inf
    count = int(np.clip(_MOVES_WORK // trials.work, _FEWEST_MOVES, _MOST_MOVES))
    order = np.argsort(regret, axis=None, kind="stable")[: min(count, np.isfinite(regret).sum())]
    pipe, option = np.unravel_index(order, regret.shape)
    choices = np.tile(choice, (len(pipe), 1))
    choices[np.arange(len(pipe)), pipe] = option
    found = trials.swept(choices) if len(pipe) else np.zeros((0, len(slack)))
    cost, solved = menu.price(choices) - menu.price(choice), trials.solved(found)
    return Moves(choice, slack, pipe[solved], option[solved], cost[solved], found[solved] - slack)


def _exchanged(trials: Trials, moves: Moves) -> tuple[Choice, Slack]:
    """The best that one move or two lead to, or else the same design."""
    menu, slack = trials.menu, moves.slack
    rows = moves.endangered(trials)
    first, second = np.triu_indices(len(moves.pipe))
    alone = first == second
    cost = moves.cost[first] + moves.cost[second] * ~alone
    worth = alone | (moves.pipe[first] != moves.pipe[second])
    worth &= (cost < 0) | (trials.miss(slack) > 0)
    first, second, alone, cost = (x[worth] for x in (first, second, alone, cost))
    if not len(cost):
        return moves.choice, slack
    effect = moves.effect[:, rows]
    miss = -np.min(
        trials.room(slack)[rows] + effect[first] + effect[second] * ~alone[:, None], 1, initial=0.0
    )
    order = np.lexsort((cost, miss))
    # Two moves are not quite the sum of each, so near misses are tried as well.
    cheaper = order[(miss[order] > 0) & (cost[order] < cost[order[0]])]
    pairs = np.unique(np.append(order[: _PAIRS // 2], cheaper[: _PAIRS // 2]))
    choices = np.array([moves.made(np.array([first[at], second[at]])) for at in pairs])
    found = np.vstack([slack, trials.swept(choices)])
    choices = np.vstack([moves.choice, choices])
    drains = (trials.room(slack) + found - slack)[:, trials.advisory].min(
        1, initial=0.0
    ) < -_DRAINED
    best = np.lexsort((menu.price(choices), drains, trials.miss(found)))[0]
    return choices[best], found[best]


def _programme(trials: Trials, moves: Moves, most: int) -> Int[np.ndarray, " some"]:
    """The cheapest set of at `most` so many moves whose effects leave every row its room."""
    room, effect = trials.room(moves.slack), moves.effect
    rows = moves.endangered(trials)
    picked = np.zeros(0, int)
    for _ in range(3):
        picked = _picked(trials, moves, rows, most)
        after = room + effect[picked].sum(axis=0)
        more = np.setdiff1d(trials.tightest(after), rows)
        if not (after[more] < 0).any():
            break
        rows = np.union1d(rows, more)
    return picked


def _picked(trials: Trials, moves: Moves, rows: Rows, most: int) -> Int[np.ndarray, " some"]:
    room, effect = trials.room(moves.slack)[rows], moves.effect[:, rows].T
    at_risk = room + np.minimum(effect, 0.0).sum(axis=1) < 0
    room, effect, count = room[at_risk], effect[at_risk], effect.shape[1]
    effect = np.where(np.abs(effect) < 1e-5, 0.0, effect)
    _, pipe = np.unique(moves.pipe, return_inverse=True)
    once = sparse.csr_array((np.ones(count), (pipe, np.arange(count))), (pipe.max() + 1, count + 2))
    # The last two unknowns are the worst shortfall, and a 1 so that the gap is of the whole cost.
    constraints = [
        LinearConstraint(np.column_stack([effect, np.ones(len(room)), 0 * room]), -room),
        LinearConstraint(once, ub=1),
        LinearConstraint(np.append(np.ones(count), [0, 0]), ub=most),
    ]
    menu = trials.menu
    cost = np.append(moves.cost, [fine(menu), menu.price(moves.choice)]) * 1e6 / fine(menu)
    bounds = np.append(np.zeros(count + 1), 1), np.append(np.ones(count), [np.inf, 1])
    whole = np.arange(count + 2) < count
    found = minimise(trials.search, cost, constraints, bounds, whole, 1e-4, _NODES)
    return np.zeros(0, int) if found is None else np.flatnonzero(found[:count])
