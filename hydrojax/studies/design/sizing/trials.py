"""Trying designs on the full model, in every load case, and keeping the best.

A design's *slack* has a row for each limit in each window of each case, and is below zero where
the limit is missed. It is in metres, or in what counts as much.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.studies.design.searching import Search
from hydrojax.studies.design.sizing.batches import Batches
from hydrojax.studies.design.sizing.cases import LoadCase
from hydrojax.studies.design.sizing.extremes import ROWS, UNREAD, Bore, linearised
from hydrojax.studies.design.sizing.floors import Floors
from hydrojax.studies.design.sizing.menu import Choice, Menu

Slack = Float[np.ndarray, " row"]
Rows = Int[np.ndarray, " some"]
_FEWEST_ROWS, _ROWS_WORK = 32, 1_000_000  # that a step looks at anew


class Trials:
    """Solves are counted in the `search`, and designs are offered to the `ledger`."""

    def __init__(
        self,
        menu: Menu,
        cases: Sequence[LoadCase],
        floors: Sequence[Floors],
        search: Search[Any],
        ledger: Search[Choice],
    ) -> None:
        self.menu, self.cases, self.floors = menu, cases, floors
        self.search, self.ledger = search, ledger
        self.topology = cases[0].net.topology
        self._firsts = np.cumsum([0, *(len(own.watched) for own in floors)])
        self.advisory: Bool[np.ndarray, " row"] = np.concatenate([own.advisory for own in floors])
        self.work = sum(case.work for case in cases)
        self._rows = min(
            _FEWEST_ROWS + len(menu.cost) // 16, max(_ROWS_WORK // self.work, _FEWEST_ROWS)
        )
        self._batches = [Batches(own.case, menu.options, own.watched) for own in floors]
        self._least_miss = np.inf

    def extremes(self, bore: Bore) -> list[Float[np.ndarray, "window reading"]]:
        still = np.zeros((2, len(bore.diameter)))
        return [self._linearised(case, bore, still, np.zeros(0, int))[0] for case in self.cases]

    def waive_clearances(self) -> None:
        widest = self.extremes(self.menu.bore(self.menu.hull[:, 0]))
        for own, least in zip(self.floors, widest, strict=True):
            own.waive_clearance(least)

    def slack(self, bore: Bore) -> Slack:
        found = zip(self.floors, self.extremes(bore), strict=True)
        return np.concatenate([own.slack(least.ravel()[own.watched]) for own, least in found])

    def slopes(self, bore: Bore, powers: np.ndarray, rows: Rows) -> Float[np.ndarray, "some pipe"]:
        """Of some rising `rows`, by the logarithm of each pipe's resistance."""
        parts = [np.zeros((0, len(bore.diameter)))]
        shares = np.split(rows, np.searchsorted(rows, self._firsts[1:-1]))
        for case, own, share, first in zip(
            self.cases, self.floors, shares, self._firsts, strict=False
        ):
            for at in range(0, len(share), ROWS):
                some = share[at : at + ROWS] - first
                slopes = self._linearised(case, bore, powers, own.watched[some])[1]
                parts.append(slopes * own.weight[some, None])
        return np.nan_to_num(np.concatenate(parts), posinf=0.0, neginf=0.0)

    def _linearised(
        self, case: LoadCase, bore: Bore, powers: np.ndarray, rows: Rows
    ) -> tuple[np.ndarray, np.ndarray]:
        padded = np.append(rows, np.full(ROWS - len(rows), -1))
        least, slopes, solves = linearised(case.gauge, case.load, bore, powers, padded)
        self.search.count(int(solves))
        return np.asarray(least), np.asarray(slopes)[: len(rows)]

    def tried(self, choice: Choice) -> Slack:
        slack = self.slack(self.menu.bore(choice))
        self._offer(choice, slack)
        return slack

    def swept(self, choices: Int[np.ndarray, "design pipe"]) -> Float[np.ndarray, "design row"]:
        """`tried`, for many designs at once."""
        found, solves = zip(*(batches.read(choices) for batches in self._batches), strict=True)
        slack = np.hstack(list(map(Floors.slack, self.floors, found)))
        best = np.lexsort((self.menu.price(choices), self.miss(slack)))[0]
        self._offer(choices[best], slack[best])
        self.search.count(sum(solves))
        return slack

    def miss(self, slack: np.ndarray) -> np.ndarray:
        """How far the worst limit is missed, or 0. A design that cannot be solved misses by far."""
        return -np.min(slack, axis=-1, where=~self.advisory, initial=0.0)

    def lack(self, slack: np.ndarray) -> np.ndarray:
        """The sum of all the misses, which falls whichever of them is mended."""
        return np.sum(np.maximum(-slack, 0.0), axis=-1, where=~self.advisory)

    def solved(self, slack: np.ndarray) -> np.ndarray:
        return self.miss(slack) < UNREAD / 2

    def room(self, slack: Slack) -> Slack:
        """What a step may use up. An advisory limit that is missed must only get no worse."""
        return np.where(self.advisory, np.maximum(slack, 0.0), slack)

    def tightest(self, slack: Slack) -> Rows:
        """Rows with little slack, among those that have no more than the rows beside them."""
        parts = zip(self.floors, np.split(slack, self._firsts[1:-1]), strict=True)
        rows = np.flatnonzero(np.concatenate([own.is_trough(part) for own, part in parts]))
        return rows[np.argsort(slack[rows], kind="stable")[: self._rows]]

    def _offer(self, choice: Choice, slack: Slack) -> None:
        miss, cost = float(self.miss(slack)), float(self.menu.price(choice))
        if not miss:
            self.ledger.offer(choice.copy(), cost)
        elif self.ledger.best is None and miss < self._least_miss and self.solved(slack):
            self._least_miss = miss
            parts = zip(self.floors, np.split(slack, self._firsts[1:-1]), strict=True)
            worst, part = min(parts, key=lambda both: both[1][~both[0].advisory].min(initial=0))
            self.ledger.offer(choice, cost, worst.breach(part, len(self.cases) > 1))
