"""The course of a search: several starts, of which the better half go on to each wider round."""

import math
from collections.abc import Sequence

import numpy as np

from hydrojax.network.units import HOUR
from hydrojax.studies.design.scheduling.beam import choices, replan
from hydrojax.studies.design.scheduling.days import Day, on_grid, random_day
from hydrojax.studies.design.scheduling.terms import Bank
from hydrojax.studies.design.scheduling.timing import retime
from hydrojax.studies.design.scheduling.trying import Trials, Tried, better, rank

_WORK = 1.3e8  # solves, times the links and `_OVERHEAD`: some half a minute of one core
_OVERHEAD = 300
_MOST_MOVES, _MOST_STARTS, _MOVES_OF_RETIMING = 8, 8, 35
_NARROWEST, _FIRST_WIDTH, _WIDEST_TO_RETIME = 8, 50, 200
_PATIENCE, _GAIN = 4, 1e-4  # rounds in which the cost may fall by less than this share


class Rounds:
    """A search ends by its counts, so that a seed repeats it."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._terms, self._random = trials, trials.terms, trials.search.random
        self._allowed = _WORK / (_OVERHEAD + len(self._terms.net.link_ids))
        self._whole = len(self._terms.banks) == 1 or _moves(self._terms.banks) <= _MOST_MOVES
        self._smooth = self._terms.free or self._terms.varies
        influence = trials.influence()
        influence /= np.linalg.norm(influence, axis=1, keepdims=True) + 1e-9
        self._closeness = np.abs(influence @ influence.T) + 0.01

    def run(self, starts: int | None) -> None:
        """If nothing keeps every tank off its top, let fill those that would, and then all."""
        trials, began = self._trials, self._trials.work
        pool = self._first(starts or self._affordable())
        best = self._rounds(pool, began + self._allowed, began + 2 * self._allowed)
        for everywhere in (False, True):
            if best.feasible or np.isinf(trials.bounds.top).all():
                return
            before = np.isinf(trials.bounds.top).sum()
            trials.keep_to(trials.bounds.eased() if everywhere else trials.filled_by(best.day))
            if np.isinf(trials.bounds.top).sum() > before:
                end = trials.work + self._allowed
                best = self._rounds([trials.offer(best.day)], end, end)

    def _rounds(self, pool: list[Tried], enough: float, most: float) -> Tried:
        """The work may go on to the `most` while nothing is feasible."""
        best, width, idle = min(pool, key=rank), _FIRST_WIDTH, 0
        while idle < _PATIENCE:
            pool = _better_half(self._improved(pool, width, together=width > _FIRST_WIDTH))
            gained = pool[0].feasible > best.feasible or pool[0].merit < (1 - _GAIN) * best.merit
            best, width, idle = pool[0], 2 * width, 0 if gained else idle + 1
            if self._trials.work > (enough if best.feasible else most):
                break
        return best

    def _affordable(self) -> int:
        trials = self._trials
        each = _MOVES_OF_RETIMING * (trials.steps + trials.room) * (1 + trials.derivative_work)
        return int(np.clip(self._allowed / 2 / each, 1, _MOST_STARTS))

    def _first(self, count: int) -> list[Tried]:
        """Free times bring many pumps into step with each other, even if a grid is to follow."""
        trials, terms = self._trials, self._terms
        days = [random_day(terms, self._random) for _ in range(count)]
        if terms.free or not self._whole:
            pool = retime(trials, days, 2 * HOUR, free=True)
            pool = _better_half(pool)
            if terms.free:
                return pool
            days = [tried.day for tried in pool]
        return [trials.offer(on_grid(terms, day)) for day in days]

    def _improved(self, pool: list[Tried], width: int, together: bool) -> list[Tried]:
        share = self._allowed / 3 / len(pool)
        if not self._smooth:
            return [self._descended(tried, width, share, together) for tried in pool]
        width = min(width, _WIDEST_TO_RETIME)
        days = [self._shaken(tried, width, share / 3, together) for tried in pool]
        found = retime(self._trials, [*days, pool[0].day], HOUR, self._terms.free)
        return [better(*pair) for pair in zip(found, [*pool, None], strict=True)]

    def _descended(self, tried: Tried, width: int, work: float, together: bool) -> Tried:
        """Replan each bank in turn, perhaps `together` with others, and keep what is better."""
        banks = self._terms.banks
        for bank in [0] if self._whole else self._random.permutation(len(banks)):
            block = self._block(bank, together)
            narrow = self._width(block, width, work if self._whole else work / len(banks))
            tried = better(tried, replan(self._trials, block, tried.day, narrow, tried.merit))
        return tried

    def _shaken(self, tried: Tried, width: int, work: float, together: bool) -> Day:
        """Another day, perhaps dearer, for `retime` to start from."""
        if not (tried.feasible or self._whole):
            return self._descended(tried, width, work, together).day
        block = self._block(int(self._random.integers(len(self._terms.banks))), together)
        found = replan(self._trials, block, tried.day, self._width(block, width, work), math.inf)
        return (found or tried).day

    def _block(self, bank: int, together: bool) -> list[Bank]:
        """Banks that serve the same tanks are the likeliest to be replanned with this one."""
        banks = self._terms.banks
        if self._whole:
            return list(banks)
        odds = self._closeness[bank] * (np.arange(len(banks)) != bank)
        count = self._random.integers(3) * together
        others = self._random.choice(
            len(banks), min(count, len(banks) - 1), False, odds / odds.sum()
        )
        block = [banks[bank]]
        for other in others:
            if _moves([*block, banks[other]]) <= _MOST_MOVES:
                block.append(banks[other])
        return block

    def _width(self, block: Sequence[Bank], wanted: int, work: float) -> int:
        each = _moves(block) * max(self._trials.steps, len(self._terms.grid))
        return max(min(wanted, int(work / each)), _NARROWEST)


def _better_half(pool: list[Tried]) -> list[Tried]:
    distinct = {tried.merit: tried for tried in pool}.values()
    return sorted(distinct, key=rank)[: math.ceil(len(pool) / 2)]


def _moves(banks: Sequence[Bank]) -> int:
    return math.prod(len(choices(bank)) for bank in banks)
