"""An elimination in few dependent steps, for an accelerator, on which each is a kernel launch.

It does more arithmetic than a CPU's, for three savings:

- The order keeps the elimination tree low, and each level of the tree is one round.
- What is added to a weight is added to its node's pivot in the same round.
- The levels fall into a few tiers, of which the last is the dense core. Within a tier the
  triangular factors are inverted in place, in those same rounds, so a solve takes one round down
  and one up for each tier. Those inverses too are sums of products of weights.

    [ pivots | 1 | weights out | weights in that differ | the weights as given ]
"""

from functools import cached_property

import numpy as np

from hydrojax.sparse.ordering import low_tree
from hydrojax.sparse.pattern import Drains, Indices, Pattern, Triangle
from hydrojax.sparse.rounds import Rounds
from hydrojax.sparse.updates import rows_of

# Each tier leaves this share of its nodes to the next, until no more than the core's are left.
_LEFT, _CORE = 1 / 3, 200


class ShallowElimination:
    """Has the `free`, `source`, `factor`, `order`, `rank` and solves of an `Elimination`."""

    def __init__(self, drains: Drains) -> None:
        ground = self._ground = drains.ground
        self.free = drains.number < ground
        pattern = Pattern(drains.node, drains.sink, ground, low_tree)
        self.rank, node, sink = (pattern.rank[n] for n in (drains.number, drains.node, drains.sink))
        self.order = np.zeros(ground + 1, int)
        self.order[self.rank] = np.arange(len(self.rank))
        self._level, self._tier = pattern.level, _tiers(pattern.level[:ground])

        factor, parent = pattern.entries, pattern.entries.parents()
        below, above = _ancestors(parent, self._tier)
        path, onward = factor.within(above)
        inner = factor.row[onward] < ground
        below, onward = below[path[inner]], onward[inner]
        self._entries = entries = Triangle(
            np.append(factor.row, factor.row[onward]), np.append(factor.column, below), ground + 1
        )

        unequal = np.zeros(ground + 1, bool)
        reached = np.minimum(node, sink)[drains.directed & (sink < ground)]
        while reached.size:
            unequal[reached] = True
            reached = np.unique(parent[reached][~unequal[parent[reached]]])
        unequal[below[unequal[factor.column[onward]]]] = True
        self._unequal = unequal = unequal[entries.column] & (entries.row < ground)
        self._out = ground + 1 + np.arange(len(entries))
        self._into = np.where(unequal, ground + len(entries) + np.cumsum(unequal), self._out)

        size = ground + 1 + len(entries) + int(unequal.sum())
        self.source = np.append(np.arange(size) == ground, drains.weight)
        given, entry, outward = size + np.arange(len(node)), entries.find(node, sink), node < sink
        assembly = [
            rows_of(self._out[entry], given, ground, ground)[outward],
            rows_of(node, given, ground, ground)[outward],
            rows_of(self._into[entry], given, ground, ground)[~outward & unequal[entry]],
        ]
        own = entries.find(factor.row, factor.column)
        upper, lower = (own[each] for each in factor.pairs(np.arange(len(factor))))
        joins = [
            *self._joins(upper, lower),
            rows_of(entries.row[upper], self._out[lower], self._into[upper], entries.column[upper]),
            *self._inverses(entries.find(below, factor.column[onward]), own[onward]),
        ]
        rows, first = np.concatenate(assembly + joins), sum(map(len, assembly))
        number = np.append(np.zeros(first, int), 1 + self._level[rows[first:, 3]])
        self.factor, self.solve = Rounds(rows, number), self._substitution(transposed=False)

    @cached_property
    def solve_transposed(self) -> Rounds:
        return self._substitution(transposed=True) if self._unequal.any() else self.solve

    def _joins(self, upper: Indices, lower: Indices) -> list[np.ndarray]:
        """A node joins each two of its neighbours, which are these entries of its column."""
        entries, out, into = self._entries, self._out, self._into
        target, pivot = entries.find(entries.row[upper], entries.row[lower]), entries.column[upper]
        return [
            rows_of(out[target], out[lower], into[upper], pivot),
            rows_of(into[target], out[upper], into[lower], pivot)[self._unequal[target]],
        ]

    def _inverses(self, arriving: Indices, onward: Indices) -> list[np.ndarray]:
        """A node also joins its neighbours to the nodes of its tier that went before it."""
        entries, out, into = self._entries, self._out, self._into
        target = entries.find(entries.column[arriving], entries.row[onward])
        pivot = entries.column[onward]
        return [
            rows_of(out[target], out[arriving], out[onward], pivot),
            rows_of(into[target], into[arriving], into[onward], pivot)[self._unequal[target]],
        ]

    def _substitution(self, transposed: bool) -> Rounds:
        """Both triangular solves. They leave each unknown multiplied by its pivot."""
        inner = self._entries.row < self._ground
        row, column = self._entries.row[inner], self._entries.column[inner]
        down, up = (self._into, self._out) if transposed else (self._out, self._into)
        rows = rows_of(row, column, down[inner], column), rows_of(column, row, up[inner], row)
        tier = self._tier[column]
        return Rounds(np.concatenate(rows), np.append(tier, 2 * self._tier[-1] - tier))


def _tiers(level: Indices) -> Indices:
    """Each node's tier, and after those the ground's, which is above all."""
    tiers, left, start = [], len(level), len(level)
    for count in np.bincount(level).tolist():
        is_new = start > _CORE and left <= max(_LEFT * start, _CORE)
        tiers.append(is_new)
        start, left = left if is_new else start, left - count
    return np.append(np.cumsum(tiers, dtype=int)[level], sum(tiers) + 1)


def _ancestors(parent: Indices, tier: Indices) -> tuple[Indices, Indices]:
    """Each node, beside each of its ancestors in its own tier."""
    below = above = np.arange(len(parent) - 1)
    pairs = [np.empty((2, 0), int)]
    while below.size:
        kept = tier[parent[above]] == tier[below]
        below, above = below[kept], parent[above[kept]]
        pairs.append(np.stack([below, above]))
    below, above = np.hstack(pairs)
    return below, above
