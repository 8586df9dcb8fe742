"""How far parameters may move before the linear model must be made again: Procedure 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hydrojax.analysis.linear import LinearModel, linearize
from hydrojax.analysis.pencil import Matrices
from hydrojax.analysis.spectrum import spectral_norm
from hydrojax.analysis.variation import Names, Theta, Variation
from hydrojax.backend.programs import program
from hydrojax.errors import AnalysisError
from hydrojax.network.network import Network
from hydrojax.run.result import State

_POWER_ITERATIONS = 40


class Validity(NamedTuple):
    """First-order predictions err by about `L |dtheta|^2 / 2`: `L_x` for the point, `L_A` for `A`.

    Within `radius`, the error in `A` is below the tolerance times its norm. All three are local
    estimates, from second derivatives at the point, and take no account of a device switching.
    """

    radius: float
    L_x: float
    L_A: float


@program
def _bend(variation: Variation, direction: Theta) -> tuple[Array, Array]:
    """Second derivatives of the operating point and of `A`'s diagonal along a direction."""

    def both(step: Array) -> tuple[Array, Array]:
        return variation.position(step * direction), variation.diagonal(step * direction)

    one = jnp.ones(())
    return jax.jvp(lambda step: jax.jvp(both, (step,), (one,))[1], (0 * one,), (one,))[1]


@program
def _hessian_times(variation: Variation, weights: tuple[Array, Array], direction: Theta) -> Theta:
    def weighted(theta: Theta) -> Array:
        return weights[0] @ variation.position(theta) + weights[1] @ variation.diagonal(theta)

    return jax.jvp(jax.grad(weighted), (jnp.zeros_like(direction),), (direction,))[1]


def _steepest(variation: Variation, which: int, dual: Callable[[np.ndarray], np.ndarray]) -> float:
    """The largest bend over unit directions that the higher-order power method finds."""
    best, size = 0.0, variation.size
    for direction in (np.ones(size), *np.random.default_rng(0).normal(size=(3, size))):
        for _ in range(_POWER_ITERATIONS):
            if not (length := np.linalg.norm(direction)):
                break
            direction = jnp.asarray(direction / length)
            bend = np.asarray(_bend(variation, direction)[which])
            weights = [np.zeros_like(bend), np.zeros_like(bend)]
            weights[which] = dual(bend)
            best = max(best, float(weights[which] @ bend))
            direction = np.asarray(
                _hessian_times(
                    variation, (jnp.asarray(weights[0]), jnp.asarray(weights[1])), direction
                )
            )
    return best


def _largest_entry(bend: np.ndarray) -> np.ndarray:
    return np.sign(bend) * (np.arange(len(bend)) == np.abs(bend).argmax())


def _unit(bend: np.ndarray) -> np.ndarray:
    return bend / (np.linalg.norm(bend) or 1.0)


def _change(variation: Variation, name: str, given: ArrayLike) -> np.ndarray:
    change = np.asarray(given, float)
    if (
        change.shape not in ((), (variation.size,))
        or not np.isfinite(change).all()
        or not change.any()
    ):
        raise ValueError(
            f"`{name}` must be finite, not all zero, and a scalar or of shape ({variation.size},)."
        )
    return np.broadcast_to(change, variation.size)


def validity_radius(
    net: Network,
    point: State,
    parameters: Names = "roughness",
    *,
    direction: ArrayLike | None = None,
    tolerance: float = 0.01,
) -> Validity:
    """`r = min(r_0, sqrt(2 tolerance |A| / L_A))`, in the 2-norm of the relative changes.

    Args:
        net: the network.
        point: a steady state or equilibrium of it.
        parameters: the names of those that may change, each for every element.
        direction: of the change; 1 moves them all together. By default, the worst that is found.
        tolerance: for the error in `A`, relative to its norm.
    """
    if not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must lie between 0 and 1, but is {tolerance}.")
    variation = Variation(net, point, parameters, total=True)
    if direction is None:
        L_x, L_A = _steepest(variation, 0, _unit), _steepest(variation, 1, _largest_entry)
        positive_within = 1.0
    else:
        unit = _unit(_change(variation, "direction", direction))
        position, diagonal = _bend(variation, jnp.asarray(unit))
        L_x, L_A = float(np.linalg.norm(position)), float(np.abs(diagonal).max())
        positive_within = float(1 / np.abs(unit).max())
    norm = spectral_norm(Matrices.of(linearize(net, point)._pencil, "validity_radius").A)
    radius = np.sqrt(2 * tolerance * norm / L_A) if L_A else np.inf
    return Validity(float(min(positive_within, radius)), L_x, L_A)


class Screening(NamedTuple):
    """`linear` is the nominal model if `accepted`, and otherwise one made at the new parameters.

    The two errors are the estimated ones of the first-order predictions of the point and of `A`.
    """

    accepted: bool
    linear: LinearModel
    validity: Validity
    point_error: float
    matrix_error: float


@program
def relinearized(variation: Variation, theta: Theta) -> LinearModel:
    return variation.linear(theta, solve=True)


def screen_linearization(
    net: Network,
    point: State,
    change: ArrayLike,
    parameters: Names = "roughness",
    *,
    tolerance: float = 0.01,
) -> Screening:
    """Procedure 1: keep the linear model for this relative `change`, or linearise again.

    `change` is a scalar for all elements, such as 0.05 for 5 %, or has an entry for each.
    """
    variation = Variation(net, point, parameters, total=True)
    theta = _change(variation, "change", change)
    if (theta <= -1).any():
        raise ValueError("`change` is relative, so it must be above -1.")
    validity = validity_radius(net, point, parameters, direction=theta, tolerance=tolerance)
    size = float(np.linalg.norm(theta))
    accepted = size <= validity.radius
    linear = linearize(net, point) if accepted else relinearized(variation, jnp.asarray(theta))
    if not np.isfinite(linear._pencil.entries).all():
        raise AnalysisError("The hydraulics did not converge at the changed parameters.")
    return Screening(
        accepted, linear, validity, validity.L_x * size**2 / 2, validity.L_A * size**2 / 2
    )
