"""The linear DAE `E dx/dt = A x + B u` in shapes that do not depend on which links are open.

The state is every link's flow, then every node's head. `active` marks the entries that count.
"""

from dataclasses import dataclass
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int
from scipy import sparse

from hydrojax.errors import AnalysisError
from hydrojax.network.topology import Topology

LARGEST_DENSE = 512 * 2**20  # bytes in one matrix
StateArray = Inexact[Array, " state"]


def require_dense(what: str, rows: int, columns: int, alternative: str) -> None:
    if (size := 8 * rows * columns) > LARGEST_DENSE:
        raise AnalysisError(
            f"{what} would be a dense {rows:,} x {columns:,} matrix of {size / 1e9:.1f} GB, "
            f"over the limit of {LARGEST_DENSE >> 20} MB. {alternative}"
        )


def concrete(values: Array, what: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        raise AnalysisError(
            f"{what} needs concrete values, so it cannot be traced here. "
            "The margins, pump_authority and linear_response work under jit, vmap and grad."
        ) from None


@lru_cache(maxsize=32)
def pattern(topology: Topology) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"]]:
    """The row and column of each entry of `A`: the diagonal, then the four incidence blocks."""
    links = np.arange(len(topology.link_ids))
    diagonal = np.arange(len(links) + len(topology.node_ids))
    start, end = len(links) + topology.start, len(links) + topology.end
    return (
        np.concatenate([diagonal, links, links, start, end]),
        np.concatenate([diagonal, start, end, links, links]),
    )


class Pencil(eqx.Module):
    """`mass` is the diagonal of `E`. A link that `is_input` has its `drive` in `B`."""

    topology: Topology
    active: Bool[Array, " state"]
    mass: Float[Array, " state"]
    entries: Float[Array, " entry"]
    drive: Float[Array, " link"]
    is_input: Bool[Array, " link"]

    @property
    def diagonal(self) -> Float[Array, " state"]:
        """The only part of `A` that parameters move."""
        return jnp.where(self.active, self.entries[: len(self.active)], 0.0)

    def form(self, left: StateArray, eigenvalue: Array, right: StateArray) -> Array:
        """`left^H (A - eigenvalue E) right`, for vectors that are zero where not active."""
        rows, columns = pattern(self.topology)
        left = jnp.conj(left)
        return jnp.sum(left[rows] * self.entries * right[columns]) - eigenvalue * jnp.sum(
            left * self.mass * right
        )


@dataclass(frozen=True)
class Matrices:
    """A pencil's active part, as sparse matrices on the host. `index` locates its states."""

    topology: Topology
    index: Int[np.ndarray, " active"]
    inputs: Int[np.ndarray, " input"]
    E: sparse.csc_array
    A: sparse.csc_array
    B: sparse.csc_array

    @classmethod
    def of(cls, pencil: Pencil, what: str) -> "Matrices":
        pencil = jax.tree.map(lambda values: concrete(values, what), pencil)
        if pencil.active.ndim > 1:
            raise AnalysisError(f"{what} takes one linear model, but this is a batch.")
        if not np.isfinite(pencil.entries).all():
            raise AnalysisError("The operating point comes from a solve that failed.")
        size, index = len(pencil.active), np.flatnonzero(pencil.active)
        inputs = np.flatnonzero(pencil.is_input)
        full = sparse.csc_array((pencil.entries, pattern(pencil.topology)), shape=(size, size))
        matrix = sparse.csc_array(full[index][:, index])
        matrix.eliminate_zeros()
        places = np.searchsorted(index, inputs), np.arange(len(inputs))
        drive = sparse.csc_array((pencil.drive[inputs], places), shape=(len(index), len(inputs)))
        mass = sparse.csc_array(sparse.diags_array(pencil.mass[index]))
        return cls(pencil.topology, index, inputs, mass, matrix, drive)

    @property
    def is_flow(self) -> Bool[np.ndarray, " active"]:
        return self.index < len(self.topology.link_ids)

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """A vector over the active states, as one over all of them."""
        full = np.zeros(len(self.topology.link_ids) + len(self.topology.node_ids), vector.dtype)
        full[self.index] = vector
        return full


def state_labels(topology: Topology, index: np.ndarray) -> tuple[tuple[str, str], ...]:
    links, ids = len(topology.link_ids), topology.link_ids + topology.node_ids
    return tuple(("flow" if i < links else "head", ids[i]) for i in index)


def input_labels(topology: Topology, links: np.ndarray) -> tuple[tuple[str, str], ...]:
    first_valve = topology.valves.start
    return tuple(("speed" if i < first_valve else "setting", topology.link_ids[i]) for i in links)
