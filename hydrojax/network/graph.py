"""Questions about which nodes are joined, answered on the host."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.network.topology import Topology


def supplied(
    topology: Topology,
    is_open: Bool[np.ndarray, " link"],
    sources: Bool[np.ndarray, " node"] | None = None,
) -> Bool[np.ndarray, " node"]:
    """Which nodes have a path of open links to a source: by default, any tank or reservoir."""
    part = _parts(len(topology.node_ids), topology.start[is_open], topology.end[is_open])
    return np.isin(part, part[topology.junctions.stop :] if sources is None else part[sources])


def anchored(topology: Topology, is_open: Bool[np.ndarray, " link"]) -> Bool[np.ndarray, " node"]:
    """Which nodes have a path of open links to a reservoir."""
    reservoirs = np.zeros(len(topology.node_ids), dtype=bool)
    reservoirs[topology.reservoirs] = True
    return supplied(topology, is_open, reservoirs)


@lru_cache(maxsize=8)
def visiting_order(topology: Topology) -> Int[np.ndarray, " node"]:
    """When a walk along the links, depth first, comes to each node. Most follow a neighbour."""
    neighbours: list[list[int]] = [[] for _ in topology.node_ids]
    for start, end in zip(topology.start.tolist(), topology.end.tolist(), strict=True):
        neighbours[start].append(end)
        neighbours[end].append(start)
    turn, waiting = {}, list(range(len(neighbours)))
    while waiting:
        if (node := waiting.pop()) not in turn:
            turn[node] = len(turn)
            waiting += neighbours[node]
    return np.array([turn[node] for node in range(len(neighbours))])


def _parts(nodes: int, start: np.ndarray, end: np.ndarray) -> Int[np.ndarray, " node"]:
    """The lowest node that each is joined to. SciPy could tell, but is slow to import."""
    part = np.arange(nodes)
    while (part[start] != part[end]).any():
        low, high = np.sort([part[start], part[end]], axis=0)
        np.minimum.at(part, high, low)
        while (part[part] != part).any():
            part = part[part]
    return part
