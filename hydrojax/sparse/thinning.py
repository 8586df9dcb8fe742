"""Eliminating the trees, chains and forks of a very large graph, which are most of it, in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Nodes = Int[np.ndarray, " _"]
# A round is worth its pass over the graph if it looks at this share of the nodes.
_SHARE = 0.02
_MOST_NEIGHBOURS = 3


class Eliminated(NamedTuple):
    """Some `nodes` in their order, the `degree` that each has at its turn, and all
    their `neighbours`, one node's after another's."""

    nodes: Nodes
    degree: Nodes
    neighbours: Nodes


def thinned(start: Nodes, end: Nodes, nodes: int) -> tuple[list[Eliminated], Nodes, Nodes, Nodes]:
    """The rounds, then the nodes that are left, and their edges, by their places among those.

    Each edge is given from both ends. No two nodes of a round are joined.
    """
    rounds, left = [], np.arange(nodes)
    # In the order of their numbers, only the first node of a chain would win its neighbours.
    luck = np.random.default_rng(0).permutation(nodes)
    while True:
        keys = np.sort(start * len(left) + end)
        start, end = np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(left))
        count = np.bincount(start, minlength=len(left))
        limit = max(1, np.quantile(count, _SHARE)) if len(left) else np.inf
        if limit > _MOST_NEIGHBOURS:
            return rounds, left, start, end
        goes, score = count <= limit, count * nodes + luck[left]
        goes[start[score[end] < score[start]]] = False
        around, count = end[goes[start]], count[goes]
        rounds.append(Eliminated(left[goes], count, left[around]))
        stays, owner = ~goes[start] & ~goes[end], np.repeat(np.arange(len(count)), count)
        edges = [np.stack([start[stays], end[stays]])]
        for apart in range(1, _MOST_NEIGHBOURS):
            joined = np.stack([around[apart:], around[:-apart]])[:, owner[apart:] == owner[:-apart]]
            edges += [joined, joined[::-1]]
        (start, end), left = (np.cumsum(~goes) - 1)[np.hstack(edges)], left[~goes]
