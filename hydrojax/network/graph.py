"""Questions about which nodes are joined, answered on the host."""

import numpy as np
from jaxtyping import Bool
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hydrojax.network.topology import Topology


def supplied(
    topology: Topology,
    is_open: Bool[np.ndarray, " link"],
    sources: Bool[np.ndarray, " node"] | None = None,
) -> Bool[np.ndarray, " node"]:
    """Which nodes have a path of open links to a source: by default, any tank or reservoir."""
    nodes = len(topology.node_ids)
    ends = topology.start[is_open], topology.end[is_open]
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(nodes, nodes))
    _, part = connected_components(graph, directed=False)
    return np.isin(part, part[topology.junctions.stop :] if sources is None else part[sources])


def anchored(topology: Topology, is_open: Bool[np.ndarray, " link"]) -> Bool[np.ndarray, " node"]:
    """Which nodes have a path of open links to a reservoir."""
    reservoirs = np.zeros(len(topology.node_ids), dtype=bool)
    reservoirs[topology.reservoirs] = True
    return supplied(topology, is_open, reservoirs)
