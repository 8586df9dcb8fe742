"""What may be done with each pipe. A design is an option for each, and option 0 keeps the pipe."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.network.network import Network
from hydrojax.tables.catalogue import Catalogue

Design = Int[np.ndarray, " pipe"]
ByOption = Float[np.ndarray, "pipe option"]
# A gain of less than this share of the margin is not worth the whole budget.
_THRIFT = 1e-4


@dataclass(frozen=True)
class Choices:
    diameter: ByOption
    roughness: ByOption
    cost: ByOption
    allowed: Bool[np.ndarray, "pipe option"]
    budget: float

    @staticmethod
    def of(
        net: Network, catalogue: Catalogue, budget: float, pipes: np.ndarray, narrowing: bool
    ) -> "Choices":
        params, shape = net.params, (len(net.pipe_ids), len(catalogue.cost))

        def after(own: np.ndarray, new: np.ndarray | None) -> ByOption:
            own = np.asarray(own)[:, None]
            return np.hstack([own, np.broadcast_to(own if new is None else new, shape)])

        diameter = after(np.asarray(params.diameter), catalogue.diameter)
        roughness = after(np.asarray(params.roughness), catalogue.roughness)
        cost = np.outer(params.length, np.append(0.0, catalogue.cost))
        same_size, as_rough = (np.isclose(x, x[:, :1], 1e-6, 0) for x in (diameter, roughness))
        budget *= 1 + 1e-12  # a budget that is just enough must not be lost to rounding
        allowed = ~(same_size & as_rough) & (cost <= budget)
        allowed &= np.isin(np.arange(len(cost)), pipes)[:, None]
        allowed &= narrowing | same_size | (diameter > diameter[:, :1])
        allowed[:, 0] = True
        return Choices(diameter, roughness, cost, allowed, budget)

    @property
    def unchanged(self) -> Design:
        return np.zeros(len(self.cost), np.int16)

    @property
    def thrift(self) -> float:
        """The share of the margin that each unit of money must gain."""
        return _THRIFT / self.budget if self.budget else 0.0

    def spent(self, design: Design) -> float:
        return float(chosen(self.cost, design).sum())

    def applied(self, net: Network, design: Design) -> Network:
        diameter, roughness = chosen(self.diameter, design), chosen(self.roughness, design)
        return net.replace(diameter=diameter, roughness=roughness)


def chosen(values: ByOption, design: Design) -> Float[np.ndarray, " pipe"]:
    return values[np.arange(len(design)), design]
