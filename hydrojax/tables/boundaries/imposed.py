"""The network that has measured boundaries."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.errors import TableError, clock, listing
from hydrojax.inp.imposing import Imposition, is_measured
from hydrojax.network.network import Network
from hydrojax.tables.boundaries.holding import Periods, changes_of, periods_for
from hydrojax.tables.boundaries.zones import Values, scalings, zones_of
from hydrojax.tables.logbook import Series
from hydrojax.tables.observations import Sensor
from hydrojax.tables.quantities import CLOSED, OPEN, WORDS

_MOST_MULTIPLIERS = 5_000_000


class Imposed(NamedTuple):
    """`doubts` are to be warned of. The patterns begin again after `lasting` seconds."""

    network: Network
    changes: list[str]
    doubts: list[str]
    lasting: float


def imposed(net: Network, every: Mapping[Sensor, Series], end: float) -> Imposed:
    edit, doubts, lasting, times = Imposition(net), [], math.inf, {"duration": end}
    states = {sensor.id: own for sensor, own in every.items() if sensor.quantity in WORDS}
    edit.release(states)
    for link, series in states.items():
        for time, value in zip(*changes_of(series), strict=True):
            edit.add_switch(link, time, _action(value, link in net.pump_ids))
    if patterned := {sensor: own for sensor, own in every.items() if sensor.quantity not in WORDS}:
        periods = periods_for(list(patterned.values()), net.topology.times, end)
        _check_size(len(patterned), periods.length, periods)
        held = {sensor: periods.held(own) for sensor, own in patterned.items()}
        heads, demands, inflows = (
            {sensor.id: values for sensor, values in held.items() if sensor.quantity == quantity}
            for quantity in ("source_head", "demand", "inflow")
        )
        if demands and not float(net.params.demand_multiplier) > 0:
            raise TableError("Measured demands need a `demand_multiplier` of more than zero.")
        for reservoir, values in heads.items():
            edit.set_head(reservoir, values)
        for junction, values in demands.items():
            edit.set_demand(junction, values)
        doubts += _scale_zones(edit, net, inflows, demands, states, periods)
        doubts += _refine(edit, net, periods)
        if any((changes_of(own)[0] % periods.tick).any() for own in patterned.values()):
            edit.changes.append(f"Cut the readings' times down to multiples of {periods.tick} s.")
        times |= {"pattern_step": periods.step, "pattern_start": 0.0}
        lasting = float(periods.step * periods.length)
    return Imposed(edit.network().with_options(**times), edit.changes, doubts, lasting)


def _action(value: float, is_pump: bool) -> str | float:
    words = {1.0: "OPEN", 0.0: "CLOSED"} if is_pump else {OPEN: "OPEN", CLOSED: "CLOSED"}
    return words.get(value, value)


def _scale_zones(
    edit: Imposition,
    net: Network,
    inflows: Mapping[str, Values],
    demands: Mapping[str, Values],
    switched: Mapping[str, Series],
    periods: Periods,
) -> list[str]:
    if not inflows:
        return []
    own = [_factors(net, place, periods, periods.length) for place in range(len(net.pattern_ids))]
    patterns, doubts, unused = np.array([*own, np.ones(periods.length)]), [], dict.fromkeys(inflows)
    for zone in zones_of(net, inflows, switched):
        inflow = np.sum([sign * inflows[meter] for meter, sign in zone.meters.items()], axis=0)
        found, notes = scalings(net, zone, inflow, demands, patterns, periods.step)
        doubts += notes
        for scaling in found:
            edit.set_pattern(scaling.demands.tolist(), next(iter(zone.meters)), scaling.factors)
        if found:
            unused = {meter: None for meter in unused if meter not in zone.meters}
            junctions = {net.demand_ids[at] for scaling in found for at in scaling.demands}
            count = f"{len(junctions)} junction{'s' * (len(junctions) > 1)}"
            edit.changes.append(f"Scaled the demands of {count} in {zone.name}.")
    if unused:
        raise TableError(
            f"The zone of {listing('meter', list(unused))} has no demands to scale: each is zero "
            "or measured. Give its junctions base demands, in the shares in which they draw."
        )
    return doubts


def _refine(edit: Imposition, net: Network, periods: Periods) -> list[str]:
    """A file has one step and one start for all its patterns, so its own are spelled anew."""
    times, kept = net.topology.times, edit.drop_stale_patterns()
    lengths = dict(zip(net.pattern_ids, net.topology.pattern_length.tolist(), strict=True))
    varying, parts = (
        [name for name in kept if lengths[name] > 1],
        times.pattern_step // periods.step,
    )
    if varying and (parts != 1 or times.pattern_start):
        _check_size(len(varying), int(parts) * max(map(lengths.__getitem__, varying)), periods)
        for name in varying:
            count = int(parts) * lengths[name]
            edit.restate_pattern(name, _factors(net, net.pattern_ids.index(name), periods, count))
        edit.changes.append(
            f"Spelled the model's own patterns from time zero in steps of {clock(periods.step)}, "
            "with their meaning unchanged."
        )
    if earlier := [name for name in varying if is_measured(name)]:
        return [f"the model keeps {listing('pattern', earlier)} from earlier measurements."]
    return []


def _factors(net: Network, pattern: int, periods: Periods, count: int) -> Float[np.ndarray, " n"]:
    """One of the network's patterns, in the first `count` of the new periods."""
    times, length = net.topology.times, net.topology.pattern_length[pattern]
    period = (periods.step * np.arange(count) + times.pattern_start) // times.pattern_step
    return np.asarray(net.params.patterns)[pattern, period.astype(int) % length]


def _check_size(patterns: int, length: int, periods: Periods) -> None:
    if patterns * length > _MOST_MULTIPLIERS:
        raise TableError(
            f"The boundaries would take {patterns:,} patterns of {length:,} steps of "
            f"{periods.step} s, and {_MOST_MULTIPLIERS:,} multipliers are the most. Check the "
            "dates, or give a shorter period, or readings on a coarser grid of times."
        )
