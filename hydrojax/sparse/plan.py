"""Gaussian elimination on a weighted Laplacian, planned once on the host.

The factors live in one flat array:

    [ each node's ground | each node's pivot | 1 | scratch | off-diagonal weights ]

A pivot is the sum of its node's ground and remaining weights, as in the Grassmann-Taksar-Heyman
algorithm. Nothing is subtracted, so a weight of 1e-14 survives beside one of 1e7.
"""

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.sparse.ordering import elimination_rounds
from hydrojax.sparse.program import Program


class Plan:
    """The programs that factor and solve on one graph.

    Edge `e` joins `start[e]` to `end[e]`. Only `free` nodes are unknowns: an edge to any other
    node grounds its free end. Unless `symmetric`, an edge may weigh differently in each direction.
    """

    def __init__(
        self,
        start: Int[np.ndarray, " edge"],
        end: Int[np.ndarray, " edge"],
        free: Bool[np.ndarray, " node"],
        symmetric: bool,
    ) -> None:
        self.start, self.end, self.free, self.symmetric = start, end, free, symmetric
        self.nodes = len(free)
        self._one = 2 * self.nodes
        self._scratch = self._one + 1
        self._slots: dict[tuple[int, int], int] = {}

        edges = list(zip(start.tolist(), end.tolist(), strict=True))
        neighbours: dict[int, set[int]] = {node: set() for node in np.flatnonzero(free).tolist()}
        for i, j in edges:
            if i in neighbours and j in neighbours:
                neighbours[i].add(j)
                neighbours[j].add(i)
        forward = [self._destination(i, j, neighbours) for i, j in edges]
        backward = [self._destination(j, i, neighbours) for i, j in edges]
        if symmetric:
            backward = [
                self._scratch if f == b else b for f, b in zip(forward, backward, strict=True)
            ]
        self.forward_slot = np.array(forward, dtype=np.int32)
        self.backward_slot = np.array(backward, dtype=np.int32)

        rounds = list(elimination_rounds(neighbours))
        self.factor = self._factorisation(rounds)
        self.solve = self._substitution(rounds, transposed=False)
        self.solve_transposed = (
            self.solve if symmetric else self._substitution(rounds, transposed=True)
        )
        self.size = self._scratch + 1 + len(self._slots)
        del self._slots

    def _slot(self, row: int, column: int) -> int:
        key = (column, row) if self.symmetric and column < row else (row, column)
        return self._slots.setdefault(key, self._scratch + 1 + len(self._slots))

    def _destination(self, source: int, sink: int, free: dict[int, set[int]]) -> int:
        """The slot that receives the weight with which `source` drains towards `sink`."""
        if source not in free:
            return self._scratch
        return self._slot(sink, source) if sink in free else source

    def _factorisation(self, rounds: list[list[tuple[int, list[int]]]]) -> Program:
        one, slot = self._one, self._slot
        levels = []
        for eliminated in rounds:
            sums, updates = [], []
            for k, around in eliminated:
                pivot = self.nodes + k
                sums.append((pivot, k, one, one))
                for i in around:
                    sums.append((pivot, slot(i, k), one, one))
                    updates.append((i, k, slot(k, i), pivot))
                    updates += [
                        (slot(i, j), slot(i, k), slot(k, j), pivot)
                        for j in around
                        if i < j or (i > j and not self.symmetric)
                    ]
            levels += [np.array(sums), np.array(updates)]
        return Program(levels, idle=(self._scratch, one, one, one))

    def _substitution(self, rounds: list[list[tuple[int, list[int]]]], transposed: bool) -> Program:
        """Both triangular solves. They leave each unknown multiplied by its pivot."""

        def carry(to: int, source: int) -> tuple[int, int, int, int]:
            weight = self._slot(source, to) if transposed else self._slot(to, source)
            return to, source, weight, self.nodes + source

        down = [[carry(i, k) for k, around in level for i in around] for level in rounds]
        up = [[carry(k, i) for k, around in level for i in around] for level in rounds[::-1]]
        idle = (self.nodes, self.nodes, self._one, self._one)
        return Program([np.array(level) for level in down + up], idle)
