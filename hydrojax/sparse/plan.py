"""Gaussian elimination on a weighted Laplacian, planned once on the host.

The factors live in one flat array, which starts out as the operator's own numbers:

    [ grounds | pivots | 1 | scratch | forward weights | backward weights that differ | fill-in ]

A pivot is the sum of its node's ground and remaining weights, as in the Grassmann-Taksar-Heyman
algorithm. Nothing is subtracted, so a weight of 1e-14 survives beside one of 1e7.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.sparse.ordering import Rounds, elimination_rounds
from hydrojax.sparse.program import Program

Pair = tuple[int, int]


class Plan:
    """The programs that factor and solve on one graph.

    Edge `e` joins `start[e]` to `end[e]`. Only `free` nodes are unknowns: an edge to any other
    node grounds its free end. An edge that is not `symmetric` may weigh differently in each
    direction, and only `grounded` nodes may have a ground of their own. No work is planned for
    what these two rule out.
    """

    def __init__(
        self,
        start: Int[np.ndarray, " edge"],
        end: Int[np.ndarray, " edge"],
        free: Bool[np.ndarray, " node"],
        symmetric: Bool[np.ndarray, " edge"] | bool,
        grounded: Bool[np.ndarray, " node"] | bool = True,
    ) -> None:
        self.start, self.end, self.free, self.nodes = start, end, free, len(free)
        self.directed = np.flatnonzero(~np.broadcast_to(symmetric, start.shape))
        self.symmetric = not self.directed.size
        self._one, self._scratch = 2 * self.nodes, 2 * self.nodes + 1
        self.given = self.size = self._scratch + 1 + len(start) + len(self.directed)

        edges = list(zip(start.tolist(), end.tolist(), strict=True))
        neighbours: dict[int, set[int]] = {node: set() for node in np.flatnonzero(free).tolist()}
        for i, j in edges:
            if i in neighbours and j in neighbours:
                neighbours[i].add(j)
                neighbours[j].add(i)
        self._rounds = list(elimination_rounds(neighbours))
        self._unequal = _unequal_pairs([edges[e] for e in self.directed], self._rounds)
        self._slots: dict[Pair, int] = {}
        self.factor = self._factorisation(edges, set(np.flatnonzero(free & grounded).tolist()))
        self.solve = self._substitution(transposed=False)

    @cached_property
    def solve_transposed(self) -> Program:
        return self.solve if self.symmetric else self._substitution(transposed=True)

    def _key(self, row: int, column: int) -> Pair:
        shared = column < row and (row, column) not in self._unequal
        return (column, row) if shared else (row, column)

    def _slot(self, row: int, column: int) -> int:
        """Where the weight with which `column` drains towards `row` is kept."""
        slot = self._slots.setdefault(self._key(row, column), self.size)
        self.size += slot == self.size
        return slot

    def _assembly(self, edges: list[Pair], grounded: set[int]) -> list[tuple[int, int]]:
        """Which given weight to add to which slot. Most are used where they lie."""
        first, free, moves = self._scratch + 1, self.free.tolist(), []
        backward = {e: first + len(edges) + k for k, e in enumerate(self.directed.tolist())}
        for e, (i, j) in enumerate(edges):
            if free[i] and free[j] and (i, j) not in self._unequal:
                if (slot := self._slots.setdefault(self._key(i, j), first + e)) != first + e:
                    moves.append((slot, first + e))
                continue
            for source, sink, weight in ((i, j, first + e), (j, i, backward.get(e, first + e))):
                if free[source] and free[sink]:
                    moves.append((self._slot(sink, source), weight))
                elif free[source]:
                    moves.append((source, weight))
                    grounded.add(source)
        return moves

    def _factorisation(self, edges: list[Pair], grounded: set[int]) -> Program:
        one, slot = self._one, self._slot
        levels = [np.array([(*move, one, one) for move in self._assembly(edges, grounded)])]
        for eliminated in self._rounds:
            sums, updates = [], []
            for k, around in eliminated:
                pivot = self.nodes + k
                out, into = [slot(i, k) for i in around], [slot(k, i) for i in around]
                sums += [(pivot, weight, one, one) for weight in out]
                if k in grounded:
                    sums.append((pivot, k, one, one))
                    updates += [(i, k, w, pivot) for i, w in zip(around, into, strict=True)]
                    grounded.update(around)
                updates += [
                    (slot(i, j), left, right, pivot)
                    for i, left in zip(around, out, strict=True)
                    for j, right in zip(around, into, strict=True)
                    if i < j or (i, j) in self._unequal
                ]
            levels += [np.array(sums), np.array(updates)]
        return Program(levels, idle=(self._scratch, one, one, one))

    def _substitution(self, transposed: bool) -> Program:
        """Both triangular solves. They leave each unknown multiplied by its pivot."""

        def carry(to: int, source: int) -> tuple[int, int, int, int]:
            weight = self._slot(source, to) if transposed else self._slot(to, source)
            return to, source, weight, self.nodes + source

        down = [[carry(i, k) for k, around in level for i in around] for level in self._rounds]
        up = [[carry(k, i) for k, around in level for i in around] for level in self._rounds[::-1]]
        idle = (self.nodes, self.nodes, self._one, self._one)
        return Program([np.array(level) for level in down + up], idle)


def _unequal_pairs(directed: list[Pair], rounds: Rounds) -> set[Pair]:
    """The entries that differ from their mirror images: elimination spreads them to neighbours."""
    pairs = {*directed, *((j, i) for i, j in directed)}
    for eliminated in rounds if pairs else ():
        for k, around in eliminated:
            for i in (i for i in around if (i, k) in pairs):
                pairs.update(pair for j in around if j != i for pair in ((i, j), (j, i)))
    return pairs
