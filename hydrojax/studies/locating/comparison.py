"""Readings against a model: the residuals in each bin, and how likely they are."""

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.run.case import require_network
from hydrojax.studies.calibration.misfit import BySensor, by_sensor
from hydrojax.studies.locating.doubts import (
    FIRST_SCALES,
    accuracy_of,
    lasting_terms,
    likeliest_instants,
    passing_terms,
)
from hydrojax.studies.locating.gaussian import (
    Fit,
    Matrix,
    Scales,
    Term,
    along_diagonal,
    fit_scales,
    root_of,
    whitened,
)
from hydrojax.studies.locating.instants import Instant, Response
from hydrojax.studies.locating.periods import Linearised, Period, Table
from hydrojax.tables.observations import Observations, Sensor, lined_up

# Six bins to a period tell as much as more do. Many loggers get fewer, to bound the algebra.
_BINS, _MOST_ROWS = 6, 1200
# Shares of a logger's accuracy: its noise if too few readings tell, the least, and a gap's.
_USUAL_NOISE, _LEAST_NOISE, _UNKNOWN = 0.5, 0.02, 1e6
_ENOUGH_STEPS, _MOST_ROUNDS = 8, 3
_UNSTEADINESS = 0.1  # the share by which a fault's effect usually strays from bin to bin


class Binned:
    """One period's readings. Each row is a weighted sum over the times of one logger."""

    def __init__(self, period: Period, values: np.ndarray, noise: np.ndarray) -> None:
        self.period, self._values, channels = period, values, period.channels
        member = period.bin[:, None] == np.arange(len(period.instants))
        present = np.isfinite(values).T[channels.logger]
        self._weights = np.stack(
            [
                _rate(period.time, has, member) if is_rise else _mean(has, member)
                for has, is_rise in zip(present, channels.is_rise, strict=True)
            ]
        )
        self.accuracy = accuracy_of(channels, period.linearised.response.readings)
        own = _noise_of(values - period.readings, self.accuracy[: values.shape[1]])
        squares = np.sum(self._weights**2, axis=1).T
        self.variance = squares * np.where(np.isnan(noise), own, noise)[channels.logger] ** 2
        self.missing = squares == 0

    def residuals(self, modelled: Float[np.ndarray, "time sensor"]) -> Table:
        errors = np.nan_to_num(self._values - modelled)[:, self.period.channels.logger]
        return np.einsum("ctb,tc->bc", self._weights, errors)

    def residuals_about(self, net: Network, part: Linearised) -> Table:
        """A whole run tells what a fault does to the tanks, and to the times at which pumps switch.

        The part's factors on demand are taken out linearly, so that their prior stays about one.
        """
        period = self.period
        if net is period.net or (readings := period.readings_of(net)) is None:
            readings, then = period.readings, period.linearised.response.readings
        else:
            then = period.solved(net, period.instants)
        more = np.array([[1 - 1 / instant.demand] for instant in part.instants])
        return self.residuals(readings) + then - part.response.readings + more * part.overall

    def terms(self, first: int) -> list[Term]:
        """Its noise, and a variance in the gaps that is so great that they count for nothing."""
        variances = self.variance, self.missing * (_UNKNOWN * self.accuracy) ** 2
        noise, gaps = (along_diagonal(map(np.diag, table), first) for table in variances)
        return [Term("noise", noise), Term("gaps", gaps, fixed=True)]


class Whitened(NamedTuple):
    """The residuals, in rows with independent unit errors."""

    residuals: Float[np.ndarray, " row"]
    root: Matrix

    def columns(self, effects: np.ndarray) -> Float[np.ndarray, "row effect"]:
        return whitened(self.root, effects.reshape(len(self.root), -1))


class View(NamedTuple):
    """The comparison, linearised about a `network` with some fault, or with none.

    The `residuals` are what that network leaves. The period that is searched is the last.
    """

    network: Network
    parts: list[Linearised]
    residuals: Float[np.ndarray, " row"]
    terms: list[Term]

    @property
    def response(self) -> Response:
        return self.parts[-1].response

    @property
    def rows(self) -> slice:
        return slice(len(self.residuals) - self.response.readings.size, None)

    def with_effect(self, effect: np.ndarray) -> "View":
        """With the fault's `effect` put back in the residuals."""
        residuals = self.residuals.copy()
        residuals[self.rows] += effect.ravel()
        return self._replace(residuals=residuals)

    def with_free(self, effects: Float[np.ndarray, "row effect"]) -> "View":
        """With a term for any standard normal mixture of these."""
        fault = Term("fault", [(self.rows, effects @ effects.T)], fixed=True)
        return self._replace(terms=[*self.terms, fault])

    def fit(self, start: Scales) -> Fit:
        return fit_scales(self.terms, self.residuals, start)

    def whitened(self, scales: Scales) -> "Whitened":
        """The reference's rows come first, so that the last rows hold all that they tell."""
        root, rows = root_of(self.terms, scales, len(self.residuals)), self.rows
        return Whitened(whitened(root, self.residuals)[rows], root[rows, rows].copy())

    def likeliest(self, fit: Fit) -> list[Sequence[Instant]]:
        """The instants to linearise about next, for each period."""
        sizes = np.cumsum([part.response.readings.size for part in self.parts])
        return [
            likeliest_instants(part, own.reshape(len(part.instants), -1), fit.scales)
            for part, own in zip(self.parts, np.split(fit.weighted, sizes[:-1]), strict=True)
        ]

    def is_at(self, instants: Sequence[Sequence[Instant]]) -> bool:
        return all(map(_is_at, self.parts, instants))


def _is_at(part: Linearised, instants: Sequence[Instant]) -> bool:
    return all(map(operator.is_, part.instants, instants))


