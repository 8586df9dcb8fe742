"""Switches that change nothing yet, so that derivatives can tell whether they should."""

from bisect import bisect_right

import numpy as np
from jaxtyping import Bool

from hydrojax.studies.design.scheduling.days import Day, Switches, count_starts
from hydrojax.studies.design.scheduling.terms import SHORTEST, Terms

_NUDGE = 0.01  # seconds


def loosened(terms: Terms, day: Day, random: np.random.Generator) -> Day:
    """With a run or a rest of no length, at a random time, for each start that is to spare.

    A switch at midnight gets a copy that can move off it.
    """
    pumps = {}
    for bank in terms.banks:
        own = {pump: day.switches(pump) for pump in bank.pumps}
        for _ in range(bank.starts - sum(map(count_starts, own.values()))):
            time = random.choice([random.choice(terms.grid), random.integers(int(terms.duration))])
            _interrupt(own[random.choice(bank.pumps)], float(time), bank.fastest)
        for switches in own.values():
            first, last = switches[0][1], switches[-1][1]
            if (first > 0) != (last > 0):
                later = random.random() < 0.5
                switches.insert(
                    *((0, (0.0, last)) if later else (len(switches), (terms.duration, first)))
                )
        pumps |= own
    return Day.of(pumps.items())


def split(terms: Terms, day: Day, free: bool) -> tuple[Day, Bool[np.ndarray, " switch"]]:
    """With a speed for each step in which a variable pump runs. And which switches can move."""
    pumps = {pump: day.switches(pump) for pump in terms.pumps}
    for own in (pumps[bank.pumps[0]] for bank in terms.banks if bank.varies):
        for time in terms.grid:
            at = bisect_right(own, time, key=lambda switch: switch[0])
            if own[at - 1][1] and all(abs(time - other) >= SHORTEST for other, _ in own):
                own.insert(at, (time, own[at - 1][1]))
    day = Day.of(pumps.items())
    toggles = (np.diff(day.pump) == 0) & np.diff(day.speed > 0)
    return day, np.append(False, toggles) & free


def nudged(terms: Terms, day: Day, movable: np.ndarray, random: np.random.Generator) -> Day:
    """Each switch a moment to one side, at random, of whatever else happens then."""
    nudge = _NUDGE * random.uniform(1, 2, len(movable)) * random.choice([-1, 1], len(movable))
    time = np.abs(day.time + movable * nudge)
    time = terms.duration - np.abs(terms.duration - time)
    return day._replace(time=time[np.lexsort((time, day.pump))])


def _interrupt(switches: Switches, time: float, speed: float) -> None:
    at = bisect_right(switches, time, key=lambda switch: switch[0])
    before = switches[at - 1][1]
    switches[at:at] = [(time, 0.0 if before else speed), (time, before)]
