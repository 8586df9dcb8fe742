"""The JAX side: a design's operating point at one demand, and derivatives there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hydrojax.analysis.linear import LinearModel, linear_model, linearize
from hydrojax.analysis.pencil import Pencil
from hydrojax.analysis.response import pump_authority
from hydrojax.analysis.variation import Theta, Variation
from hydrojax.backend.programs import program
from hydrojax.network.network import Network
from hydrojax.run.result import State
from hydrojax.run.steady import equilibrium, steady_state
from hydrojax.studies.design.margin.choices import Choices, Design, chosen
from hydrojax.studies.what_if.asking import ask

_ROWS = 8  # derivatives that are taken in one pass
Horizon = tuple[float, float] | None  # with its step, if it is the authority that counts


class Point(NamedTuple):
    """`measured` is all that the margin depends on: the diagonals of `A` and `E`, or else the
    authority itself."""

    state: State
    pencil: Pencil
    measured: Float[Array, " measured"]


def _measured(linear: LinearModel, horizon: Horizon) -> Float[Array, " measured"]:
    if horizon is not None:
        return pump_authority(linear, *horizon)[None]
    return jnp.concatenate([linear._pencil.diagonal, linear._pencil.mass])


@dataclass(frozen=True)
class Question:
    status: tuple[tuple[str, float], ...]
    at_rest: bool
    horizon: Horizon

    def __call__(self, own: Array, shared: tuple[Network, Array]) -> Point:
        (net, time), (diameter, roughness) = shared, own[1:].reshape(2, -1)
        net = _at_demand(net.replace(diameter=diameter, roughness=roughness), own[0])
        solve = equilibrium if self.at_rest else steady_state
        state = solve(net, time, status=dict(self.status), throw=False)
        linear = linearize(net, state)
        return Point(state, linear._pencil, _measured(linear, self.horizon))


def _at_demand(net: Network, factor: Array | float) -> Network:
    return net.replace(demand_multiplier=factor * net.params.demand_multiplier)


@dataclass(frozen=True)
class Points:
    """A *case* is one of the `factors` on demand, by its place."""

    net: Network
    choices: Choices
    factors: Float[np.ndarray, " case"]
    time: float
    question: Question

    def solve(self, asked: Sequence[tuple[Design, int]]) -> list[Point | str]:
        """For each design and case, its point, or why it has none."""
        diameter, roughness = self.choices.diameter, self.choices.roughness
        own = [np.r_[self.factors[c], chosen(diameter, d), chosen(roughness, d)] for d, c in asked]
        swept = ask(self.question, np.array(own), (self.net, self.time), {"progress": False})
        return [
            swept.failures.get(row) or jax.tree.map(lambda x, row=row: x[row], swept.values)
            for row in range(len(asked))
        ]

    def slopes(
        self, design: Design, case: int, point: Point, weights: Float[np.ndarray, "row output"]
    ) -> Float[np.ndarray, "row 2 pipe"]:
        """Of weighted sums of what is `measured` and of the junctions' heads, for relative changes
        in each pipe's diameter and roughness."""
        net = _at_demand(self.choices.applied(self.net, design), self.factors[case])
        variation = Variation(net, point.state, ("diameter", "roughness"), total=True)
        passes = np.pad(weights, ((0, -len(weights) % _ROWS), (0, 0)))
        passes = passes.reshape(-1, _ROWS, weights.shape[1])
        found = [np.asarray(_pulled(variation, self.question.horizon, rows)) for rows in passes]
        return np.reshape(found, (-1, 2, len(design)))[: len(weights)]


@program
def _pulled(variation: Variation, horizon: Horizon, weights: np.ndarray) -> Array:
    def outputs(theta: Theta) -> Array:
        topology, (params, state) = variation.topology, variation.at(theta)
        measured = _measured(linear_model(topology, params, state, "exact"), horizon)
        return jnp.concatenate([measured, state.head[topology.junctions]])

    return jax.vmap(jax.vjp(outputs, jnp.zeros(variation.size))[1])(weights)[0]
