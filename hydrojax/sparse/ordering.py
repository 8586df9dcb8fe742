"""The order in which to eliminate a graph's nodes."""

from collections.abc import Iterator

_CHAIN = 4  # the score of a node with two neighbours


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
