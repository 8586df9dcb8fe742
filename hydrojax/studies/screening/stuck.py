"""Loggers that repeat one value while they should have moved."""

import numpy as np
from jaxtyping import Bool

from hydrojax.network.units import HOUR
from hydrojax.studies.screening.record import Finding, Record, median_of_known, runs
from hydrojax.studies.screening.witnesses import FEWEST_READINGS, expectations, witnesses

_FEWEST_REPEATS, _SHORTEST = 4, HOUR
_RARELY = 0.02  # the share of a logger's readings that repeat the one before


def stuck(record: Record, sensor: int) -> list[Finding]:
    time, values = record.series(sensor)
    repeats = np.diff(values) == 0
    spells = [
        slice(first, last + 1)
        for first, last in runs(repeats)
        if last + 1 - first >= _FEWEST_REPEATS and time[last] - time[first] >= _SHORTEST
    ]
    moving = np.ones(len(values), bool)
    for spell in spells:
        moving[spell] = False
    if moving.sum() < FEWEST_READINGS:
        spells = [spell for spell in spells if _dead(record, sensor, spell)]
    elif spells := [spell for spell in spells if not _at_a_limit(record, sensor, spell)]:
        spells = _unexpected(record, sensor, spells, moving)
    return [Finding(sensor, "stuck", time[s][0], time[s][-1], values[s][0]) for s in spells]


def _dead(record: Record, sensor: int, spell: slice) -> bool:
    """For a logger that hardly moves at all. Only the model can tell that from a steady head."""
    rows = record.rows(sensor)
    modelled = record.modelled[rows[spell], sensor]
    if len(modelled) < len(rows) / 2 or len(modelled := modelled[np.isfinite(modelled)]) < 2:
        return False
    return bool(np.ptp(np.quantile(modelled, [0.1, 0.9])) > record.least_fault[sensor])


def _at_a_limit(record: Record, sensor: int, spell: slice) -> bool:
    """A full tank, a valve at its setting and a pump at rest all hold a value that the other
    readings do not pass. The logger comes back to it, or the model too holds still at times. A head
    that is far beyond all the others is a logger that has dropped out."""
    values = record.series(sensor)[1]
    held, least = values[spell][0], record.least_fault[sensor]
    others = values[values != held]
    low, high = np.quantile(others, [0.02, 0.98])
    extreme = not low + least / 100 < held < high - least / 100
    if record.is_flow[sensor]:
        return bool(held == 0 or extreme)
    if not extreme or np.abs(others - held).min() > max(high - low, least):
        return False
    returns = len(others) + len(values[spell]) < len(values)
    model_moves = np.abs(np.diff(record.modelled[record.rows(sensor), sensor])) > 1e-5
    return bool(returns or record.seen.sensors[sensor].quantity == "level" or not model_moves.all())


def _unexpected(
    record: Record, sensor: int, spells: list[slice], moving: Bool[np.ndarray, " reading"]
) -> list[slice]:
    """The spells in which the witnesses moved, or the like of which the logger never shows."""
    values, found = record.series(sensor)[1], witnesses(record, sensor, moving)
    expected = median_of_known(expectations(found, len(values)))
    error = np.abs(values - expected)[moving & np.isfinite(expected)]
    doubt = 2 * record.resolution[sensor] + 4 * (np.median(error) if error.size else np.inf)
    repeats = np.diff(values) == 0

    def is_stuck(spell: slice) -> bool:
        elsewhere = np.delete(repeats, slice(spell.start, spell.stop - 1))
        known = expected[spell][np.isfinite(expected[spell])]
        moved = known.size > 1 and np.ptp(known) > doubt
        return bool(moved or elsewhere.mean() < _RARELY)

    return list(filter(is_stuck, spells))
