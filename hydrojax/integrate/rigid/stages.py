"""One step of the rigid model. Each stage is the residual with an inertia and a storage term."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hydrojax.backend.indexing import row_of, with_row
from hydrojax.integrate.rigid.events import handle_events
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient
from hydrojax.integrate.snapshot import Integrals, meter_rates
from hydrojax.physics.patterns import INSTANT, NEVER, Time
from hydrojax.physics.problem import Inertia, Problem, Storage
from hydrojax.physics.residual import Rows
from hydrojax.physics.status import flow_is_held
from hydrojax.physics.system import LinkArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.jacobian import Jacobian
from hydrojax.solve.newton import find_root
from hydrojax.solve.root import Root, differentiable


@dataclass(frozen=True)
class Tableau:
    """A row for each implicit stage. Column 0 weighs the rate at the start of the step."""

    a: tuple[tuple[float, ...], ...]
    error: tuple[float, ...]
    order: int
    error_order: int


class StepError(NamedTuple):
    """The estimated error in m/s and in m, and an earlier end for a step that went too far."""

    size: tuple[LinkArray, TankArray] | None
    retry: Time


def _combine(weights: Array, rates: Integrals) -> Integrals:
    return jax.tree.map(lambda k: jnp.sum(jnp.moveaxis(k, 0, -1) * weights, axis=-1), rates)


def take_step(
    tableau: Tableau,
    dynamics: Dynamics,
    t0: Time,
    t1: Time,
    y: Transient,
    first: Integrals,
    roots: Root | None,
) -> tuple[Transient, StepError, Root]:
    """Also gives the stages' roots. If those are given, the error is not estimated again."""
    system, stages = dynamics.operation.system, len(tableau.a)
    tanks, at_tanks = system.tanks, system.topology.tanks
    dt = jnp.maximum(t1 - t0, INSTANT)
    jump = dt <= 1.001 * JUMP_STEP
    euler = np.tril(np.ones((stages + 1, stages + 1)))[1:] * (np.arange(stages + 1) > 0) / stages
    a = jnp.where(jump, euler, np.array(tableau.a))
    c = jnp.sum(a, axis=1).at[-1].set(1.0)
    volume = tanks.volume(y.point.head[at_tanks])

    def stage_problem(rates: Integrals, i: Array) -> tuple[Problem, Time]:
        row, share = row_of((a, c), i)
        known = _combine(dt * jnp.where(np.arange(stages + 1) <= i, row, 0.0), rates)
        assert known.flow is not None
        rate, time = 1 / (dt * row_of(row, i + 1)), t1 - (1 - share) * dt
        inertia = Inertia(dynamics.inertance * rate, y.point.flow + known.flow)
        return dynamics.problem(y, time, inertia, Storage(rate, volume + known.volume)), time

    def search(problem: Problem, last: Root, rates: Integrals, i: Array) -> Root:
        ahead = jnp.where(jump, 0.0, dt * row_of(jnp.diff(c, prepend=0.0), i))
        flow = last.point.flow + jnp.where(last.point.shut, 0.0, ahead * row_of(rates.flow, i))
        guess, skip = dataclasses.replace(last.point, flow=flow), y.fault.failed | ~last.converged
        root = find_root(problem, guess, jnp.zeros_like(last.cycling), skip)
        return Root(root.point, last.converged & root.converged, last.cycling | root.cycling)

    def stage(carry: tuple[Root, Integrals], given: tuple[Array, Root | None]) -> tuple:
        (last, rates), (i, root) = carry, given
        problem, time = stage_problem(rates, i)
        assert problem.inertia and problem.storage
        root = root or search(problem, last, rates, i)
        point = differentiable(problem, root.point)
        k = Integrals(
            (point.flow - problem.inertia.anchor) * problem.storage.rate,
            (tanks.volume(point.head[at_tanks]) - problem.storage.anchor) * problem.storage.rate,
            meter_rates(problem, point, dynamics.factors(time)),
        )
        return (dataclasses.replace(root, point=point), with_row(rates, i + 1, k)), root

    rates = jax.tree.map(lambda k: jnp.concatenate([k[None], jnp.zeros((stages, *k.shape))]), first)
    root = Root(y.point, jnp.array(True), jnp.zeros(len(y.point.flow), bool))
    (root, rates), found = lax.scan(stage, (root, rates), (jnp.arange(stages), roots))

    problem, _ = stage_problem(lax.stop_gradient(rates), jnp.array(stages - 1))
    last = jax.tree.map(lambda k: k[-1], rates)
    fault = y.fault.note_solve(problem, root, t1)
    fault = fault.note_dry(problem, y.latch[1] > 0, system.tank_inflow(root.point.flow), t1)
    meter = y.meter + _combine(dt * a[-1], rates).meter
    y1 = dataclasses.replace(y, point=root.point, meter=meter, rates=last, fault=fault)
    y1, retry = handle_events(dynamics, y1, t0, t1)
    retry = jnp.where(jump, NEVER, jnp.where(root.converged, retry, t0 + dt / 4))
    if roots is not None:
        return y1, StepError(None, retry), roots

    raw = _combine(dt * np.array(tableau.error), rates)
    velocity, level = _filtered(*lax.stop_gradient((problem, root, raw)))
    size = jnp.where(root.converged, velocity, jnp.inf), level
    size = jax.tree.map(lambda x: jnp.where(jump, 0.0, jnp.where(jnp.isnan(x), jnp.inf, x)), size)
    return y1, StepError(size, retry), found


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
