"""The paper's case studies of the linear model, at operating points that give its table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hydrojax.analysis.demand import demand_sweep
from hydrojax.analysis.linear import LinearModel, linearize
from hydrojax.analysis.margins import pbh_margin, stability_margin
from hydrojax.analysis.response import Response, linear_response
from hydrojax.analysis.sensitivity import rank_parameters
from hydrojax.analysis.variation import Variation
from hydrojax.backend.programs import program
from hydrojax.inp.examples import example
from hydrojax.network.network import Network
from hydrojax.network.units import HOUR
from hydrojax.run.result import State
from hydrojax.run.steady import equilibrium, steady_state

CHANGES = np.array([0.25, 0.5, 1, 2, 5, 10]) / 100


def operating_point(name: str) -> tuple[Network, State]:
    """The paper does not state its points. These, at base demands, reproduce its table."""
    if name == "Anytown":
        net = example("Anytown")
        return net, equilibrium(net, 18 * HOUR, throw=False)
    net = example("Net3").replace(patterns=1.0)
    return net, equilibrium(net, status={"10": 0, "330": 1}, throw=False)


class Procedures(NamedTuple):
    """`shift` is `|A(1 + d) - A|` for each of `CHANGES` to all roughness; `residual` is what the
    first-order prediction leaves of that."""

    linear: LinearModel
    stability: float
    pbh: float
    shift: np.ndarray
    residual: np.ndarray
    direct: pd.Series
    total: pd.Series


@program
def _matrix_errors(variation: Variation) -> tuple[jax.Array, jax.Array]:
    ones = jnp.ones(variation.size)
    nominal, slope = jax.jvp(variation.diagonal, (0 * ones,), (ones,))
    moved = jax.lax.map(lambda d: variation.diagonal(d * ones, solve=True), CHANGES) - nominal
    return jnp.abs(moved).max(axis=1), jnp.abs(moved - CHANGES[:, None] * slope).max(axis=1)


def procedures(net: Network, point: State) -> Procedures:
    linear = linearize(net, point)
    shift, residual = map(np.asarray, _matrix_errors(Variation(net, point, "roughness", True)))
    direct, total = (rank_parameters(net, point, total=t).droplevel(0) for t in (False, True))
    margins = float(stability_margin(linear)), float(pbh_margin(linear))
    return Procedures(linear, *margins, shift, residual, direct, total)


def energy_decay(linear: LinearModel) -> Response:
    """Four hours from a seeded random disturbance of length 1e-3."""
    links, nodes = len(linear.topology.link_ids), len(linear.topology.node_ids)
    start = np.random.default_rng(0).normal(size=links + nodes)
    start *= 1e-3 / np.linalg.norm(start)
    time = np.linspace(0, 4 * HOUR, 2001)
    return linear_response(linear, time, flow=start[:links], head=start[links:], substeps=1)


def stress_day() -> pd.DataFrame:
    """Net3's steady state at 1 h, its demand rescaled each half hour between 200 and 800 L/s.

    The paper describes its profile only as a daily swing with smaller ones on top.
    """
    net, hours = example("Net3"), np.arange(49) / 2
    swing = -np.cos(2 * np.pi * hours / 24) + 0.2 * np.sin(2 * np.pi * hours / 4)
    total = 0.2 + 0.6 * (swing - swing.min()) / np.ptp(swing)
    nominal = steady_state(net, HOUR, throw=False).demand[net.topology.junctions].sum()
    return demand_sweep(net, total / float(nominal), HOUR).assign(hour=hours)
