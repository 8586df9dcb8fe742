"""First derivatives of the operating point and of `A` for relative changes in parameters."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.analysis.pencil import require_dense, state_labels
from hydrojax.analysis.variation import Names, Theta, Variation
from hydrojax.backend.programs import program
from hydrojax.backend.unit_vectors import chunk_of
from hydrojax.network.conversion import factors, output_units
from hydrojax.network.network import Network
from hydrojax.network.units import System, check_system
from hydrojax.run.result import State

_CHUNK = 32
_TOO_LARGE = "Use rank_parameters, or jax.jvp or jax.grad for the part that you need."


class Slopes(NamedTuple):
    """The parts of a linear model that parameters move."""

    diagonal: Array
    mass: Array
    drive: Array


def slopes(variation: Variation, theta: Theta) -> Slopes:
    pencil = variation.linear(theta)._pencil
    return Slopes(pencil.diagonal, pencil.mass, pencil.drive)


@program
def _columns(function: Callable, variation: Variation, first: ArrayLike) -> PyTree:
    theta = jnp.zeros(variation.size)

    def column(direction: Theta) -> PyTree:
        return jax.jvp(lambda theta: function(variation, theta), (theta,), (direction,))[1]

    return chunk_of(column, variation.size, first, _CHUNK)


def derivatives(function: Callable, variation: Variation) -> Iterator[PyTree]:
    """The derivative for each parameter in turn, in chunks that share one factorisation."""
    for first in range(0, variation.size, _CHUNK):
        chunk = _columns(function, variation, np.array(first))
        yield jax.tree.map(lambda rows, left=variation.size - first: np.asarray(rows)[:left], chunk)


@program
def _active(variation: Variation) -> Array:
    return variation.linear(jnp.zeros(variation.size))._pencil.active


def _table(what: str, function: Callable, pick: Callable, variation: Variation) -> pd.DataFrame:
    index = np.flatnonzero(_active(variation))
    require_dense(what, len(index), variation.size, _TOO_LARGE)
    values = np.vstack([pick(chunk)[:, index] for chunk in derivatives(function, variation)])
    labels = state_labels(variation.topology, index)
    rows = pd.MultiIndex.from_tuples(labels, names=["quantity", "id"])
    return pd.DataFrame(values.T, rows, variation.labels)


def equilibrium_sensitivity(
    net: Network, point: State, parameters: Names = "roughness", *, units: System = "si"
) -> pd.DataFrame:
    """The paper's `S_theta`: how each flow and head moves for a relative change in each parameter.

    At an `equilibrium` the tanks' heads move too. At a `steady_state` they are held. With
    `units="file"` flows and heads are in the units of the network's file.
    """
    check_system(units)
    variation = Variation(net, point, parameters, True)
    table = _table("S_theta", Variation.position, lambda x: x, variation)
    return table.div(factors(output_units(net.topology, table.index, units)), axis=0)


class MatrixSensitivity(NamedTuple):
    """Column `i` is the diagonal of `dA/dtheta_i`, or of `dE/dtheta_i`. The rest is zero."""

    A: pd.DataFrame
    E: pd.DataFrame


def matrix_sensitivity(
    net: Network, point: State, parameters: Names = "roughness", *, total: bool = True
) -> MatrixSensitivity:
    """How `A` and `E` move for a relative change in each parameter.

    The `total` derivative lets the operating point move. The direct one holds its flows.
    """
    variation = Variation(net, point, parameters, total)
    return MatrixSensitivity(
        _table("dA/dtheta", slopes, lambda chunk: chunk.diagonal, variation),
        _table("dE/dtheta", slopes, lambda chunk: chunk.mass, variation),
    )


def rank_parameters(
    net: Network, point: State, parameters: Names = "roughness", *, total: bool = True
) -> pd.Series:
    """The spectral norm of `dA/dtheta_i` for each parameter, largest first. Works at any size.

    The paper ranks by the direct derivative, `total=False`.
    """
    variation = Variation(net, point, parameters, total)
    norms = [np.abs(chunk.diagonal).max(axis=1) for chunk in derivatives(slopes, variation)]
    ranked = pd.Series(np.concatenate(norms), variation.labels, name="norm")
    return ranked.sort_values(ascending=False, kind="stable")
