"""Trying days for a search: running them, ranking them, and offering them as its best."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hydrojax.network.schedule import Schedule
from hydrojax.network.units import HOUR
from hydrojax.run.case import case_of
from hydrojax.run.plan import plan_run
from hydrojax.run.simulate import completed
from hydrojax.studies.design.breaches import Breach
from hydrojax.studies.design.scheduling.bounds import WORST, Bounds, described
from hydrojax.studies.design.scheduling.days import Day, room_for, steady_day
from hydrojax.studies.design.scheduling.programs import (
    Linearising,
    Rows,
    Setting,
    Tally,
    advance,
    first_place,
)
from hydrojax.studies.design.scheduling.terms import Terms
from hydrojax.studies.design.searching import Search
from hydrojax.studies.what_if.asking import ask

ANY_BREACH = 0.05  # metre-hours that are added for the least of them
_CHUNK, _BEYOND = 64, 1e3
_DERIVATIVES = 10  # that take about as long as a solve


class Tried(NamedTuple):
    """`merit` is the cost, with a penalty for any breach."""

    merit: float
    feasible: bool
    day: Day


def rank(tried: Tried) -> tuple[bool, float]:
    return not tried.feasible, tried.merit


def better(one: Tried, other: Tried | None) -> Tried:
    return one if other is None else min(one, other, key=rank)


class Trials:
    """Runs in which tanks have neither top nor bottom, so that a breach has a size and a slope.

    Only a tank that may be full keeps its top. `penalty` is the price of a metre-hour of breach.
    `work` counts the solves, and what their derivatives are worth in solves.
    """

    def __init__(self, terms: Terms, bounds: Bounds, search: Search[Day]) -> None:
        self.terms, self.search, self.room = terms, search, room_for(terms)
        net, self._ids = terms.net, [terms.net.pump_ids[pump] for pump in terms.pumps]
        self._plan = plan_run(net.topology, completed({"model": "quasi-steady"}))
        self.steps = math.ceil(terms.duration / self._plan.steps.hydraulic_step)
        self.penalty, self.work = 1.0, 0.0
        self.keep_to(bounds)

    def keep_to(self, bounds: Bounds) -> None:
        params = jax.tree.map(np.asarray, self.terms.net.params)
        self.bounds = bounds
        self.setting = self._setting(
            pump_price=self.terms.price,
            tank_min_level=params.tank_min_level - _BEYOND,
            tank_max_level=params.tank_max_level + _BEYOND * np.isfinite(bounds.top),
        )

    def survey(self) -> None:
        """Scale the penalty by the dearest day, and let the tanks be full that fill unpumped."""
        dearest = self._whole(self.setting, steady_day(self.terms, running=True))
        self.penalty = abs(float(np.nan_to_num(self.cost(dearest)))) or 1.0
        self.keep_to(self.filled_by(steady_day(self.terms, running=False)))

    def filled_by(self, day: Day) -> Bounds:
        """The bounds, where the tanks that this day overfills may be full."""
        ends = np.append(np.union1d(self.terms.grid, day.time)[1:], math.inf)
        levels = self._run(self.setting, day, ends)[2]
        return self.bounds.filling((levels > self.bounds.top).any(axis=0))

    def cost(self, tally: Tally) -> np.ndarray:
        return tally.cost + self.terms.demand_charge * tally.peak

    def merit(self, tally: Tally) -> np.ndarray:
        strain = tally.strain + ANY_BREACH * ((tally.excess > 0) | (tally.strain > 0))
        return np.nan_to_num(self.cost(tally) + self.penalty * strain, nan=math.inf)

    def offer(self, day: Day) -> Tried:
        tally = self._whole(self.setting, day)
        breach = self.breach(tally)
        if self.terms.free or np.isin(day.time, self.terms.grid).all():
            self.search.offer(day, float(self.cost(tally)), breach)
        self.search.count(0)
        return Tried(float(self.merit(tally)), breach is None, day)

    def linearised(self, days: Sequence[Day]) -> list[tuple[Rows, Rows] | None]:
        """Each day's rows, and their derivatives by its times, in hours, and then by its speeds.

        None for one that has no derivatives.
        """
        question = Linearising(3 * self.steps + self.room, self.terms.varies)
        table = np.array([day.padded(self.room) for day in days])
        swept = ask(question, table, self.setting, {"progress": False})
        solves = np.maximum(swept.values[0], 0).sum()
        self.work += solves * self.derivative_work
        self.search.count(solves)

        def member(row: int, count: int) -> tuple[Rows, Rows] | None:
            steps, rows, slopes = jax.tree.map(lambda x: x[row], swept.values)
            columns = np.append(np.arange(count), np.arange(count) + self.room * question.speeds)
            scale = np.repeat([HOUR, question.speeds], count)
            slopes = Rows(*(slope[:steps, ..., columns] * scale for slope in slopes))
            usable = 0 < steps < question.rows and all(np.isfinite(x).all() for x in slopes)
            return (Rows(*(x[:steps] for x in rows)), slopes) if usable else None

        return [member(row, len(day.time)) for row, day in enumerate(days)]

    @property
    def derivative_work(self) -> float:
        return 1 + self.room * (1 + self.terms.varies) / _DERIVATIVES

    def influence(self) -> Float[np.ndarray, "bank tank"]:
        """The volumes that the tanks miss in the first step, if one bank alone rests."""
        terms, end = self.terms, np.append(self.terms.grid, self.terms.duration)[1:2]
        running = steady_day(terms, running=True)
        speeds = (running.speed * ~np.isin(running.pump, bank.pumps) for bank in terms.banks)
        days = [running, *(running._replace(speed=speed) for speed in speeds)]
        first, *others = (self._run(self.setting, day, end)[2][0] for day in days)
        return np.nan_to_num(first - np.array(others)) * np.asarray(terms.net.params.tank_area)

    def in_full(self, day: Day | None) -> Tally:
        """On the network as it is. With no day, under the file's own operation."""
        return self._whole(self._setting(own=day is None), Day.of([]) if day is None else day)

    def breach(self, tally: Tally) -> Breach | None:
        if np.isnan(tally.cost):
            return Breach(WORST, "the other links switch without end")
        if tally.excess <= 0:
            return None
        worst = float(tally.excess), int(tally.which), float(tally.when)
        return described(self.terms.net, self.bounds, *worst)

    def first_place(self) -> Float[np.ndarray, "1 number"]:
        return np.asarray(first_place(self.setting))[None]

    def advance(
        self, places: np.ndarray, days: Day, until: np.ndarray, setting: Setting | None = None
    ) -> tuple[np.ndarray, Tally, np.ndarray]:
        """The program of that name, for any number of members."""
        parts = []
        for first in range(0, len(places), _CHUNK):
            rows = np.arange(first, first + _CHUNK)
            rows, used = np.minimum(rows, len(places) - 1), rows < len(places)
            ends = np.where(used, until[rows], -1.0)
            chunk: Any = places[rows], Day(*(x[rows] for x in days)), ends
            *found, solves = jax.tree.map(np.asarray, advance(setting or self.setting, *chunk))
            parts.append(found)
            self.work += solves.sum()
            self.search.count(solves.sum())
        return tuple(jax.tree.map(lambda *x: np.concatenate(x)[: len(places)], *parts))

    def _whole(self, setting: Setting, day: Day) -> Tally:
        return Tally(*(field[0] for field in self._run(setting, day, np.array([math.inf]))[1]))

    def _run(self, setting: Setting, day: Day, ends: np.ndarray) -> tuple:
        """One day, from its start to each of the `ends`."""
        places = np.repeat(np.asarray(first_place(setting))[None], len(ends), axis=0)
        days = Day(*(np.tile(field, (len(ends), 1)) for field in day.padded(self.room)))
        return self.advance(places, days, ends, setting)

    def _setting(self, own: bool = False, **params: np.ndarray) -> Setting:
        named = Schedule(np.zeros(1), speed={name: np.ones(1) for name in self._ids})
        plan = self._plan._replace(keep_controls=True)
        case = case_of(self.terms.net.replace(**params), named, plan=plan, plain=False)
        if own:
            orders, everywhere = case.orders, np.ones_like(case.orders.left)
            patterns = np.ones_like(orders.follows_pattern)
            case = case._replace(orders=orders._replace(left=everywhere, follows_pattern=patterns))
        numbers = np.float64(plan.report_step), np.float64(self.terms.duration)
        most = np.int64(100 * self.steps + self.room)
        arrays, rest = eqx.partition(Setting(case, self.bounds, *numbers, most), eqx.is_array)
        return eqx.combine(jax.device_put(arrays), rest)
