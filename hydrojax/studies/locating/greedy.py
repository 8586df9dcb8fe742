"""Choosing loggers one at a time, for what each adds to those that are there."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from hydrojax.progress import progress_bar
from hydrojax.studies.locating.gaussian import Matrix, whitened

Columns = Float[np.ndarray, "row column"]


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
        """Of adding each site to the `chosen`, and last of adding none."""
        rows, new = np.append(self.given, self.sites[list(chosen)]), self.sites[list(among)]
        known, shared = self.effects[rows], self.covariance[rows]
        if rows.size:
            root = np.linalg.cholesky(shared[:, rows])
            known, shared = whitened(root, known), whitened(root, shared)
        told = shared[:, new].transpose(1, 2, 0)
        left = self.covariance[new[..., None], new[:, None]] - told @ told.transpose(0, 2, 1)
        added = np.linalg.solve(np.linalg.cholesky(left), self.effects[new] - told @ known)
        return np.array(list(map(self.aim(known), [*added, known[:0]])))

    def best(self, count: int, progress: bool) -> list[int]:
        """Then each is chosen again, because the first were chosen with no thought for the rest."""
        chosen: list[int] = []
        with progress_bar("Placing", "choices", 2 * count - 1, progress) as bar:
            for _ in range(2 * count - 1):
                chosen = chosen[len(chosen) == count :]
                free = np.setdiff1d(np.arange(len(self.sites)), chosen).tolist()
                chosen.append(free[np.argmin(self.costs(chosen, free)[:-1])])
                bar.update()
        return chosen

    def in_order(self, chosen: Sequence[int]) -> tuple[list[int], Float[np.ndarray, " count+1"]]:
        """The most useful first, and the cost before any and after each."""
        order, left, costs = [], list(chosen), [self.costs([], chosen)[-1]]
        while left:
            each = self.costs(order, left)[:-1]
            order.append(left.pop(np.argmin(each)))
            costs.append(each.min())
        return order, np.array(costs)
