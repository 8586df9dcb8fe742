"""The limits on pressures and levels, and the words for one that is not met."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hydrojax.errors import StudyError, clock
from hydrojax.network.network import Network
from hydrojax.studies.design.breaches import Breach
from hydrojax.studies.design.scheduling.terms import Terms
from hydrojax.studies.what_if.asking import places_among
from hydrojax.tables.limits import Limits, read_limits

WORST = 100.0  # m: the most that a breach counts for, and what a failed solve does
# EPANET solves less tightly and rounds its events to seconds, so a plan keeps clear of each limit.
_PRESSURE_MARGIN, _LEVEL_MARGIN, _SECONDS_OF_DEMAND = 5e-3, 2e-3, 3.0


class Bounds(NamedTuple):
    """In m, with the margins taken off. `end` is the least level at the end of the run.

    A pump that is `stalled`, told to run but shut for want of head, is in breach by so much.
    """

    low: Float[np.ndarray, " junction"]
    high: Float[np.ndarray, " junction"]
    bottom: Float[np.ndarray, " tank"]
    top: Float[np.ndarray, " tank"]
    end: Float[np.ndarray, " tank"]
    stalled: Float[np.ndarray, " pump"]

    def filling(self, tanks: Bool[np.ndarray, " tank"]) -> "Bounds":
        """The same, where these tanks may be full."""
        return self._replace(top=np.where(tanks, math.inf, self.top))

    def eased(self) -> "Bounds":
        """Every tank may be full, and so shut the pumps that feed it."""
        every = np.ones(np.shape(self.top), bool)
        return self.filling(every)._replace(stalled=np.full_like(self.stalled, -WORST))


def bounds_of(
    terms: Terms, min_pressure: Limits, max_pressure: Limits, end_level: Mapping[str, float] | None
) -> Bounds:
    net, params = terms.net, terms.net.params
    low, high = _pressures(net, min_pressure, max_pressure)
    first, bottom, top, area = (
        np.asarray(getattr(params, f"tank_{name}"))
        for name in ("initial_level", "min_level", "max_level", "area")
    )
    demand = np.abs(params.base_demand).sum() * abs(float(params.demand_multiplier))
    margin = np.clip(_SECONDS_OF_DEMAND * demand / area, _LEVEL_MARGIN, (top - bottom) / 200)
    end = _end_levels(net, first, top, end_level or {})
    full = np.maximum(first, end) > top - 5 * margin
    watched = np.isin(np.arange(len(net.pump_ids)), terms.pumps) & ~full.any()
    return Bounds(
        np.where(np.isnan(low), -math.inf, low + _PRESSURE_MARGIN),
        np.where(np.isnan(high), math.inf, high - _PRESSURE_MARGIN),
        np.minimum(bottom + margin, first - 1e-9),
        np.where(full, math.inf, top - margin),
        np.minimum(end + margin, top - 1e-9),
        np.where(watched, 1.0, -WORST),
    )


def described(net: Network, bounds: Bounds, excess: float, which: int, time: float) -> Breach:
    """`which` counts through the fields of the bounds, and then stands for a failed solve."""
    ends = np.cumsum([len(field) for field in bounds])
    kind, at = int(np.searchsorted(ends, which, "right")), f"at {clock(time)}"
    if kind == len(bounds):
        return Breach(excess, f"the flows cannot be solved {at}")
    place = which - ends[kind] + len(bounds[kind])
    ids = (net.junction_ids,) * 2 + (net.tank_ids,) * 3 + (net.pump_ids,)
    bound, name = bounds[kind][place], ids[kind][place]
    if kind == 0 and excess >= WORST:
        return Breach(excess, f"junction {name} is cut off, or has no pressure, {at}")
    pressure = f"junction {name} has a pressure of"
    texts = (
        f"{pressure} {bound - excess:.3f} m {at}, and needs {bound:.3f} m with the margin",
        f"{pressure} {bound + excess:.3f} m {at}, and may have {bound:.3f} m with the margin",
        f"tank {name} is empty {at}",
        f"tank {name} is full {at}",
        f"tank {name} ends {excess:.3g} m too low",
        f"pump {name} is on, but cannot deliver, {at}",
    )
    return Breach(excess, texts[kind])


def _pressures(net: Network, least: Limits, most: Limits) -> tuple[np.ndarray, np.ndarray]:
    """A demand with no limit of its own must still be met, or the cheapest day would starve it."""
    topology, params = net.topology, net.params
    low, high = read_limits(least, net, "min_pressure"), read_limits(most, net, "max_pressure")
    draws = np.asarray(params.extra_demand) > 0
    draws[topology.demand_junction[np.asarray(params.base_demand) > 0]] = True
    needed = float(params.required_pressure) if topology.options.pressure_driven else 0.0
    low = np.where(np.isnan(low) & draws, needed, low)
    for junction in np.flatnonzero(low >= high):
        raise StudyError(
            f"Junction {net.junction_ids[junction]} has a minimum pressure of {low[junction]:g} m, "
            f"which is not below its maximum of {high[junction]:g} m."
        )
    return low, high


def _end_levels(
    net: Network, first: np.ndarray, top: np.ndarray, given: Mapping[str, float]
) -> np.ndarray:
    if not hasattr(given, "items"):
        raise TypeError(f"`end_level` must be a mapping by the tanks' ids, but is {given!r}.")
    end = first.copy()
    for name, level in given.items():
        (tank,) = places_among(str(name), net.tank_ids, "tank")
        if not (isinstance(level, Real) and -math.inf < float(level) <= top[tank]):
            raise StudyError(
                f"Tank {name} cannot end at {level!r}. Give a level in m, up to {top[tank]:g}."
            )
        end[tank] = level
    return end
