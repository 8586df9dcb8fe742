"""A period's readings, as a few means with their noise."""

import numpy as np
from jaxtyping import Float

from hydrojax.network.network import Network
from hydrojax.studies.locating.doubts import accuracy_of
from hydrojax.studies.locating.gaussian import Term, along_diagonal
from hydrojax.studies.locating.periods import Linearised, Period, Table

# Shares of a logger's accuracy: its noise if too few readings tell, the least, and a gap's.
_USUAL_NOISE, _LEAST_NOISE, _UNKNOWN = 0.5, 0.02, 1e6
_ENOUGH_STEPS = 8
_MEDIAN_STEP = 0.954  # between two standard normal numbers


class Binned:
    """One period's readings. Each row is a weighted sum over the times of one logger."""

    def __init__(self, period: Period, values: np.ndarray, noise: np.ndarray) -> None:
        self.period, self._values, channels = period, values, period.channels
        self._noise = noise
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

    def on(self, net: Network) -> "Binned":
        """The same readings, against another network."""
        sensors, time, bins = self.period.sensors, self.period.time, len(self.period.instants)
        return Binned(Period(net, sensors, time, bins), self._values, self._noise)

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

    def residuals_of(self, net: Network) -> Table:
        """From a whole run of a changed network, or NaN if that fails."""
        readings = self.period.readings if net is self.period.net else self.period.readings_of(net)
        return np.full_like(self.variance, np.nan) if readings is None else self.residuals(readings)

    def beyond_instants(self, net: Network) -> Table:
        """Those, but for all that shows with the tanks and the commands held."""
        return self.residuals_of(net) + self.period.solved(net, self.period.instants)

    def terms(self, first: int) -> list[Term]:
        """Its noise, and a variance in the gaps that is so great that they count for nothing."""
        variances = self.variance, self.missing * (_UNKNOWN * self.accuracy) ** 2
        noise, gaps = (along_diagonal(map(np.diag, table), first) for table in variances)
        return [Term("noise", noise), Term("gaps", gaps, fixed=True)]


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
    found = np.array(
        [np.median(s) / _MEDIAN_STEP if len(s) >= _ENOUGH_STEPS else np.nan for s in steps]
    )
    return np.where(
        np.isnan(found), _USUAL_NOISE * accuracy, np.fmax(found, _LEAST_NOISE * accuracy)
    )
