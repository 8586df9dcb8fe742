"""The order in which to eliminate a graph's nodes."""

from collections.abc import Iterator

Round = list[tuple[int, list[int]]]
Rounds = list[Round]


def elimination_rounds(neighbours: dict[int, set[int]]) -> Iterator[Round]:
    """Yield rounds of `(node, its remaining neighbours)`, consuming `neighbours`.

    A round holds nodes of nearly least degree, to keep fill-in low. No two of them are joined, so
    they can be eliminated side by side, and a chain of n nodes takes about log n rounds.
    """
    while neighbours:
        least = min(map(len, neighbours.values()))
        limit = max(2, least + least // 4)
        candidates = sorted((len(n), node) for node, n in neighbours.items() if len(n) <= limit)
        touched: set[int] = set()
        eliminated = []
        for _, node in candidates:
            if node in touched:
                continue
            around = neighbours.pop(node)
            touched |= around
            for other in around:
                neighbours[other] |= around
                neighbours[other] -= {node, other}
            eliminated.append((node, sorted(around)))
        yield eliminated
