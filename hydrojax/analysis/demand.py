"""Margins and pump authority over a range of demands."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, ArrayLike

from hydrojax.analysis.linear import linearize
from hydrojax.analysis.margins import pbh_margin, stability_margin
from hydrojax.analysis.response import pump_authority
from hydrojax.backend.programs import program
from hydrojax.network.network import Network
from hydrojax.network.units import System
from hydrojax.run.steady import equilibrium, steady_state

_BATCH = 16


def demand_sweep(
    net: Network,
    factors: ArrayLike,
    time: float = 0.0,
    *,
    status: Mapping[str, float] | None = None,
    at_rest: bool = False,
    horizon: float = 7200.0,
    step: float = 300.0,
    units: System = "si",
) -> pd.DataFrame:
    """A row of margins for each factor on the demands of `time`, solved in batches.

    Each point is a `steady_state`, or an `equilibrium` if `at_rest`. One that fails has `ok` false
    and NaN elsewhere. `horizon` and `step` are as for `pump_authority`. With `units="file"` the
    `demand` is in the file's unit of flow. The margins are those of the model in SI either way.
    """
    flow = net.topology.units.of("demand", units)
    factors = np.asarray(factors, float)
    if factors.ndim != 1 or not factors.size:
        raise ValueError(f"`factors` must have shape (n,), but has shape {factors.shape}.")
    # Whole batches only: a shorter last one would be compiled apart.
    batch = math.ceil(len(factors) / math.ceil(len(factors) / _BATCH))
    padded = np.resize(factors, math.ceil(len(factors) / batch) * batch)
    rows = _sweep(net, padded, jnp.asarray(time, float), status, at_rest, horizon, step, batch)
    table = {name: np.asarray(rows[name])[: len(factors)] for name in _COLUMNS}
    table["demand"] = table["demand"] / flow.factor
    return pd.DataFrame(table, pd.Index(factors, name="factor"))


_COLUMNS = ("ok", "demand", "stability", "pbh", "authority", "least_kappa", "greatest_kappa")


@program
def _sweep(
    net: Network,
    factors: np.ndarray,
    time: Array,
    status: Mapping[str, float] | None,
    at_rest: bool,
    horizon: float,
    step: float,
    batch: int,
) -> dict[str, Array]:
    def row(factor: Array) -> dict[str, Array]:
        scaled = net.replace(demand_multiplier=factor * net.params.demand_multiplier)
        solve = equilibrium if at_rest else steady_state
        point = solve(scaled, time, status=status, throw=False)
        linear = linearize(scaled, point)
        links = len(point.flow)
        kappa, counted = -linear._pencil.entries[:links], linear._pencil.mass[:links] > 0
        values = (
            jnp.sum(point.demand[net.topology.junctions]),
            *(stability_margin(linear), pbh_margin(linear), pump_authority(linear, horizon, step)),
            jnp.min(jnp.where(counted, kappa, jnp.inf)),
            jnp.max(jnp.where(counted, kappa, 0.0)),
        )
        spoilt = (jnp.where(point.ok, value, jnp.nan) for value in values)
        return dict(zip(_COLUMNS, (point.ok, *spoilt), strict=True))

    return lax.map(row, factors, batch_size=batch)
