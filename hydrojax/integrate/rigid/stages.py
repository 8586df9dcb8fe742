"""One step of the rigid model. Each stage is the residual with an inertia and a storage term."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hydrojax.backend.barriers import recomputed
from hydrojax.backend.indexing import patch, row_of, with_row
from hydrojax.integrate.rigid.events import handle_events
from hydrojax.integrate.rigid.hurrying import inertance, is_strained, starts_rationing
from hydrojax.integrate.rigid.transient import Dynamics, Transient, is_jump
from hydrojax.integrate.snapshot import Integrals, meter_rates
from hydrojax.physics.patterns import INSTANT, NEVER, Time
from hydrojax.physics.problem import Inertia, Point, Problem, Rows, Storage
from hydrojax.physics.residual import sought
from hydrojax.physics.status import flow_is_held
from hydrojax.physics.system import LinkArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.convergence import Flag
from hydrojax.solve.fault import Fault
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
    """Term by term, which XLA makes one pass of, and a reduction many."""
    return jax.tree.map(lambda k: sum(weights[i] * k[i] for i in range(len(k))), rates)


class Roots(NamedTuple):
    """What the search in a step found: each stage's point, and how it all went.

    It is `short` if it failed or began to ration, and `strained` if a ramp is leading there.
    """

    points: Point
    converged: Flag
    fault: Fault
    short: Flag
    strained: Flag


class _Stages(NamedTuple):
    """What the stages of one step share. Stage `i` is at `c[i]` of the step, and has row `a[i]`.

    Those of a `jump` step, or of one through flutter, are implicit `euler`, and have no error.
    """

    dynamics: Dynamics
    y: Transient
    volume: TankArray
    t1: Time
    dt: Time
    jump: Flag
    euler: Flag
    a: Float[Array, "stage rate"]
    c: Float[Array, " stage"]

    def problem(self, rates: Integrals, i: Array) -> tuple[Problem, Time]:
        dynamics, y, dt, (row, share) = self.dynamics, self.y, self.dt, row_of((self.a, self.c), i)
        known = _combine(dt * jnp.where(np.arange(len(row)) <= i, row, 0.0), rates)
        assert known.flow is not None
        rate, time = 1 / (dt * row_of(row, i + 1)), self.t1 - (1 - share) * dt
        inertia = Inertia(inertance(dynamics, y) * rate, y.point.flow + known.flow)
        return dynamics.problem(y, time, inertia, Storage(rate, self.volume + known.volume)), time

    def with_rate(
        self, rates: Integrals, i: Array, problem: Problem, point: Point, time: Time
    ) -> Integrals:
        """`rates`, with those of stage `i` filled in."""
        assert problem.inertia and problem.storage
        volume = problem.system.tanks.volume(point.head[problem.topology.tanks])
        rate = Integrals(
            (point.flow - problem.inertia.anchor) * problem.storage.rate,
            (volume - problem.storage.anchor) * problem.storage.rate,
            meter_rates(problem, point, self.dynamics.factors(self.y, time)),
            problem.outlets.unmet(point.draw),
        )
        return with_row(rates, i + 1, rate)


def take_step(
    tableau: Tableau,
    dynamics: Dynamics,
    t0: Time,
    t1: Time,
    y: Transient,
    first: Integrals,
    roots: Roots | None,
) -> tuple[Transient, StepError, Roots]:
    """If the stages' `roots` are given, they are not sought, and the error is not estimated."""
    system, count = dynamics.operation.system, len(tableau.a)
    dt = jnp.maximum(t1 - t0, INSTANT)
    jump = is_jump(dt)
    euler = np.tril(np.ones((count + 1, count + 1)))[1:] * (np.arange(count + 1) > 0) / count
    a, volume = np.array(tableau.a), system.tanks.volume(y.point.head[system.topology.tanks])
    c = (np.append(rows.sum(axis=1)[:-1], 1.0) for rows in (euler, a))
    plain = jump | (t0 < y.flutter.coarse_until)
    rows = jnp.where(plain, euler, a), jnp.where(plain, *c)
    stages = _Stages(dynamics, y, volume, t1, dt, jump, plain, *rows)
    rates = jax.tree.map(lambda k: jnp.concatenate([k[None], jnp.zeros((count, *k.shape))]), first)
    if roots is None:
        point, rates, roots, size = _solved(stages, rates, np.array(tableau.error))
    else:
        (point, rates), size = _replayed(stages, rates, roots.points), None

    meter, unmet = jax.tree.map(jnp.add, (y.meter, y.unmet), _combine(dt * stages.a[-1], rates)[2:])
    last = jax.tree.map(lambda k: k[-1], rates)
    y1 = dataclasses.replace(
        y, point=point, meter=meter, unmet=unmet, rates=last, fault=roots.fault
    )
    y1, retry = handle_events(dynamics, y1.noting_shortage(t1), t0, t1, roots.short & jump)
    retry = jnp.where(jump, NEVER, jnp.where(roots.converged, retry, t0 + dt / 4))
    return y1, StepError(size, retry), roots


