"""Eigenvalues and singular values of a pencil, by SciPy on the host."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu

from hydrojax.analysis.loops import Loops
from hydrojax.analysis.pencil import Matrices

# Slower than this, per second, a mode is neutral: tanks that no reservoir holds.
NEUTRAL = 1e-10
_DENSE_SVD_STATES = 20  # ARPACK needs a few more states than vectors


class Eigenpair(NamedTuple):
    """Scaled so that `left^H E right = 1`."""

    value: complex
    left: np.ndarray
    right: np.ndarray


def eigenvalues(model: Matrices | Loops) -> np.ndarray:
    """All the finite ones, least stable first. Of a conjugate pair, only the upper one."""
    values = scipy.linalg.eigvals((model if isinstance(model, Loops) else Loops(model)).A)
    return _ordered(values[values.imag >= 0])


def participation_factors(loops: Loops, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The least stable eigenvalues that are not neutral, and for each a row of weights `w` over
    the active states. It moves by `w . (dA - value dE)` when the two diagonals do."""
    values, right = np.linalg.eig(loops.A)
    kept = np.flatnonzero((np.imag(values) >= 0) & (np.abs(values) >= NEUTRAL))
    kept = kept[np.argsort(-np.real(values[kept]), kind="stable")[:count]]
    left = np.linalg.solve(right.T, np.eye(len(values))[:, kept])
    return values[kept], (loops.rows_of(left) * (loops.right @ right[:, kept])).T


def _ordered(values: np.ndarray) -> np.ndarray:
    values = np.where(np.abs(values) < NEUTRAL, 0.0, values)
    return values[np.argsort(-np.real(values), kind="stable")]


def slowest_eigenvalues(matrices: Matrices, count: int) -> np.ndarray:
    """Those nearest zero, by Arnoldi's method on an implicit Euler step. Nothing is dense."""
    size, shift = len(matrices.index), 1e-7
    step = splu(sparse.csc_array(shift * matrices.E - matrices.A))
    operator = LinearOperator((size, size), lambda x: step.solve(matrices.E @ x), dtype=float)  # pyright: ignore
    growth = eigs(operator, 2 * count, v0=_guess(size), tol=1e-10, return_eigenvectors=False)  # pyright: ignore
    values = shift - 1 / np.asarray(growth)
    values = values[values.imag >= 0]
    return _ordered(values[np.argsort(np.abs(values))[:count]])


def _guess(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)


def eigenpair(matrices: Matrices, estimate: complex) -> Eigenpair:
    """Refine an eigenvalue on the sparse pencil by inverse iteration, which gives its vectors."""
    E, A = matrices.E, matrices.A
    factors = splu(sparse.csc_array(A - (estimate * (1 + 1e-10) + 1e-16 + 0j) * E))
    left = right = _guess(len(matrices.index)) + 0j
    for _ in range(4):
        left, right = factors.solve(E @ left, trans="H"), factors.solve(E @ right)
        left, right = left / np.linalg.norm(left), right / np.linalg.norm(right)
    left = left / np.conj(np.vdot(left, E @ right))
    return Eigenpair(complex(np.vdot(left, A @ right)) if estimate else 0j, left, right)


def least_singular(matrices: Matrices, value: complex) -> tuple[float, np.ndarray, np.ndarray]:
    """The least singular value of `[value E - A, B]`, with its left and right vectors."""
    wide = sparse.csc_array(sparse.hstack([value * matrices.E - matrices.A, matrices.B]) * (1 + 0j))
    rows, columns = len(matrices.index), len(matrices.index) + len(matrices.inputs)
    if rows <= _DENSE_SVD_STATES:
        u, sigma, vh = np.linalg.svd(wide.toarray(), full_matrices=False)
        return float(sigma[-1]), u[:, -1], vh[-1].conj()

    # Solving with this applies (W W^H)^-1 without squaring W's condition number. The corner keeps
    # it regular where a mode cannot be controlled at all.
    blocks = [
        [1e-7 * sparse.eye_array(columns), wide.conj().T],
        [wide, -1e-30 * sparse.eye_array(rows)],
    ]
    factors = splu(sparse.csc_array(sparse.block_array(blocks)))

    def inverse(u: np.ndarray) -> np.ndarray:
        return factors.solve(np.concatenate([np.zeros(columns), u.ravel()]))

    operator = LinearOperator((rows, rows), lambda u: -inverse(u)[columns:], dtype=complex)  # pyright: ignore
    u = eigsh(operator, 1, v0=_guess(rows) + 0j, ncv=8, tol=1e-9)[1][:, 0]  # pyright: ignore
    v = inverse(u)[:columns]  # the least-norm solution of W v = u
    return float(1 / np.linalg.norm(v)), u, v / np.linalg.norm(v)


def spectral_norm(matrix: sparse.csc_array) -> float:
    gram = matrix.T @ matrix
    size = gram.shape[0]
    if size <= _DENSE_SVD_STATES:
        return float(np.linalg.norm(matrix.toarray(), 2))
    return float(np.sqrt(eigsh(gram, 1, v0=_guess(size), return_eigenvectors=False)[0]))
