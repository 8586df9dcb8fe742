"""What the derivatives at one design say of each other option for each pipe."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from hydrojax.analysis.loops import Loops
from hydrojax.network.topology import Headloss
from hydrojax.studies.design.margin.choices import ByOption, Design, chosen
from hydrojax.studies.design.margin.points import Point
from hydrojax.studies.design.margin.trials import Limit, Trials

_WITHIN = 8.0  # a term so many times the least will not soon be the least
_BROKEN = 8  # limits that are followed in each case, of those that a design breaks
_SHORTLIST = 40
# About how resistance goes with roughness. It only shapes the guess, which is then checked.
_ROUGHNESS_POWER = {Headloss.HAZEN_WILLIAMS: -1.852, Headloss.DARCY_WEISBACH: 0.2}


@dataclass(frozen=True)
class Forecast:
    """A *move* gives a pipe another option. Their effects are taken to add up.

    The margin is the least of the `terms`, which are in units of the first margin. The `room` is
    what is left within some limits on pressure, and must not be negative.
    """

    design: Design
    pipe: Int[np.ndarray, " move"]
    option: Int[np.ndarray, " move"]
    cost: Float[np.ndarray, " move"]
    terms: Float[np.ndarray, " term"]
    gains: Float[np.ndarray, "term move"]
    room: Float[np.ndarray, " limit"]
    relief: Float[np.ndarray, "limit move"]

    def after(self, moves: np.ndarray) -> Design:
        design = self.design.copy()
        design[self.pipe[moves]] = self.option[moves]
        return design


def forecast(trials: Trials, design: Design, points: list[Point]) -> Forecast:
    ceiling = _WITHIN * max(trials.scale, min(trials.measure.value(*p) for p in enumerate(points)))
    cases = [_in_case(trials, design, *each, ceiling) for each in enumerate(points)]
    terms, gains, room, relief = map(np.concatenate, zip(*cases, strict=True))
    terms, gains, choices = terms / trials.scale, gains / trials.scale, trials.points.choices
    pipes = _shortlist(trials, design, terms, gains, relief[room < 0])
    place, option = np.nonzero(choices.allowed[pipes])
    pipe, option = (x[option != design[pipes[place]]] for x in (pipes[place], option))
    cost = choices.cost[pipe, option] - choices.cost[pipe, design[pipe]]
    return Forecast(
        design, pipe, option, cost, terms, gains[:, pipe, option], room, relief[:, pipe, option]
    )


def _in_case(
    trials: Trials, design: Design, case: int, point: Point, ceiling: float
) -> tuple[np.ndarray, ...]:
    """The terms and their gains, and the room and its relief, for every option of every pipe."""
    loops, room = trials.measure.loops(case, point), trials.room(case, point)
    values, weights = trials.measure.terms(point, loops)
    terms = max(np.count_nonzero(values < ceiling), min(len(values), 1))
    tightest = zip(*np.unravel_index(np.argsort(room, None)[:_BROKEN], room.shape), strict=True)
    broken = [Limit(case, int(side), int(at)) for side, at in tightest if room[side, at] < 0]
    limits = [limit for limit in dict.fromkeys([*broken, *trials.watched]) if limit.case == case]
    heads = np.zeros((len(limits), room.shape[1]))
    for row, limit in zip(heads, limits, strict=True):
        row[limit.junction] = -1 if limit.side else 1
    rows = np.asarray(block_diag(weights[:terms], heads))
    slopes = trials.points.slopes(design, case, point, rows)
    effects = np.einsum("rkp,kpo->rpo", slopes, _steps(trials, design, _shares(loops, len(design))))
    left = np.array([room[limit[1:]] for limit in limits])
    return values[:terms], effects[:terms], left, effects[terms:]


def _shares(loops: Loops, pipes: int) -> Float[np.ndarray, " pipe"]:
    """Each pipe's share of the resistance to a flow round it: 0 in a tree, and nearly 1 beside a
    large main."""
    matrices, count = loops.matrices, loops.order - len(loops.tanks)
    left, right = loops.left[:, :count], loops.right[:, :count]
    inverse = np.linalg.inv((left.T @ matrices.A @ right).toarray())
    own = left.multiply(right @ inverse).sum(axis=1) * matrices.A.diagonal()
    return np.clip(matrices.spread(np.asarray(own))[:pipes], 1e-6, 1.0)


def _steps(trials: Trials, design: Design, share: np.ndarray) -> Float[np.ndarray, "2 pipe option"]:
    """What to multiply the derivatives by, for a finite change in diameter and roughness.

    The next size may halve a resistance, which is far from linear. So each pipe keeps a square law,
    and only the rest of the network is linearised. Its effect there is that of the extra head loss
    that would give it its new flow.
    """
    choices, share = trials.points.choices, share[:, None]
    logs: list[ByOption] = [
        np.log(values / chosen(values, design)[:, None])
        for values in (choices.diameter, choices.roughness)
    ]
    power = _ROUGHNESS_POWER.get(trials.points.net.topology.options.headloss, 2.0)
    resistance = power * logs[1] - 5 * logs[0]
    rest = 1 - share
    flow = (1 + rest) / (rest + np.sqrt(rest**2 + share * (1 + rest) * np.exp(resistance)))
    small = np.abs(resistance) < 1e-3
    return np.where(small, 1.0, 2 * (1 - flow) / share / np.where(small, 1.0, resistance)) * logs


def _shortlist(
    trials: Trials, design: Design, terms: np.ndarray, gains: np.ndarray, mending: np.ndarray
) -> Int[np.ndarray, " pipe"]:
    """The pipes that are replaced, then those that promise most for the money: for each term in
    turn, the lower ones more often, and for each broken limit."""
    choices = trials.points.choices
    free = np.flatnonzero((design == 0) & choices.allowed[:, 1:].any(axis=1))
    promise = np.concatenate([gains, mending])[:, free] * choices.allowed[free]
    promise = (promise / (choices.cost[free] + 1e-9 * choices.budget + 1e-30)).max(axis=2)
    place = np.argsort(np.argsort(-promise, axis=1, kind="stable"), axis=1) + 1.0
    patience = np.append(1 + terms - terms.min(initial=np.inf), np.ones(len(mending))) ** 2
    turn = (place * patience[:, None]).min(axis=0, initial=np.inf)
    return np.append(np.flatnonzero(design), free[np.argsort(turn, kind="stable")[:_SHORTLIST]])
