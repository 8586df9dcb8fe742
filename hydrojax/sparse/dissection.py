"""Nested dissection: small sets of nodes that cut a large graph in two, and each half again.

Only a very large network needs this, so only then is it imported, and SciPy with it.
"""

import numpy as np
from jaxtyping import Bool
from scipy import sparse
from scipy.sparse import csgraph

from hydrojax.sparse.thinning import Nodes

# Each side of a cut has at least this share of the nodes.
_SIDE = 0.3


def dissected(start: Nodes, end: Nodes, nodes: int, piece: int) -> list[Nodes]:
    """All nodes, in groups: pieces of about `piece` nodes or fewer, then the last cuts, and so on
    back to the first cut. Each edge is given from both ends."""
    graph = sparse.csr_array((np.ones(len(start), np.int32), (start, end)), (nodes, nodes))
    pieces, cuts, left = [], [], np.arange(nodes)
    while len(left):
        part = csgraph.connected_components(graph, directed=False)[1]
        count, is_cut = np.bincount(part), np.zeros(len(left), bool)
        members, stop = np.argsort(part, kind="stable"), np.cumsum(count)
        is_done = count[part] <= piece
        for large in np.flatnonzero(count > piece):
            inside = members[stop[large] - count[large] : stop[large]]
            is_cut[inside] = _least_cut(graph[inside][:, inside])
        # Small parts are taken a piece or so at a time, which stays in cache.
        done = members[is_done[members]]
        ends = np.cumsum(count[count <= piece])
        pieces += np.split(left[done], ends[np.diff(ends // piece, prepend=0) > 0])
        cuts.append(left[is_cut])
        kept = ~is_done & ~is_cut
        graph, left = graph[kept][:, kept], left[kept]
    return pieces + cuts[::-1]


def _longest_way(graph: sparse.csr_array) -> Nodes:
    """How much nearer each node is to one of two far nodes than to the other."""

    def hops(node: np.intp) -> Nodes:
        return csgraph.dijkstra(graph, indices=node, unweighted=True).astype(int)

    from_one = hops(hops(np.intp(0)).argmax())
    return from_one - hops(from_one.argmax())


def _least_cut(graph: sparse.csr_array) -> Bool[np.ndarray, " node"]:
    """The fewest nodes that part those at the two ends of its longest way, by a maximum flow.

    Each node between the ends is a way in and a way out, joined by an edge that carries one.
    """
    order = np.argsort(_longest_way(graph), kind="stable")
    side = max(int(_SIDE * len(order)), 1)
    between = np.sort(order[side:-side])
    count = len(between)
    source, sink = 2 * count, 2 * count + 1
    way_in = np.empty(len(order), np.int32)
    way_in[order[:side]], way_in[order[-side:]], way_in[between] = source, sink, np.arange(count)
    way_out = np.where(way_in < count, way_in + count, way_in)
    edges = graph.tocoo()
    start, end = way_out[edges.row], way_in[edges.col]
    kept = (start != sink) & (end != source) & ((start != source) | (end != sink))
    start, end = np.append(way_in[between], start[kept]), np.append(way_out[between], end[kept])
    carries = np.where(np.arange(len(start)) < count, 1, 2).astype(np.int32)
    capacity = sparse.csr_array((carries, (start, end)), (sink + 1,) * 2)
    room = capacity - csgraph.maximum_flow(capacity, source, sink).flow > 0
    reached = np.zeros(sink + 1, bool)
    reached[csgraph.breadth_first_order(room, source, return_predecessors=False)] = True
    is_cut = reached[way_in] & ~reached[way_out]
    # The two ends may touch, as they do at a hub.
    is_cut[edges.row[(way_in[edges.row] == source) & (way_in[edges.col] == sink)]] = True
    return is_cut
