"""Where to draw each element, when the file does not say."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph, linalg
from scipy.spatial import distance

from hydrojax.network.topology import Topology, ValveKind
from hydrojax.plot.vertices import Line, midpoint

Points = Float[np.ndarray, "node 2"]
_PIVOTS, _MOST_REFINED, _REFINEMENTS = 40, 1000, 150


@lru_cache(maxsize=8)
def positions(topology: Topology) -> Points:
    """The file's coordinates. Nodes without any go between their neighbours, or get a layout."""
    points, nodes = topology.coordinates, len(topology.node_ids)
    placed = np.isfinite(points).all(axis=1)
    links = sparse.csr_array(
        (np.ones(len(topology.start)), (topology.start, topology.end)), (nodes, nodes)
    )
    graph = links + links.T
    if len(np.unique(points[placed], axis=0)) < 2:
        return _by_distance(graph)
    if placed.all():
        return points
    lost, middle = np.flatnonzero(~placed), points[placed].mean(axis=0)
    # Springs to the neighbours. A nudge each keeps a dead end from lying on the node before it.
    springs = sparse.csr_array(csgraph.laplacian(graph) + 1e-6 * sparse.eye_array(nodes))[lost]
    turn = 2.4 * np.arange(len(lost))
    nudge = (
        0.03 * np.ptp(points[placed], axis=0).max() * np.column_stack([np.cos(turn), np.sin(turn)])
    )
    pull = -springs[:, np.flatnonzero(placed)] @ (points[placed] - middle)
    points = points.copy()
    points[lost] = middle + nudge + linalg.splu(sparse.csc_array(springs[:, lost])).solve(pull)
    return points


def landmarks(
    topology: Topology, lines: Sequence[Line]
) -> dict[str, Float[np.ndarray, "element 2"]]:
    """Where to mark the reservoirs, tanks, pumps and valves, for the kinds that there are."""
    points = positions(topology)
    places = {
        "reservoir": points[topology.reservoirs],
        "tank": points[topology.tanks],
        "pump": np.array([midpoint(line) for line in lines[topology.pumps]]),
        "valve": np.array([midpoint(line) for line in lines[topology.valves]]),
    }
    return {kind: where for kind, where in places.items() if len(where)}


def spread(topology: Topology, lines: Sequence[Line]) -> list[Line]:
    """Straight links between the same two nodes would hide each other, so all but one are bowed."""
    lines, seen = list(lines), Counter()
    for link, ends in enumerate(zip(topology.start.tolist(), topology.end.tolist(), strict=True)):
        if len(line := lines[link]) > 2:
            continue
        if before := seen[pair := frozenset(ends)]:
            x, y = (line[1] - line[0]) * (1 if ends[0] < ends[1] else -1)
            aside = 0.15 * ((before + 1) // 2) * (-1) ** before * np.array([-y, x])
            lines[link] = np.array([line[0], line.mean(axis=0) + aside, line[1]])
        seen[pair] += 1
    return lines


def element_types(topology: Topology, kind: str) -> list[str]:
    """What each node or each link is: `junction`, `pipe`, `PRV`..."""
    types = ("junction", "reservoir", "tank") if kind == "node" else ("pipe", "pump")
    valves = [ValveKind(valve).name for valve in topology.valve_kind] if kind == "link" else []
    return [name for name in types for _ in getattr(topology, f"{name}_ids")] + valves


def _by_distance(graph: sparse.csr_array) -> Points:
    """Distances on the page follow the number of links between nodes: pivot scaling, and then,
    for a small network, stress majorisation."""

    def hops(sources: np.ndarray | None) -> np.ndarray:
        found = csgraph.shortest_path(graph, unweighted=True, indices=sources)
        return np.where(np.isfinite(found), found, found[np.isfinite(found)].max() / 2 + 2)

    nodes, rng = graph.shape[0], np.random.default_rng(0)  # pyright: ignore[reportOptionalSubscript]
    squares = hops(rng.permutation(nodes)[:_PIVOTS]).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = left[:, :2] * np.sqrt(sizes[:2])
    points = points * np.sqrt(squares.max()) / max(np.ptp(points), 1e-9) + rng.normal(
        0, 0.1, (nodes, 2)
    )
    if nodes > _MOST_REFINED:
        return points
    wanted = hops(None)
    weight = 1 / (wanted**2 + np.eye(nodes)) - np.eye(nodes)
    spread = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(_REFINEMENTS):
        push = weight * wanted / (distance.cdist(points, points) + 1e-9)
        points = spread @ (push.sum(axis=1)[:, None] * points - push @ points)
    return points
