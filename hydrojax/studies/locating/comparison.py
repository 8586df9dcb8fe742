"""Readings against a model: with or without a reference, and about any fault."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.run.case import require_network
from hydrojax.studies.calibration.misfit import BySensor, by_sensor
from hydrojax.studies.locating.binned import Binned
from hydrojax.studies.locating.doubts import (
    FIRST_SCALES,
    lasting_terms,
    passing_terms,
)
from hydrojax.studies.locating.gaussian import (
    Fit,
    Term,
    along_diagonal,
)
from hydrojax.studies.locating.instants import Instant
from hydrojax.studies.locating.periods import Linearised, Period, Table
from hydrojax.studies.locating.view import View
from hydrojax.tables.observations import Observations, Sensor, lined_up

# The bins in a period. Many loggers get fewer, to bound the algebra.
_BINS, _MOST_ROWS = 6, 1200
_MOST_ROUNDS, _NOT_GIVEN = 3, np.finfo(float).max
_UNSTEADINESS = 0.1  # the share by which a fault's effect usually strays from bin to bin


class Comparison:
    """The period that is searched, and any reference."""

    def __init__(self, searched: Binned, reference: Binned | None) -> None:
        self.searched, self.period, self.net = searched, searched.period, searched.period.net
        self._binned = [searched] if reference is None else [reference, searched]

    @property
    def swapped(self) -> "Comparison | None":
        """To search the reference, if there is one."""
        return Comparison(*self._binned) if len(self._binned) > 1 else None

    def with_earlier(self, net: Network) -> "Comparison":
        """With another network for the time of the reference."""
        reference, searched = self._binned
        return Comparison(searched, reference.on(net))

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
        nets, parts, residuals = [*(b.period.net for b in self._binned[:-1]), faulty], [], []
        for binned, net, part, own in zip(self._binned, nets, last.parts, instants, strict=True):
            same = binned is not self._binned[-1] and part.is_at(own)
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
    deviation = by_sensor("noise", noise, sensors, np.full(len(sensors), _NOT_GIVEN))
    if not deviation.all():
        raise StudyError("Each sensor's noise must be more than zero.")
    deviation = np.where(deviation == _NOT_GIVEN, np.nan, deviation)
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