class Comparison:
    """The period that is searched, and any reference."""

    def __init__(self, searched: Binned, reference: Binned | None) -> None:
        self.period, self.net = searched.period, searched.period.net
        self._binned = [searched] if reference is None else [reference, searched]

    @cached_property
    def intact(self) -> tuple[View, Fit]:
        """With no fault, but with the overall demands and the switches that suit the readings."""
        parts = [binned.period.linearised for binned in self._binned]
        view = self._view(self.net, parts, [b.residuals(b.period.readings) for b in self._binned])
        fits = [(view, fit := view.fit(FIRST_SCALES))]
        for _ in range(_MOST_ROUNDS):
            instants = view.likeliest(fit)
            if view.is_at(instants) or (view := self.about(self.net, view, instants)) is None:
                break
            fits.append((view, fit := view.fit(fit.scales)))
        return max(fits, key=lambda pair: pair[1].evidence)

    def about(
        self, faulty: Network, last: View, instants: Sequence[Sequence[Instant]]
    ) -> View | None:
        """None if the hydraulics fail."""
        nets, parts, residuals = [self.net, faulty][-len(self._binned) :], [], []
        for binned, net, part, own in zip(self._binned, nets, last.parts, instants, strict=True):
            same = binned is not self._binned[-1] and _is_at(part, own)
            if (part := part if same else Linearised.of(binned.period, net, own)) is None:
                return None
            parts.append(part)
            residuals.append(binned.residuals_about(net, part))
        if not np.isfinite(np.concatenate(residuals)).all():
            return None
        return self._view(faulty, parts, residuals)

    def _view(self, net: Network, parts: list[Linearised], residuals: list[Table]) -> View:
        accuracy = self._binned[-1].accuracy
        terms, first = lasting_terms(parts, accuracy), 0
        for binned, part in zip(self._binned, parts, strict=True):
            terms += passing_terms(part, accuracy, first) + binned.terms(first)
            first += part.response.readings.size
        if net is not self.net:
            last = parts[-1]
            effect = last.response.readings - self.period.solved(self.net, last.instants)
            strays = [np.outer(own, own) for own in _UNSTEADINESS * np.nan_to_num(effect)]
            terms.append(
                Term("unsteadiness", along_diagonal(strays, first - effect.size), fixed=True)
            )
        return View(net, parts, np.concatenate(residuals).ravel(), terms)


def compare(
    net: Network,
    observations: Observations,
    reference: Observations | None,
    noise: BySensor | None,
) -> Comparison:
    """Check what the user gave, and run the model."""
    require_network(net)
    seen = _checked(net, "observations", observations)
    sensors = seen.sensors
    if not isinstance(noise, Mapping | None) and len({s.quantity == "flow" for s in sensors}) > 1:
        raise StudyError('One noise cannot serve flows and heads. Give {"flow": ..., ...}.')
    deviation = by_sensor("noise", noise, sensors, np.zeros(len(sensors)))
    deviation = np.where(deviation > 0, deviation, np.nan)
    before = None if reference is None else _checked(net, "reference", reference)
    values = None if before is None else _by_sensors(before, sensors)
    period = Period(net, sensors, seen.time, bins_for(len(sensors)))
    searched = Binned(period, seen.values, deviation)
    if before is None or values is None:
        return Comparison(searched, None)
    if not np.array_equal(before.time, seen.time):
        period = Period(net, sensors, before.time, bins_for(len(sensors)))
    return Comparison(searched, Binned(period, values, deviation))


def bins_for(loggers: int) -> int:
    return int(np.clip(_MOST_ROWS // loggers, 2, _BINS))


def _checked(net: Network, name: str, given: Observations) -> Observations:
    if not isinstance(given, Observations):
        raise TypeError(f"`{name}` must come from hydrojax.read_observations.")
    if not np.isfinite(given.values).any():
        raise StudyError(f"There are no readings in the {name}, only gaps.")
    return lined_up(net, given)


def _by_sensors(reference: Observations, sensors: Sequence[Sensor]) -> np.ndarray:
    """A logger that the reference lacks has a gap there."""
    own = dict(zip(reference.sensors, reference.values.T, strict=True))
    if not own.keys() & set(sensors):
        first, other = (" at ".join(given[0]) for given in (sensors, reference.sensors))
        raise StudyError(
            f"The reference shares no logger with the observations: it has the {other}, where "
            f"they have the {first}. Give the same quantities at the same places."
        )
    gap = np.full(len(reference.time), np.nan)
    return np.column_stack([own.get(sensor, gap) for sensor in sensors])


def _mean(present: np.ndarray, member: np.ndarray) -> Float[np.ndarray, "time bin"]:
    counted = member & present[:, None]
    return counted / np.maximum(counted.sum(axis=0), 1)


def _rate(time: np.ndarray, present: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The whole rise over the steps that start in each bin, divided by their length."""
    steps = member[:-1] & (present[:-1] & present[1:])[:, None]
    signs = -np.diff(np.pad(1.0 * steps, ((1, 1), (0, 0))), axis=0)
    return signs / np.maximum(np.diff(time) @ steps, 1.0)


def _noise_of(errors: np.ndarray, accuracy: np.ndarray) -> Float[np.ndarray, " sensor"]:
    """From the median step between a logger's errors, which a slow error does not move."""
    steps = [np.abs(np.diff(column[np.isfinite(column)])) for column in errors.T]
    found = np.array([np.median(s) / 0.954 if len(s) >= _ENOUGH_STEPS else np.nan for s in steps])
    return np.where(
        np.isnan(found), _USUAL_NOISE * accuracy, np.fmax(found, _LEAST_NOISE * accuracy)
    )
