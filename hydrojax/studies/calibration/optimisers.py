"""Optimistix's solvers, within bounds, driven one trial at a time.

Optimistix looks at the function only at its trial point. So the hydraulics run outside it, and it
is handed their exact value and derivative there, as a linear function. The hydraulics then compile
once, progress can be shown, and a trial on which they fail is a NaN, which it rejects.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array, Bool, Float

from hydrojax.backend.programs import Signature, program

Vector = Float[Array, " unknown"]
_FIRST_DAMPING = 0.1  # of the greatest curvature
_LONGEST_STEP = 1.0  # in any one unknown
_BOUND_PASSES = 4
_OFF_BOUND = 1e-3


class Box(NamedTuple):
    """Bounds on the unknowns, and the standard deviations of their prior about zero."""

    lower: Float[np.ndarray, " unknown"]
    upper: Float[np.ndarray, " unknown"]
    spread: Float[np.ndarray, " unknown"]


class Trial(NamedTuple):
    """A point that was tried, and its cost with the prior's: NaN if the hydraulics failed."""

    z: Float[np.ndarray, " unknown"]
    cost: float
    accepted: bool


class _Quadratic(eqx.Module):
    z: Vector
    gradient: Vector
    curvature: Float[Array, "unknown unknown"]
    damping: Float[Array, ""]


class _BoundedDescent(optx.AbstractDescent):
    """The damped Gauss-Newton step, with the unknowns that reach a bound held there."""

    box: Box

    def init(self, y: Vector, f_info_struct: Any) -> _Quadratic:
        return _Quadratic(y, jnp.zeros_like(y), jnp.eye(len(y)), jnp.zeros(()))

    def query(self, y: Vector, f_info: Any, state: _Quadratic) -> _Quadratic:
        # The prior's rows are diagonal, so only the data's need multiplying out.
        columns = jax.vmap(lambda v: f_info.jac.mv(v)[0])(jnp.eye(len(y)))
        curvature = columns @ columns.T + jnp.diag(self.box.spread**-2.0)
        gradient = columns @ f_info.residual[0] + y * self.box.spread**-2.0
        first = _FIRST_DAMPING * jnp.max(jnp.diag(curvature)) + 1e-12
        return _Quadratic(
            y, gradient, curvature, jnp.where(state.damping > 0, state.damping, first)
        )

    def step(self, step_size: Array, state: _Quadratic) -> tuple[Vector, optx.RESULTS]:
        least = jnp.maximum(self.box.lower - state.z, -_LONGEST_STEP)
        most = jnp.minimum(self.box.upper - state.z, _LONGEST_STEP)
        floor = 1e-13 * jnp.max(jnp.diag(state.curvature))
        damped = state.curvature + (state.damping / step_size + floor) * jnp.eye(len(least))

        def solve(carry: tuple[Vector, Bool[Array, " unknown"], Array, Array]) -> tuple:
            step, held, _, passes = carry
            matrix = jnp.where(held[:, None] | held, jnp.diag(held * 1.0), damped)
            pull = jnp.where(held, step, -state.gradient - damped @ jnp.where(held, step, 0.0))
            operator = lx.MatrixLinearOperator(matrix, lx.positive_semidefinite_tag)
            wanted = lx.linear_solve(operator, pull, lx.Cholesky(), throw=False).value
            beyond = ~held & ((wanted < least) | (wanted > most))
            return jnp.clip(wanted, least, most), held | beyond, jnp.any(beyond), passes + 1

        pressed = jnp.where(state.gradient > 0, least > -1e-12, most < 1e-12)
        first = jnp.zeros_like(least), pressed, jnp.array(True), jnp.array(0)
        step = lax.while_loop(lambda c: c[2] & (c[3] < _BOUND_PASSES), solve, first)[0]
        return step, optx.RESULTS.successful


class _BoundedLevenbergMarquardt(optx.AbstractGaussNewton):
    """It never stops by itself: `until_settled` decides that."""

    descent: Any
    search: Any
    rtol: Any
    atol: Any
    norm: Any
    verbose: Any

    def __init__(self, box: Box) -> None:
        self.descent = _BoundedDescent(box)
        self.search = optx.ClassicalTrustRegion(high_cutoff=0.6, high_constant=4.0)
        self.rtol, self.atol, self.norm, self.verbose = 0.0, 0.0, optx.max_norm, _silent


def _silent(**values: object) -> None:
    pass


def _tangent(y: Vector, args: tuple) -> tuple[Any, None]:
    at, value, derivative, spread = args
    line = value + derivative @ (y - at)
    return line if spread is None else (line, y / spread), None


