"""Stiffly accurate diagonally implicit Runge-Kutta methods for the rigid model.

Diffrax's own implicit solvers have no mass matrix, so they cannot take the DAE. Here each stage
is the residual with an inertia and a storage term, solved on the sparse path.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.integrate.rigid.events import handle_events
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient
from hydrojax.integrate.snapshot import Integrals, meter_rates
from hydrojax.operate.operation import NEVER
from hydrojax.physics.patterns import INSTANT, Time
from hydrojax.physics.problem import Inertia, Problem, Storage
from hydrojax.physics.residual import Rows
from hydrojax.physics.status import flow_is_held
from hydrojax.physics.system import LinkArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.jacobian import Jacobian
from hydrojax.solve.newton import Root, differentiable, find_root


@dataclass(frozen=True)
class Tableau:
    """A row for each implicit stage. Column 0 weighs the rate at the start of the step."""

    a: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    order: int
    error_order: int


class StepError(NamedTuple):
    """The estimated error in m/s and in m, and an earlier end for a step that went too far."""

    velocity: LinkArray
    level: TankArray
    retry: Time


class Dirk(diffrax.AbstractAdaptiveSolver[None]):
    """Any stiffly accurate method, by its tableau. It is given the `Dynamics` as `args`."""

    tableau: Tableau = eqx.field(static=True, repr=False)

    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def init(self, terms: PyTree, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: Any, y0: PyTree, args: PyTree) -> Integrals:
        return terms.vf(t0, y0, args)

    def order(self, terms: PyTree) -> int:
        return self.tableau.order

    def error_order(self, terms: PyTree) -> int:
        return self.tableau.error_order

    def step(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: Transient,
        args: Dynamics,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[Transient, StepError, dict[str, Any], None, diffrax.RESULTS]:
        y1, error = _step(self.tableau, args, t0, t1, y0, terms.vf(t0, y0, args))
        return y1, error, {"y0": y0, "y1": y1}, None, y1.fault.result()


class ImplicitEuler(Dirk):
    """The paper's method, of order 1. Give `simulate` a `dt0` for fixed steps."""

    def __init__(self) -> None:
        self.tableau = Tableau(a=((0.0, 1.0),), error=(-0.5, 0.5), order=1, error_order=2)


class Sdirk3(Dirk):
    """Alexander's L-stable method of order 3, with an estimate of order 2. The default."""

    def __init__(self) -> None:
        g = 0.435866521508459  # the root of g^3 - 3 g^2 + 3 g / 2 - 1 / 6 that gives A-stability
        b = (0.0, -(6 * g**2 - 16 * g + 1) / 4, (6 * g**2 - 20 * g + 5) / 4, g)
        lower = (0.0, g / (1 - g), (1 - 2 * g) / (1 - g), 0.0)
        self.tableau = Tableau(
            a=((0.0, g, 0.0, 0.0), (0.0, (1 - g) / 2, g, 0.0), b),
            error=tuple(high - low for high, low in zip(b, lower, strict=True)),
            order=3,
            error_order=3,
        )


def as_dirk(solver: diffrax.AbstractSolver) -> Dirk:
    """Our solver with the coefficients of one of Diffrax's."""
    if isinstance(solver, Dirk):
        return solver
    if isinstance(solver, diffrax.ImplicitEuler):
        return ImplicitEuler()
    if not isinstance(solver, diffrax.Kvaerno3 | diffrax.Kvaerno4 | diffrax.Kvaerno5):
        raise ValueError(
            f"The DAE needs a stiffly accurate implicit solver, and {type(solver).__name__} is "
            "not one. Use hydrojax.Sdirk3, hydrojax.ImplicitEuler, or diffrax.Kvaerno3, 4 or 5."
        )
    given: Any = solver.tableau
    a = np.diag(given.a_diagonal)
    for stage, row in enumerate(given.a_lower, start=1):
        a[stage, :stage] = row
    order = solver.order(None) or 1
    rows = tuple(map(tuple, a[1:].tolist()))
    return Dirk(Tableau(rows, tuple(given.b_error.tolist()), order, order))


def _combine(weights: Array, rates: Integrals) -> Integrals:
    return jax.tree.map(lambda k: jnp.sum(jnp.moveaxis(k, 0, -1) * weights, axis=-1), rates)


