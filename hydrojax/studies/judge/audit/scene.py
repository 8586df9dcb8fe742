"""A network at one instant, with the facts that several checks need."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool

from hydrojax.network.graph import supplied
from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.network.topology import ValveKind
from hydrojax.studies.judge.audit.instant import Instant

FT, CFS = 0.3048, 0.3048**3
_AT_LIMIT = 1e-8  # m


class Scene:
    """All is in SI but `cfs`, which is the flow as EPANET's laws see it."""

    def __init__(
        self, net: Network, at: Instant, head_tolerance: float, flow_tolerance: float
    ) -> None:
        topology = self.topology = net.topology
        params: dict[str, Any] = {name: np.asarray(v) for name, v in vars(net.params).items()}
        self.params = params
        self.at, self.head_tolerance, self.flow_tolerance = at, head_tolerance, flow_tolerance
        floors = [params[name] for name in ("elevation", "reservoir_head", "tank_elevation")]
        self.pressure = at.head - np.concatenate(floors)
        self.level = self.pressure[topology.tanks]
        self.full, self.empty = np.zeros((2, len(at.head)), bool)
        at_top = self.level >= params["tank_max_level"] - _AT_LIMIT
        self.full[topology.tanks] = at_top & ~topology.tank_overflows
        self.empty[topology.tanks] = self.level <= params["tank_min_level"] + _AT_LIMIT
        self.supplied = supplied(topology, at.status != Status.CLOSED)
        self.drop = at.head[topology.start] - at.head[topology.end]
        self.cfs = at.flow / CFS * topology.units.flow_rounding

    def past_setting(self, link: int) -> float:
        """How far an FCV, PRV or PSV is on the side of its setting that it should prevent."""
        topology, at = self.topology, self.at
        kind = topology.valve_kind[link - topology.valves.start]
        if kind == ValveKind.FCV:
            return at.flow[link] - at.setting[link]
        if kind == ValveKind.PRV:
            return self.pressure[topology.end[link]] - at.setting[link]
        return at.setting[link] - self.pressure[topology.start[link]]

    @cached_property
    def ways(self) -> tuple[Bool[np.ndarray, " link"], Bool[np.ndarray, " link"]]:
        """Whether each link could carry water forward, and backward, if pushed hard enough."""
        topology, at = self.topology, self.at
        checked = topology.is_valve(ValveKind.PRV, ValveKind.PSV) & at.regulating
        one_way = checked.copy()
        one_way[topology.pipes], one_way[topology.pumps] = topology.check_valve, True
        forward = ~at.told_shut & ~self.empty[topology.start] & ~self.full[topology.end]
        backward = ~at.told_shut & ~one_way & ~self.empty[topology.end] & ~self.full[topology.start]
        for link in np.flatnonzero(checked & (at.status == Status.CLOSED)).tolist():
            forward[link] &= self.past_setting(link) < -self.head_tolerance
        return forward, backward
