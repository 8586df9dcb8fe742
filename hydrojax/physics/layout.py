"""Index arrays that the laws need: which links have a will of their own, and which meet tanks."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.network.graph import supplied
from hydrojax.network.topology import Topology, ValveKind


@dataclass(frozen=True, eq=False)
class Layout:
    """The `devices` are the links whose mode can change within a solve: check valves and links to
    tanks, then the `pumps`, then the `regulators`, which are PRVs, PSVs and FCVs. They are seldom
    more than a few per cent, and only they go through the status logic.

    An *end* is where a link meets a tank. Water can only be `passing` through one that has several.
    `ends_of_device` has the end at each device's start and finish, or the count of ends for none.
    """

    devices: Int[np.ndarray, " device"]
    pumps: slice
    regulators: slice
    regulator_kind: Int[np.ndarray, " regulator"]
    is_regulator: Bool[np.ndarray, " link"]
    one_way: Bool[np.ndarray, " device"]
    tank_links: Int[np.ndarray, " end"]
    tank_devices: Int[np.ndarray, " end"]
    tank_of_link: Int[np.ndarray, " end"]
    into_tank: Float[np.ndarray, " end"]
    ends_of_device: Int[np.ndarray, "2 device"]
    passing: Bool[np.ndarray, " tank"]
    adrift: Bool[np.ndarray, " node"]

    @property
    def regulator_links(self) -> Int[np.ndarray, " regulator"]:
        return self.devices[self.regulators]


@lru_cache(maxsize=32)
def layout_of(topology: Topology) -> Layout:
    is_regulator = topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.FCV)
    links = np.arange(len(is_regulator))
    one_way = np.zeros_like(is_regulator)
    one_way[topology.pipes], one_way[topology.pumps] = topology.check_valve, True
    ends = np.stack([topology.start, topology.end])
    side, tank_links = np.nonzero(ends >= topology.tanks.start)
    tank_of_link = ends[side, tank_links] - topology.tanks.start

    own = np.append(links[topology.pumps], links[is_regulator])
    others = np.setdiff1d(np.union1d(links[one_way], tank_links), own)
    devices = np.append(others, own).astype(np.int32)
    place = np.zeros_like(links)
    place[devices] = np.arange(len(devices))
    ends_of_device = np.full((2, len(devices)), len(side))
    ends_of_device[side, place[tank_links]] = np.arange(len(side))
    pumps = slice(len(others), len(others) + len(topology.pump_ids))
    return Layout(
        devices=devices,
        pumps=pumps,
        regulators=slice(pumps.stop, len(devices)),
        regulator_kind=topology.valve_kind[is_regulator[topology.valves]],
        is_regulator=is_regulator,
        one_way=one_way[devices],
        tank_links=tank_links,
        tank_devices=place[tank_links],
        tank_of_link=tank_of_link,
        into_tank=2.0 * side - 1,
        ends_of_device=ends_of_device,
        passing=np.bincount(tank_of_link, minlength=len(topology.tank_ids)) > 1,
        adrift=~supplied(topology, np.ones_like(one_way)),
    )
