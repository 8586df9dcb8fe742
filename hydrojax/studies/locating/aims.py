"""What a set of loggers is worth, for locating leaks or for calibration."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from hydrojax.errors import SimulationError, StudyError
from hydrojax.network.graph import visiting_order
from hydrojax.studies.experiment import Experiment, linearised
from hydrojax.studies.locating.doubts import HEAD_ACCURACY, accuracy_of, passing_terms
from hydrojax.studies.locating.gaussian import covariance
from hydrojax.studies.locating.greedy import Choices, Columns
from hydrojax.studies.locating.leaks import usual_leak
from hydrojax.studies.locating.periods import Period
from hydrojax.studies.locating.pipes import Sites, distances
from hydrojax.studies.unknowns import Parameters, choose
from hydrojax.tables.observations import Sensor

_LEAKS = 300
_SIZES = 1.0, 0.5, 0.25  # the leaks take these shares of the usual flow, in turn
_READINGS = 288  # a day's, every five minutes
_MEMORY = 1e9


def for_leaks(period: Period, sites: int, noise: float, leak_flow: float | None) -> Choices:
    """For a day of readings against a day of reference. The first sensors are the `sites`."""
    net, part = period.net, period.linearised
    accuracy, bins = accuracy_of(period.channels, part.response.readings), len(part.instants)
    errors = covariance(passing_terms(part, accuracy, 0), {}, bins * len(accuracy))
    own = np.tile(noise / HEAD_ACCURACY * accuracy, bins) ** 2 * bins / _READINGS
    errors[np.diag_indices(len(own))] += own

    every = Sites.of(net)
    order = np.argsort(visiting_order(net.topology)[every.start], kind="stable")
    evenly = np.searchsorted(every.prior[order].cumsum(), (np.arange(_LEAKS) + 0.5) / _LEAKS)
    leaks = every.part(order[evenly])
    apart = distances(net, leaks.pipe)[:, leaks.pipe]
    apart = np.minimum(apart, apart[np.isfinite(apart)].max()).astype(np.float32)
    effects = leaks.between_ends(np.concatenate(part.response.demand))
    effects *= leak_flow or usual_leak(part.response)
    return Choices(
        2 * errors, effects, *_rows(bins, len(accuracy), sites), partial(_distance, apart)
    )


def for_calibration(
    period: Period, sensors: Sequence[Sensor], sites: int, noise: float, fit: Parameters
) -> Choices:
    """For one reading in each bin's steady state, since the model's errors do not average out."""
    net, unknowns = period.net, choose(period.net, fit, "fit")
    spread, z, slopes = unknowns.table["spread"].to_numpy(), np.zeros(len(unknowns.table)), []
    if not np.isfinite(spread).all():
        raise StudyError("What a logger adds is measured against a prior, so each must be finite.")
    for instant in period.instants:
        experiment = Experiment(net, unknowns, sensors, float(instant.time), {})
        _, jacobian, failure = linearised(experiment, z, experiment.sweeps(len(z), "auto", _MEMORY))
        if np.asarray(failure.reason):
            raise SimulationError(failure.of(net.topology).explain())
        slopes.append(np.asarray(jacobian))
    accuracy = accuracy_of(period.channels, period.linearised.response.readings)[: len(sensors)]
    effects = np.concatenate(slopes) * spread
    effects /= np.tile(noise / HEAD_ACCURACY * accuracy, len(slopes))[:, None]
    if not effects.any():
        raise StudyError("No logger's steady reading depends on these parameters.")
    return Choices(
        np.eye(len(effects)), effects, *_rows(len(slopes), len(sensors), sites), _ignorance
    )


def _rows(bins: int, channels: int, sites: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(bins * channels).reshape(bins, channels).T
    return rows[:sites], rows[sites:].ravel()


def _distance(apart: Float[np.ndarray, "leak leak"], known: Columns) -> Callable[[Columns], float]:
    """How far a leak is, on average, from those that it may be taken for.

    A rival has whatever flow suits it best, and counts by the overlap of the two likelihoods.
    """
    before, squares = known.T @ known, np.resize(_SIZES, len(apart))[:, None] ** 2

    def cost(added: Columns) -> float:
        overlap = before + added.T @ added
        explained = np.maximum(overlap, 0) ** 2 / (overlap.diagonal() + 1)
        logs = (explained - explained.max(axis=1, keepdims=True)) * (squares / 4)
        weight = np.exp(np.maximum(logs.astype(np.float32), -30))
        return float(np.mean(np.einsum("ij,ij->i", weight, apart) / weight.sum(axis=1)))

    return cost


def _ignorance(known: Columns) -> Callable[[Columns], float]:
    """Less the information about the parameters, in bits."""
    root = np.linalg.cholesky(np.eye(len(known)) + known @ known.T)
    told, before = np.linalg.solve(root, known), np.log2(root.diagonal()).sum()

    def cost(added: Columns) -> float:
        shared = added @ told.T
        left = np.eye(len(added)) + added @ added.T - shared @ shared.T
        return -before - np.linalg.slogdet(left)[1] / np.log(4)

    return cost
