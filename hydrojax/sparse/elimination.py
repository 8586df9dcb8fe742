"""Gaussian elimination on a weighted Laplacian, planned once on the host.

The factors live in one flat array, in the order of their use, so that memory is read ahead:

    [ pivots | 1 | 0 | weights out | weights in that differ | the core's tiles | twins ]

All nodes that are not free count as one, the ground. A pivot is the sum of its node's remaining
weights, that to the ground included, as in the Grassmann-Taksar-Heyman algorithm. Nothing is
subtracted, so a weight of 1e-14 survives beside one of 1e7.
"""

from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Int

from hydrojax.backend.primitives import expects_accelerator
from hydrojax.sparse.pattern import Drains, Indices, Pattern
from hydrojax.sparse.shallow import ShallowElimination
from hydrojax.sparse.tiles import Tiles
from hydrojax.sparse.updates import TILE, Steps, Updates, Values, rows_of

Rows = Int[np.ndarray, "step 4"]


class Elimination:
    """The updates that factor and solve on one graph.

    Edge `e` joins `start[e]` to `end[e]`. Only `free` nodes are unknowns: an edge to any other
    node grounds its free end. An edge that is not `symmetric` may weigh differently in each
    direction, and only `grounded` nodes may have a ground of their own. No work is planned for
    what these two rule out.

    `factor` starts from the numbers that `source` picks out of

        [ 0 | 1 | forward weights | backward weights of the `directed` | grounds of the `grounded` ]

    `solve` takes a vector in the `order` of elimination, in which each node has its `rank`. Both
    have a last place, for the ground.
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
        # The ground's pivot is the 1.
        ground = self._ground = self._one = int(free.sum())

        drained, sink, weight, directed, number, _ = self._drains()
        self._pattern = pattern = Pattern(drained, sink, ground)
        self.rank, drained, sink = (pattern.rank[n] for n in (number, drained, sink))
        self.order = np.zeros(ground + 1, int)
        self.order[self.rank] = np.arange(self.nodes)

        entry = pattern.entries.find(drained, sink)
        self._unequal = self._spread(entry[directed & (sink < ground)])
        size, inward = self._allot(), drained > sink
        slot = np.where(inward, self._into[entry], self._out[entry])
        kept = ~inward | self._unequal[entry]
        self.factor = self._factorisation(self._assembly(size, slot[kept], weight[kept]))
        self.solve = self._substitution(transposed=False)

    @cached_property
    def solve_transposed(self) -> Updates:
        return self.solve if self.symmetric else self._substitution(transposed=True)

    @cached_property
    def shallow(self) -> ShallowElimination:
        return ShallowElimination(self._drains())

    def for_device(self) -> "Elimination | ShallowElimination":
        """The plan to trace. With tiles, a shallow one's tables would be too large."""
        return self.shallow if not self._tiles and expects_accelerator() else self

    def _put_off(self, x: Values, _: None) -> Values:
        """What was traced for a CPU may yet be lowered for an accelerator, as by `jax.export`.
        The shallow factors have no room then, so the weights stay as they are, with pivots of 1."""
        return x.at[: self._ground].set(1.0)

    def _factor_and_solve(self, x: Values, weights: Values, transposed: bool) -> Values:
        """The solve that follows a factorisation that was `_put_off`."""
        shallow, slot = self.shallow, np.zeros(self.source.max() + 1, int)
        slot[self.source] = np.arange(len(self.source))
        slot[0] = self._one + 1
        factors = shallow.factor(weights[slot[shallow.source]])
        solve = shallow.solve_transposed if transposed else shallow.solve
        found = solve(x[self.rank[shallow.order]], factors) / factors[: len(x)]
        return found[shallow.rank[self.order]]

    def _drains(self) -> Drains:
        number = np.where(self.free, np.cumsum(self.free) - 1, self._ground)
        start, end, grounded = number[self.start], number[self.end], number[self.grounded]
        counts = np.cumsum([len(start), len(self.directed), len(grounded)])
        forward, differing, grounds, _ = np.split(2 + np.arange(counts[-1]), counts)
        backward = forward.copy()
        backward[self.directed] = differing
        drained = np.concatenate([start, end, grounded])
        sink = np.concatenate([end, start, np.full_like(grounded, self._ground)])
        kept = (drained < self._ground) & (drained != sink)
        weight = np.concatenate([forward, backward, grounds])[kept]
        directed = np.isin(weight, 2 + self.directed)
        return Drains(drained[kept], sink[kept], weight, directed, number, self._ground)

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

    def _allot(self) -> int:
        """Give each entry its slots, out of its column's node and into it, and count them all."""
        pattern, entries, first = self._pattern, self._pattern.entries, self._one + 2
        outside = int(np.sum(entries.column < pattern.core))
        out, unequal = first + np.arange(outside), self._unequal[:outside]
        slots = np.stack([out, np.where(unequal, first + outside + np.cumsum(unequal) - 1, out)])
        size, self._tiles = first + outside + int(unequal.sum()), None
        if outside < len(entries):
            self._tiles = tiles = Tiles(pattern, size, bool(self._unequal[outside:].any()))
            slots = np.hstack([slots, tiles.slots(entries.row[outside:], entries.column[outside:])])
            size = tiles.stop
        self._out, self._into = slots.astype(np.int32)
        return size

    def _assembly(self, size: int, slot: Indices, weight: Indices) -> Rows:
        """Each slot starts with one of its weights. Any others, its twins, are added to it."""
        source = np.zeros(size, int)
        source[self._one], source[slot] = 1, weight
        twins = np.flatnonzero(source[slot] != weight)
        padding = np.zeros(-(size + len(twins)) % TILE**2, int)
        self.source = np.concatenate([source, weight[twins], padding])
        return rows_of(slot[twins], size + np.arange(len(twins)), self._one, self._one)

    def _factorisation(self, assembly: Rows) -> Updates:
        """Each node sums its pivot, and then joins its neighbours to each other."""
        pattern, tiles, one = self._pattern, self._tiles, self._one
        entries, out = pattern.entries, self._out
        row, column = entries.row, entries.column
        leading = np.ones(len(entries), bool)
        if tiles:  # whose products reach the columns of other blocks
            leading = (column < pattern.core) | (tiles.block[row] == tiles.block[column])
        sums, joins = rows_of(column, out, one, one), self._joins(np.flatnonzero(leading))
        level, stage = pattern.level.copy(), np.zeros_like(pattern.level)
        if tiles:
            core = np.arange(pattern.core, self._ground)
            joins.append(rows_of(tiles.reciprocal(core), one, one, core))
            stage[core] = tiles.stage(core)
            level[core] = level.max() + TILE * stage[core] + tiles.place[core]

        rows = np.concatenate([sums, *joins])
        rank = np.append(column, rows[len(sums) :, 3])
        order = np.argsort(stage[rank] * self._ground + rank, kind="stable")
        rank, at_once = rank[order], np.zeros(len(assembly), int)
        updates = Steps(
            np.concatenate([assembly, rows.take(order, axis=0)]),
            np.concatenate([at_once, 1 + 2 * level[rank] + (order >= len(sums))], dtype=np.int32),
            idle=(one + 1, one + 1, one, one),
            stage=tiles and np.concatenate([at_once, stage[rank]], dtype=np.int32),
        )
        return Updates(updates, tiles and tiles.products(), None if tiles else self._put_off)

    def _joins(self, leading: Indices) -> list[Rows]:
        """Of each of these entries with each below it: outward, and inward where that differs."""
        entries, out, into = self._pattern.entries, self._out, self._into
        upper, lower = entries.pairs(leading)
        target = entries.find(entries.row[lower], entries.row[upper])
        outward = rows_of(out[target], out[lower], into[upper], entries.column[upper])
        upper, lower, target = (each[self._unequal[target]] for each in (upper, lower, target))
        return [outward, rows_of(into[target], out[upper], into[lower], entries.column[upper])]

    def _substitution(self, transposed: bool) -> Updates:
        """Both triangular solves. They leave each unknown multiplied by its pivot."""
        entries, level = self._pattern.entries, self._pattern.level.astype(np.int32)
        inner = entries.row < self._ground
        row, column = entries.row[inner], entries.column[inner]
        down, up = (self._into, self._out) if transposed else (self._out, self._into)
        rows = rows_of(row, column, down[inner], column), rows_of(column, row, up[inner], row)[::-1]
        levels = np.append(level[column], 2 * level.max() - level[column][::-1])
        idle = (self._ground, self._ground, self._one + 1, self._one)
        instead = None if self._tiles else partial(self._factor_and_solve, transposed=transposed)
        return Updates(Steps(np.concatenate(rows), levels, idle), instead=instead)
