"""`improve_margin`: its arguments, and their checks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.run.plan import seconds
from hydrojax.studies.design.margin.choices import Choices
from hydrojax.studies.design.margin.climbing import climb_from_starts
from hydrojax.studies.design.margin.measures import Authority, Stability
from hydrojax.studies.design.margin.points import Points, Question
from hydrojax.studies.design.margin.result import Improvement, improvement
from hydrojax.studies.design.margin.trials import Trial, Trials
from hydrojax.studies.design.searching import Search, whole_number
from hydrojax.studies.what_if.asking import check_study, places_among
from hydrojax.tables.catalogue import Sizes, read_catalogue
from hydrojax.tables.limits import Limits, read_limits

_REMEDY = "Ease that limit, narrow the range of demands, or raise the budget."


def improve_margin(
    net: Network,
    catalogue: Sizes,
    budget: float,
    *,
    objective: Literal["stability", "authority"] = "stability",
    factors: ArrayLike | Sequence[float] = (0.5, 0.75, 1.0, 1.25, 1.5),
    time: float = 0.0,
    status: Mapping[str, float] | None = None,
    at_rest: bool = False,
    skip_neutral: bool = False,
    horizon: float = 7200.0,
    step: float = 300.0,
    pipes: str | Iterable[str] | None = None,
    narrowing: bool = True,
    min_pressure: Limits = None,
    max_pressure: Limits = None,
    starts: int = 8,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Improvement:
    """Choose pipes to replace within a budget, so that a margin at its worst demand gains most.

    The search is local. The time limit or Ctrl-C ends it with the best so far.

    Args:
        net: the network.
        catalogue: diameters with their cost for each length, and perhaps roughness: a file, a
            frame, a mapping or pairs.
        budget: the most that the new pipes may cost. Keeping a pipe costs nothing.
        objective: the `stability_margin`, or the `pump_authority`.
        factors: on the demands of `time`. The margin is the least over these.
        time: seconds. With `status` and `at_rest`, it sets each point as in `demand_sweep`.
        status: overrules the controls for some links, by id: 0 closes one and 1 opens it.
        at_rest: take each `equilibrium`, and not each `steady_state`.
        skip_neutral: as for `stability_margin`.
        horizon: as for `pump_authority`.
        step: likewise.
        pipes: the ids that may be replaced. By default all.
        narrowing: whether a new pipe may be narrower than the old.
        min_pressure: in m, at every factor: a number, a mapping by id, a file, or a list of those.
            A junction that is given none keeps 20 m, or 0 m if it has no demand. If it had less,
            it may lose 0.1 m.
        max_pressure: likewise. One that is given none may rise to 80 m, or by 10 m.
        starts: how many designs to climb from. The first is the network as it is.
        time_limit: in seconds. By default the search ends by itself, and repeats exactly.
        seed: for the other starts.
        progress: show a progress bar.

    Raises:
        StudyError: if no design is found within the limits, or no pipe could change the margin.
        SimulationError: if the network as it is has no operating point at some factor.
    """
    check_study(improve_margin, net, "si", {})
    if objective not in ("stability", "authority"):
        raise StudyError(f'`objective` must be "stability" or "authority", but is {objective!r}.')
    if objective == "authority" and not net.pump_ids:
        raise StudyError("The network has no pump, so there is no authority to improve.")
    if not (isinstance(budget, Real) and 0 <= float(budget) < math.inf):
        raise StudyError(f"`budget` must be a finite number, 0 or more, but is {budget!r}.")
    places = places_among(net.pipe_ids if pipes is None else pipes, net.pipe_ids, "pipe")
    choices = Choices.of(net, read_catalogue(catalogue, net), float(budget), places, narrowing)
    question = Question(
        _statuses(net, {} if status is None else status),
        bool(at_rest),
        (float(horizon), float(step)) if objective == "authority" else None,
    )
    points = Points(
        net, choices, _factors(factors), seconds("time", time, 0.0, zero=True), question
    )
    low = read_limits(min_pressure, net, "min_pressure")
    high = read_limits(max_pressure, net, "max_pressure")
    starts = whole_number("starts", starts, 1)
    measure = Authority() if objective == "authority" else Stability(skip_neutral)

    search = Search[Trial]("Improving", time_limit, seed, progress, _REMEDY, _shown)
    trials = Trials(points, measure, search, low, high)
    with search:
        climb_from_starts(trials, starts)
    return improvement(trials, search.result(), objective)


def _shown(cost: float) -> str:
    return f"margin {-cost:.4g}"


def _factors(given: Any) -> Float[np.ndarray, " case"]:
    try:
        factors = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        factors = np.array([])
    if factors.ndim > 1 or not factors.size or not ((factors >= 0) & (factors < np.inf)).all():
        raise StudyError(f"`factors` must be some numbers, none negative, but is {given!r}.")
    return np.unique(factors)


def _statuses(net: Network, status: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    for link in dict(status):
        places_among(str(link), net.link_ids, "link")
    return tuple((str(link), float(value)) for link, value in status.items())
