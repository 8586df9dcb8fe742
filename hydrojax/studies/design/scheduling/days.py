"""A schedule as a list of switches, and the edits that the searches make to one."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from hydrojax.physics.patterns import NEVER
from hydrojax.studies.design.scheduling.terms import SHORTEST, Terms

Switches = list[tuple[float, float]]  # one pump's times and speeds


class Day(NamedTuple):
    """From each `time`, a `pump` runs at a `speed`, or rests at 0.

    A pump's switches stand together and in order, and its first is at 0.
    """

    time: Float[np.ndarray, "*member switch"]
    pump: Int[np.ndarray, "*member switch"]
    speed: Float[np.ndarray, "*member switch"]

    @classmethod
    def of(cls, pumps: Iterable[tuple[int, Switches]]) -> Self:
        rows = [(time, pump, speed) for pump, own in pumps for time, speed in own]
        time, pump, speed = np.array(rows, float).reshape(-1, 3).T
        return cls(time, pump.astype(np.int32), speed)

    @classmethod
    def from_table(cls, time: np.ndarray, pumps: np.ndarray, speeds: np.ndarray) -> Self:
        """`speeds` has a row for each time and a column for each pump."""
        columns = zip(pumps, speeds.T, strict=True)
        return cls.of((pump, _changes(zip(time, own, strict=True))) for pump, own in columns)

    def switches(self, pump: int) -> Switches:
        own = self.pump == pump
        return list(zip(self.time[own].tolist(), self.speed[own].tolist(), strict=True))

    def table(self, time: np.ndarray, pumps: np.ndarray) -> Float[np.ndarray, "time pump"]:
        owns = (self.pump == pump for pump in pumps)
        columns = [self.speed[o][np.searchsorted(self.time[o], time, "right") - 1] for o in owns]
        return np.stack(columns, axis=1)

    def without(self, pumps: np.ndarray) -> "Day":
        return Day(*(field[~np.isin(self.pump, pumps)] for field in self))

    def joined(self, other: "Day") -> "Day":
        return Day(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def padded(self, room: int) -> "Day":
        spare = room - len(self.time)
        return self.joined(Day(np.full(spare, NEVER), np.zeros(spare, np.int32), np.zeros(spare)))


def room_for(terms: Terms) -> int:
    """The most switches that a day can have."""
    return sum(
        len(bank.pumps) + 2 * bank.starts + len(terms.grid) * bank.varies for bank in terms.banks
    )


def count_starts(switches: Switches) -> int:
    """Round midnight: a pump that ends the run at rest, and begins it running, starts then."""
    running = np.array([speed > 0 for _, speed in switches])
    return int(np.sum(running & ~np.roll(running, 1)))


def steady_day(terms: Terms, running: bool) -> Day:
    return Day.of((p, [(0.0, bank.fastest * running)]) for bank in terms.banks for p in bank.pumps)


def random_day(terms: Terms, random: np.random.Generator) -> Day:
    """Each pump's starts are evenly spread, from a random time and for a random share of it."""
    pumps = []
    for bank in terms.banks:
        for pump in bank.pumps:
            count = bank.starts // len(bank.pumps)
            starts = (np.arange(count) + random.random()) / count
            shares = np.append(starts, starts + random.uniform(0.3, 0.7) / count) % 1
            speeds = np.repeat([bank.fastest, 0.0], count)
            own = sorted(zip(np.round(shares * terms.duration), speeds, strict=True))
            pumps.append((pump, [(0.0, own[-1][1]), *own]))
    return tidied(terms, Day.of(pumps))


def tidied(terms: Terms, day: Day) -> Day:
    """Without the switches that change nothing, or that hold for less than `SHORTEST`."""

    def lasting(own: Switches) -> Switches:
        ends = [*(time for time, _ in own[1:]), terms.duration]
        kept = [s for s, end in zip(own, ends, strict=True) if end - s[0] >= SHORTEST] or own[:1]
        return _changes([(0.0, kept[0][1]), *kept[1:]])

    return Day.of((pump, lasting(day.switches(pump))) for pump in terms.pumps)


def on_grid(terms: Terms, day: Day) -> Day:
    """With each switch at the nearest time of the grid. That adds no start."""
    middles = (terms.grid + np.append(terms.grid[1:], terms.duration)) / 2
    return Day.from_table(terms.grid, terms.pumps, day.table(middles, terms.pumps))


def _changes(switches: Iterable[tuple[float, float]]) -> Switches:
    kept: Switches = []
    for time, speed in switches:
        if not kept or speed != kept[-1][1]:
            kept.append((time, speed))
    return kept
