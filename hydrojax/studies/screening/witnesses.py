"""What a logger should have read, going by another logger or by the model.

Each witness has a regression of its own, so that a faulty one can be outvoted. The regressions
scale and shift the model's values, so the model need not be calibrated.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hydrojax.studies.screening.record import Record, Series

Columns = Float[np.ndarray, "reading column"]
HEARD = 3
FEWEST_READINGS = 12
_CANDIDATES, _PASSES = 5, 3


class Witness(NamedTuple):
    """`expected` is NaN where the witness has a gap, and `weight` is 0 where it was not fitted."""

    columns: Columns
    expected: Series
    weight: Series
    scatter: float


def witnesses(
    record: Record, sensor: int, trusted: Bool[np.ndarray, " reading"] | None = None
) -> list[Witness]:
    """Fitted to the logger's `trusted` readings, with the closest first."""
    rows, values = record.rows(sensor), record.series(sensor)[1]
    trusted = np.ones(len(rows), bool) if trusted is None else trusted
    model = record.modelled[rows]
    has_model = np.isfinite(model[trusted, sensor]).sum() > trusted.sum() / 2
    accounts = [[model[:, sensor]]] if has_model else []
    for peer in np.argsort(-record.likeness[sensor], kind="stable")[:_CANDIDATES]:
        if record.likeness[sensor, peer] > 0:
            modelled = [model[:, sensor], model[:, peer]] if has_model else []
            accounts.append([record.side_by_side[rows, peer], *modelled])
    found = []
    for columns in (np.column_stack([np.ones(len(rows)), *account]) for account in accounts):
        usable = trusted & np.isfinite(columns).all(axis=1)
        if usable.sum() >= max(FEWEST_READINGS, trusted.sum() / 2):
            found.append(regressed(values, columns, usable))
    return sorted(found, key=lambda witness: witness.scatter)


def regressed(values: Series, columns: Columns, usable: Bool[np.ndarray, " reading"]) -> Witness:
    """Least squares, reweighted to heed outliers little."""
    # A column that moves only by rounding must not be scaled up into an explanation.
    size, spread = np.abs(columns[usable]).max(axis=0), np.ptp(columns[usable], axis=0)
    moves = spread > 1e-6 * size
    centred = (columns[:, moves] - columns[usable][:, moves].mean(axis=0)) / spread[moves]
    columns = np.column_stack([np.where(np.isfinite(columns).all(axis=1), 1.0, np.nan), centred])
    weight, expected = usable * 1.0, values
    for _ in range(_PASSES):
        root = np.sqrt(weight[usable])
        slopes = np.linalg.lstsq(columns[usable] * root[:, None], values[usable] * root, 1e-6)[0]
        expected = columns @ slopes
        error = np.abs(values - expected)[usable]
        weight[usable] = 1 / (1 + (error / (4 * np.sort(error)[len(error) // 2] + 1e-12)) ** 2)
    return Witness(columns, expected, weight, float(np.abs(values - expected)[usable].mean()))


def expectations(found: list[Witness], readings: int) -> Float[np.ndarray, "reading witness"]:
    """Those of the witnesses that are heard."""
    return np.reshape([witness.expected for witness in found[:HEARD]], (-1, readings)).T
