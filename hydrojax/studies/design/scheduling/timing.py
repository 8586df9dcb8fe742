"""Moving a day's switching times and speeds, by a sequence of linear programmes.

Every move is taken, within a reach that shrinks to seconds. The cost has a kink wherever a switch
meets a change of price or another switch, and a test of each move would stall at those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.optimize import LinearConstraint

from hydrojax.network.units import HOUR
from hydrojax.studies.design.highs import minimise
from hydrojax.studies.design.scheduling.days import Day, tidied
from hydrojax.studies.design.scheduling.loosening import loosened, nudged, split
from hydrojax.studies.design.scheduling.programs import END_HOURS, Rows
from hydrojax.studies.design.scheduling.terms import SHORTEST, Terms, periods, prices
from hydrojax.studies.design.scheduling.trying import ANY_BREACH, Trials, Tried, better

_SHRINKING, _LEAST_REACH = 0.8, 3.0
_SETTLING = 0.8 * SHORTEST  # below this reach, the switches keep their order and their number
_SLIGHT, _BEND = 0.5, 0.03  # m of breach that the levels can mend; a share of the reach
_SPEED_DIGITS, _SPEED_REACH = 4, 0.15  # the latter for each hour of reach


class _Unknowns(NamedTuple):
    """Changes in the times, in hours, and then in the speeds. They are rounded to a `grain`."""

    low: Float[np.ndarray, " unknown"]
    high: Float[np.ndarray, " unknown"]
    grain: Float[np.ndarray, " unknown"]


def retime(trials: Trials, days: Sequence[Day], reach: float, free: bool) -> list[Tried]:
    """The best on the way from each day. `reach` is the first move's, in seconds.

    Unless the times are `free`, only the speeds move.
    """
    terms, random, best = trials.terms, trials.search.random, list(map(trials.offer, days))
    while reach > _LEAST_REACH:
        if free and reach > _SETTLING:
            days = [loosened(terms, day, random) for day in days]
        parts = [split(terms, day, free) for day in days]
        nears = [nudged(terms, *part, random) for part in parts]
        days = [
            tidied(terms, _moved(trials, day, near, movable, reach, linear) or day)
            for (day, movable), near, linear in zip(
                parts, nears, trials.linearised(nears), strict=True
            )
        ]
        best = [better(tried, trials.offer(day)) for tried, day in zip(best, days, strict=True)]
        reach *= _SHRINKING
    return best


def _moved(
    trials: Trials,
    day: Day,
    near: Day,
    movable: Bool[np.ndarray, " switch"],
    reach: float,
    linear: tuple[Rows, Rows] | None,
) -> Day | None:
    if linear is None:
        return None
    (rows, slopes), unknowns = linear, _unknowns(trials.terms, day, near, movable, reach)
    breach, slope, weight = _limits(trials, rows, slopes, unknowns)
    peak, peak_slope = _peak(trials, rows, slopes)
    order, gap = _order(trials.terms, day, near, movable, reach <= _SETTLING)
    # The columns are the unknowns, the peak, and a slack for each limit.
    matrix = sparse.block_array(
        [
            [sparse.coo_array(slope), None, -sparse.eye_array(len(breach))],
            [sparse.coo_array(peak_slope), sparse.coo_array(-np.ones((len(peak), 1))), None],
            [sparse.coo_array(order), None, None],
        ]
    )
    charge = trials.terms.demand_charge / trials.penalty
    cost = np.concatenate([_objective(trials, rows, slopes), [charge], weight])
    low = np.append(unknowns.low, np.zeros(1 + len(breach)))
    high = np.append(unknowns.high, np.full(1 + len(breach), np.inf))
    most = np.concatenate([-breach, -peak, gap])
    constraint = LinearConstraint(matrix, ub=most)  # pyright: ignore[reportArgumentType]
    if (found := minimise(trials.search, 1e3 * cost, [constraint], (low, high))) is None:
        return None
    hours, speed = np.split(found[: len(unknowns.low)], 2)
    # Two times that are equal but for rounding must not part at a half.
    time = np.floor(day.time + HOUR * hours + 0.49)
    speed = np.where(speed, (day.speed + speed).round(_SPEED_DIGITS), day.speed)
    return Day(
        time, day.pump, np.where(day.speed > 0, np.clip(speed, *_ranges(trials.terms, day)), 0)
    )


def _ranges(terms: Terms, day: Day) -> Float[np.ndarray, "2 switch"]:
    ends = {pump: (bank.slowest, bank.fastest) for bank in terms.banks for pump in bank.pumps}
    return np.array([ends[pump] for pump in day.pump]).T


def _unknowns(terms: Terms, day: Day, near: Day, movable: np.ndarray, reach: float) -> _Unknowns:
    """No switch passes a change in its pump's price, beyond which its derivative is wrong."""
    begins = periods(terms.net)
    changes = np.diff(prices(terms.net, begins), axis=0, prepend=np.nan) != 0
    walls = np.where(changes[:, day.pump], begins[:, None], terms.duration)
    walls = np.vstack([walls, np.full(len(day.time), terms.duration)])
    earliest = np.max(np.where(walls <= near.time, walls, 0.0), axis=0) - day.time
    latest = np.min(np.where(walls > near.time, walls, terms.duration), axis=0) - day.time
    hours = movable * np.clip([earliest, latest], -reach, reach) / HOUR
    most = _SPEED_REACH * min(reach / HOUR, 1.0)
    speeds = (day.speed > 0) * np.clip(_ranges(terms, day) - day.speed, -most, most)
    low, high = np.hstack([hours, speeds])
    return _Unknowns(
        low, high, np.repeat([1 / HOUR, 0.1**_SPEED_DIGITS], len(day.time)) * (low < high)
    )


