"""The order in which to eliminate a graph's nodes."""

from collections.abc import Callable, Iterator

Ordering = Callable[[dict[int, set[int]]], Iterator[tuple[int, list[int]]]]
_CHAIN = 4  # the score of a node with two neighbours
# A wide round looks at this share of the nodes, and at any with so few neighbours.
_SHARE, _FEW = 0.3, 3


def eliminations(neighbours: dict[int, set[int]]) -> Iterator[tuple[int, list[int]]]:
    """Yield each node with its remaining neighbours, consuming `neighbours`.

    Each round takes nodes that would add nearly the fewest new edges, judged by their pairs of
    neighbours less those joined last. No two of them are joined, so they can be eliminated side by
    side, and a chain of n nodes takes about log n rounds.
    """
    scores = {node: len(around) ** 2 for node, around in neighbours.items()}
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
                scores[other] = len(theirs) ** 2 - joined
            for done, gone in enumerate(alike, start=1):
                del scores[gone], neighbours[gone]
                yield gone, [*alike[done:], *around]


def in_wide_rounds(neighbours: dict[int, set[int]]) -> Iterator[tuple[int, list[int]]]:
    """As `eliminations`, but for a low tree, at the price of more new edges.

    Each round takes all that it can of the nodes with the fewest neighbours.
    """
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
