"""Standard errors of a fit, from its Jacobian at the best point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, stats

_LEAST_PRECISION = 1e-12  # of the greatest, so that what nothing determines has a huge variance


class Uncertainty(NamedTuple):
    """`reach` is the number of standard errors on each side of an interval."""

    covariance: Float[np.ndarray, "unknown unknown"]
    reach: float


def uncertainty(
    residuals: Float[np.ndarray, " reading"],
    jacobian: Float[np.ndarray, "reading unknown"],
    spread: Float[np.ndarray, " unknown"],
    weight: Float[np.ndarray, " reading"],
    kind: Int[np.ndarray, " reading"],
    estimated: Bool[np.ndarray, " reading"],
    confidence: float,
) -> Uncertainty:
    """`H^-1 (J^T V J + P) H^-1`, where `P` is the prior's precision and `H = J^T J + P`.

    `V` holds the residuals' variances. Where the noise is `estimated`, they come from the scatter
    of each `kind` of reading, less the degrees of freedom that the fit took from it.
    """
    information = jacobian.T @ jacobian
    precision = np.maximum(spread**-2.0, _LEAST_PRECISION * max(information.diagonal().max(), 1.0))
    inverse = linalg.cho_solve(
        linalg.cho_factor(information + np.diag(precision)), np.eye(len(spread))
    )
    gain = jacobian @ inverse
    free = 1 - np.einsum("ij,ij->i", gain, jacobian)
    variance, freedom = weight.copy(), np.inf
    for rows in (estimated & (kind == k) for k in np.unique(kind[estimated])):
        if (left := free[rows].sum()) >= 1:  # otherwise the fit has used up all the scatter
            variance[rows] *= np.sum(residuals[rows] ** 2 / weight[rows]) / left
            freedom = min(freedom, left)
    covariance = (gain.T * variance) @ gain + (inverse * precision) @ inverse
    return Uncertainty(covariance, float(stats.t.ppf((1 + confidence) / 2, freedom)))
