"""Loggers that part from their witnesses, by degrees or all at once."""

import numpy as np
from jaxtyping import Float

from hydrojax.network.units import HOUR
from hydrojax.studies.screening.record import Finding, Record, Series
from hydrojax.studies.screening.witnesses import HEARD, Witness, regressed, witnesses

# Over less than a day, a trend cannot be told from the daily cycle.
_SHORTEST, FEWEST_READINGS = 23 * HOUR, 24
_ONSETS, _MISTIMED = 48, 4 * HOUR
_CLEAR = 5.0  # times the scatter that is left
_BETTER = 0.7  # the share of the scatter that may be left


def drift(record: Record, sensor: int) -> list[Finding]:
    time, values = record.series(sensor)
    if time[-1] - time[0] < _SHORTEST or len(plain := witnesses(record, sensor)) < 2:
        return []
    least = record.least_fault[sensor]
    if np.nanmax(np.abs(values - plain[0].expected)) < least / 6:
        return []
    onsets = np.unique(np.linspace(0, 0.9 * (len(time) - 1), _ONSETS).astype(int))
    ramps = np.maximum(time[:, None] - time[onsets], 0) / (time[-1] - time[onsets])
    steps = np.arange(len(time))[:, None] >= onsets
    shapes = np.hstack([ramps, steps * (onsets > len(time) / 10)])
    left = np.log([_left(values, witness, shapes) + 1e-12 for witness in plain])
    best = int(np.sort(left, axis=0)[:HEARD].sum(axis=0).argmin())
    heard = sorted(_with(values, witness, shapes[:, best]) for witness in plain)[:HEARD]
    scatter, doubt, sizes = np.array(heard).T
    # Between two, either could be the one that moved. So the second must bear the first out.
    size = np.median(sizes) if len(sizes) > 2 else min(sizes, key=abs) * (sizes.prod() > 0)
    if abs(size) < max(least, np.median(doubt)) or scatter[0] > _BETTER * plain[0].scatter:
        return []
    is_jump, start = best >= len(onsets), float(time[onsets[best % len(onsets)]])
    if is_jump and _switches(record, sensor, start, size):
        return []
    return [Finding(sensor, "jump" if is_jump else "drift", start, time[-1], size)]


def _switches(record: Record, sensor: int, when: float, size: float) -> bool:
    """Whether the model too makes a sudden step of this order, at about that time."""
    steps = np.nan_to_num(np.abs(np.diff(record.modelled[record.rows(sensor), sensor])))
    near = np.abs(record.series(sensor)[0][1:] - when) <= _MISTIMED
    return bool((steps[near] > max(abs(size) / 2, 3 * np.quantile(steps, 0.8))).any())


def _left(
    values: Series, witness: Witness, shapes: Float[np.ndarray, "reading shape"]
) -> Float[np.ndarray, " shape"]:
    """The mean square error, with each shape in turn added to the witness's account."""
    used = witness.weight > 0
    columns, both = witness.columns[used], np.column_stack([values, shapes])[used]
    rest = both - columns @ np.linalg.lstsq(columns, both, 1e-6)[0]
    explained = (rest[:, 0] @ rest[:, 1:]) ** 2 / ((rest[:, 1:] ** 2).sum(axis=0) + 1e-9)
    return np.maximum(rest[:, 0] @ rest[:, 0] - explained, 0.0) / used.sum()


def _with(values: Series, witness: Witness, shape: Series) -> tuple[float, float, float]:
    """The scatter that is left with this shape, the least size that is clear, and its own."""
    used, columns = witness.weight > 0, np.column_stack([witness.columns, shape])
    fitted = regressed(values, columns, used)
    error = (values - fitted.expected)[used]
    # An error that wanders, as a mistimed tank's does, makes trends by chance. Noise does not.
    wander = max(2 * fitted.scatter / (np.abs(np.diff(error)).mean() + 1e-12), 1.0)
    doubt = max(_CLEAR * fitted.scatter * wander, 2 * np.quantile(np.abs(error), 0.98))
    size = np.linalg.lstsq(columns[used], fitted.expected[used], 1e-6)[0][-1]
    return fitted.scatter, doubt, size
