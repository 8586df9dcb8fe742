"""The limits of one load case, as floors under its extremes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.errors import StudyError
from hydrojax.studies.design.breaches import Breach, worst_breach
from hydrojax.studies.design.sizing.cases import LIMITS, LoadCase
from hydrojax.studies.design.sizing.extremes import UNREAD, columns

Vector = Float[np.ndarray, " row"]
_METRES_PER_SPEED = 10.0
# A design stays so many metres clear of each limit, so that it holds in EPANET too, which stops
# its iterations sooner, and in a run rounds the times of events.
_CLEAR_AT_REST, _CLEAR_IN_A_RUN = 5e-4, 0.03
_ROUNDING = 1e-5
# When a tank runs dry pressures jump, with no slope to warn of it. So steps leave this share in it.
_RESERVE = 0.03


@dataclass(frozen=True, eq=False)
class Floors:
    """A row for each `watched` extreme. One that is `advisory` only steers the search."""

    case: LoadCase
    watched: Int[np.ndarray, " row"]
    floor: Vector
    weight: Vector
    clearance: Vector
    advisory: Bool[np.ndarray, " row"]

    def slack(self, readings: np.ndarray) -> np.ndarray:
        return (np.nan_to_num(readings, nan=-UNREAD) - self.floor) * self.weight - self.clearance

    def waive_clearance(self, least: np.ndarray) -> None:
        """For what stands right at its limit in these extremes, as a PRV may hold it there."""
        self.clearance[np.abs(least.ravel()[self.watched] - self.floor) < _ROUNDING] = -_ROUNDING

    @cached_property
    def _columns(self) -> dict[str, slice]:
        return columns(self.case.net.topology)

    def _table(self, values: Vector, blank: float) -> Float[np.ndarray, "window reading"]:
        table = np.full((self.case.gauge.windows, self._columns["final_level"].stop), blank)
        table.flat[self.watched] = values
        return table

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Readings of pressure at the two ends of a pipe, either way round."""
        topology = self.case.net.topology
        ends = np.stack([topology.start, topology.end])[:, topology.pipes]
        ends = ends[:, (ends < topology.junctions.stop).all(axis=0)]
        ends = np.hstack([ends, ends + self._columns["max_pressure"].start])
        return ends.ravel(), ends[::-1].ravel()

    def is_trough(self, slack: Vector) -> Bool[np.ndarray, " row"]:
        """Whether a row is its limit's worst in time, with no worse at the next junction."""
        table, (here, there) = self._table(slack, np.inf), self._neighbours
        window, worst = table.argmin(axis=0), table.min(axis=0)
        window[here[worst[here] > worst[there]]] = -1
        return (np.arange(len(table))[:, None] == window).ravel()[self.watched]

    def breach(self, slack: Vector, named: bool) -> Breach:
        """The limit that is missed most."""
        case, row = self.case, np.where(self.advisory, np.inf, slack).argmin()
        readings = self._table((slack + self.clearance) / self.weight + self.floor, UNREAD)
        column = self.watched[row] % readings.shape[1]
        kind, at = next((kind, at) for kind, at in self._columns.items() if column < at.stop)
        where = f' in load case "{case.name}"' * named
        if kind == "final_level":
            tank, lack = case.net.tank_ids[column - at.start], -slack[row]
            return Breach(lack, f"tank {tank} ends {lack:.3g} m short of recovering{where}")
        values = readings[:, at] * (1 if kind == "min_pressure" else -1)
        ids = case.net.pipe_ids if kind == "max_velocity" else case.net.junction_ids
        when = [f"{span}{where}".strip() for span in case.spans]
        found = worst_breach(kind, values, case.limits[kind], ids, when)
        near = f"{kind} is met at {ids[column - at.start]}{where}, but with nothing to spare"
        return Breach(-slack[row], near if found is None else found.text)


def floors_of(cases: Sequence[LoadCase], tanks_recover: bool) -> list[Floors]:
    """What one case watches, all do, so that one program serves them."""
    if tanks_recover and not any(case.duration for case in cases):
        raise StudyError("Tanks can only recover in a run. Give a `duration`.")
    limited = {k: np.any([~np.isnan(case.limits[k]) for case in cases], axis=0) for k in LIMITS}
    return [_floors(case, limited, tanks_recover) for case in cases]


def _floors(case: LoadCase, limited: dict[str, np.ndarray], tanks_recover: bool) -> Floors:
    at, params = columns(case.net.topology), case.net.params
    shape = case.gauge.windows, at["final_level"].stop
    floor, weight, advisory = np.full(shape, np.nan), np.ones(shape), np.zeros(shape, bool)
    clearance = np.full(shape, _CLEAR_IN_A_RUN if case.duration else _CLEAR_AT_REST)
    for kind, limit in case.limits.items():
        own = np.nan_to_num(limit if kind == "min_pressure" else -limit, nan=-UNREAD / 4)
        floor[:, at[kind]] = np.where(limited[kind], own, np.nan)
    weight[:, at["max_velocity"]] = _METRES_PER_SPEED
    if case.duration:
        levels = params.tank_min_level, params.tank_initial_level, params.tank_max_level
        low, first, high = map(np.asarray, levels)
        floor[1:, at["min_level"]] = low + _RESERVE * (high - low)
        advisory[:, at["min_level"]] = True
        if tanks_recover:
            floor[-1, at["final_level"]] = first
            clear = np.minimum(_CLEAR_IN_A_RUN, np.minimum(high - first, first - low) - _ROUNDING)
            clearance[-1, at["final_level"]] = clear
    watched = np.flatnonzero(~np.isnan(floor))
    return Floors(
        case, watched, *(x.ravel()[watched] for x in (floor, weight, clearance, advisory))
    )
