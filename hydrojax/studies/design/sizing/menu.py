"""What each pipe may become, and the blends of those options that the first descent uses."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hydrojax.backend.programs import program
from hydrojax.network.network import Network
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.physics.pipes import Pipes
from hydrojax.studies.design.sizing.extremes import Bore
from hydrojax.tables.catalogue import Catalogue

Choice = Int[np.ndarray, " pipe"]  # an option for each pipe
Blend = Float[np.ndarray, " pipe"]  # the logarithm of each pipe's resistance
Table = Float[np.ndarray, "pipe option"]


@dataclass(frozen=True, eq=False)
class Menu:
    """A row for each pipe of the network. One that is not chosen is `kept` in every option.

    `resistance` is the logarithm of the head lost at one typical flow. To lay no pipe counts there
    as the least size.
    """

    options: Bore
    cost: Table
    resistance: Table
    kept: Bool[np.ndarray, "pipe option"]
    chosen: Bool[np.ndarray, " pipe"]

    @classmethod
    def of(cls, net: Network, sizes: Catalogue, places: np.ndarray, renewal: bool) -> "Menu":
        length, own_diameter, own_roughness = (
            np.asarray(getattr(net.params, name))[:, None]
            for name in ("length", "diameter", "roughness")
        )
        real = np.flatnonzero(sizes.diameter > 0)
        # The first option is to keep the pipe, with renewal, or else to lay none, if offered.
        listed = np.append(real[0], real) if renewal or real[0] else real
        first = (np.arange(len(listed)) == 0) & (len(listed) > len(real))
        chosen = np.isin(np.arange(len(length)), places)
        kept = ~chosen[:, None] | (first & renewal)
        roughness = own_roughness if sizes.roughness is None else sizes.roughness[listed]
        options = Bore(
            np.where(kept, own_diameter, sizes.diameter[listed]),
            np.where(kept, own_roughness, roughness),
            1.0 * (kept | ~first),
        )
        cost = np.where(kept, 0.0, length * np.where(first, sizes.cost[0], sizes.cost[listed]))
        typical = np.full(len(length), np.pi / 4 * np.median(sizes.diameter[real]) ** 2)
        loss = _losses(net.topology.anonymous, net.params, options, typical)
        return cls(options, cost, np.log(np.asarray(loss)), kept, chosen)

    def pick(self, table: np.ndarray, choice: np.ndarray) -> np.ndarray:
        """Each pipe's entry, for one choice or for a row of them."""
        return table[np.arange(len(table)), choice]

    def price(self, choice: np.ndarray) -> np.ndarray:
        return self.pick(self.cost, choice).sum(axis=-1)

    def bore(self, choice: Choice) -> Bore:
        return Bore(*(self.pick(table, choice) for table in self.options))

    @cached_property
    def hull(self) -> Int[np.ndarray, "pipe corner"]:
        """The options that no blend of others beats, from the widest to the cheapest, which is
        repeated to fill the row."""
        cost = np.where(self.options.laid > 0, self.cost, np.inf)
        corners = list(map(_lower_hull, np.exp(self.resistance), cost))
        most = max(2, *map(len, corners))
        return np.array([own + own[-1:] * (most - len(own)) for own in corners])

    @cached_property
    def corners(self) -> tuple[Table, Table]:
        """The resistances and the costs along the `hull`."""
        resistance, cost = (
            np.take_along_axis(x, self.hull, 1) for x in (self.resistance, self.cost)
        )
        return resistance, cost

    def within(self, blend: Blend) -> Blend:
        return np.clip(blend, self.corners[0][:, 0], self.corners[0][:, -1])

    def blend(self, choice: Choice) -> Blend:
        return self.within(self.pick(self.resistance, choice))

    def nearest(self, blend: Blend) -> Choice:
        return self.pick(self.hull, np.abs(self.corners[0] - blend[:, None]).argmin(axis=1))

    def wider(self, blend: Blend) -> Choice:
        """The narrowest size that is as wide, or next to it."""
        return self.pick(self.hull, np.sum(self.corners[0] <= blend[:, None] + 0.01, axis=1) - 1)

    def between(self, blend: Blend) -> tuple[Bore, Float[np.ndarray, "2 pipe"], float]:
        """One bore that resists as a length of each of two sizes would; the powers of resistance
        that its diameter and roughness go as; and what those lengths would cost."""
        corner = np.maximum(np.sum(self.corners[0] < blend[:, None] - 1e-12, axis=1), 1)
        ends = np.stack([self.pick(self.hull, corner - 1), self.pick(self.hull, corner)])
        (wide, narrow), (dear, cheap) = (self.pick(x, ends) for x in (self.resistance, self.cost))
        span = np.where(narrow > wide, narrow - wide, 1.0)
        start, end = np.stack([self.pick(table, ends) for table in self.options[:2]], axis=1)
        powers = np.log(end / start) / span
        cost = dear + (cheap - dear) * np.expm1(blend - wide) / np.expm1(span)
        diameter, roughness = start * np.exp(powers * (blend - wide))
        return Bore(diameter, roughness, np.ones(len(blend))), powers, float(cost.sum())


@program
def _losses(topology: Topology, params: Params, options: Bore, flow: ArrayLike) -> Array:
    def loss(diameter: Array, roughness: Array) -> Array:
        pipes = dataclasses.replace(params, diameter=diameter, roughness=roughness)
        return Pipes(topology, pipes).loss(jnp.asarray(flow))

    return jax.vmap(loss, 1, 1)(options.diameter, options.roughness)


def _lower_hull(resistance: np.ndarray, cost: np.ndarray) -> list[int]:
    def slope(a: int, b: int) -> float:
        return (cost[b] - cost[a]) / (resistance[b] - resistance[a])

    corners: list[int] = []
    for option in np.lexsort((cost, resistance)).tolist():
        if cost[option] < (cost[corners[-1]] if corners else np.inf):
            while len(corners) > 1 and slope(*corners[-2:]) >= slope(corners[-1], option):
                corners.pop()
            corners.append(option)
    return corners
