"""Starts and kicks that differ in where the water goes.

A cheap design is nearly a tree: each loop has one pipe of the least size, where its flows meet.
No descent moves that place far, so these do.
"""

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse import csgraph

from hydrojax.network.topology import Topology
from hydrojax.studies.design.sizing.menu import Blend, Choice, Menu


class Loops:
    """The network's graph, with all reservoirs and tanks as one root. A link is a vertex too,
    between its two nodes, so that links side by side stay apart."""

    def __init__(
        self, topology: Topology, menu: Menu, length: np.ndarray, random: np.random.Generator
    ) -> None:
        self._menu, self._length, self._random = menu, length, random
        self._root, self._links = topology.junctions.stop, len(topology.link_ids)
        self._ends = np.minimum([topology.start, topology.end], self._root)
        self._free = np.zeros(self._links, bool)
        self._free[topology.pipes] = menu.hull[:, 0] != menu.hull[:, -1]
        self.count = len(self._spanning(menu.blend(menu.hull[:, -1]))[1])

    def _graph(self, weight: np.ndarray) -> sparse.csr_array:
        vertex = np.tile(self._root + 1 + np.arange(self._links), 2)
        size = self._root + 1 + self._links
        edges = self._ends.ravel().astype(np.int32), vertex.astype(np.int32)
        return sparse.csr_array((np.tile(weight, 2), edges), (size, size))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Pumps and valves weigh next to nothing."""
        return np.pad(values, (0, self._links - len(values)), constant_values=1e-6 * values.min())

    def _spanning(self, blend: Blend) -> tuple[sparse.csr_array, Int[np.ndarray, " loop"]]:
        """The tree of the widest pipes, and the free pipes that it leaves out. It takes all that
        are not free first, so that every loop with a free pipe has one left out."""
        narrowness = np.exp(blend) / self._length
        narrowness = np.where(self._free[: len(blend)], narrowness, narrowness.min() / 2)
        tree = csgraph.minimum_spanning_tree(self._graph(self._padded(narrowness)))
        edges = np.ravel((tree + tree.T).astype(bool).sum(axis=0))[self._root + 1 :]
        return tree, np.flatnonzero((edges < 2) & self._free)

    def tree(self) -> Choice:
        """The widest size along the shortest paths, by random lengths, and the least elsewhere."""
        length = self._length
        weight = self._padded(length * self._random.lognormal(0.0, 1.0, len(length)))
        graph = self._graph(weight)
        _, before = csgraph.dijkstra(graph, False, self._root, return_predecessors=True)
        used = np.isin(self._root + 1 + np.arange(len(length)), before)
        return np.where(used, self._menu.hull[:, 0], self._menu.hull[:, -1])

    def kicked(self, blend: Blend) -> Blend:
        """Open one loop at its narrowest pipe, and pinch it at another."""
        menu, random, length, first = self._menu, self._random, self._length, self._root + 1
        tree, chords = self._spanning(blend + random.normal(0.0, 0.1, len(blend)))
        chord = random.choice(chords)
        start, end = self._ends[:, chord]
        _, before = csgraph.breadth_first_order(tree, start, directed=False)
        loop = [chord]
        while end != start:
            end = before[end]
            loop += [end - first] * int(end >= first)
        pipes = np.array(loop)[self._free[loop]]
        blend = blend.copy()
        if len(pipes) < 2:
            blend[chord] = random.uniform(*menu.corners[0][chord, [0, -1]])
            return blend
        pinched = pipes[random.integers(1, len(pipes))]
        if random.random() < 0.7:
            away = min(random.geometric(0.25), len(pipes) - 1)
            pinched = pipes[away * random.choice([-1, 1])]
        as_wide = blend[pinched] + np.log(length[pipes] / length[pinched])
        blend[pipes] = np.minimum(blend[pipes], as_wide) - 0.5
        blend[pinched] = np.inf
        return menu.within(blend)
