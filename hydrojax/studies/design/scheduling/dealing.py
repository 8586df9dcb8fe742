"""Which of a bank's pumps run. The search settles only how many do."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import LinearConstraint

from hydrojax.studies.design.highs import minimise
from hydrojax.studies.design.scheduling.days import Day
from hydrojax.studies.design.scheduling.terms import Bank, Terms
from hydrojax.studies.design.searching import Search


def dealt(terms: Terms, day: Day) -> Day:
    """With no pump beyond its own limit, and the fewest starts in all.

    One pump may have to take over from another. If it can, it does so when a step ends anyway.
    """
    for bank in (bank for bank in terms.banks if len(bank.pumps) > 1):
        own = np.unique(day.time[np.isin(day.pump, bank.pumps)])
        reports = np.arange(0, terms.duration, terms.net.topology.times.report_step)
        middles = (own + np.append(own[1:], terms.duration)) // 2
        for more in (own, reports, middles) if terms.free else (own, terms.grid):
            time = np.union1d(own, more)
            running = np.count_nonzero(day.table(time, bank.pumps), axis=1)
            if (table := _shared(bank, running)) is not None:
                day = day.without(bank.pumps).joined(Day.from_table(time, bank.pumps, table))
                break
    return day


def _shared(bank: Bank, running: np.ndarray) -> Float[np.ndarray, "time member"] | None:
    """The unknowns say whether each pump runs at each time, and then whether it starts."""
    times, pumps = np.eye(len(running)), np.eye(len(bank.pumps))
    size = len(times) * len(pumps)
    rises = np.kron(times - np.roll(times, 1, axis=0), pumps)
    counts, starts = np.kron(times, pumps.sum(axis=0)), np.kron(times.sum(axis=0), pumps)
    constraints = [
        LinearConstraint(np.hstack([counts, 0 * counts]), running, running),  # pyright: ignore[reportArgumentType]
        LinearConstraint(np.hstack([rises, -np.eye(size)]), ub=0),
        LinearConstraint(np.hstack([0 * starts, starts]), ub=bank.starts // len(pumps)),
    ]
    unhurried = Search("", progress=False)  # this must finish, though the search's time is up
    found = minimise(unhurried, np.repeat([0.0, 1.0], size), constraints, (0, 1), np.ones(2 * size))
    return None if found is None else bank.fastest * np.abs(found[:size]).reshape(len(times), -1)