def _hours(rows: Rows) -> Float[np.ndarray, " solve"]:
    return np.append(np.diff(rows.time) / HOUR, END_HOURS)


def _lasting(rows: Rows) -> Bool[np.ndarray, " solve"]:
    """The steps that are there without the nudges."""
    return np.append(np.diff(rows.time) > 0.5, False)


def _objective(trials: Trials, rows: Rows, slopes: Rows) -> Float[np.ndarray, " unknown"]:
    """A switch changes no pressure or power by moving. It changes how long a bad one lasts."""
    harm = np.where(rows.breach > 0, rows.breach + ANY_BREACH, 0.0)
    if trials.terms.demand_charge:
        harm += rows.power > 1.001 * rows.power[_lasting(rows)].max()
    return slopes.cost[-1] / trials.penalty + harm[:-1] @ np.diff(slopes.time, axis=0) / HOUR


def _limits(trials: Trials, rows: Rows, slopes: Rows, unknowns: _Unknowns) -> tuple:
    """Each breach that is within reach, its derivatives, and the hours for which it would count."""
    bounds, hours = trials.bounds, _hours(rows)
    slight = _lasting(rows) & (rows.breach < _SLIGHT)
    level, by_level = rows.level[1:], slopes.level[1:].reshape(-1, len(unknowns.low))
    parts = (
        (rows.breach, slopes.breach, np.maximum(hours, 0.5 * slight)),
        ((bounds.bottom - level).ravel(), -by_level, np.full(level.size, 0.5)),
        ((level - bounds.top).ravel(), by_level, np.full(level.size, 0.5)),
        (bounds.end - level[-1], -slopes.level[-1], np.full(level.shape[1], END_HOURS)),
    )
    breach, slope, weight = (np.concatenate(part) for part in zip(*parts, strict=True))
    # Aim inside, by what rounding and the bends of the true function may add.
    doubt = 0.5 * unknowns.grain + _BEND * (unknowns.high - unknowns.low).clip(max=_SETTLING / HOUR)
    breach += np.linalg.norm(slope * doubt, axis=1)
    within = breach + np.maximum(slope * unknowns.low, slope * unknowns.high).sum(axis=1) > 0
    return breach[within], slope[within], weight[within]


def _peak(trials: Trials, rows: Rows, slopes: Rows) -> tuple[np.ndarray, np.ndarray]:
    charged = _lasting(rows) & (trials.terms.demand_charge > 0)
    return rows.power[charged], slopes.power[charged]


def _order(
    terms: Terms, day: Day, near: Day, movable: np.ndarray, settling: bool
) -> tuple[Float[np.ndarray, "pair unknown"], Float[np.ndarray, " pair"]]:
    """Rows that keep each pump's switches in order, and when `settling` all of them."""
    first = np.flatnonzero(np.diff(day.pump) == 0)
    second, least = first + 1, np.full(len(first), SHORTEST * settling)
    if settling:
        order = np.argsort(near.time, kind="stable")
        order = order[movable[order]]
        first, second = np.append(first, order[:-1]), np.append(second, order[1:])
        least = np.append(least, np.zeros(len(order[1:])))
    columns = np.eye(len(day.time), 2 * len(day.time))
    gap = np.maximum(day.time[second] - day.time[first] - least, 0.0)
    return columns[first] - columns[second], gap / HOUR
