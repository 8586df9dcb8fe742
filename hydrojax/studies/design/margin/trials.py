"""Judging designs on the true margin and the true pressures, with no more solves than it takes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.errors import AnalysisError, SimulationError
from hydrojax.run.failure import GOING_ON
from hydrojax.studies.design.breaches import Breach, worst_breach, worst_of
from hydrojax.studies.design.margin.choices import Design
from hydrojax.studies.design.margin.measures import Measure
from hydrojax.studies.design.margin.points import Point, Points
from hydrojax.studies.design.searching import Search

# Unless the user says otherwise, a pressure stays within these, in m, or near to what it was.
_USUAL_LEAST, _MOST_FALL = 20.0, 0.1
_USUAL_GREATEST, _MOST_RISE = 80.0, 10.0
_ROUNDING = 1e-6  # metres: a junction that a PRV holds at just its limit is not beyond it
_WATCHED = 48
_UNSOLVED = Breach(np.inf, "the hydraulics cannot be solved")


class Limit(NamedTuple):
    """`side` is 0 for a least pressure, and 1 for a greatest."""

    case: int
    side: int
    junction: int


@dataclass
class Trial:
    """What is known of a design so far. Each further case can only make it worse."""

    design: Design
    price: float  # its cost, in units of the margin
    margins: dict[int, float] = field(default_factory=dict)
    breach: Breach | None = None

    @property
    def margin(self) -> float:
        return min(self.margins.values(), default=np.inf)

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return self.breach.excess if self.breach else 0.0, self.price - self.margin


class Trials:
    """`watched` are the limits that designs have broken, the latest last."""

    def __init__(
        self,
        points: Points,
        measure: Measure,
        search: Search[Trial],
        low: np.ndarray,
        high: np.ndarray,
    ) -> None:
        self.points, self.measure, self.search = points, measure, search
        self.watched: dict[Limit, None] = {}
        self._when = [f"at {factor:g} times the demand" for factor in points.factors]
        self._known: dict[bytes, Trial] = {}
        self.before = self.solved(points.choices.unchanged)
        for case, point in enumerate(self.before):
            measure.begin(case, point, self._when[case])
        self._low, self._high = self._filled_in(low, high)
        self.scale = min(abs(measure.value(*each)) for each in enumerate(self.before))
        self.first = self._trial(points.choices.unchanged)
        for case, point in enumerate(self.before):
            self._note(self.first, case, point)

    def _filled_in(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By case and junction. A usual limit gives way to the user's on the other side."""
        junctions = self.points.net.topology.junctions
        demand = np.array([point.state.demand[junctions] for point in self.before])
        had = np.array([self.pressure(point) for point in self.before])
        least = np.fmin(
            np.minimum(_USUAL_LEAST * (demand > 0), had - _MOST_FALL), high - _MOST_RISE
        )
        greatest = np.fmax(np.maximum(_USUAL_GREATEST, had + _MOST_RISE), low + _MOST_RISE)
        return np.where(np.isnan(low), least, low), np.where(np.isnan(high), greatest, high)

    def pressure(self, point: Point) -> Float[np.ndarray, " junction"]:
        return np.asarray(point.state.pressure)[self.points.net.topology.junctions]

    def room(self, case: int, point: Point) -> Float[np.ndarray, "side junction"]:
        """How far each pressure is within its limits."""
        pressure = self.pressure(point)
        return np.array([pressure - self._low[case], self._high[case] - pressure])

    def solved(self, design: Design) -> list[Point]:
        """A design's points in every case."""
        found = self.points.solve([(design, case) for case in range(len(self._when))])
        for when, cause in zip(self._when, found, strict=True):
            if isinstance(cause, str):
                cause = cause.replace(GOING_ON, "Choose other demands, or another time.")
                raise SimulationError(f"There is no operating point {when}. {cause}")
        self.search.count(len(found))
        return [point for point in found if not isinstance(point, str)]

    def best_of(self, designs: Sequence[Design], rival: Trial | None) -> Trial | None:
        """The best that can be solved, if it beats the `rival`. Most lose in the rival's worst
        case, so that one is tried first."""
        margins = (rival or self.first).margins
        cases, best = sorted(margins, key=margins.__getitem__), rival
        trials = [self._trial(design) for design in designs]
        self._extend([trial for trial in trials if not trial.margins], cases[:1])
        for trial in sorted(trials, key=lambda trial: trial.rank):
            if _beats(trial, best):
                self._extend([trial], cases)
                best = trial if _beats(trial, best) else best
        return None if best is rival else best

    def _trial(self, design: Design) -> Trial:
        choices = self.points.choices
        price = self.scale * choices.thrift * choices.spent(design)
        return self._known.setdefault(design.tobytes(), Trial(design, price))

    def _extend(self, trials: Sequence[Trial], cases: Sequence[int]) -> None:
        asked = [(trial, case) for trial in trials for case in cases if case not in trial.margins]
        if asked:
            found = self.points.solve([(trial.design, case) for trial, case in asked])
            for (trial, case), point in zip(asked, found, strict=True):
                self._note(trial, case, point)
        self.search.count(len(asked))

    def _note(self, trial: Trial, case: int, point: Point | str) -> None:
        margin, breach = -np.inf, _UNSOLVED
        if not isinstance(point, str):
            with suppress(AnalysisError):  # regulators may have made the linear model singular
                margin, breach = self.measure.value(case, point), self._breach(case, point)
        trial.margins[case], trial.breach = margin, worst_of(trial.breach, breach)
        if len(trial.margins) == len(self._when):
            self.search.offer(trial, trial.rank[1], trial.breach)

    def _breach(self, case: int, point: Point) -> Breach | None:
        room = self.room(case, point)
        if room.min(initial=0.0) >= -_ROUNDING:
            return None
        side, junction = map(int, np.unravel_index(room.argmin(), room.shape))
        self.watched.pop(limit := Limit(case, side, junction), None)
        self.watched = dict.fromkeys([*self.watched, limit][-_WATCHED:])
        name, bound = (
            ("max_pressure", self._high[case]) if side else ("min_pressure", self._low[case])
        )
        ids = self.points.net.junction_ids
        return worst_breach(name, self.pressure(point), bound, ids, [self._when[case]], _ROUNDING)


def _beats(trial: Trial, rival: Trial | None) -> bool:
    return trial.breach is not _UNSOLVED and (rival is None or trial.rank < rival.rank)
