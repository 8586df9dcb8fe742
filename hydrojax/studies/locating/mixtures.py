"""Which few columns, in positive amounts, explain whitened residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment
from scipy.special import log_ndtr

Sites = tuple[int, ...]
BySite = Float[np.ndarray, " site"]
_STARTS, _SWEEPS = 3, 60
_HEAT = 30.0, 10.0, 3.0, 1.0  # a start's first sweeps are at these temperatures


class Choice(NamedTuple):
    """For one more site beside some others: the log of its `odds` against no leak at all, and the
    mean and standard deviation of its `amount`."""

    odds: BySite
    amount: BySite
    error: BySite


class Mixtures:
    """Each amount has a half-normal prior of scale one, and each site a `prior` probability."""

    def __init__(
        self, residuals: np.ndarray, columns: Float[np.ndarray, "row site"], prior: BySite
    ) -> None:
        self._residuals, self.columns, self._log_prior = residuals, columns, np.log(prior)
        self._match, self._size = residuals @ columns, np.einsum("ij,ij->j", columns, columns)
        self._overlaps: dict[int, BySite] = {}
        self._random = np.random.default_rng(0)

    def reversed(self) -> "Mixtures":
        """For amounts below zero."""
        return Mixtures(-self._residuals, self.columns, np.exp(self._log_prior))

    def beside(self, others: Sequence[int]) -> Choice:
        """All the amounts are integrated out. That they are positive is taken one by one."""
        for site in set(others) - self._overlaps.keys():
            self._overlaps[site] = self.columns[:, site] @ self.columns
        others = list(others)
        overlap = np.reshape([self._overlaps[s] for s in others], (len(others), len(self._size)))
        precision = overlap[:, others] + np.eye(len(others))
        spread = np.linalg.inv(precision)
        theirs, taken = spread @ self._match[others], spread @ overlap
        variance = 1 / (1 + np.maximum(self._size - np.sum(overlap * taken, axis=0), 0))
        amount, error = (self._match - theirs @ overlap) * variance, np.sqrt(variance)
        odds = (amount**2 / variance + np.log(variance)) / 2 + log_ndtr(amount / error)
        left = theirs[:, None] - taken * amount
        odds += log_ndtr(left / np.sqrt(spread.diagonal()[:, None] + taken**2 * variance)).sum(0)
        odds += (theirs @ self._match[others] - np.linalg.slogdet(precision)[1]) / 2
        odds += self._log_prior + self._log_prior[others].sum() + (len(others) + 1) * np.log(2)
        return Choice(odds, amount, error)

    def each(self, sites: Sites) -> list[Choice]:
        """For each of the sites, the choice of another in its place."""
        return [self.beside(_without(sites, n)) for n in range(len(sites))]

    def odds(self, sites: Sites) -> float:
        return self.beside(sites[1:]).odds[sites[0]]

    def amounts(self, sites: Sites) -> Float[np.ndarray, " leak"]:
        pairs = zip(sites, self.each(sites), strict=True)
        return np.maximum([choice.amount[site] for site, choice in pairs], 0.0)

    def evidence(self, sites: Sites) -> float:
        """The log of the odds for so many leaks, anywhere, against none. These are the best."""
        return self.odds(sites) + self._elsewhere(sites) if sites else 0.0

    def anywhere(self, sites: Sites) -> float:
        """As `evidence`, but against leaks of either sign at just these sites."""
        if not sites:
            return 0.0
        columns = self.columns[:, list(sites)]
        precision, match = columns.T @ columns + np.eye(len(sites)), self._match[list(sites)]
        there = match @ np.linalg.solve(precision, match) - np.linalg.slogdet(precision)[1]
        return self.evidence(sites) - there / 2

    def _elsewhere(self, sites: Sites) -> float:
        """As if each leak's site were independent of the others'. They may come in any order."""
        pairs = zip(sites, self.each(sites), strict=True)
        spread = sum(np.logaddexp.reduce(choice.odds) - choice.odds[site] for site, choice in pairs)
        return spread + math.lgamma(len(sites) + 1)

    def best(self, sites: Sites, count: int) -> Sites:
        """Add to these sites, and swap them. A pair may need to move at once, so heat them too."""
        while len(sites) < count:
            sites = *sites, int(np.argmax(self.beside(sites).odds))
        found = [self.climbed(sites)]
        for _ in range(_STARTS * (count - 1)):
            for temperature in _HEAT:
                sites, _ = self._swept(sites, temperature)
            found.append(self.climbed(sites))
        return max(found, key=self.odds)

    def probabilities(self, sites: Sites) -> Float[np.ndarray, "leak site"]:
        """Of each leak's site, wherever the others are, by Gibbs sampling from these."""
        sweeps, total = _SWEEPS if len(sites) > 1 else 1, np.zeros((len(sites), len(self._size)))
        likeness = self.columns[:, list(sites)].T @ self.columns / np.sqrt(self._size + 1)
        for _ in range(sweeps):
            sites, probability = self._swept(sites, 1.0)
            # Two leaks may change places, so each goes by the first site that it is most like.
            total += probability[linear_sum_assignment(likeness @ probability.T, True)[1]]
        return total / sweeps

    def _swept(self, sites: Sites, temperature: float) -> tuple[Sites, np.ndarray]:
        moved, probability = list(sites), []
        for n in range(len(moved)):
            probability.append(normalised(self.beside(_without(moved, n)).odds / temperature))
            moved[n] = int(self._random.choice(len(self._size), p=probability[-1]))
        return tuple(moved), np.array(probability)

    def climbed(self, sites: Sites) -> Sites:
        """Move each leak in turn to its best site, until none moves."""
        moved, seen = list(sites), set()
        while tuple(moved) not in seen:
            seen.add(tuple(moved))
            for n in range(len(moved)):
                moved[n] = int(np.argmax(self.beside(_without(moved, n)).odds))
        return tuple(moved)


def normalised(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _without(sites: Sequence[int], n: int) -> list[int]:
    return [*sites[:n], *sites[n + 1 :]]