@program
def _advance(
    box: Box | None, y: Vector, args: tuple, arrays: list[Array] | None
) -> tuple[Vector, list[Array], Vector, Array]:
    """A step of Levenberg-Marquardt within a `box`, or else of L-BFGS. Gives the best point, the
    state, the next point to try, and the count of accepted steps.

    A state holds a traced function, which cannot be stored, so only its `arrays` are passed on.
    Before the first step there are none, and this gives those of a new state instead.
    """
    solver: Any = (
        _BoundedLevenbergMarquardt(box) if box else optx.LBFGS(0.0, 0.0, history_length=30)
    )
    state = solver.init(_tangent, y, args, {}, *jax.eval_shape(_tangent, y, args), frozenset())
    if arrays is not None:
        state = Signature.split(*jax.tree.flatten(state))[0].join(arrays)
        y, state = solver.step(_tangent, y, args, {}, state, frozenset())[:2]
    return y, Signature.split(*jax.tree.flatten(state))[1], state.y_eval, state.num_accepted_steps


def _trials(box: Box | None, y: Any, evaluate: Callable[[np.ndarray], tuple]) -> Iterator[Trial]:
    """`evaluate` gives the unknowns, their cost, and what `_tangent` needs after its point."""
    at, state, accepted = y, None, 0
    while True:
        z, cost, *line = evaluate(np.asarray(at))
        if state is None:
            state = _advance(box, y, (at, *line), None)[1]
        y, state, at, count = _advance(box, y, (at, *line), state)
        before, accepted = accepted, int(count)
        yield Trial(z, cost, accepted > before)


def least_squares(
    linearised: Callable[[np.ndarray], tuple[Any, Any]], box: Box, start: np.ndarray
) -> Iterator[Trial]:
    """Levenberg-Marquardt, on a function that gives the residuals and their Jacobian."""

    def evaluate(at: np.ndarray) -> tuple:
        z = np.clip(at, box.lower, box.upper)
        residuals, jacobian = linearised(np.asarray(z))
        cost = np.sum(np.square(residuals)) + np.sum(np.square(z / box.spread))
        return np.asarray(z), float(cost) / 2, residuals, jacobian, box.spread

    return _trials(box, np.asarray(start, float), evaluate)


def quasi_newton(
    value_and_gradient: Callable[[np.ndarray], tuple[Any, Any]], box: Box, start: np.ndarray
) -> Iterator[Trial]:
    """L-BFGS, on unbounded stand-ins for the unknowns."""
    scale = None

    def evaluate(at: np.ndarray) -> tuple:
        nonlocal scale
        z, slope = map(np.asarray, _folded(at, box))
        cost, gradient = value_and_gradient(z)
        cost = float(cost) + float(np.sum(np.square(z / box.spread))) / 2
        gradient = slope * (np.asarray(gradient) + z / box.spread**2)
        # The first step is the gradient itself, so make that a modest one.
        scale = scale or max(4 * np.abs(gradient).max() / _LONGEST_STEP, 1e-12)
        return z, cost, np.asarray(cost / scale), gradient / scale, None

    return _trials(None, _unfolded(start, box), evaluate)


@program
def _folded(free: Any, box: Box) -> tuple[Vector, Vector]:
    """Unknowns that turn back smoothly at their bounds, and their slopes."""
    below, above = jnp.isfinite(box.lower), jnp.isfinite(box.upper)
    lower, upper = jnp.where(below, box.lower, 0.0), jnp.where(above, box.upper, 0.0)
    half = jnp.where(below & above, jnp.maximum(upper - lower, 1e-12) / 2, 1.0)

    def fold(x: Vector) -> Vector:
        between, away = lower + half * (1 + jnp.sin(x / half)), jnp.sqrt(1 + x**2) - 1
        one_sided = jnp.where(below, lower + away, jnp.where(above, upper - away, x))
        return jnp.where(below & above, between, one_sided)

    return jax.jvp(fold, (free,), (jnp.ones_like(free),))


def _unfolded(z: np.ndarray, box: Box) -> np.ndarray:
    """The stand-ins for `z`. On a bound they would have no slope, so step off it."""
    below, above = np.isfinite(box.lower), np.isfinite(box.upper)
    with np.errstate(invalid="ignore", divide="ignore"):
        half = np.maximum(box.upper - box.lower, 1e-12) / 2
        between = half * np.arcsin(
            np.clip((z - box.lower) / half - 1, _OFF_BOUND - 1, 1 - _OFF_BOUND)
        )
        away = np.sqrt(
            (1 + np.maximum(np.minimum(z - box.lower, box.upper - z), _OFF_BOUND)) ** 2 - 1
        )
    return np.where(below & above, between, np.where(below | above, away, z))


def until_settled(
    trials: Iterator[Trial], tolerance: float, most: int
) -> Iterator[tuple[Trial, bool]]:
    """Each trial, and whether it is the last because the cost has stopped falling."""
    best, slight = None, 0
    for _, trial in zip(range(most), trials, strict=False):
        stuck = best is not None and np.abs(trial.z - best.z).max() < 1e-9
        if trial.accepted:
            gain = np.inf if best is None else best.cost - trial.cost
            best, slight = trial, (slight + 1) * (gain <= tolerance * (1 + trial.cost))
        settled = bool(stuck or slight >= 3)
        yield trial, settled
        if settled:
            return
