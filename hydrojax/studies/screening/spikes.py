"""Readings that leap away from their neighbours in time and come back, in one logger alone."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from hydrojax.studies.screening.record import Finding, Record, Series, median_of_known, runs
from hydrojax.studies.screening.witnesses import FEWEST_READINGS, HEARD, witnesses

_LONGEST = 3  # readings
_CLEAR, _FELT = 5.0, 3.0  # times the usual change from one reading to the next
_ECHO = 0.1  # of a spike's size


def spikes(record: Record) -> list[Finding]:
    sensors, felt = record.with_at_least(FEWEST_READINGS), np.zeros_like(record.seen.values)
    for sensor in sensors:
        values = record.series(sensor)[1]
        leap = np.abs(_leaps(values))
        clear = leap > max(_FELT * _usual_change(values), record.least_fault[sensor] / 3)
        felt[record.rows(sensor), sensor] = clear * leap / record.least_fault[sensor]
    time, found = record.seen.time, []
    suspects = [spike for sensor in sensors for spike in _unexplained(record, sensor)]
    for sensor, _, start, end, size in suspects:
        felt[(time >= start) & (time <= end), sensor] = abs(size) / record.least_fault[sensor]
    for spike in suspects:
        # A hydrant or a pump that runs for a moment is felt by other loggers too.
        reach = record.step / 2
        then = felt[(time >= spike.start - reach) & (time <= spike.end + reach)]
        echo = np.delete(then, spike.sensor or 0, axis=1).max(initial=0.0)
        if echo < _ECHO * abs(spike.size) / record.least_fault[spike.sensor]:
            found.append(spike)
    return found


def _unexplained(record: Record, sensor: int) -> list[Finding]:
    (time, values), least = record.series(sensor), record.least_fault[sensor]
    own = _leaps(values)
    if not (np.abs(own) > least / 2).any():
        return []
    errors = [values - witness.expected for witness in witnesses(record, sensor)]
    measures = np.full((2, len(values), len(errors)), np.nan)
    for witness, error in enumerate(errors):
        measures[:, np.isfinite(error), witness] = _measured(error[np.isfinite(error)])
    # Where a witness has a gap, the next is heard.
    measures[:, np.isfinite(measures[0]).cumsum(axis=1) > HEARD] = np.nan
    heard, alone = np.array([median_of_known(m) for m in measures]), _measured(values)
    leap, clarity = np.where(np.isnan(heard), alone, heard)
    # A logger's own swings can hide a spike. Then every witness must show it.
    showing = (measures[0] * leap[:, None] > leap[:, None] ** 2 / 2).sum(axis=1)
    borne_out = showing >= np.maximum(np.isfinite(measures[0]).sum(axis=1), 2)
    hidden = borne_out & (np.abs(leap) < _CLEAR * _usual_change(values))
    spiking = (clarity > 1) & (np.abs(leap) > least) & (hidden | (own * leap > leap**2 / 2))
    found = []
    for first, end in runs(spiking):
        size = max(leap[first:end], key=abs)
        if _comes_back(leap if hidden[first:end].all() else values, first, end, size):
            found.append(Finding(sensor, "spike", time[first], time[end - 1], size))
    return found


def _measured(error: Series) -> Float[np.ndarray, "2 reading"]:
    """Its leaps, and their size over the least that is clear. Where it also has lasting steps, as
    when a pump is mistimed, a leap no greater than those is just a short one of them."""
    leaps = _leaps(error)
    clear = max(_CLEAR * _usual_change(error), 1.5 * np.abs(np.diff(error - leaps)).max(), 1e-9)
    return np.array([leaps, np.abs(leaps) / clear])


def _comes_back(values: Series, first: int, end: int, size: float) -> bool:
    """Unlike the crest of a tank's level, or the last reading before a pump stops."""
    around = np.pad(values, 1, "reflect")[[first, end + 1]]
    rises = (values[[first, end - 1]] - around) / size
    return bool(rises.min() > 0.3 and rises.max() < 3 and rises.mean() > 0.6)


def _leaps(values: Series) -> Series:
    """Departures from the running median, which follows a step."""
    windows = sliding_window_view(np.pad(values, _LONGEST, "reflect"), 2 * _LONGEST + 1)
    return values - np.median(windows, axis=1)


def _usual_change(values: Series) -> float:
    return float(np.quantile(np.abs(np.diff(values)), 0.8))
