"""Choosing, step by step along the grid, how many pumps of some banks run.

This is dynamic programming on the tanks' levels. Of the runs whose levels share a cell, only the
cheapest goes on, with any that have more starts in hand. Each keeps its exact state, so the cells
decide only what is dropped.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hydrojax.physics.patterns import NEVER
from hydrojax.studies.design.scheduling.days import Day, on_grid
from hydrojax.studies.design.scheduling.programs import Tally
from hydrojax.studies.design.scheduling.terms import Bank
from hydrojax.studies.design.scheduling.trying import Trials, Tried

_SPEEDS = 3  # that a variable pump tries
_FINEST, _COARSEST, _COARSER = 1e-3, 4.0, 1.15  # cells, as shares of a tank's depth


class Moves(NamedTuple):
    """All that the `pumps` of some banks can do in one step."""

    pumps: Int[np.ndarray, " pump"]
    bank: Int[np.ndarray, " pump"]
    speed: Float[np.ndarray, "move pump"]
    running: Int[np.ndarray, "move bank"]

    @classmethod
    def of(cls, banks: Sequence[Bank]) -> "Moves":
        moves = list(product(*map(choices, banks)))
        return cls(
            np.concatenate([bank.pumps for bank in banks]),
            np.repeat(np.arange(len(banks)), [len(bank.pumps) for bank in banks]),
            np.array([np.concatenate(move) for move in moves]),
            np.array([[np.count_nonzero(speeds) for speeds in move] for move in moves]),
        )

    def nearest(self, speeds: Float[np.ndarray, "step pump"]) -> Int[np.ndarray, " step"]:
        """It does not matter which of a bank's pumps run."""
        gaps = (speeds[:, None] - self.speed) @ (self.bank[:, None] == np.unique(self.bank))
        return np.abs(gaps).sum(axis=2).argmin(axis=1)


def choices(bank: Bank) -> Float[np.ndarray, "choice member"]:
    if bank.varies:
        return np.append(0.0, np.linspace(bank.slowest, bank.fastest, _SPEEDS).round(4))[:, None]
    return bank.fastest * np.tri(len(bank.pumps) + 1, len(bank.pumps), -1)


def replan(
    trials: Trials, banks: Sequence[Bank], day: Day, width: int, bound: float
) -> Tried | None:
    """The best that is found for these banks while the others keep to the `day`.

    At most `width` runs go on from each step, and none whose merit has passed the `bound`. The
    day's own is always among them, so that small changes to it are tried.
    """
    moves, grid = Moves.of(banks), trials.terms.grid
    others, allowed = day.without(moves.pumps), np.array([bank.starts for bank in banks])
    places, thinner = trials.first_place(), _Thinner(trials, width)
    known = moves.nearest(on_grid(trials.terms, day).table(grid, moves.pumps))
    paths, starts = np.zeros((1, 0), int), np.zeros((1, len(banks)), int)
    merit = np.zeros(1)
    for time, end in zip(grid, [*grid[1:], math.inf], strict=True):
        parent, move = np.divmod(np.arange(len(paths) * len(moves.speed)), len(moves.speed))
        paths = np.column_stack([paths[parent], move])
        first, before, now = (moves.running[paths[:, k]] for k in (0, -min(paths.shape[1], 2), -1))
        starts = starts[parent] + np.maximum(now - before, 0)
        able = np.flatnonzero((starts + np.maximum(first - now, 0) <= allowed).all(axis=1))
        days = _switching(trials, moves, others, paths[able], time)
        places, tally, levels = trials.advance(places[parent[able]], days, np.full(len(able), end))
        merit = trials.merit(tally)
        if not (hopeful := np.flatnonzero(merit < bound)).size:
            return None
        # One run can do all that another can if it is no higher in any of these.
        spent = np.hstack([starts, starts - now, starts + first, starts - now + first])[able]
        familiar = hopeful[(paths[able[hopeful]] == known[: paths.shape[1]]).all(axis=1)]
        kept = np.union1d(thinner.kept(hopeful, merit, tally, levels, spent), familiar)
        places, paths, starts, merit = (
            places[kept],
            paths[able[kept]],
            starts[able[kept]],
            merit[kept],
        )
    best = moves.speed[paths[np.argmin(merit)]]
    return trials.offer(others.joined(Day.from_table(grid, moves.pumps, best)))