def _solved(
    stages: _Stages, rates: Integrals, error: np.ndarray
) -> tuple[Point, Integrals, Roots, tuple[LinkArray, TankArray]]:
    """The last stage's point, all the rates, the roots, and the size of the error."""
    y, dt, count = stages.y, stages.dt, len(stages.c)

    def stage(carry: tuple, i: Array) -> tuple[tuple, Point]:
        last, rates, outcome = carry
        problem, time = stages.problem(rates, i)
        ahead = jnp.where(stages.euler, 0.0, dt * row_of(jnp.diff(stages.c, prepend=0.0), i))
        flow = last.point.flow + jnp.where(last.point.shut, 0.0, ahead * row_of(rates.flow, i))
        guess, skip = dataclasses.replace(last.point, flow=flow), y.fault.failed | ~last.converged
        found = find_root(problem, guess, jnp.zeros_like(last.point.shut), skip)
        point = differentiable(problem, found.point)
        converged, cycling = last.converged & found.converged, last.cycling | found.cycling
        root = Root(point, converged, cycling, found.strange)
        rates = stages.with_rate(rates, i, problem, point, time)
        # Judged here, the step has the last stage's problem at hand.
        judged = lax.stop_gradient((stages, problem, root, _combine(dt * error, rates)))
        outcome = lax.cond(i == count - 1, lambda: _judged(*judged), lambda: outcome)
        return (root, rates, outcome), found.point

    no = jnp.array(False)
    root = Root(y.point, ~no, jnp.zeros_like(y.flutter.changes, bool), no)
    outcome = lax.stop_gradient(((y.fault, no, no), (y.point.flow, stages.volume)))
    (root, rates, (verdict, size)), points = lax.scan(
        stage, (root, rates, outcome), jnp.arange(count)
    )
    fault, short, strained = verdict
    if stages.dynamics.operation.system.topology.options.rations:
        short |= root.converged & starts_rationing(y.point, points)
    return root.point, rates, Roots(points, root.converged, fault, short, strained), size


def _replayed(stages: _Stages, rates: Integrals, points: Point) -> tuple[Point, Integrals]:
    def stage(rates: Integrals, given: tuple[Array, Point]) -> tuple[Integrals, Point]:
        problem, time = stages.problem(rates, given[0])
        point = differentiable(problem, given[1])
        return stages.with_rate(rates, given[0], problem, point, time), point

    rates, points = lax.scan(partial(recomputed, stage), rates, (jnp.arange(len(stages.c)), points))
    return jax.tree.map(lambda x: x[-1], points), rates


def _judged(
    stages: _Stages, problem: Problem, root: Root, raw: Integrals
) -> tuple[tuple[Fault, Flag, Flag], tuple[LinkArray, TankArray]]:
    """Any trouble in a step whose last stage has this `root`, and the size of its error."""
    y, inflow = stages.y, problem.system.tank_inflow(root.point.flow)
    fault = y.fault.note_solve(problem, root, stages.t1, inflow)
    # A long step that does not converge is only shortened.
    short = fault.failed & (root.converged | stages.jump)
    flow, level = _filtered(problem, root, raw)
    velocity, level = (
        jnp.where(stages.euler, 0.0, jnp.where(root.converged & ~jnp.isnan(x), x, jnp.inf))
        for x in (flow / stages.dynamics.unit_flow, level)
    )
    return (fault, short, root.converged & is_strained(problem, root.point)), (velocity, level)


def _filtered(problem: Problem, root: Root, raw: Integrals) -> tuple[LinkArray, TankArray]:
    """Pass an error estimate through the stage's equations.

    That removes what the mass balance forbids and damps the stiff part. Junction heads are left
    out: with index 2 their error says nothing about the step.
    """
    assert problem.inertia and problem.storage and raw.flow is not None
    point, tanks, stored = root.point, problem.topology.tanks, problem.storage.rate * raw.volume
    rows = Rows(
        jnp.where(flow_is_held(problem, point), 0.0, problem.inertia.weight * raw.flow),
        jnp.where(sought(problem, point), patch(jnp.zeros_like(point.head), tanks, stored), 0.0),
        jnp.zeros_like(point.draw),
        jnp.zeros_like(stored) if problem.gated else None,
    )
    error = Jacobian(problem, point).solve(rows)
    return error.link, error.node[tanks]
