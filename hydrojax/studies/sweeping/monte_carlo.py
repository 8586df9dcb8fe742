"""Pressures under random roughness and demand."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hydrojax.errors import SimulationError
from hydrojax.network.network import Network
from hydrojax.run.simulate import simulate
from hydrojax.studies.sweeping.sweep import Sweep, sweep


@dataclass(frozen=True, eq=False)
class _Extremes:
    """Unlike a closure, this is known to the program cache without being traced."""

    net: Network
    names: tuple[str, ...]
    run: dict[str, Any]

    def __call__(self, scenario: dict[str, Any]) -> dict[str, Float[Array, " junction"]]:
        net, spreads, run = self.net, self.names, self.run
        key, changes = jax.random.fold_in(jax.random.key(scenario["seed"]), scenario["number"]), {}
        for name, own in zip(spreads, jax.random.split(key, len(spreads)), strict=True):
            values, variance = getattr(net.params, name), jnp.log1p(scenario[name] ** 2)
            normal = jax.random.normal(own, values.shape)
            changes[name] = values * jnp.exp(jnp.sqrt(variance) * normal - variance / 2)
        pressure = simulate(net.replace(**changes), save="pressure", **run).pressure
        pressure = pressure[:, net.topology.junctions]
        return {"lowest": pressure.min(axis=0), "highest": pressure.max(axis=0)}


def random_pressures(
    net: Network,
    count: int,
    spreads: dict[str, float],
    seed: int,
    run: dict[str, Any],
    **options: Any,
) -> Sweep:
    """Each junction's lowest and highest pressure, when parameters get log-normal factors.

    Every element has a factor of its own, with a mean of 1 and the standard deviation in `spreads`.
    """

    shared = {name: np.full(count, value) for name, value in (spreads | {"seed": seed}).items()}
    return sweep(
        _Extremes(net, tuple(spreads), run), shared | {"number": np.arange(count)}, **options
    )


def percentiles(net: Network, swept: Sweep, levels: Sequence[float]) -> pd.DataFrame:
    """A row for each junction, over the scenarios that succeeded. Columns are (extreme, level)."""
    if not swept.ok.any():
        raise SimulationError(f"Every scenario failed. The first: {swept.failures[0]}")
    columns = {
        (name, level): np.percentile(swept.values[name][swept.ok], level, axis=0)
        for name in ("lowest", "highest")
        for level in levels
    }
    return pd.DataFrame(columns, pd.Index(net.junction_ids, name="junction"))
