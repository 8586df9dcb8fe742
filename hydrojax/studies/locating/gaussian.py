"""A covariance that is a sum of terms, each scaled to suit the residuals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

Matrix = Float[np.ndarray, "row row"]
Blocks = Sequence[tuple[slice, Matrix]]
Scales = Mapping[str, float]
# A variance's usual value counts as so many observations of it.
_PRIOR_WEIGHT = 1.0
_MOST_ROUNDS, _SETTLED = 40, 0.2


class Term(NamedTuple):
    """Blocks along the diagonal, at their usual size. One that is `fixed` keeps that size."""

    name: str
    blocks: Blocks
    fixed: bool = False


class Fit(NamedTuple):
    """The factor on each term's variance, and the log of the residuals' density with those.

    `weighted` is the inverse of the covariance, times the residuals.
    """

    scales: dict[str, float]
    evidence: float
    weighted: Float[np.ndarray, " row"]


def along_diagonal(blocks: Iterable[Matrix], first: int) -> Blocks:
    """One after another, from the `first` row."""
    placed = []
    for block in blocks:
        placed.append((slice(first, first + len(block)), block))
        first += len(block)
    return placed


def covariance(terms: Sequence[Term], scales: Scales, size: int) -> Matrix:
    total = np.zeros((size, size))
    for term in terms:
        for rows, block in term.blocks:
            total[rows, rows] += scales.get(term.name, 1.0) * block
    total.flat[:: size + 1] *= 1 + 1e-11  # so that rounding leaves it positive definite
    return total


def root_of(terms: Sequence[Term], scales: Scales, size: int) -> Matrix:
    """The covariance's lower Cholesky factor."""
    total = covariance(terms, scales, size).T  # which LAPACK need not copy
    return linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)


def whitened(root: Matrix, values: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(root, values, lower=True, check_finite=False)


def fit_scales(terms: Sequence[Term], residuals: Float[np.ndarray, " row"], start: Scales) -> Fit:
    """Maximise the marginal likelihood, by MacKay's fixed point.

    Each variance has an inverse gamma prior, so it may grow freely but never vanishes.
    """
    free = [term for term in terms if not term.fixed]
    scales, best = (
        {term.name: start.get(term.name, 1.0) for term in free},
        Fit({}, -np.inf, residuals),
    )
    for _ in range(_MOST_ROUNDS):
        root = root_of(terms, scales, len(residuals))
        weighted = linalg.cho_solve((root, True), residuals, check_finite=False)
        prior = _PRIOR_WEIGHT * sum(np.log(v) + 1 / v for v in scales.values())
        evidence = -(residuals @ weighted + prior) / 2 - np.log(root.diagonal()).sum()
        gain, best = (
            evidence - best.evidence,
            max(best, Fit(scales, evidence, weighted), key=lambda f: f[1]),
        )
        if gain < _SETTLED:
            break
        half = linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0].T  # pyright: ignore
        half.flat[:: len(half) + 1] /= 2
        scales = {t.name: _rescaled(t.blocks, scales[t.name], weighted, half) for t in free}
    return best


def _rescaled(blocks: Blocks, scale: float, weighted: np.ndarray, half: Matrix) -> float:
    """`half` and its transpose add up to the inverse of the covariance."""
    seen = sum(weighted[rows] @ block @ weighted[rows] for rows, block in blocks)
    expected = 2 * sum(np.einsum("ij,ij", half[rows, rows], block) for rows, block in blocks)
    seen, expected = max(float(seen), 0), max(float(expected), 0)
    return (scale**2 * seen + _PRIOR_WEIGHT) / (scale * expected + _PRIOR_WEIGHT)
