"""Which parameters threaten the margins most: Procedure 2, and the exact derivative beside it."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import sparse

from hydrojax.analysis.linear import linearize
from hydrojax.analysis.loops import Loops
from hydrojax.analysis.margins import stability_margin
from hydrojax.analysis.pencil import Matrices
from hydrojax.analysis.reduced import KalmanMargin, kalman, pump_inputs
from hydrojax.analysis.sensitivity import derivatives, slopes
from hydrojax.analysis.variation import Names, Variation
from hydrojax.backend.programs import program
from hydrojax.errors import AnalysisError
from hydrojax.network.network import Network
from hydrojax.run.result import State

_MOST_OPERATIONS = 2e11


class MarginScreening(NamedTuple):
    """`table` has a row for each parameter, the most critical by the paper's bound first.

    Its columns are `g_A` and `g_B`; `stability_left` and `kalman_left`, the margins that the bounds
    leave after the change; and `derivative`, the stability margin's exact one. A bound is
    `informative` only if some margin that it leaves is positive.
    """

    table: pd.DataFrame
    stability: float
    kalman: KalmanMargin
    condition: float
    c_K: float

    @property
    def informative(self) -> bool:
        return bool(((self.table["stability_left"] > 0) & (self.table["g_A"] > 0)).any())


@program
def _margin_and_gradient(variation: Variation, skip_neutral: bool) -> tuple[Array, Array]:
    def margin(theta: Array) -> Array:
        return stability_margin(variation.linear(theta), skip_neutral=skip_neutral)

    return jax.value_and_grad(margin)(jnp.zeros(variation.size))


def margin_derivatives(
    net: Network,
    point: State,
    parameters: Names = "roughness",
    *,
    total: bool = True,
    skip_neutral: bool = False,
) -> pd.Series:
    """The stability margin's change for a relative change in each parameter, largest first."""
    variation = Variation(net, point, parameters, total)
    gradient = np.asarray(_margin_and_gradient(variation, skip_neutral)[1])
    series = pd.Series(gradient, variation.labels, name="derivative")
    return series.sort_values(key=np.abs, ascending=False, kind="stable")


def reduced_derivatives(
    loops: Loops, variation: Variation
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`dA_red` and `dB_red` for each parameter. The loops stay, so only the diagonals move them."""
    matrices, B = loops.matrices, pump_inputs(loops)
    pumps = matrices.inputs[matrices.inputs < matrices.topology.valves.start]
    kicks = matrices.index[:, None] == pumps
    for chunk in derivatives(slopes, variation):
        for diagonal, mass, drive in zip(*chunk, strict=True):
            dA, dE = (sparse.diags_array(d[matrices.index]) @ loops.right for d in (diagonal, mass))
            heavier = loops.project(dE)
            yield (
                loops.project(dA) - heavier @ loops.A,
                loops.project(kicks * drive[pumps]) - heavier @ B,
            )


def screen_margins(
    net: Network,
    point: State,
    change: float = 0.05,
    parameters: Names = "roughness",
    *,
    total: bool = True,
    horizon: int | None = None,
) -> MarginScreening:
    """Procedure 2: the margins left after a relative `change` in each parameter, one at a time.

        stability_left = stability - condition * g_A * |change|
        kalman_left = sigma_c - c_K * (g_A + g_B) * |change|

    `condition` is that of the eigenvectors, and `horizon` is as for `kalman_margin`.
    """
    variation = Variation(net, point, parameters, total)
    loops = Loops(Matrices.of(linearize(net, point)._pencil, "screen_margins"))
    if not loops.order:
        raise AnalysisError("The network has no loop and no tank, so it has no modes to screen.")
    if variation.size * loops.order**3 > _MOST_OPERATIONS:
        raise AnalysisError(
            f"Procedure 2 needs the norm of a dense matrix of order {loops.order:,} for each "
            f"of {variation.size:,} parameters. Use margin_derivatives, which takes one pass."
        )
    norms = [(_norm(dA), _norm(dB)) for dA, dB in reduced_derivatives(loops, variation)]
    g_A, g_B = np.array(norms).T
    margin, gradient = _margin_and_gradient(variation, False)
    B = pump_inputs(loops)
    sigma, condition = kalman(loops.A, B, horizon), float(np.linalg.cond(np.linalg.eig(loops.A)[1]))
    c_K = _kalman_constant(_norm(loops.A), _norm(B), horizon or loops.order)
    columns = {
        "g_A": g_A,
        "g_B": g_B,
        "stability_left": float(margin) - condition * g_A * abs(change),
        "kalman_left": sigma.value - c_K * (g_A + g_B) * abs(change),
        "derivative": np.asarray(gradient),
    }
    table = pd.DataFrame(columns, variation.labels).sort_values("stability_left", kind="stable")
    return MarginScreening(table, float(margin), sigma, condition, c_K)


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.any() else 0.0


def _kalman_constant(a: float, b: float, horizon: int) -> float:
    """Block `k` of the Kalman matrix moves by at most `k a^(k-1) b |dA| + a^k |dB|`."""
    k = np.arange(1, horizon)
    with np.errstate(over="ignore"):
        blocks = np.maximum(k * b, a) * a ** (k - 1.0)
        return float(min(np.sqrt(1 + np.sum(blocks**2)), 1e300))
