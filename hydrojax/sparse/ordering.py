"""The order in which to eliminate a graph's nodes. Each edge is given from both ends."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from hydrojax.backend.tracing import collector_paused
from hydrojax.sparse.thinning import Eliminated, Nodes, thinned

Ordering = Callable[[Nodes, Nodes, int], Eliminated]
Graph = dict[int, set[int]]
Order = Iterator[tuple[int, list[int]]]
# With more nodes than this, dissection saves more than SciPy takes to import.
LARGE = 150_000
_PIECE = 2000
_CHAIN = 4  # the score of a node with two neighbours
# A wide round looks at this share of the nodes, and at any with so few neighbours.
_SHARE, _FEW = 0.3, 3


def least_work(start: Nodes, end: Nodes, nodes: int) -> Eliminated:
    """The cheapest nodes first. But a very large graph is dissected, and its cuts go last."""
    if nodes <= LARGE:
        return _gathered(_cheapest_first(_graph(start, end, nodes), range(nodes)))
    from hydrojax.sparse.dissection import dissected

    rounds, left, start, end = thinned(start, end, nodes)
    groups = dissected(start, end, len(left), _PIECE)
    with collector_paused():  # it would look through all those sets again and again
        graph = _graph(start, end, len(left))
        last = _gathered(chain.from_iterable(_cheapest_first(graph, g.tolist()) for g in groups))
    rounds.append(Eliminated(left[last.nodes], last.degree, left[last.neighbours]))
    return Eliminated(*map(np.concatenate, zip(*rounds, strict=True)))


def low_tree(start: Nodes, end: Nodes, nodes: int) -> Eliminated:
    """Few nodes wait for each other, at the price of more new edges."""
    return _gathered(_in_wide_rounds(_graph(start, end, nodes)))


def _graph(start: Nodes, end: Nodes, nodes: int) -> Graph:
    neighbours: Graph = {node: set() for node in range(nodes)}
    for i, j in zip(start.tolist(), end.tolist(), strict=True):
        neighbours[i].add(j)
    return neighbours


def _gathered(order: Iterable[tuple[int, list[int]]]) -> Eliminated:
    nodes, count, neighbours = [], [], []
    for node, around in order:
        nodes.append(node)
        count.append(len(around))
        neighbours += around
    return Eliminated(*(np.array(each, int) for each in (nodes, count, neighbours)))


def _cheapest_first(neighbours: Graph, nodes: Iterable[int]) -> Order:
    """Yield each of the `nodes` with its remaining neighbours, and take it out of `neighbours`.

    Each round takes nodes that would add nearly the fewest new edges, judged by their pairs of
    neighbours less those joined last. No two of them are joined, so they can be eliminated side by
    side, and a chain of n nodes takes about log n rounds.
    """
    scores = {node: len(neighbours[node]) ** 2 for node in nodes if node in neighbours}
    while scores:
        limit, touched = max(_CHAIN, 1.5 * min(scores.values())), set()
        for node in sorted((n for n, s in scores.items() if s <= limit), key=scores.__getitem__):
            if node in touched:
                continue
            around, alike = neighbours[node], [node]
            touched |= around
            for other in around:
                theirs = neighbours[other]
                theirs |= around
                theirs -= {node, other}
                # With no neighbours of its own it can follow at no cost, but a chain must not.
                if len(theirs) < len(around) > 2:
                    alike.append(other)
            around.difference_update(alike)
            joined = (len(around) - 1) * (len(around) - 2)
            for other in around:
                theirs = neighbours[other]
                theirs.difference_update(alike)
                if other in scores:
                    scores[other] = len(theirs) ** 2 - joined
            for done, gone in enumerate(alike, start=1):
                scores.pop(gone, None)
                del neighbours[gone]
                yield gone, [*alike[done:], *around]


def _in_wide_rounds(neighbours: Graph) -> Order:
    """Each round takes all that it can of the nodes with the fewest neighbours."""
    while neighbours:
        nodes, touched = sorted(neighbours, key=lambda node: len(neighbours[node])), set()
        limit = max(_FEW, len(neighbours[nodes[int(_SHARE * len(nodes))]]))
        for node in nodes:
            if node in touched or len(neighbours[node]) > limit:
                continue
            around = neighbours.pop(node)
            touched |= around
            for other in around:
                neighbours[other] |= around
                neighbours[other] -= {node, other}
            yield node, list(around)
