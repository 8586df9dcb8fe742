"""What each logger adds to the truth: a constant that is fitted, but is no part of the network."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hydrojax.errors import StudyError
from hydrojax.studies.calibration.misfit import BySensor, Misfit, by_sensor, usual_noise
from hydrojax.studies.unknowns import Unknowns
from hydrojax.tables.observations import Observations, Sensor

Chosen = bool | str | Sequence[str | tuple[str, str]] | BySensor
_USUAL = 10.0  # times the usual noise


class Offsets(NamedTuple):
    """`effect` is that of each of the `unknowns` on each sensor's readings."""

    unknowns: Unknowns
    sensors: list[Sensor]
    effect: Float[np.ndarray, "sensor offset"]


def choose_offsets(seen: Observations, chosen: Chosen | None, misfit: Misfit) -> Offsets:
    """A logger with no reading that counts gets none."""
    step = _USUAL * usual_noise(seen)
    prior = _priors(chosen, seen.sensors, step)
    places = np.intersect1d(np.flatnonzero(prior), misfit.place % len(seen.sensors))
    sensors = [seen.sensors[place] for place in places]
    labels = [f"{sensor.quantity} offset" for sensor in sensors], [sensor.id for sensor in sensors]
    columns = {"initial": 0.0, "lower": -np.inf, "upper": np.inf, "step": step[places]}
    table = pd.DataFrame(
        columns | {"spread": (prior / step)[places]},
        pd.MultiIndex.from_arrays(labels, names=["parameter", "id"]),
    )
    return Offsets(Unknowns((), table), sensors, np.diag(step)[:, places])


def _priors(
    chosen: Chosen | None, sensors: tuple[Sensor, ...], usual: Float[np.ndarray, " sensor"]
) -> Float[np.ndarray, " sensor"]:
    none = np.zeros(len(sensors))
    if chosen is None or isinstance(chosen, bool):
        return usual if chosen else none
    if isinstance(chosen, int | float):
        if len({sensor.quantity == "flow" for sensor in sensors}) > 1:
            raise StudyError(
                'One prior cannot serve the offsets of flows and heads. Give {"head": ...}.'
            )
        return by_sensor("prior offset", chosen, sensors, none)
    if isinstance(chosen, Mapping):
        return by_sensor("prior offset", chosen, sensors, none)
    named = dict.fromkeys([chosen] if isinstance(chosen, str) else chosen, 1.0)
    return usual * by_sensor("prior offset", named, sensors, none)
