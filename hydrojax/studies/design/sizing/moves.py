"""A *move* gives one pipe another option. Slopes say which are promising, and the full model then
gives the effect of each alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hydrojax.studies.design.sizing.menu import Choice, Table
from hydrojax.studies.design.sizing.relaxing import Relaxed
from hydrojax.studies.design.sizing.trials import Rows, Slack, Trials

_WORK, _FEWEST, _MOST = 5_000_000, 64, 100
_MENDING = 48  # more moves, while limits are missed


class Moves(NamedTuple):
    """From a `choice` with its `slack`: what each move adds to the cost, and to each row."""

    choice: Choice
    slack: Slack
    pipe: Int[np.ndarray, " move"]
    option: Int[np.ndarray, " move"]
    cost: Float[np.ndarray, " move"]
    effect: Float[np.ndarray, "move row"]

    def endangered(self, trials: Trials) -> Rows:
        """The tightest rows, and the worst that each move would be the first to miss."""
        after = np.maximum(self.slack, 0.0) + self.effect
        worst = after.argmin(axis=1)[after.min(axis=1) < 0]
        return np.union1d(trials.tightest(self.slack), worst)

    def made(self, moves: np.ndarray) -> Choice:
        choice = self.choice.copy()
        choice[self.pipe[moves]] = self.option[moves]
        return choice


def regrets(trials: Trials, relaxed: Relaxed) -> Table:
    """To first order, how far each option would move the cost of a relaxed optimum."""
    menu = trials.menu
    growth = np.expm1(menu.resistance - relaxed.blend[:, None])
    total = menu.cost + relaxed.toll[:, None] * growth
    base = menu.pick(total, menu.nearest(relaxed.blend))[:, None]
    return np.where(menu.chosen[:, None], np.abs(total - base), np.inf)


def promising(trials: Trials, choice: Choice, slack: Slack, regret: Table) -> Moves:
    """Those of least `regret`, and some that mend what is missed. An infinite regret bars one."""
    menu, regret = trials.menu, regret.copy()
    regret[np.arange(len(choice)), choice] = np.inf
    count = int(np.clip(_WORK // trials.work, _FEWEST, _MOST))
    places = np.argsort(regret, axis=None, kind="stable")[:count]
    if trials.miss(slack) and np.isfinite(regret).sum() > count:
        places = np.union1d(places, _mending(trials, choice, slack, regret))
    pipe, option = np.unravel_index(places[np.isfinite(regret.flat[places])], regret.shape)
    choices = np.tile(choice, (len(pipe), 1))
    choices[np.arange(len(pipe)), pipe] = option
    found = trials.swept(choices) if len(pipe) else np.zeros((0, len(slack)))
    cost, solved = menu.price(choices) - menu.price(choice), trials.solved(found)
    return Moves(choice, slack, pipe[solved], option[solved], cost[solved], found[solved] - slack)


def _mending(trials: Trials, choice: Choice, slack: Slack, regret: Table) -> np.ndarray:
    """For each limit that is missed, places in the menu that would make up much of it cheaply."""
    menu, rows = trials.menu, np.sort(trials.tightest(slack))
    rows = rows[trials.room(slack)[rows] < 0]
    slopes = trials.slopes(menu.bore(choice), menu.between(menu.blend(choice))[1], rows)
    growth = np.expm1(menu.resistance - menu.pick(menu.resistance, choice)[:, None])
    price = regret + 1e-6 * menu.cost.max() + 1e-12
    places = [np.zeros(0, int)]
    for lack, slope in zip(-slack[rows], slopes, strict=True):
        worth = np.clip(slope[:, None] * growth, 0.0, lack) ** 2 / price
        places.append(np.argsort(-worth, axis=None, kind="stable")[: -(-_MENDING // len(rows))])
    return np.concatenate(places)
