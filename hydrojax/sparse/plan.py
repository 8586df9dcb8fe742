"""Gaussian elimination on a weighted Laplacian, planned once on the host.

The factors live in one flat array, which starts out as the operator's own numbers:

    [ pivots | 1 | scratch | forward weights | backward weights that differ | grounds | fill-in ]

All nodes that are not free count as one, the ground. A pivot is the sum of its node's remaining
weights, that to the ground included, as in the Grassmann-Taksar-Heyman algorithm. Nothing is
subtracted, so a weight of 1e-14 survives beside one of 1e7.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.sparse.pattern import Indices, Pattern
from hydrojax.sparse.program import TILE, Program, Steps
from hydrojax.sparse.tiles import Tiles

Rows = Int[np.ndarray, "step 4"]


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
        self.grounded, self.symmetric = np.flatnonzero(free & grounded), not self.directed.size
        self._one, self._scratch, self._ground = self.nodes, self.nodes + 1, int(free.sum())

        source, sink, weight = self._drains()
        self._pattern = Pattern(source, sink, self._ground)
        source, sink = self._pattern.rank[source], self._pattern.rank[sink]
        self._node = np.flatnonzero(free)[np.argsort(self._pattern.rank[:-1])]
        entry = self._pattern.entries.find(source, sink)
        is_directed = np.isin(weight, self._scratch + 1 + self.directed)
        self._unequal = self._spread(entry[is_directed & (sink < self._ground)])
        self.factor = self._factorisation(self._assembly(entry, source > sink, weight))
        self.solve = self._substitution(transposed=False)

    @cached_property
    def solve_transposed(self) -> Program:
        return self.solve if self.symmetric else self._substitution(transposed=True)

    def _drains(self) -> tuple[Indices, Indices, Indices]:
        """Each free node that drains to another or to the ground, and the slot of its weight."""
        number = np.where(self.free, np.cumsum(self.free) - 1, self._ground)
        counts = [len(self.start), len(self.directed), len(self.grounded)]
        self.given = self._scratch + 1 + sum(counts)
        forward, differing, grounds = np.split(
            np.arange(self._scratch + 1, self.given), np.cumsum(counts[:2])
        )
        backward = forward.copy()
        backward[self.directed] = differing
        start, end = number[self.start], number[self.end]
        source = np.concatenate([start, end, number[self.grounded]])
        sink = np.concatenate([end, start, np.full(len(grounds), self._ground)])
        kept = (source < self._ground) & (source != sink)
        return source[kept], sink[kept], np.concatenate([forward, backward, grounds])[kept]

    def _spread(self, new: Indices) -> Bool[np.ndarray, " entry"]:
        """The entries that differ from their mirror images, given those that do at first.

        Elimination spreads that to their neighbours. In the core, all differ or none.
        """
        entries = self._pattern.entries
        unequal, in_core = np.zeros(len(entries), bool), entries.column >= self._pattern.core
        while new.size:
            unequal[new] = True
            i, j = (entries.row[e] for e in entries.pairs(new[~in_core[new]], above_too=True))
            new = np.unique(entries.find(i, j)[(i != j) & (j < self._ground)])
            new = new[~unequal[new]]
        unequal[in_core] = unequal[in_core].any()
        return unequal & (entries.row < self._ground)

    def _assembly(self, entry: Indices, inward: np.ndarray, weight: Indices) -> Rows:
        """Give each entry its slots, out of its column's node and into it, and fill them.

        Most weights are used where they lie.
        """
        entries, unequal = self._pattern.entries, self._unequal
        kept = ~inward | unequal[entry]
        entry, side, weight = entry[kept], inward[kept].astype(int), weight[kept]
        in_core = entries.column >= self._pattern.core
        slots, stays = np.full((2, len(entries)), -1), ~(unequal | in_core)[entry]
        slots[0, entry[stays]] = weight[stays]
        fill = (slots < 0) & ~in_core & np.stack([np.ones_like(unequal), unequal])
        self.size = self.given + int(fill.sum())
        slots.T[fill.T] = np.arange(self.given, self.size)
        slots[1] = np.where(unequal, slots[1], slots[0])
        self._tiles = None
        if in_core.any():
            self._tiles = Tiles(self._pattern, self.size, unequal[in_core].any())
            slots[:, in_core] = self._tiles.slots(entries.row[in_core], entries.column[in_core])
            self.size = self._tiles.stop
        self._out, self._into = slots
        moves = _rows(slots[side, entry], weight, self._one, self._one)
        return moves[moves[:, 0] != weight]

    def _factorisation(self, assembly: Rows) -> Program:
        """Each node sums its pivot, and then joins its neighbours to each other."""
        pattern, tiles, one = self._pattern, self._tiles, self._one
        entries, out, into = pattern.entries, self._out, self._into
        row, column, pivot = entries.row, entries.column, self._node[entries.column]
        leading = np.ones(len(entries), bool)
        if tiles:  # whose products reach the columns of other blocks
            leading = (column < pattern.core) | (tiles.block[row] == tiles.block[column])
        upper, lower = entries.pairs(np.flatnonzero(leading))
        target = entries.find(row[lower], row[upper])
        mirrored = self._unequal[target]
        joins = _rows(out[target], out[lower], into[upper], pivot[upper])
        upper_, lower_ = upper[mirrored], lower[mirrored]
        mirror = _rows(into[target[mirrored]], out[upper_], into[lower_], pivot[upper_])
        core = np.arange(pattern.core, self._ground)
        rows = [_rows(pivot, out, one, one), joins, mirror]
        if tiles:
            rows.append(_rows(tiles.reciprocal(core), one, one, self._node[core]))
        rank = np.concatenate([column, column[upper], column[upper_], core])
        joining = np.arange(len(rank)) >= len(entries)

        level, stage = pattern.level.copy(), np.zeros_like(pattern.level)
        if tiles:
            stage[core] = tiles.stage(core)
            level[core] = level.max() + TILE * stage[core] + tiles.place[core]
        order = np.argsort(stage[rank] * self._ground + rank, kind="stable")
        first = np.zeros(len(assembly), int)
        updates = Steps(
            np.concatenate([assembly, np.concatenate(rows).take(order, axis=0)]),
            np.append(first, (1 + 2 * level[rank] + joining)[order]),
            idle=(self._scratch, one, one, one),
            stage=tiles and np.append(first, stage[rank[order]]),
        )
        return Program(updates, tiles and tiles.products())

    def _substitution(self, transposed: bool) -> Program:
        """Both triangular solves. They leave each unknown multiplied by its pivot."""
        entries = self._pattern.entries
        inner = entries.row < self._ground
        row, column = self._node[entries.row[inner]], self._node[entries.column[inner]]
        down, up = (self._into, self._out) if transposed else (self._out, self._into)
        rows = _rows(row, column, down[inner], column), _rows(column, row, up[inner], row)[::-1]
        level, top = self._pattern.level[entries.column[inner]], self._pattern.level.max()
        idle = (self.nodes, self.nodes, self._one, self._one)
        return Program(Steps(np.concatenate(rows), np.append(level, 2 * top - level[::-1]), idle))


def _rows(*columns: Indices | int) -> Rows:
    return np.stack(np.broadcast_arrays(*columns), axis=1, dtype=np.int32)
