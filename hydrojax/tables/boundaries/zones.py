"""Metered zones: the junctions that some meters enclose, and the demands that balance them."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.errors import TableError, clock, listing
from hydrojax.network.graph import supplied
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.network.topology import NO_PATTERN, Topology

Values = Float[np.ndarray, " period"]


class Zone(NamedTuple):
    """A meter's sign is 1 if its link ends in the zone, and -1 if it starts there."""

    nodes: Bool[np.ndarray, " node"]
    meters: dict[str, int]

    @property
    def name(self) -> str:
        return f"the zone of {listing('meter', list(self.meters))}"


class Scaling(NamedTuple):
    """A new pattern for the categories of demand that shared an old one."""

    demands: Int[np.ndarray, " category"]
    factors: Values


def zones_of(net: Network, meters: Collection[str], switched: Collection[str]) -> list[Zone]:
    """The parts next to the meters that have no reservoir or tank. `switched` links may open."""
    topology, places = net.topology, net.topology.link_places
    passes = _may_open(net, [places[link] for link in switched])
    passes[[places[meter] for meter in meters]] = False
    ends = {meter: (topology.start[places[meter]], topology.end[places[meter]]) for meter in meters}
    fed, zones = supplied(topology, passes), []

    def part_of(node: int) -> Bool[np.ndarray, " node"]:
        return supplied(topology, passes, np.arange(len(fed)) == node)

    for meter, (start, end) in ends.items():
        if (fed[start] and fed[end]) or part_of(start)[end]:
            raise TableError(_unenclosed(topology, meter, part_of(start), part_of(end)))
        for node in (start, end):
            if not fed[node] and not any(zone.nodes[node] for zone in zones):
                nodes = part_of(node)
                signs = {name: int(nodes[b]) - int(nodes[a]) for name, (a, b) in ends.items()}
                zones.append(Zone(nodes, {name: sign for name, sign in signs.items() if sign}))
    return zones


def _may_open(net: Network, switched: list[int]) -> Bool[np.ndarray, " link"]:
    topology = net.topology
    opens = topology.initial_status != Status.CLOSED
    opens[[*switched, *topology.controls.link, *topology.rules.link]] = True
    opens[topology.pumps] |= topology.pump_pattern != NO_PATTERN
    return opens & (np.asarray(net.params.in_service) > 0)


def _unenclosed(topology: Topology, meter: str, before: np.ndarray, after: np.ndarray) -> str:
    remedy = "Meter every open link into the zone and out of it, and the links of any tank in it."
    if (before == after).all():
        return f'The meter on "{meter}" encloses no zone: water can go round it. {remedy}'

    one, other = (
        f"{'tank' if node >= topology.tanks.start else 'reservoir'} {topology.node_ids[node]}"
        for node in (np.flatnonzero(part)[-1] for part in (before, after))
    )
    return (
        f'The meter on "{meter}" encloses no zone: one side has an unmetered way to {one}, and the '
        f"other to {other}. {remedy}"
    )


def scalings(
    net: Network,
    zone: Zone,
    inflow: Values,
    demands: Mapping[str, Values],
    patterns: Float[np.ndarray, "pattern+1 period"],
    step: float,
) -> tuple[list[Scaling], list[str]]:
    """What makes the zone draw its net `inflow`, and what to warn of. The measured `demands` stay
    as they are, and so do negative ones, which are supplies."""
    topology, junction = net.topology, net.topology.demand_junction
    base = np.asarray(net.params.base_demand) * float(net.params.demand_multiplier)
    is_measured = np.array([name in demands for name in topology.junction_ids])
    inside, pattern = zone.nodes[junction] & ~is_measured[junction], topology.demand_pattern
    free = inside & (base > 0)

    def total(which: np.ndarray) -> Values:
        return np.bincount(pattern[which] % len(patterns), base[which], len(patterns)) @ patterns

    metered = np.flatnonzero(is_measured & zone.nodes[topology.junctions])
    left = inflow - total(inside & ~free) - sum(demands[topology.junction_ids[j]] for j in metered)
    if not free.any():
        return [], [f"{zone.name} has no demands to scale, so its balance is not used."]
    if left.mean() < 0:
        raise TableError(
            f"On average {-1e3 * left.mean():.3g} L/s more leaves {zone.name} than enters it. A "
            "flow is positive from its link's start to its end: check the signs and the units."
        )
    notes = list(_left_out_of_balance(net, zone))
    if (short := np.flatnonzero(left < -1e-9)).size:
        notes.append(
            f"more leaves {zone.name} than enters it in {len(short)} of {len(left)} periods, first "
            f"at {clock(short[0] * step)}. Its scaled demands are then zero."
        )
    # Where the model's patterns draw nothing, the base demands share the flow.
    shapes = np.where(total(free) > 0, patterns, 1.0)
    factor = np.maximum(left, 0) / np.where(total(free) > 0, total(free), base[free].sum())
    shared = np.unique(pattern[free])
    return [
        Scaling(np.flatnonzero(free & (pattern == p)), shapes[p] * factor) for p in shared
    ], notes


def _left_out_of_balance(net: Network, zone: Zone) -> Iterator[str]:
    topology, params = net.topology, net.params
    emitting = topology.emitter_junction[np.asarray(params.emitter_coefficient) > 0]
    leaking = topology.leak_pipe[np.asarray(params.leak_area + params.leak_expansion) > 0]
    if zone.nodes[[*emitting, *topology.start[leaking], *topology.end[leaking]]].any():
        yield (
            f"{zone.name} has emitters or leakage, which depend on the pressure and come on top of "
            "the metered flow. Take their share off the meters' readings."
        )
