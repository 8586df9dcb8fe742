"""`schedule_pumps`: its arguments, and the check of what the search found."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from hydrojax.backend.tracing import is_traced
from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.network.schedule import Schedule
from hydrojax.run.case import require_network
from hydrojax.run.result import Result
from hydrojax.run.simulate import simulate
from hydrojax.studies.design.breaches import infeasible
from hydrojax.studies.design.scheduling.bounds import WORST, bounds_of
from hydrojax.studies.design.scheduling.days import Day, count_starts
from hydrojax.studies.design.scheduling.dealing import dealt
from hydrojax.studies.design.scheduling.result import PumpPlan
from hydrojax.studies.design.scheduling.rounds import Rounds
from hydrojax.studies.design.scheduling.terms import terms_of
from hydrojax.studies.design.scheduling.trying import Trials
from hydrojax.studies.design.scheduling.writing import with_day
from hydrojax.studies.design.searching import Search, whole_number
from hydrojax.tables.limits import Limits

_REMEDY = "Ease that limit, or allow more starts, finer switching times or more pumps."
_AGREEMENT = 1e-3  # between the cost of the written controls and that of the search's day


def schedule_pumps(
    net: Network,
    *,
    min_pressure: Limits = None,
    max_pressure: Limits = None,
    max_starts: int | Mapping[str, int] = 3,
    step: float | None = None,
    pumps: str | Iterable[str] | None = None,
    variable_speed: Mapping[str, tuple[float, float]] | None = None,
    end_level: Mapping[str, float] | None = None,
    duration: float | None = None,
    starts: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> PumpPlan:
    """Find a cheap day's pumping, under the file's prices, demand charge and efficiency curves.

    The limits hold at every step of the quasi-steady model. No tank empties, and each ends no
    lower than it began. A tank is let fill only if it starts full, if it fills with the pumps at
    rest, or if no plan is found otherwise. The search is local, so a cheaper day may exist. It
    takes nothing from the file's own schedule.

    Args:
        net: the network.
        min_pressure: in m: a number for every junction, a mapping by id, a table, or a list of
            those. A junction with a demand and no limit needs 0, or the required pressure if
            demand is pressure-driven.
        max_pressure: likewise.
        max_starts: for each pump, or by id. They are counted as if the run repeated.
        step: switch only at multiples of so many seconds. By default, at any whole second, but
            with no run or rest under five minutes.
        pumps: the ids of those to schedule. By default all that are in service. Other pumps, pipes
            and valves keep their controls and rules.
        variable_speed: the least and the greatest speed of some pumps, by id. A speed may change
            at each `step`, or else each hour.
        end_level: the least level at which some tanks may end, by id, in place of their first.
        duration: in seconds. By default a day, or the file's duration if that is shorter.
        starts: how many random days the search starts from. By default up to 8, by the size of
            the network.
        time_limit: seconds after which, as at Ctrl-C, the best so far is returned.
        seed: the same seed gives the same plan.
        progress: show a progress bar.

    Raises:
        StudyError: if no plan is found within the limits. It names the limit and the place.
    """
    require_network(net)
    if is_traced(net.params) or np.ndim(net.params.viscosity):
        raise TypeError("This study takes one network. Call it outside jit, grad and vmap.")
    search = Search[Day]("Scheduling", time_limit, seed, progress, _REMEDY)
    starts = None if starts is None else whole_number("starts", starts, 1)
    terms = terms_of(net, pumps, max_starts, step, variable_speed, duration)
    trials = Trials(terms, bounds_of(terms, min_pressure, max_pressure, end_level), search)
    with search:
        trials.survey()
        Rounds(trials).run(starts)
    return _checked(trials, dealt(terms, search.result()))


def _checked(trials: Trials, day: Day) -> PumpPlan:
    terms, search, tally = trials.terms, trials.search, trials.in_full(day)
    if breach := trials.breach(tally):
        raise infeasible(breach, "The search's own runs did not show that. Try another seed.")
    network, superseded = with_day(terms.net, day)
    result = _run(network, day)
    if not math.isclose(cost := float(result.final.cost.sum()), tally.cost, rel_tol=_AGREEMENT):
        raise StudyError(
            f"The plan's energy costs {tally.cost:g}, but {cost:g} once it is written as controls. "
            "The other links' controls may be too finely balanced: try another seed."
        )
    trials.keep_to(trials.bounds.eased())
    own, time, ids = trials.in_full(None), np.unique(day.time), network.pump_ids
    own_breach = trials.breach(own)
    runs = own_breach is None or own_breach.excess < WORST
    speeds = {
        ids[p]: column
        for p, column in zip(terms.pumps, day.table(time, terms.pumps).T, strict=True)
    }
    return PumpPlan(
        network=network,
        schedule=Schedule(time, speed=speeds),
        result=result,
        cost=float(trials.cost(tally)),
        energy=float(tally.energy),
        peak_power=1e3 * float(tally.peak),
        starts={ids[pump]: count_starts(day.switches(pump)) for pump in terms.pumps},
        superseded=superseded,
        own_cost=float(trials.cost(own)) if runs else math.nan,
        own_energy=float(own.energy) if runs else math.nan,
        own_breach=own_breach.text if own_breach else "",
        solves=search.solves,
        seconds=search.seconds,
        ended=search.ended,
    )


def _run(network: Network, day: Day) -> Result:
    times = network.topology.times
    reports = np.append(np.arange(0, times.duration, times.report_step), times.duration)
    return simulate(network, model="quasi-steady", report_times=np.union1d(reports, day.time))
