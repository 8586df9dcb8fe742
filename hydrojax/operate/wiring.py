"""Which link each control and rule commands: the static side of an `Operation`."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.network.logic import Trigger
from hydrojax.network.topology import NO_PATTERN, Topology
from hydrojax.operate.commands import Targets


@dataclass(frozen=True, eq=False)
class Wiring:
    """A command has a column for each of the `commanded` links, and then any spare ones.

    The controls are the file's, which have `controls` for targets, and then a schedule's entries.
    """

    commanded: Int[np.ndarray, " commanded"]
    controls: Targets
    trigger: Int[np.ndarray, " control"]
    node: Int[np.ndarray, " control"]
    timed: Bool[np.ndarray, " control"]
    on_pressure: Bool[np.ndarray, " control"]
    on_level: Bool[np.ndarray, " control"]
    patterned: Targets
    rules: Targets


@lru_cache(maxsize=32)
def commanded_links(topology: Topology) -> Int[np.ndarray, " commanded"]:
    devices = np.arange(topology.pumps.start, len(topology.link_ids))
    links = np.concatenate([topology.controls.link, topology.rules.link, devices])
    return np.unique(links).astype(np.int32)


def patterned_pumps(topology: Topology) -> Int[np.ndarray, " patterned"]:
    return np.flatnonzero(topology.pump_pattern != NO_PATTERN) + topology.pumps.start


@lru_cache(maxsize=32)
def wiring_of(topology: Topology, with_file: bool, spare: int, entries: int) -> Wiring:
    commanded, kept = commanded_links(topology), slice(None if with_file else 0)

    def targets(link: np.ndarray) -> Targets:
        return Targets(link, np.searchsorted(commanded, link), len(commanded) + spare)

    trigger = np.append(topology.controls.trigger[kept], np.full(entries, Trigger.TIME))
    node = np.append(topology.controls.node[kept], np.zeros(entries, int))
    timed = trigger <= Trigger.CLOCK
    on_pressure = ~timed & (node < topology.junctions.stop)
    return Wiring(
        commanded=commanded,
        controls=targets(topology.controls.link[kept]),
        trigger=trigger,
        node=node,
        timed=timed,
        on_pressure=on_pressure,
        on_level=~timed & ~on_pressure,
        patterned=targets(patterned_pumps(topology)),
        rules=targets(topology.rules.link[kept]),
    )
