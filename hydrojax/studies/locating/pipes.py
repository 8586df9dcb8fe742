"""Places along the pipes, and the distances between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csgraph

from hydrojax.errors import StudyError
from hydrojax.network.network import Network

_SITES = 2000  # so that a leak near one end of a long pipe is matched as well as any


class Sites(NamedTuple):
    """The middles of short pieces of `pipe`, each a share of the way `along` it from its `start`.

    A leak is as likely in any metre as in any other, which gives the `prior`.
    """

    pipe: Int[np.ndarray, " site"]
    along: Float[np.ndarray, " site"]
    start: Int[np.ndarray, " site"]
    end: Int[np.ndarray, " site"]
    prior: Float[np.ndarray, " site"]

    @classmethod
    def of(cls, net: Network) -> "Sites":
        if not (net.pipe_ids and net.junction_ids):
            raise StudyError("The network has no pipe to a junction, so none could leak.")
        length, topology = np.asarray(net.params.length), net.topology
        pieces = np.maximum(np.round(_SITES * length / length.sum()), 1).astype(int)
        pipe = np.repeat(np.arange(len(length)), pieces)
        along = (np.arange(len(pipe)) - (np.cumsum(pieces) - pieces)[pipe] + 0.5) / pieces[pipe]
        prior = (length / pieces)[pipe] / length.sum()
        return cls(pipe, along, topology.start[pipe], topology.end[pipe], prior)

    def part(self, rows: np.ndarray | list[int]) -> "Sites":
        return Sites(*(column[rows] for column in self))

    def between_ends(self, values: Float[np.ndarray, "row junction"]) -> np.ndarray:
        """A leak draws on its pipe's ends, more on the nearer. A source feels nothing of it."""
        padded, last = np.pad(values, ((0, 0), (0, 1))), values.shape[1]
        start, end = (padded[:, np.minimum(nodes, last)] for nodes in (self.start, self.end))
        return start + (end - start) * self.along

    def shares(self, junctions: int) -> Float[np.ndarray, "site junction"]:
        """How much of each leak is drawn at each junction."""
        shares, rows = np.zeros((len(self.pipe), junctions + 1)), np.arange(len(self.pipe))
        shares[rows, np.minimum(self.start, junctions)] += 1 - self.along
        shares[rows, np.minimum(self.end, junctions)] += self.along
        return shares[:, :junctions]

    def drawing(self, net: Network, flows: Float[np.ndarray, " site"]) -> Network:
        """The network, with a leak at each site."""
        extra = flows @ self.shares(len(net.junction_ids))
        return net.replace(extra_demand=np.asarray(net.params.extra_demand) + extra)


def link_lengths(net: Network) -> Float[np.ndarray, " link"]:
    """Pumps and valves have none."""
    return np.pad(np.asarray(net.params.length), (0, len(net.link_ids) - len(net.pipe_ids)))


def distances(net: Network, links: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen link"]:
    """The shortest way along the links, from the middles of some to the middles of all."""
    topology, half, nodes = net.topology, link_lengths(net) / 2, len(net.node_ids)
    middles, size = nodes + np.arange(len(half)), nodes + len(half)
    ends = np.tile(middles, 2), np.append(topology.start, topology.end)
    graph = coo_array((np.tile(np.maximum(half, 1e-9), 2), ends), (size, size)).tocsr()
    return csgraph.dijkstra(graph, directed=False, indices=middles[links])[:, nodes:]
