"""The descent among blends of sizes, by sequential linear programmes.

Heads are nearly linear in the pipes' resistances, and a blend's cost is convex in its resistance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import linprog

from hydrojax.studies.design.sizing.menu import Blend, Menu
from hydrojax.studies.design.sizing.trials import Rows, Trials

_STEPS = 40
# How far a step may move the logarithm of a resistance. One size is about 1.
_FIRST_REACH, _LONGEST_REACH = 1.0, 2.0
_SETTLED = 1e-4  # of the cost
NEGLIGIBLE = 1e-5  # metres
_REMEMBERED = 4  # steps for which a row stays, once it has bound


class Relaxed(NamedTuple):
    """A blend, and its cost with a charge for what it misses.

    `rows` bind there. `toll` is what it costs elsewhere to raise each pipe's resistance by a share.
    """

    blend: Blend
    merit: float
    miss: float
    rows: Rows
    toll: Float[np.ndarray, " pipe"]


class Step(NamedTuple):
    """The share by which each resistance grows, and the change in cost. Then what a metre in each
    row is worth, and by how much some rows are still missed."""

    growth: np.ndarray
    cost: float
    prices: np.ndarray
    shortfall: np.ndarray


def fine(menu: Menu) -> float:
    """The charge for missing a limit by a metre: more than anything that could mend it."""
    return 10 * float(menu.cost.max(axis=1).sum()) or 1.0


def descend(trials: Trials, blend: Blend, rival: Relaxed | None) -> Relaxed | None:
    """A local optimum, unless the start cannot be solved. It gives up if it cannot beat `rival`.

    A step is taken even if it misses a limit, as the next one sees that and mends it. Each pipe has
    its own reach, which shrinks when it turns back.
    """
    menu, best, bound = trials.menu, None, [rival.rows] if rival else []
    reach, last = np.full(len(blend), _FIRST_REACH), np.zeros(len(blend))
    for turn in range(_STEPS):
        bore, powers, cost = menu.between(blend)
        if not trials.solved(slack := trials.slack(bore)):
            if best is None:
                return None
            reach, last = reach / 2, last / 2
            blend = blend - last
            continue
        tight = trials.tightest(slack)
        rows = np.unique(np.concatenate([tight, *bound[-_REMEMBERED:]]))
        slopes = trials.slopes(bore, powers, rows)
        if (step := _step(menu, blend, reach, slopes, trials.room(slack)[rows])) is None:
            break
        bound.append(rows[step.prices > 0])
        miss = float(trials.miss(slack))
        lack = np.maximum(-trials.room(slack)[rows], 0.0)
        worth = step.prices.sum() / 2
        merit = cost + step.prices @ lack + miss * worth
        if best is None or merit < best.merit:
            best = Relaxed(blend, merit, miss, bound[-1], -step.prices @ slopes)
        fined = fine(menu) * step.shortfall.sum()
        gain = merit - (cost + step.cost + fined + step.shortfall.max(initial=0) * worth)
        if abs(gain) <= _SETTLED * (cost + 10 * fined):
            break
        if rival and turn > 3 and merit - 4 * gain > rival.merit:
            break
        moved = menu.within(blend + np.log1p(step.growth)) - blend
        onward = (moved * last > 0) & (np.abs(moved) > 0.99 * reach)
        reach = reach * np.select([moved * last < -1e-12, onward], [0.4, 1.5], 0.9)
        reach = np.minimum(reach, _LONGEST_REACH)
        blend, last = blend + moved, moved
        if np.abs(moved).max() < 1e-6:
            break
    return best


def _step(
    menu: Menu, blend: Blend, reach: np.ndarray, slopes: np.ndarray, room: np.ndarray
) -> Step | None:
    """An unknown for each stretch of the hull within reach, and one for each row's shortfall."""
    corners, costs = np.expm1(menu.corners[0] - blend[:, None]), menu.corners[1]
    near = np.clip(corners, np.expm1(-reach)[:, None], np.expm1(reach)[:, None])
    pipe, at = np.nonzero(np.diff(near) > 1e-9)
    ends = np.column_stack([near[pipe, at], near[pipe, at + 1]])
    ends -= np.clip(0.0, *ends.T)[:, None]
    rate = np.diff(costs)[pipe, at] / np.diff(corners)[pipe, at]

    effect = slopes[:, pipe]
    effect[np.abs(effect) * (ends[:, 1] - ends[:, 0]) < NEGLIGIBLE] = 0.0
    at_risk = room + np.minimum(effect * ends[:, 0], effect * ends[:, 1]).sum(axis=1) < 0
    count, unit = int(at_risk.sum()), fine(menu) / 1e6
    prices = np.zeros(len(room))
    if count:
        found = linprog(
            np.append(rate, np.full(count, fine(menu))) / unit,
            sparse.csc_array(-np.hstack([effect[at_risk], np.eye(count)])),
            room[at_risk],
            bounds=np.vstack([ends, np.tile([0.0, np.inf], (count, 1))]),
            options={"presolve": False},
        )
        if found.x is None:
            return None
        growth, shortfall = np.split(found.x, [len(pipe)])
        prices[at_risk] = -unit * found.ineqlin.marginals
    else:
        growth, shortfall = ends[:, 1], np.zeros(0)
    return Step(np.bincount(pipe, growth, len(blend)), float(rate @ growth), prices, shortfall)
