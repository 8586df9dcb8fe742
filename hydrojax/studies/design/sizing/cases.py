"""Load cases: what the network carries in each, when, and within which limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hydrojax.errors import StudyError, clock, suggestion
from hydrojax.network.network import Network
from hydrojax.network.params import FIELDS
from hydrojax.physics.patterns import Calendar
from hydrojax.run.plan import plan_run, seconds
from hydrojax.run.scanning import way_for
from hydrojax.run.simulate import completed
from hydrojax.studies.design.sizing.extremes import Gauge, Load
from hydrojax.tables.limits import read_limits

NORMAL = "normal"
LIMITS = ("min_pressure", "max_pressure", "max_velocity")
_WHEN = ("time", "duration")
_WINDOWS = 24


@dataclass(frozen=True, eq=False)
class LoadCase:
    """`limits` are NaN where there is none. `spans` has a phrase for each window of time."""

    name: str
    net: Network
    gauge: Gauge
    load: Load
    limits: dict[str, Float[np.ndarray, " element"]]
    spans: tuple[str, ...]

    @property
    def duration(self) -> float:
        return 0.0 if self.load.stops is None else float(self.load.stops.end[-1])

    @property
    def work(self) -> int:
        """About what it takes to try one design: links, times solves."""
        steps = self.load.steps
        later = 0 if steps is None else int(self.duration / float(steps.hydraulic_step))
        return len(self.net.link_ids) * (1 + later)


def load_cases(
    net: Network, normal: Mapping[str, Any], others: Mapping[str, Mapping[str, Any]] | None
) -> list[LoadCase]:
    """The `normal` case has the limits, `time` and `duration`. The `others` say how they differ."""
    if not isinstance(others := {} if others is None else others, Mapping):
        raise TypeError('`cases` must go by name, as in {"fire": {"extra_demand": {"J7": 0.06}}}.')
    limits = {name: read_limits(normal[name], net, name) for name in LIMITS}
    cases = [_case(NORMAL, net, limits, normal)]
    for name, changes in others.items():
        try:
            cases.append(_changed(str(name), cases[0], normal, changes))
        except (TypeError, ValueError) as error:
            raise StudyError(f'Load case "{name}": {error}') from None
    if all(np.isnan(limit).all() for case in cases for limit in case.limits.values()):
        raise StudyError("With no limit, the cheapest size would do. Give a `min_pressure`.")
    return cases


def _changed(
    name: str, first: LoadCase, normal: Mapping[str, Any], changes: Mapping[str, Any]
) -> LoadCase:
    if name == NORMAL:
        raise ValueError("that is the name of the network as it is. Choose another.")
    if not isinstance(changes, Mapping):
        raise TypeError(f'it must be like {{"in_service": {{"P7": 0}}}}, not {changes!r:.40}.')
    known = [*LIMITS, *_WHEN, *FIELDS]
    for key in changes:
        if key not in known:
            raise ValueError(
                f'there is no parameter or limit "{key}".{suggestion(str(key), known)}'
            )
        if key in ("diameter", "roughness", "length"):
            raise ValueError(f"a pipe's {key} is the same in every case.")
    net = first.net.replace(**{key: value for key, value in changes.items() if key in FIELDS})
    limits = {key: read_limits(changes[key], net, key) for key in LIMITS if key in changes}
    when = changes if changes.keys() & _WHEN else normal
    return _case(name, net, first.limits | limits, when)


def _case(name: str, net: Network, limits: dict[str, Any], when: Mapping[str, Any]) -> LoadCase:
    topology, (time, duration) = net.topology, map(when.get, _WHEN)
    if time is not None and duration is not None:
        raise StudyError("Give a `time` for one steady state or a `duration` for a run, not both.")
    duration = seconds("duration", duration, topology.times.duration * (time is None), zero=True)
    time = np.float64(seconds("time", time, 0.0, zero=True))
    load, gauge = Load(net.params, Calendar.of(topology.times), time), Gauge(topology.anonymous)
    spans = [f"at {clock(time)}" if time or duration or topology.times.duration else ""]
    if duration:
        run = {"model": "quasi-steady", "duration": duration, "save": ()}
        plan = plan_run(topology, completed(run))
        ends = plan.stops.end
        window = -(-np.arange(len(ends)) // math.ceil((len(ends) - 1) / _WINDOWS))
        edges = [clock(ends[window == own][-1]) for own in range(window[-1] + 1)]
        spans += map("between {} and {}".format, edges, edges[1:])
        load = load._replace(steps=plan.steps, stops=plan.stops, window=window)
        gauge = Gauge(topology.anonymous, way_for(plan, topology), len(spans))
    return LoadCase(name, net, gauge, jax.device_put(load), limits, tuple(spans))
