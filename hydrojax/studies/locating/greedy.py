"""Choosing loggers one at a time, for what each adds to those that are there."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from hydrojax.progress import progress_bar
from hydrojax.studies.locating.gaussian import Matrix, whitened

Columns = Float[np.ndarray, "row column"]
_UNSEEN = 0.1, 0.3  # shares of the effects, those that show least, for which a pair is tried


class Aim(Protocol):
    def __call__(self, known: Columns) -> Callable[[Columns], float]:
        """From the whitened effects at some loggers: the cost, given those at one more."""
        ...


class Choices(NamedTuple):
    """The `covariance` of all readings, and the `effects` that are to be told apart. A site has a
    row of each in every bin, and `given` are the rows of the loggers that are in place."""

    covariance: Matrix
    effects: Columns
    sites: Int[np.ndarray, "site bin"]
    given: Int[np.ndarray, " given"]
    aim: Aim

    def costs(self, chosen: Sequence[int], among: Sequence[int]) -> Float[np.ndarray, " among"]:
        """Of adding each site to the `chosen`."""
        new, (known, shared) = self.sites[list(among)], self._whitened(chosen)
        told = shared[:, new].transpose(1, 2, 0)
        left = self.covariance[new[..., None], new[:, None]] - told @ told.transpose(0, 2, 1)
        added = np.linalg.solve(np.linalg.cholesky(left), self.effects[new] - told @ known)
        return np.array(list(map(self.aim(known), added)))

    def _whitened(self, chosen: Sequence[int]) -> tuple[Columns, Columns]:
        """The effects at these sites and those in place, and their covariance with all readings."""
        rows = np.append(self.given, self.sites[list(chosen)])
        known, shared = self.effects[rows], self.covariance[rows]
        if not rows.size:
            return known, shared
        root = np.linalg.cholesky(shared[:, rows])
        return whitened(root, known), whitened(root, shared)

    def _cost(self, chosen: Sequence[int]) -> float:
        known, _ = self._whitened(chosen)
        return self.aim(known)(known[:0])

    def _one_more(self, chosen: Sequence[int]) -> list[int]:
        free = np.setdiff1d(np.arange(len(self.sites)), chosen).tolist()
        return [*chosen, free[np.argmin(self.costs(chosen, free))]]

    def _one_less(self, chosen: Sequence[int]) -> list[int]:
        return min(([s for s in chosen if s != gone] for gone in chosen), key=self._cost)

    def _paired(self, chosen: list[int]) -> list[int]:
        """Beyond a tank whose level is in doubt, one logger tells nothing, but two do. So the two
        least useful may give way to a pair, one of them where the least seen effects are greatest.
        """
        kept, found = self._one_less(self._one_less(chosen)), [chosen]
        unseen = np.argsort(np.sum(self._whitened(chosen)[0] ** 2, axis=0), kind="stable")
        for share in _UNSEEN:
            some = self.effects[:, unseen[: int(share * len(unseen)) + 1]]
            felt = np.sum(some**2, axis=1)[self.sites].sum(axis=1)
            felt[kept] = -1.0
            found.append(self._one_more([*kept, int(np.argmax(felt))]))
        best = min(found, key=self._cost)
        return chosen if set(best) == set(chosen) else self._paired(best)

    def best(self, count: int, progress: bool) -> list[int]:
        """Then each is chosen again, because the first were chosen with no thought for the rest."""
        chosen: list[int] = []
        with progress_bar("Placing", "choices", 2 * count - 1, progress) as bar:
            for turn in range(2 * count - 1):
                if turn == count:
                    chosen = self._paired(chosen)
                chosen = self._one_more(chosen[len(chosen) == count :])
                bar.update()
        return chosen

    def in_order(self, chosen: Sequence[int]) -> tuple[list[int], Float[np.ndarray, " count+1"]]:
        """The most useful first, and the cost before any and after each."""
        order, left, costs = [], list(chosen), [self._cost([])]
        while left:
            each = self.costs(order, left)
            order.append(left.pop(np.argmin(each)))
            costs.append(each.min())
        return order, np.array(costs)