@eqx.filter_jit  # Diffrax traces a step several times; this keeps the first trace.
def _step(
    tableau: Tableau, dynamics: Dynamics, t0: Time, t1: Time, y: Transient, first: Integrals
) -> tuple[Transient, StepError]:
    system, stages = dynamics.operation.system, len(tableau.a)
    tanks, at_tanks = system.tanks, system.topology.tanks
    dt = jnp.maximum(t1 - t0, INSTANT)
    jump = dt <= 1.001 * JUMP_STEP
    euler = np.tril(np.ones((stages + 1, stages + 1)))[1:] * (np.arange(stages + 1) > 0) / stages
    a = jnp.where(jump, euler, np.array(tableau.a))
    c = jnp.sum(a, axis=1).at[-1].set(1.0)
    volume = tanks.volume(y.point.head[at_tanks])

    def stage_problem(rates: Integrals, i: Array | int) -> tuple[Problem, Time]:
        known = _combine(dt * jnp.where(np.arange(stages + 1) <= i, a[i], 0.0), rates)
        assert known.flow is not None
        rate, time = 1 / (dt * a[i, i + 1]), t1 - (1 - c[i]) * dt
        inertia = Inertia(dynamics.inertance * rate, y.point.flow + known.flow)
        return dynamics.problem(y, time, inertia, Storage(rate, volume + known.volume)), time

    def stage(carry: tuple[Root, Integrals], i: Array) -> tuple[tuple[Root, Integrals], None]:
        last, rates = carry
        problem, time = stage_problem(rates, i)
        assert problem.inertia and problem.storage and rates.flow is not None
        ahead = jnp.where(jump, 0.0, dt * jnp.diff(c, prepend=0.0)[i])
        guess = last.point.flow + jnp.where(last.point.shut, 0.0, ahead * rates.flow[i])
        root = find_root(
            problem,
            dataclasses.replace(last.point, flow=guess),
            reopened=jnp.zeros_like(last.cycling),
            skip=y.fault.failed | ~last.converged,
        )
        point = differentiable(problem, root.point)
        k = Integrals(
            (point.flow - problem.inertia.anchor) * problem.storage.rate,
            (tanks.volume(point.head[at_tanks]) - problem.storage.anchor) * problem.storage.rate,
            meter_rates(problem, point, dynamics.factors(time)),
        )
        rates = jax.tree.map(lambda table, row: table.at[i + 1].set(row), rates, k)
        return (
            Root(point, last.converged & root.converged, last.cycling | root.cycling),
            rates,
        ), None

    rates = jax.tree.map(lambda k: jnp.zeros((stages + 1, *k.shape)).at[0].set(k), first)
    root = Root(y.point, jnp.array(True), jnp.zeros(len(y.point.flow), bool))
    (root, rates), _ = lax.scan(stage, (root, rates), jnp.arange(stages))

    problem, _ = stage_problem(rates, stages - 1)
    last = jax.tree.map(lambda k: k[-1], rates)
    fault = y.fault.note_solve(problem, root, t1)
    fault = fault.note_dry(problem, y.latch[1] > 0, system.tank_inflow(root.point.flow), t1)
    meter = y.meter + _combine(dt * a[-1], rates).meter
    y1 = dataclasses.replace(y, point=root.point, meter=meter, rates=last, fault=fault)
    y1, retry = handle_events(dynamics, y1, t0, t1)

    raw = _combine(dt * np.array(tableau.error), rates)
    velocity, level = _filtered(*lax.stop_gradient((problem, root, raw)))
    retry = jnp.where(root.converged, retry, t0 + dt / 4)
    velocity = jnp.where(root.converged, velocity, jnp.inf)
    trusted = jump | y.fault.failed
    velocity, level = jnp.where(trusted, 0.0, velocity), jnp.where(trusted, 0.0, level)
    return y1, StepError(velocity, level, jnp.where(trusted, NEVER, retry))


def _filtered(problem: Problem, root: Root, raw: Integrals) -> tuple[LinkArray, TankArray]:
    """Pass an error estimate through the stage's equations.

    That removes what the mass balance forbids and damps the stiff part. Junction heads are left
    out: with index 2 their error says nothing about the step.
    """
    assert problem.inertia and problem.storage and raw.flow is not None
    point, tanks = root.point, problem.topology.tanks
    rows = Rows(
        jnp.where(flow_is_held(problem, point), 0.0, problem.inertia.weight * raw.flow),
        jnp.zeros_like(point.head).at[tanks].set(problem.storage.rate * raw.volume),
        jnp.zeros_like(point.draw),
    )
    error = Jacobian(problem, point).solve(rows)
    return error.link / problem.system.typical_flow, error.node[tanks]
