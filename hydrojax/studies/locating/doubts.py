"""All but a fault that parts readings from a model, as terms of their covariance.

A row is one channel in one bin. An error is `lasting`, and so nearly cancels against a reference,
or is new in each `period`, or in each `bin`.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from hydrojax.errors import StudyWarning
from hydrojax.network.topology import ValveKind
from hydrojax.physics.layout import layout_of
from hydrojax.studies.locating.gaussian import Scales, Term
from hydrojax.studies.locating.instants import Instant, Response
from hydrojax.studies.locating.periods import Channels, Linearised, Period, Table

Columns = Float[np.ndarray, "bin channel cause"]
# Usual standard deviations, from which each search works out its own.
USUAL = {
    "head loss": 0.1,  # share of each link's
    "overall head loss": 0.1,
    "pump head": 0.05,  # share of each pump's
    "demand": 0.1,  # share of each junction's
    "boundary": 0.1,  # metres at a reservoir or a regulator
    "offset": 0.5,  # of a logger's `accuracy`
    "gain": 0.02,  # share of what the demands do to one logger
    "demand by period": 0.1,
    "overall demand by period": 0.2,
    "drift": 0.05,  # of a logger's `accuracy`
    "demand by bin": 0.05,
    "overall demand by bin": 0.1,
    "tank level": 0.3,  # metres
    "switching": 0.1,  # share of a bin for which a control is out of step
    "misfit": 0.02,  # of a logger's `accuracy`
}
# These keep their usual size. A rise in all the demand should never count as a leak, and a pump
# that is off should not pass for a weak one, or for smooth pipes.
_FIXED = {"overall demand by period", "overall head loss", "pump head"}
# Where each fit starts. Shrinking is safer than growing, while other terms take the blame.
FIRST_SCALES = {"switching": 25.0}
_TELLING = {
    "head loss": "its pipes' head losses",
    "demand by period": "its demands",
    "demand by bin": "its demands",
    "tank level": "its tanks' levels",
    "drift": "the loggers' zeros",
    "misfit": "single readings",
}
_AT_MOST = 2.0  # times the usual variance, for a first look
_ABSURD = 10.0  # times the usual size
_DEMAND_STEP = 0.07  # of the factor's logarithm. The linear model takes care of less
HEAD_ACCURACY, _FLOW_ACCURACY, _LEAST_FLOW, _LEAST_RISE = 0.1, 0.02, 1e-4, 1e-6
_STILL = 1e-9  # m3/s


def accuracy_of(channels: Channels, readings: Table) -> Float[np.ndarray, " channel"]:
    """The size of a small error in each channel."""
    share = _FLOW_ACCURACY * np.sqrt(np.mean(readings**2, axis=0))
    least = np.where(channels.is_flow, _LEAST_FLOW, _LEAST_RISE)
    return np.where(channels.is_flow | channels.is_rise, np.maximum(share, least), HEAD_ACCURACY)


def lasting_terms(parts: list[Linearised], accuracy: np.ndarray) -> list[Term]:
    each = [dict(_lasting(part.period, part.response, accuracy)) for part in parts]
    joined = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
    return [Term(n, [_block(n, c, 0)], n in _FIXED) for n, c in joined.items()]


def passing_terms(part: Linearised, accuracy: np.ndarray, first: int) -> list[Term]:
    """Those of one period, whose rows start at `first`."""
    (period, _, response, switching), channels = part, len(accuracy)
    demand = response.demand * response.asked[:, None]
    overall, own = demand.sum(axis=2, keepdims=True), _each_alone(accuracy, len(demand))
    whole = {"demand by period": demand, "overall demand by period": overall, "drift": own}
    by_bin = {
        "demand by bin": demand,
        "overall demand by bin": overall,
        "tank level": response.head[..., len(period.net.reservoir_ids) :],
        "switching": switching,
        "misfit": own,
    }
    terms = [Term(n, [_block(n, c, first)], n in _FIXED) for n, c in whole.items()]
    for name, columns in by_bin.items():
        blocks = [_block(name, c[None], first + b * channels) for b, c in enumerate(columns)]
        terms.append(Term(name, blocks))
    return terms


def likeliest_instants(part: Linearised, weighted: Table, scales: Scales) -> list[Instant]:
    """With the overall demand and the switches that the `weighted` residuals point to."""

    def variance(name: str) -> float:
        return scales.get(name, 1.0) * USUAL[name] ** 2

    pull, moved = np.sum(part.overall * weighted, axis=1), []
    more = variance("overall demand by bin") * pull
    more += variance("overall demand by period") * pull.sum()
    for instant, switching, own, change in zip(
        part.instants, part.switching, weighted, more, strict=True
    ):
        shares = variance("switching") * own @ switching
        if shares.max(initial=0.0) > 0.5:
            instant = part.period.out_of_step(instant)[shares.argmax()]
        steps = np.log(np.clip(1 + instant.demand * change, 0.2, 5.0)) / _DEMAND_STEP
        far = abs(steps - np.log(instant.demand) / _DEMAND_STEP) > 1
        demand = np.exp(_DEMAND_STEP * np.round(steps))
        moved.append(instant._replace(demand=demand) if far else instant)
    return moved


def hopeful(scales: Scales) -> Scales:
    """For a first look. A fault that is left out swells the steady errors, which then hide it."""
    unsteady = (
        "demand by bin",
        "overall demand by bin",
        "tank level",
        "switching",
        "misfit",
        "noise",
    )
    return {name: v if name in unsteady else min(v, _AT_MOST) for name, v in scales.items()}


def warn_if_unexplained(scales: Scales) -> None:
    """No answer is sure if the model needs errors that no real network has."""
    factors = {name: scales.get(name, 1.0) ** 0.5 for name in _TELLING}
    if factors[worst := max(factors, key=lambda name: factors[name])] > _ABSURD:
        message = (
            f"Even at best, the model needs errors in {_TELLING[worst]} of {factors[worst]:.0f} "
            "times the usual size, so treat the answer with care. Check the loggers and the "
            "boundaries, or look for a fault of another kind: a leak, or a shut valve."
        )
        warnings.warn(message, StudyWarning, stacklevel=4)


def _lasting(
    period: Period, response: Response, accuracy: np.ndarray
) -> Iterator[tuple[str, Columns]]:
    topology, flowing = period.net.topology, np.abs(response.flow) > _STILL
    resistance = np.where(flowing, response.drop / np.where(flowing, response.flow, 1.0), 0.0)
    loss = response.resistance * resistance[:, None]
    yield "head loss", np.delete(loss, topology.pumps, axis=2)
    yield "overall head loss", loss[..., topology.pipes].sum(axis=2, keepdims=True)
    yield "pump head", loss[..., topology.pumps]
    demand = response.demand * response.asked[:, None]
    yield "demand", demand
    holds_head = layout_of(topology).regulator_kind != ValveKind.FCV
    reservoirs = response.head[..., : len(topology.reservoir_ids)]
    yield "boundary", np.concatenate([reservoirs, response.setting[..., holds_head]], axis=2)
    yield "offset", _each_alone(accuracy, len(demand))
    yield "gain", _each_alone(demand.sum(axis=2), len(demand))


def _each_alone(size: np.ndarray, bins: int) -> Columns:
    """A cause for each channel, which moves no other."""
    channels = size.shape[-1]
    return np.broadcast_to(size, (bins, channels))[..., None] * np.eye(channels)


def _block(name: str, columns: Columns, first: int) -> tuple[slice, np.ndarray]:
    rows = columns.shape[0] * columns.shape[1]
    flat = columns.reshape(rows, columns.shape[2])
    return slice(first, first + rows), USUAL[name] ** 2 * (flat @ flat.T)