def _switching(trials: Trials, moves: Moves, others: Day, paths: np.ndarray, time: float) -> Day:
    """For each path, the other pumps' day and its own latest switches.

    A switch ends a step, so one that changes nothing is left out, as it will be from the file.
    """
    speed = moves.speed[paths[:, -1]]
    changes = speed != (moves.speed[paths[:, -2]] if time else math.nan)
    own = Day(
        np.where(changes, time, NEVER), np.tile(np.int32(moves.pumps), (len(paths), 1)), speed
    )
    shared = others.padded(trials.room - len(moves.pumps))
    return Day(*(np.tile(field, (len(paths), 1)) for field in shared)).joined(own)


class _Thinner:
    """Cells that lie at random, and are as fine as the `width` allows."""

    def __init__(self, trials: Trials, width: int) -> None:
        params, self._random = trials.terms.net.params, trials.search.random
        self._bottom = np.asarray(params.tank_min_level)
        self._depth = np.maximum(np.asarray(params.tank_max_level) - self._bottom, 1e-3)
        self._charged, self._width, self._size = trials.terms.demand_charge > 0, width, _FINEST
        self._dearer = self._random.uniform(1, 2)  # the cheap hours are the first to be used up

    def kept(
        self,
        runs: np.ndarray,
        merit: np.ndarray,
        tally: Tally,
        levels: np.ndarray,
        spent: np.ndarray,
    ) -> Int[np.ndarray, " kept"]:
        if len(runs) <= self._width:
            return runs
        # Runs beyond the limits would take most of the cells, so they only fill spare room.
        strains = np.sort(tally.strain[runs])
        runs = runs[tally.strain[runs] <= max(2 * strains[0], strains[self._width // 2])]
        shares = np.clip((levels - self._bottom) / self._depth, -1, 2)[runs]
        worth = self._dearer * _worth(shares, tally.cost[runs])
        order = np.argsort(merit[runs] - worth, kind="stable")
        if self._charged:
            shares = np.column_stack([shares, tally.peak[runs] / (tally.peak[runs].max() or 1.0)])
        runs, shares, columns = runs[order], shares[order], shares.shape[1]
        offset, names = self._random.random(columns), self._random.integers(2**40, size=columns)
        self._size = max(self._size / _COARSER**2, _FINEST)
        while True:
            cells = np.floor(shares / self._size + offset).astype(np.int64) @ names
            kept = _undominated(cells, spent[runs])
            if len(kept) <= self._width or self._size > _COARSEST:
                return runs[kept[: self._width]]
            self._size *= _COARSER


def _worth(shares: np.ndarray, cost: np.ndarray) -> Float[np.ndarray, " run"]:
    """What each run's water cost, at the going rate. Without it, a cell's emptiest would win."""
    shares = shares - shares.mean(axis=0)
    ridge = (0.01 * np.sum(shares**2) + 1e-12) * np.eye(shares.shape[1])
    rates = np.linalg.solve(shares.T @ shares + ridge, shares.T @ (cost - cost.mean()))
    return shares @ np.maximum(rates, 0.0)


def _undominated(cells: np.ndarray, spent: np.ndarray) -> Int[np.ndarray, " kept"]:
    """The runs, best first, that have spent less in some way than all before them in their cell."""
    order = np.argsort(cells, kind="stable")
    cell = np.cumsum(np.diff(cells[order], prepend=cells[order[0]]) != 0)
    least = np.minimum.accumulate(spent[order] - cell[:, None] * (np.ptp(spent) + 1))
    return np.sort(order[np.append(True, (np.diff(least, axis=0) < 0).any(axis=1))])
