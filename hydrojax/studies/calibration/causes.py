"""How much of a fit's error each of some causes could account for.

A cause is a set of patterns over times and loggers. Its share is the part of the error's variance
that the best blend of them removes, beyond what as many patterns would remove by chance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import lsmr

Values = Float[np.ndarray, " reading"]
Responses = Float[np.ndarray, "reading boundary"]
_BOTH = "source heads and demands"
_MOST, _ALL = 0.75, 0.98  # of the error, for a cause to be named
_AS_GOOD = 0.1  # a simpler cause is preferred if its share is within this of the best
_FAR_BETTER = 2.0  # between the variances that two causes leave


class Evidence(NamedTuple):
    """Each reading's error, and its response to the boundaries, all over its noise."""

    error: Values
    logger: Int[np.ndarray, " reading"]
    period: Int[np.ndarray, " reading"]
    demand: Values
    sources: Responses
    tanks: Responses


def shares(evidence: Evidence) -> dict[str, float]:
    """With the simplest cause first. One that the readings are too few to test is NaN."""
    error, logger, period, demand, sources, tanks = evidence
    # The fit has bent the head losses to hide the cause, so each cause may bend them back.
    losses = _for_each(logger, demand)
    by_source, by_demand = _for_each(period, *sources.T), _for_each(period, demand)
    by_tank = _for_each(period, *tanks.T)
    causes = {
        "head loss": losses,
        "source level": [*losses, *_for_each(np.zeros_like(logger), *sources.T)],
        "offsets": [*losses, *_for_each(logger, np.ones_like(error))],
        "tanks": by_tank,
        "source heads": [*losses, *by_tank, *by_source],
        "demands": [*losses, *by_tank, *by_demand],
        _BOTH: [*losses, *by_tank, *by_source, *by_demand],
    }
    return {cause: _share(error, patterns) for cause, patterns in causes.items()}


def likeliest(found: dict[str, float], negligible: float) -> str:
    """The simplest cause that accounts for most of the error, or "" if none does. A share that is
    `negligible` would not be far above the noise by itself."""
    least = dict.fromkeys(found, max(_MOST, np.nanmax([0.0, *found.values()]) - _AS_GOOD))
    # Much else looks steady at first sight, such as a shut valve where the flow changes little.
    for steady in ("source level", "offsets"):
        least[steady] = max(least[steady], min(1 - negligible, _ALL))
    cause = next((cause for cause, share in found.items() if share >= least[cause]), "")
    if cause not in ("source heads", "demands", _BOTH):
        return cause
    # Any error moves the tanks and mistimes the pumps, and that looks just like a boundary's.
    if np.isfinite(found["tanks"]):
        return "tanks"
    source, demand = 1 - found["source heads"], 1 - found["demands"]
    if cause == _BOTH or min(source, demand) > max(negligible, _FAR_BETTER * (1 - found[_BOTH])):
        return _BOTH
    if max(source, demand) < _FAR_BETTER * min(source, demand):
        return "source heads or demands"
    return "demands" if demand < source else "source heads"


def _for_each(group: Int[np.ndarray, " reading"], *responses: Values) -> list[sparse.csc_array]:
    """Patterns that let each response have a size of its own in each group."""
    place = np.arange(len(group)), group
    # What is no more than rounding must not be scaled up into a pattern.
    felt = (np.where(np.abs(r) > 1e-4 * np.abs(r).max(), r, 0.0) for r in responses)
    return [sparse.csc_array((r, place)) for r in felt if np.abs(r).max() > 1e-3]


def _share(error: Values, patterns: list[sparse.csc_array]) -> float:
    if not patterns:
        return np.nan
    matrix = sparse.csc_array(sparse.hstack(patterns))
    size = np.sqrt((matrix**2).sum(axis=0))
    matrix = matrix[:, size > 0] / size[size > 0]
    if (free := len(error) - np.count_nonzero(size)) < len(error) / 3:
        return np.nan
    left = error - matrix @ lsmr(matrix, error, maxiter=1000)[0]
    return max(1 - (left @ left / free) / np.mean(error**2), 0.0)
