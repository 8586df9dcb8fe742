"""Reducing the linear DAE to an ODE on loop flows and tank heads.

The paper's Schur complement does not exist, because the junction balance holds no head. Instead,
what *can* be solved for is eliminated first: regulators' flows, the heads that they hold, and the
heads of junctions whose outflow depends on pressure. Two incidence matrices remain, one for mass
and one for head, equal unless a regulator is active. Their null spaces are spanned by loops.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from hydrojax.analysis.pencil import Matrices, require_dense
from hydrojax.errors import AnalysisError

_SINGULAR = (
    "The linear model is singular: some heads or flows are fixed twice, or not at all, by the "
    'active regulators. See check_assumptions, or linearize with regulators="open".'
)


def spanning_paths(
    incidence: sparse.csc_array, weight: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """A right inverse of a grounded incidence matrix, and the links that close loops.

    The inverse routes each node to ground along the spanning tree of least total weight, which
    keeps the reduced inertance well conditioned.
    """
    nodes, links = incidence.shape  # pyright: ignore[reportGeneralTypeIssues]
    entries = sparse.coo_array(incidence)
    ends = np.full((2, links), nodes)
    ends[(entries.data < 0).astype(int), entries.col] = entries.row
    low, high = np.sort(ends, axis=0)
    order = np.argsort(weight, kind="stable")
    # Of parallel links keep the lightest. Ranks stand in for weights, and identify the links.
    rank = np.unique((low * (nodes + 1) + high)[order], return_index=True)[1]
    rank = rank[low[order[rank]] != high[order[rank]]]
    graph = sparse.csr_array((rank + 1.0, (low[order[rank]], high[order[rank]])), (nodes + 1,) * 2)
    tree = sparse.coo_array(csgraph.minimum_spanning_tree(graph))
    if tree.nnz < nodes:
        raise AnalysisError(_SINGULAR)
    parent = csgraph.breadth_first_order(tree, nodes, directed=False)[1]
    link = order[tree.data.astype(int) - 1]
    child = np.where(parent[tree.row] == tree.col, tree.row, tree.col)
    sign = np.where(ends[0, link] == child, 1.0, -1.0)
    paths = sparse.csr_array((sign, (child, link)), shape=(nodes + 1, links))
    ancestor = np.append(parent[:-1], nodes)
    while (ancestor != nodes).any():  # each pass doubles the length of every path
        paths, ancestor = paths + paths[ancestor], ancestor[ancestor]
    return sparse.csr_array(paths[:nodes].T), np.setdiff1d(np.arange(links), link)


@dataclass(frozen=True)
class _Side:
    """One side of the reduction: for `A` it gives the states, and for `A^T` the equations."""

    basis: sparse.csc_array
    chords: np.ndarray
    paths: sparse.csr_array


class Loops:
    """`x = right z` meets every constraint, and `left^T` removes the heads that enforce them.

    Finding the loops is most of the work. Those of a model `like` this one are used if they fit.
    """

    def __init__(self, matrices: Matrices, like: "Loops | None" = None) -> None:
        self.matrices = matrices
        A, mass, is_flow = matrices.A, matrices.E.diagonal(), matrices.is_flow
        self.links = np.flatnonzero(is_flow & (mass > 0))
        self.tanks = np.flatnonzero(~is_flow & (mass > 0))
        regulators = np.flatnonzero(is_flow & (mass == 0))
        held = np.abs(A[regulators]).sum(axis=0) > 0
        junction = ~is_flow & (mass == 0)
        solvable = junction & (held | (A.diagonal() != 0))
        self.solved = np.concatenate([regulators, np.flatnonzero(solvable)])
        self.multipliers = np.flatnonzero(junction & ~solvable)
        self.order = len(self.links) - len(self.multipliers) + len(self.tanks)

        require_dense(
            "The reduced model",
            max(self.order, len(self.solved)),
            self.order,
            "Use modes(linear, count=...) for the slowest modes, which needs no dense matrix.",
        )
        self._structure = matrices.index, self.links, self.solved, A.diagonal()[self.solved]
        if like is not None and all(map(np.array_equal, self._structure, like._structure)):
            self._right, self._left = like._right, like._left
        else:
            self._right, self._left = self._side(A), self._side(sparse.csc_array(A.T))
        self.right, self.left = self._right.basis, self._left.basis
        self._mass = scipy.linalg.lu_factor((self.left.T @ matrices.E @ self.right).toarray())
        self.A = self.project(matrices.A @ self.right)
        if not np.isfinite(self.A).all():
            raise AnalysisError(_SINGULAR)

    @property
    def coordinates(self) -> np.ndarray:
        """The states that `z` consists of: a flow for each loop, then the tanks' heads."""
        return np.concatenate([self.links[self._right.chords], self.tanks])

    def project(self, rows: sparse.sparray | np.ndarray) -> np.ndarray:
        """The `dz/dt` that these right-hand sides cause."""
        reduced = self.left.T @ rows
        dense = reduced.toarray() if sparse.issparse(reduced) else reduced
        return scipy.linalg.lu_solve(self._mass, dense, check_finite=False)

    def rows_of(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `project`: weights on `dz/dt`, as weights on the right-hand sides."""
        return self.left @ scipy.linalg.lu_solve(self._mass, weights, trans=1, check_finite=False)

    def forced(self, inputs: np.ndarray) -> np.ndarray:
        """The states that follow at once from inputs such as demand, with momentum unchanged."""
        A = self.matrices.A
        x = self._complete(A, np.zeros_like(inputs), inputs)
        x[self.links] = -self._right.paths @ (A @ x + inputs)[self.multipliers]
        x = self._complete(A, x, inputs)
        return x - self.right @ self.project(self.matrices.E @ x)

    def with_heads(self, x: np.ndarray, rate: np.ndarray, inputs: np.ndarray | float) -> np.ndarray:
        """Fill in the junction heads that give the links these rates of change."""
        lacking = (self.matrices.E @ rate - self.matrices.A @ x - inputs)[self.links]
        x = x.copy()
        x[self.multipliers] = self._left.paths.T @ lacking
        return x

    def _inverse(self, A: sparse.csc_array) -> sparse.csc_array:
        """Of the block that can be solved: diagonal, but for a few entries at each regulator."""
        block = sparse.csc_array(A[self.solved][:, self.solved])
        if not len(self.solved):
            return block
        try:
            return sparse.csc_array(splu(block).solve(np.eye(len(self.solved))))
        except RuntimeError:
            raise AnalysisError(_SINGULAR) from None

    def _complete(self, A: sparse.csc_array, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        x[self.solved] -= self._inverse(A) @ (A @ x + inputs)[self.solved]
        return x

    def _side(self, A: sparse.csc_array) -> _Side:
        identity = sparse.csc_array(sparse.eye_array(len(self.matrices.index)))
        lift = identity - identity[:, self.solved] @ self._inverse(A) @ A[self.solved]
        incidence = sparse.csc_array(A[self.multipliers] @ lift[:, self.links])
        incidence.data = np.round(incidence.data)
        incidence.eliminate_zeros()
        paths, chords = spanning_paths(incidence, self.matrices.E.diagonal()[self.links])
        loops = (
            sparse.csc_array(sparse.eye_array(len(self.links)))[:, chords]
            - paths @ incidence[:, chords]
        )
        basis = sparse.hstack([lift[:, self.links] @ loops, lift[:, self.tanks]])
        return _Side(sparse.csc_array(basis), chords, paths)
