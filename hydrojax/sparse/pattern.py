"""Which entries the elimination of a graph fills in, and which of its steps wait for which."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.sparse.ordering import Ordering, least_work

Indices = Int[np.ndarray, " _"]
# Nodes with more neighbours than this at their turn, and all that wait for them, form the core.
CORE_DEGREE = 16
# A core with fewer updates than this gains less from tiles than they cost to compile.
CORE_UPDATES = 200_000
# Outside the core, about this many nearby nodes are finished at a time, so they stay in cache.
_DISTRICT = 2048


class Drains(NamedTuple):
    """Each free `node` that drains, the `sink` that it drains to, where its `weight` is given, and
    whether that is the forward one of a `directed` edge.

    Free nodes go by their `number`. All others are one, the `ground`, which is the last.
    """

    node: Indices
    sink: Indices
    weight: Indices
    directed: Bool[np.ndarray, " _"]
    number: Indices
    ground: int


class Triangle:
    """The entries of a strictly lower triangular matrix, numbered column by column."""

    def __init__(self, i: Indices, j: Indices, rows: int) -> None:
        self._rows = rows
        keys = np.sort(self._key(i, j))
        self._keys = np.append(keys[np.diff(keys, prepend=-1) > 0], rows**2)
        self.column, self.row = np.divmod(self._keys[:-1], rows)
        self._first = np.searchsorted(self.column, np.arange(rows + 1))

    def __len__(self) -> int:
        return len(self.row)

    def _key(self, i: Indices, j: Indices) -> Indices:
        return np.minimum(i, j) * self._rows + np.maximum(i, j)

    def find(self, i: Indices, j: Indices) -> Indices:
        """The entry that joins each `i` to its `j`, either way round, or -1."""
        keys = self._key(i, j)
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)

    def pairs(self, entries: Indices, above_too: bool = False) -> tuple[Indices, Indices]:
        """Each of these entries, beside each one below it in its column."""
        column = self.column[entries]
        first = self._first[column] if above_too else entries + 1
        which, others = spans(first, self._first[column + 1])
        return entries[which], others

    def within(self, columns: Indices) -> tuple[Indices, Indices]:
        """Each place in `columns`, beside each entry of that column."""
        return spans(self._first[columns], self._first[columns + 1])

    def parents(self) -> Indices:
        """The first row of each column, or the last of all rows if it has none."""
        first = np.append(self.row, 0)[self._first[:-1]]
        return np.where(np.diff(self._first) > 0, first, self._rows - 1)

    def levels(self) -> Indices:
        """For each column, the longest chain of columns that it waits for."""
        level = [0] * self._rows
        for row, column in zip(self.row.tolist(), self.column.tolist(), strict=True):
            level[row] = max(level[row], level[column] + 1)
        return np.array(level)


class Pattern:
    """The factor of a graph whose last node, the ground, is never eliminated.

    Each edge is given from both ends, except from the ground. `rank` is each node's turn, and
    `entries` and `level` go by rank. Nodes of one level can be eliminated side by side. The ranks
    from `core` on are densely joined.
    """

    def __init__(
        self, start: Indices, end: Indices, ground: int, ordering: Ordering = least_work
    ) -> None:
        inner = end < ground
        turn, row, column = _filled(start[inner], end[inner], ground, ordering)
        parent, degree = np.full(ground, ground), np.bincount(column, minlength=ground + 1)
        np.minimum.at(parent, column, row)
        level, place, size = _tree(parent.tolist())

        def at_or_above(marked: Indices) -> Bool[np.ndarray, " node"]:
            before = np.cumsum(np.bincount(place[marked] + 1, minlength=ground + 2))
            return before[place + 1] > before[place + 1 - size]

        dense = at_or_above(np.append(np.flatnonzero(degree > CORE_DEGREE), ground))
        if np.sum(degree[dense] ** 2) < 2 * CORE_UPDATES:
            dense[:ground] = False
        grounded = np.flatnonzero((at_or_above(turn[start[~inner]]) | dense)[:ground])

        order = np.lexsort((place, level * ~dense, place // _DISTRICT, dense))
        # Nodes with the same neighbours may go in any order. Those that are first joined to the
        # same branch go together, which fills the tiles better.
        before, after = order[:-1], order[1:]
        alike = (parent[before] == after) & (degree[before] == degree[after] + 1) & dense[before]
        first = place.copy()
        np.minimum.at(first, row, place[column])
        order = order[np.lexsort((first[order], np.cumsum(np.append(False, ~alike))))]
        rank = np.argsort(order)
        self.rank, self.core = rank[turn], int(np.sum(~dense))
        row, column = np.append(row, np.full_like(grounded, ground)), np.append(column, grounded)
        self.entries = Triangle(rank[row], rank[column], ground + 1)
        self.level = _heights(self.entries.parents()[:ground].tolist())


def spans(first: Indices, stop: Indices) -> tuple[Indices, Indices]:
    """The number of each span, beside each index in it."""
    count = stop - first
    which = np.repeat(np.arange(len(count)), count)
    return which, np.arange(len(which)) + (stop - np.cumsum(count))[which]


def _filled(
    start: Indices, end: Indices, ground: int, ordering: Ordering
) -> tuple[Indices, Indices, Indices]:
    """Each node's turn, and by turn the rows and columns of the factor without its ground."""
    order, count, rows = ordering(start, end, ground)
    turn = np.argsort(np.append(order, ground))
    return turn, turn[rows], np.repeat(np.arange(ground), count)


def _heights(parents: list[int]) -> Indices:
    height = [0] * (len(parents) + 1)
    for node, parent in enumerate(parents):
        if height[parent] <= height[node]:
            height[parent] = height[node] + 1
    return np.array(height)


def _tree(parents: list[int]) -> tuple[Indices, Indices, Indices]:
    """Each node's height, its place in postorder, and the size of its subtree.

    A node's parent is the first that waits for it. The root is the ground.
    """
    root = len(parents)
    size = [1] * (root + 1)
    for node, parent in enumerate(parents):
        size[parent] += size[node]
    place, vacant = [root] * (root + 1), [root - 1] * (root + 1)
    for node, parent in zip(reversed(range(root)), reversed(parents), strict=True):
        place[node], vacant[node] = vacant[parent], vacant[parent] - 1
        vacant[parent] -= size[node]
    return _heights(parents), np.array(place), np.array(size)
