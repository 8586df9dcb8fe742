"""Loggers whose rises and falls come earlier or later than the others', or than the model's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.network.units import DAY, HOUR
from hydrojax.studies.screening.record import Finding, Grid, Record, resampled

_FINEST, _FURTHEST = 300.0, 12 * HOUR
_FEWEST_PAIRS = 16
# A match is the share of the variance that a correlation leaves: 0 is perfect.
_EXACT, _GOOD, _FAIR = 0.1, 0.5, 0.75
_LONG = 4 * DAY  # over which a fair match is no accident


class _Matches(NamedTuple):
    """Of each logger, moved back by each of the `lags`, of which the first is 0."""

    lags: Int[np.ndarray, " lag"]
    model: Float[np.ndarray, "lag sensor"]
    peers: Float[np.ndarray, "lag sensor peer"]


def clocks(record: Record, has_tanks: bool) -> list[Finding]:
    time, step = record.seen.time, max(record.step, _FINEST)
    if time[-1] - time[0] < _FEWEST_PAIRS * step:
        return []
    grid = np.arange(time[0], time[-1] + step / 2, step)
    # Changes over an hour keep the timing, and lose both the level and most of the noise.
    span = max(round(HOUR / step), 1)
    read, modelled = (
        _changes(resampled(time, values, grid), span)
        for values in (record.seen.values, record.modelled)
    )
    furthest = min(round(_FURTHEST / step), len(grid) // 3)
    # A model's tanks and pumps run early or late until it is calibrated.
    good = _EXACT if has_tanks else _FAIR if time[-1] - time[0] >= _LONG else _GOOD
    # A tank's level, or a zone with other habits, lags by its nature.
    in_step = _matches(modelled, modelled, furthest).peers.argmin(axis=0) == 0
    whole = _verdicts(_matches(read, modelled, furthest), in_step, good)
    day = ((grid[span:] - grid[0]) // DAY).astype(int)
    days = (_matches(read[day == d], modelled[day == d], span) for d in range(day[-1] + 1))
    daily = np.array([_verdicts(matches, in_step, min(good, _GOOD)) for matches in days])
    found = []
    for sensor in record.with_at_least(_FEWEST_PAIRS):
        first, last = record.series(sensor)[0][[0, -1]]
        if (part := _some_days(daily[:, sensor])) is not None:
            lag, start, end = part
            start, end = grid[0] + DAY * np.array([start, end])
            found.append(Finding(sensor, "clock", max(first, start), min(last, end), lag * step))
        elif np.nan_to_num(whole[sensor]):
            found.append(Finding(sensor, "clock", first, last, whole[sensor] * step))
    return _as_one(found, int(np.isfinite(whole).sum()), bool((whole == 0).any()))


def _changes(values: Grid, span: int) -> Grid:
    """Clipped, so that one pump's start does not settle the matter."""
    changes = values[span:] - values[:-span]
    for own in (own for own in changes.T if np.isfinite(own).any()):
        limit = 2 * np.nanquantile(np.abs(own), 0.9)
        own[:] = np.clip(own, -limit, limit) * (limit > 1e-7)
    return changes


def _matches(read: Grid, modelled: Grid, furthest: int) -> _Matches:
    lags = np.array(sorted(range(-furthest, furthest + 1), key=abs))
    padded, count = np.pad(read, ((furthest, furthest), (0, 0)), constant_values=np.nan), len(read)
    others = np.hstack([modelled, read])
    found = np.array([_correlation(padded[furthest + lag :][:count], others) for lag in lags])
    model, peers = np.split(found, 2, axis=2)
    model = np.maximum(np.diagonal(model, axis1=1, axis2=2), 0.0)
    # Half a day away, a daily cycle is its own opposite. So the sign counts, except at no lag.
    peers[1:] = np.maximum(peers[1:], 0.0)
    return _Matches(lags, 1 - model**2, 1 - peers**2 * (1 - np.eye(read.shape[1])))


def _correlation(one: Grid, other: Grid) -> Float[np.ndarray, "sensor other"]:
    """Over the times that each pair has in common, and 0 if those are few."""
    has, other_has = np.isfinite(one) * 1.0, np.isfinite(other) * 1.0
    one, other, pairs = np.nan_to_num(one), np.nan_to_num(other), has.T @ other_has
    size = np.sqrt((one.T**2 @ other_has) * (has.T @ other**2))
    enough = (pairs >= np.maximum(_FEWEST_PAIRS, has.sum(axis=0)[:, None] / 3)) & (size > 0)
    return np.divide(one.T @ other, size, out=np.zeros_like(size), where=enough)


def _clear_lags(lags: np.ndarray, match: Float[np.ndarray, "lag ..."], good: float) -> np.ndarray:
    """The lag that matches well and far better than none, 0 if none does as well, or else NaN."""
    best = match.min(axis=0)
    lagging = best < np.minimum(good, max(good, _GOOD) * match[0] - 0.01)
    level = (match[0] < max(good, _GOOD)) & (best > _FAIR * match[0] - 0.01)
    return np.select([lagging, level], [lags[match.argmin(axis=0)], 0.0], np.nan)


def _verdicts(
    matches: _Matches, in_step: Bool[np.ndarray, "sensor peer"], good: float
) -> Float[np.ndarray, " sensor"]:
    """Each logger's lag, or NaN if that is not clear. Its peers vote, and so does the model, if
    its match is `good`."""
    by_model = _clear_lags(matches.lags, matches.model, good)
    by_peers = _clear_lags(matches.lags, matches.peers, _GOOD)
    found = by_model.copy()
    for sensor in np.flatnonzero(by_model != 0):
        # Loggers that share a wrong clock would vouch for each other.
        heard = in_step[sensor] & (by_model != by_model[sensor])
        votes = np.append((by_peers[sensor] + np.nan_to_num(by_model))[heard], by_model[sensor])
        lags, counts = np.unique(votes[np.isfinite(votes)], return_counts=True)
        if counts.size and counts.max() > counts.sum() / 2:
            lag = lags[counts.argmax()]
            borne_out = counts.max() > 1 or (lag == by_model[sensor] and not (by_model == 0).any())
            found[sensor] = lag if borne_out or lag == 0 else np.nan
        else:
            found[sensor] = np.nan
    return found


def _some_days(lags: Float[np.ndarray, " day"]) -> tuple[float, int, int] | None:
    """A lag that holds over the first or the last days, as when summer time begins. It comes with
    the day on which it starts and the one after it ends, each taken wide."""
    right, wrong = np.flatnonzero(lags == 0), np.flatnonzero(np.nan_to_num(lags))
    if len(right) < 1 or len(wrong) < 2 or np.ptp(lags[wrong]):
        return None
    lag = float(lags[wrong[0]])
    if wrong[0] > right[-1]:
        return lag, int(right[-1]) + 1, len(lags) + 1
    return (lag, 0, int(right[0])) if wrong[-1] < right[0] else None


def _as_one(found: list[Finding], judged: int, some_are_right: bool) -> list[Finding]:
    """A lag that all loggers share is one finding, since it may as well be the model's."""
    sizes = [finding.size for finding in found]
    if len(found) < max(judged / 2, 2) or some_are_right or np.ptp(sizes) > HOUR / 2:
        return found
    start, end = min(f.start for f in found), max(f.end for f in found)
    return [Finding(None, "clock", start, end, float(np.median(sizes)))]
