"""The dense core of a large factor, kept and updated in small square tiles.

Outside the core the work of an elimination grows as the graph does. Inside it grows much faster,
and there one product of tiles does the work of many single updates.
"""

import numpy as np

from hydrojax.sparse.pattern import Indices, Pattern, Triangle
from hydrojax.sparse.updates import TILE, Steps


class Tiles:
    """The core's ranks in blocks of `TILE`. Its slots run from `first` to `stop`:

        [ a tile for each block's reciprocal pivots | weights out | weights in, if `unequal` ]

    The weights are a tile for each block, and then one for each pair of joined blocks.
    """

    def __init__(self, pattern: Pattern, first: int, unequal: bool) -> None:
        entries = pattern.entries
        self.block, self.place = _blocks(pattern)
        self._blocks = int(self.block[-1]) + 1
        row, column = self.block[entries.row], self.block[entries.column]
        joined = (column >= 0) & (row > column)
        self._joined = Triangle(row[joined], column[joined], self._blocks)
        self._stage = self._joined.levels()
        self._first = -(-first // TILE**2)
        self._out, count = self._first + self._blocks, self._blocks + len(self._joined)
        self._into = self._out + count * unequal
        self.stop = (self._into + count) * TILE**2

    def stage(self, rank: Indices) -> Indices:
        """A stage eliminates some blocks, each within its own columns, and then has products."""
        return self._stage[self.block[rank]]

    def slots(self, row: Indices, column: Indices) -> Indices:
        """Where these entries' weights are: out of the column's node, and into it."""
        tile = np.add.outer(
            [self._out, self._into], self._tile(self.block[row], self.block[column])
        )
        return (tile * TILE + self.place[column]) * TILE + self.place[row]

    def reciprocal(self, rank: Indices) -> Indices:
        return (self._first + self.block[rank]) * TILE**2 + self.place[rank]

    def products(self) -> Steps:
        """What each block's elimination adds to the columns of later blocks."""
        joined, every = self._joined, np.arange(len(self._joined))
        upper, lower = (np.append(every, other) for other in joined.pairs(every))
        target = self._tile(joined.row[lower], joined.row[upper])
        # Two tiles that share no column have a product of zero, and may have no target.
        upper, lower, target = (tiles[target >= 0] for tiles in (upper, lower, target))
        block, out, into = joined.column[upper], self._out, self._into
        upper, lower, scale = self._blocks + upper, self._blocks + lower, self._first + block
        rows = [
            np.column_stack([own + target, own + lower, other + upper, scale])
            for own, other in sorted({(out, into), (into, out)})
        ]
        stage = np.tile(self._stage[block], len(rows))
        # Padding adds zeros: the last block comes after all products, so its reciprocals are unset.
        idle = (self._out + self._blocks - 1, *[self._first + self._blocks - 1] * 3)
        return Steps(np.concatenate(rows), stage, idle, stage)

    def _tile(self, row: Indices, column: Indices) -> Indices:
        found = self._joined.find(row, column)
        return np.where(row == column, row, np.where(found < 0, -1, self._blocks + found))


def _blocks(pattern: Pattern) -> tuple[Indices, Indices]:
    """Each rank's block, which is -1 outside the core, and its place there.

    A block ends where a branch does, or it would make unrelated branches wait for each other.
    """
    entries, rank = pattern.entries, np.arange(len(pattern.level))
    follows = (entries.find(rank - 1, rank) >= 0) & (rank > pattern.core)
    place = (rank - np.maximum.accumulate(np.where(follows, 0, rank))) % TILE
    return np.cumsum((place == 0) & (rank >= pattern.core)) - 1, place
