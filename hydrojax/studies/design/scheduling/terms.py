"""What a schedule may choose, what it must keep to and what it costs, from checked arguments."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hydrojax.errors import StudyError, StudyWarning, listing
from hydrojax.inp.reader import read_draft
from hydrojax.network.logic import Variable
from hydrojax.network.network import Network
from hydrojax.network.topology import NO_PATTERN
from hydrojax.network.units import DAY, HOUR
from hydrojax.network.validity import explain_invalid, find_invalid
from hydrojax.run.plan import seconds
from hydrojax.studies.design.searching import whole_number
from hydrojax.studies.what_if.asking import places_among

SHORTEST = 300.0  # seconds for which a pump runs, rests or keeps a speed
_FASTEST = 5.0  # a greater speed is in per cent, in hertz or in turns


class Bank(NamedTuple):
    """Pumps that differ only in name, so that all that matters is how many run.

    They share so many `starts`, and run at speeds from `slowest` to `fastest`.
    """

    pumps: Int[np.ndarray, " member"]
    starts: int
    slowest: float
    fastest: float

    @property
    def varies(self) -> bool:
        return self.slowest < self.fastest


@dataclass(frozen=True)
class Terms:
    """`net` has the run's duration. Switches are on the `grid`, unless they are `free`.

    With no tariff, the search takes a price of 1.
    """

    net: Network
    banks: tuple[Bank, ...]
    grid: Float[np.ndarray, " interval"]
    free: bool
    demand_charge: float
    price: Float[np.ndarray, " pump"]

    @property
    def duration(self) -> float:
        return self.net.topology.times.duration

    @property
    def pumps(self) -> Int[np.ndarray, " chosen"]:
        return np.sort(np.concatenate([bank.pumps for bank in self.banks]))

    @property
    def varies(self) -> bool:
        return any(bank.varies for bank in self.banks)


def terms_of(
    net: Network,
    pumps: str | Iterable[str] | None,
    max_starts: int | Mapping[str, int],
    step: float | None,
    variable_speed: Mapping[str, tuple[float, float]] | None,
    duration: float | None,
) -> Terms:
    if (invalid := find_invalid(net.topology, net.params).tolist())[0] >= 0:
        raise StudyError(explain_invalid(net.topology, *invalid))
    duration = _whole_seconds("duration", duration, min(net.topology.times.duration or DAY, DAY))
    grid = np.arange(0, duration, _whole_seconds("step", step, min(HOUR, duration // 1440 * 60)))
    chosen = _chosen(net, pumps)
    speeds = _speeds(net, chosen, variable_speed or {})
    useful = math.ceil(len(grid) / (1 if step is None else 2))
    starts = {pump: min(most, useful) for pump, most in _starts(net, chosen, max_starts).items()}
    alike: dict[Any, list[int]] = {}
    for pump in chosen:
        low, high = speeds[pump]
        likeness = pump if low < high else _likeness(net, pump)
        alike.setdefault((likeness, starts[pump], high), []).append(pump)
    banks = (Bank(np.array(p), len(p) * starts[p[0]], *speeds[p[0]]) for p in alike.values())
    charge, price = _demand_charge(net), np.asarray(net.params.pump_price)
    if not (charge or price.any()):
        message = "The file has no price for energy, so the schedule is for the least energy."
        warnings.warn(message, StudyWarning, stacklevel=3)
        price = np.ones_like(price)
    elif unpriced := [net.pump_ids[pump] for pump in chosen if price.any() and not price[pump]]:
        message = f"The file has no price for {listing('pump', unpriced)}, whose energy is free."
        warnings.warn(message, StudyWarning, stacklevel=3)
    net = net.with_options(duration=duration)
    return Terms(net, tuple(banks), grid, step is None, charge, price)


def prices(net: Network, time: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time pump"]:
    """For each kWh."""
    topology, times = net.topology, net.topology.times
    period = ((time + times.pattern_start) // times.pattern_step).astype(int)
    factors, patterns = np.ones((len(time), len(net.pump_ids))), np.asarray(net.params.patterns)
    for pump, pattern in enumerate(topology.price_pattern):
        if pattern != NO_PATTERN:
            factors[:, pump] = patterns[pattern, period % topology.pattern_length[pattern]]
    return factors * np.asarray(net.params.pump_price)


def periods(net: Network) -> Float[np.ndarray, " period"]:
    """When each period of the patterns begins, from 0."""
    times = net.topology.times
    first = -(times.pattern_start % times.pattern_step)
    return np.maximum(np.arange(first, times.duration, times.pattern_step), 0.0)


def _whole_seconds(name: str, value: float | None, default: float) -> float:
    span = seconds(name, value, max(default, SHORTEST))
    if span < SHORTEST or abs(span - round(span)) > 1e-6:
        raise StudyError(f"`{name}` must be whole seconds, {SHORTEST:g} or more, but is {value}.")
    return float(round(span))


def _chosen(net: Network, pumps: str | Iterable[str] | None) -> list[int]:
    serving = np.asarray(net.params.in_service)[net.topology.pumps] > 0
    if pumps is None:
        if not serving.any():
            raise StudyError("The network has no pump in service, so there is none to schedule.")
        return np.flatnonzero(serving).tolist()
    chosen = sorted(places_among(pumps, net.pump_ids, "pump").tolist())
    for pump in (pump for pump in chosen if not serving[pump]):
        raise StudyError(f"Pump {net.pump_ids[pump]} is out of service, so it cannot be scheduled.")
    return chosen


def _by_pump(net: Network, chosen: list[int], name: str, given: Any) -> dict[int, Any]:
    if not hasattr(given, "items"):
        raise TypeError(f"`{name}` must be a mapping by the pumps' ids, but is {given!r}.")
    found = {int(places_among(str(i), net.pump_ids, "pump")[0]): x for i, x in given.items()}
    for pump in found.keys() - set(chosen):
        raise StudyError(f"`{name}` names pump {net.pump_ids[pump]}, which is not to be scheduled.")
    return found


def _starts(net: Network, chosen: list[int], given: int | Mapping[str, int]) -> dict[int, int]:
    if not hasattr(given, "items"):
        return dict.fromkeys(chosen, whole_number("max_starts", given, 1))
    found = _by_pump(net, chosen, "max_starts", given)
    if missing := [net.pump_ids[pump] for pump in chosen if pump not in found]:
        raise StudyError(f"`max_starts` has no number for {listing('pump', missing)}.")
    return {pump: whole_number("max_starts", most, 1) for pump, most in found.items()}


def _speeds(net: Network, chosen: list[int], given: Any) -> dict[int, tuple[float, float]]:
    own = np.asarray(net.params.pump_speed)
    usual = {pump: float(own[pump]) or 1.0 for pump in chosen}
    speeds = {pump: (speed, speed) for pump, speed in usual.items()}
    for pump, ends in _by_pump(net, chosen, "variable_speed", given).items():
        pair = np.shape(ends) == (2,) and all(isinstance(end, Real) for end in ends)
        if not (pair and 0 < ends[0] <= ends[1] < math.inf):
            raise StudyError(
                f"Pump {net.pump_ids[pump]} needs a least and a greatest speed, above 0, such as "
                f"0.7 and 1, but has {ends!r}."
            )
        if ends[1] > _FASTEST * max(usual[pump], 1.0):
            raise StudyError(
                f"Pump {net.pump_ids[pump]} would run at {ends[1]:g} times the speed of its curve. "
                "Give speeds as shares of that, such as 0.7 and 1."
            )
        speeds[pump] = float(ends[0]), float(ends[1])
    return speeds


def _likeness(net: Network, pump: int) -> Any:
    """Equal for two pumps if neither the water, the bill nor a rule can tell them apart."""
    topology, params, rules = net.topology, net.params, net.topology.rules
    link, curves = topology.pumps.start + pump, topology.efficiency_curves
    if link in rules.element[rules.variable >= Variable.FLOW]:
        return pump
    by_link = topology.start, topology.end, params.in_service
    by_pump = (
        *(topology.pump_kind, topology.price_pattern, curves.x, curves.y, params.pump_price),
        *(params.pump_power, params.pump_curve_flow, params.pump_curve_head),
    )
    rows = [np.asarray(x)[link] for x in by_link] + [np.asarray(x)[pump] for x in by_pump]
    return tuple(row.tobytes() for row in rows)


def _demand_charge(net: Network) -> float:
    """For each kW of the run's peak. A run has no use for it, so only the file has it."""
    rows = read_draft(net.source).document.rows_of("ENERGY")
    rows = [row for row in rows if row.word(0).startswith("DEMAN") and len(row.tokens) > 2]
    if not rows:
        return 0.0
    if not rows[-1].is_number(last := len(rows[-1].tokens) - 1):
        raise StudyError(f"{net.source.name}:{rows[-1].line}: the demand charge is not a number.")
    return max(rows[-1].number(last, "the demand charge").value, 0.0)
