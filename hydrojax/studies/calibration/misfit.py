"""How far readings are from observations: noise, weights and robust losses."""

import math
from collections.abc import Mapping
from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hydrojax.backend.programs import program
from hydrojax.errors import StudyError, suggestion
from hydrojax.solve.jacobian import slope_of
from hydrojax.tables.observations import Observations, Sensor

Loss = Literal["squared", "huber", "soft-l1", "cauchy"]
BySensor = float | Mapping[str | tuple[str, str], float]
Residuals = Float[Array, " reading"]
_HEAD_NOISE = 0.1  # metres
_FLOW_NOISE, _LEAST_FLOW_NOISE = 0.02, 1e-4  # of a sensor's typical flow, and m3/s
_OUTLYING = 2.0  # standard deviations, beyond which a robust loss counts an error less
_FAR_WORSE = 3.0  # times the median error


class Misfit(eqx.Module):
    """The readings that count: their `place` among all times and sensors, flattened.

    Errors beyond `caution` times the noise count ever less, whatever the loss.
    """

    place: Int[np.ndarray, " reading"]
    observed: Float[np.ndarray, " reading"]
    noise: Float[np.ndarray, " reading"]
    weight: Float[np.ndarray, " reading"]
    caution: Float[np.ndarray, ""]
    loss: Loss = eqx.field(static=True)

    def __init__(
        self, seen: Observations, noise: BySensor | None, weights: BySensor | None, loss: Loss
    ) -> None:
        if loss not in get_args(Loss):
            raise StudyError(f"The loss must be one of {', '.join(get_args(Loss))}, not {loss!r}.")
        present = np.isfinite(seen.values)
        is_flow, usual = [sensor.quantity == "flow" for sensor in seen.sensors], usual_noise(seen)
        if not isinstance(noise, Mapping | None) and 0 < sum(is_flow) < len(is_flow):
            raise StudyError('One noise cannot serve flows and heads. Give {"flow": ..., ...}.')
        deviation = by_sensor("noise", noise, seen.sensors, usual)
        weight = by_sensor("weight", weights, seen.sensors, np.ones_like(usual))
        if not (deviation > 0).all():
            raise StudyError("Each sensor's noise must be more than zero.")
        self.place, self.loss = np.flatnonzero(present & (weight > 0)), loss
        if not self.place.size:
            raise StudyError("There are no readings to fit: all are held out, gaps, or weigh 0.")
        sensor = self.place % len(seen.sensors)
        self.observed = seen.values.ravel()[self.place]
        self.noise, self.weight, self.caution = deviation[sensor], weight[sensor], np.array(np.inf)

    def rough(self, readings: Float[ArrayLike, "time sensor"], share: float) -> "Misfit":
        """Only the first `share` of the readings, heeding little those far worse than most."""
        count = math.ceil(share * len(self.place))
        errors = np.abs(np.ravel(readings)[self.place] - self.observed) / self.noise
        caution = np.array(max(_FAR_WORSE * np.median(errors[:count]), _OUTLYING))
        weight = self.weight * (np.arange(len(self.place)) < count)
        return eqx.tree_at(lambda misfit: (misfit.caution, misfit.weight), self, (caution, weight))

    def residuals(self, readings: Float[Array, "time sensor"]) -> Residuals:
        """Numbers whose squares sum to twice the loss."""
        return self._of(readings.ravel()[self.place])

    def _of(self, counted: Residuals) -> Residuals:
        error = (counted - self.observed) / self.noise
        error *= _damping("cauchy", (error / self.caution) ** 2)
        return jnp.sqrt(self.weight) * error * _damping(self.loss, (error / _OUTLYING) ** 2)


@program
def linearised_misfit(
    misfit: Misfit,
    readings: Float[Array, "time sensor"],
    jacobian: Float[Array, "row parameter"],
    effect: Float[np.ndarray, "sensor offset"],
    offsets: Float[np.ndarray, " offset"],
) -> tuple[Residuals, Float[Array, "reading unknown"]]:
    counted = (readings + effect @ offsets).ravel()[misfit.place]
    slopes = jnp.hstack([jacobian[misfit.place], effect[misfit.place % len(effect)]])
    return misfit._of(counted), slope_of(misfit._of, counted)[:, None] * slopes


def _damping(loss: Loss, square: Array) -> Array | float:
    """The root of the loss over the squared loss, where `square` is 1 for the first outlier."""
    match loss:
        case "squared":
            return 1.0
        case "huber":
            beyond = jnp.maximum(square, 1.0)
            return jnp.sqrt((2 * jnp.sqrt(beyond) - 1) / beyond)
        case "soft-l1":
            return jnp.sqrt(2 / (1 + jnp.sqrt(1 + square)))
        case "cauchy":
            return jnp.sqrt(jnp.log1p(square + 1e-12) / (square + 1e-12))


def usual_noise(seen: Observations) -> Float[np.ndarray, " sensor"]:
    """What is assumed of a logger where nothing is known."""
    count = np.maximum(np.isfinite(seen.values).sum(axis=0), 1)
    typical = np.sqrt(np.nansum(seen.values**2, axis=0) / count)
    is_flow = [sensor.quantity == "flow" for sensor in seen.sensors]
    return np.where(is_flow, np.maximum(_FLOW_NOISE * typical, _LEAST_FLOW_NOISE), _HEAD_NOISE)


def by_sensor(
    what: str, given: BySensor | None, sensors: tuple[Sensor, ...], default: np.ndarray
) -> Float[np.ndarray, " sensor"]:
    """A number for all, or numbers by quantity, by id, or by both. The most specific counts."""
    if not isinstance(given, Mapping):
        values = default if given is None else np.full(len(sensors), float(given))
    else:
        names = {name for sensor in sensors for name in sensor}
        for key in (key for key in given if key not in names and key not in sensors):
            hint = suggestion(str(key), names) or " Name a logger by its id in the network."
            raise StudyError(f"There is a {what} for {key!r}, which has no readings.{hint}")
        values = np.array(
            [
                next(
                    (given[key] for key in (sensor, sensor.id, sensor.quantity) if key in given), d
                )
                for sensor, d in zip(sensors, default, strict=True)
            ],
            float,
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise StudyError(f"Each {what} must be a finite number, and not negative.")
    return values
