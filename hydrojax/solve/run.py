"""The traced part of a run: one Diffrax solve between each report and the next.

Diffrax's `SaveAt(ts=...)` checks its times through a host callback, which cannot be exported. A
scan over the reports has none, and keeps the saved rows out of the adjoint's checkpoints.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from hydrojax.network.params import Params
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.network.topology import Topology
from hydrojax.network.validity import find_invalid
from hydrojax.physics.patterns import junction_demand, multipliers
from hydrojax.physics.system import System
from hydrojax.solve.alerts import Alerts
from hydrojax.solve.commands import initial_command
from hydrojax.solve.dirk import Dirk
from hydrojax.solve.failure import Failure, Reason
from hydrojax.solve.operation import Operation
from hydrojax.solve.progress import Fault, Progress, pump_duty
from hydrojax.solve.quasi_steady import QuasiSteady
from hydrojax.solve.result import QUANTITIES, Result, State, unknowns
from hydrojax.solve.rigid import Rigid
from hydrojax.solve.rules import link_status
from hydrojax.solve.steady import Time, come_to_rest, first_solve, unsolved
from hydrojax.solve.transient import Dynamics

Model = QuasiSteady | Rigid
Save = tuple[str, ...] | Callable[[State], PyTree]


class Plan(NamedTuple):
    """A run's settings, checked. `solver` is None for the quasi-steady model."""

    duration: float
    report_step: float
    reports: int
    hydraulic_step: float
    rule_step: float
    save: Save
    solver: Dirk | None
    controller: diffrax.AbstractStepSizeController | None
    dt0: Any
    smoothing: Any
    adjoint: diffrax.AbstractAdjoint
    max_steps: int
    progress_meter: diffrax.AbstractProgressMeter


def _begin(
    topology: Topology,
    params: Params,
    time: Time,
    start: State | None,
    schedule: Schedule | ScheduleFunction | None,
    stepwise: bool,
) -> tuple[Operation, Progress, Int[Array, "2"]]:
    system, invalid = System(topology, params), find_invalid(topology, params)
    fault = Fault.none(len(topology.link_ids)).note(invalid[0] >= 0, Reason.INVALID_PARAMETER, time)
    if start is None:
        command, tank_head = initial_command(topology, params), params.tank_initial_level
        tank_head = params.tank_elevation + tank_head
    else:
        command, tank_head = start._command, start.head[topology.tanks]
    operation = Operation(system, command, schedule, stepwise)
    catch_up = start is None or schedule is not None
    return operation, unsolved(operation, time, tank_head, fault, catch_up), invalid


@eqx.filter_jit
def run_steady(
    topology: Topology,
    params: Params,
    time: Time,
    schedule: Schedule | ScheduleFunction | None,
    status: dict[str, Array],
    tanks_at_rest: bool,
) -> tuple[State, Array]:
    operation, y, invalid = _begin(topology, params, time, None, schedule, stepwise=False)
    operation = operation.overruled(status)
    y = first_solve(operation, time, y)
    if tanks_at_rest:
        y = come_to_rest(operation, time, y)
    model = QuasiSteady(operation, time, jnp.ones(()), jnp.ones(()))
    state = _observe(model, y, time, Alerts.none(topology), invalid)
    if tanks_at_rest:
        state = dataclasses.replace(state, _kind="equilibrium")
    return state, _noteworthy(state)


@eqx.filter_jit
def run(
    topology: Topology,
    params: Params,
    start: State | None,
    schedule: Schedule | ScheduleFunction | None,
    plan: Plan,
) -> tuple[Result, Array]:
    """The result, and whether it has a failure or a warning to tell."""
    t0 = jnp.zeros(()) if start is None else start.time
    operation, y, invalid = _begin(topology, params, t0, start, schedule, plan.solver is None)
    rule_step = jnp.asarray(plan.rule_step, float)
    if plan.solver is None:
        model: Any = QuasiSteady(operation, t0, jnp.asarray(plan.hydraulic_step, float), rule_step)
    else:
        dynamics = Dynamics(operation, jnp.asarray(plan.smoothing, float), rule_step)
        model = Rigid(dynamics, plan.solver, plan.controller, jnp.asarray(plan.dt0, float))
    y, memory = model.start(y, t0, None if start is None else unknowns(start))

    # The first interval is empty, and gives the first report. The last may end between reports.
    ends = plan.report_step * np.arange(plan.reports)
    if plan.duration > ends[-1] + 1e-6:
        ends = np.append(ends, plan.duration)
    starts, meter = np.append(0.0, ends[:-1]), plan.progress_meter

    def interval(carry: tuple, times: Float[Array, "2"]) -> tuple[tuple, PyTree]:
        y, memory, alerts, steps, shown = carry
        options = {"adjoint": plan.adjoint, "max_steps": plan.max_steps, "throw": False}
        y, memory, solution = model.advance(y, memory, t0 + times[0], t0 + times[1], **options)
        stopped = solution.result != diffrax.RESULTS.successful
        fault = y.fault.note(stopped, Reason.TOO_MANY_STEPS, solution.ts[-1])
        y = eqx.tree_at(lambda y: y.fault, y, fault)
        state = _observe(model, y, t0 + times[1], alerts, invalid)
        shown = meter.step(shown, times[1] / max(plan.duration, 1e-6))
        carry = y, memory, state._alerts, steps + solution.stats["num_steps"], shown
        if callable(plan.save):
            return carry, jax.tree.map(
                lambda x: _spoilt(jnp.asarray(x), state.ok), plan.save(state)
            )
        return carry, {name: getattr(state, name) for name in plan.save}

    carry = y, memory, Alerts.none(topology), jnp.zeros((), int), meter.init()
    (y, _, alerts, steps, shown), rows = lax.scan(interval, carry, jnp.column_stack([starts, ends]))
    meter.close(shown)
    rows = jax.tree.map(lambda table: table[: plan.reports], rows)
    final = _observe(model, y, t0 + ends[-1], alerts, invalid)
    tables: dict[str, Any] = dict.fromkeys(QUANTITIES) | ({} if callable(plan.save) else rows)
    result = Result(
        topology,
        final.ok,
        final.failure,
        alerts,
        time=t0 + ends[: plan.reports],
        final=final,
        steps=steps,
        saved=rows if callable(plan.save) else None,
        **tables,
    )
    return result, _noteworthy(final)


def _noteworthy(state: State) -> Array:
    return ~state.ok | state._alerts.any()


def _spoilt(values: Array, ok: Array) -> Array:
    """NaN after a failure, in value and in derivative, so that it cannot pass for a result."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values * jnp.where(ok, 1.0, jnp.nan)
    return values if values.dtype == bool else jnp.where(ok, values, -1).astype(values.dtype)


def _observe(model: Model, y: Any, time: Time, alerts: Alerts, invalid: Array) -> State:
    operation, point, ok = model.operation, y.point, ~y.fault.failed
    system, topology = operation.system, operation.system.topology
    problem, channels = model.problem(y, time)
    drawn = problem.demand.at[problem.outlets.layout.junction].add(
        problem.outlets.outflow(point.draw)
    )
    is_junction = np.arange(len(drawn)) < topology.junctions.stop
    demand = jnp.where(is_junction, drawn, -system.net_outflow(point.flow))
    power, efficiency = pump_duty(problem, point)
    switch_time = jnp.zeros_like(point.flow).at[operation.wiring.commanded].set(y.switched)
    quantities = {
        "head": point.head,
        "pressure": point.head - system.elevation,
        "demand": demand,
        "flow": point.flow,
        "status": link_status(topology, point, channels.regulating),
        "power": power,
        "efficiency": efficiency,
        "energy": y.meter[0],
        "cost": y.meter[1],
        "opening": channels.opening,
        "setting": channels.setting,
        "switch_time": switch_time,
    }
    noted = alerts.noting(*lax.stop_gradient((problem, point, demand, time)))
    return State(
        topology,
        ok,
        _failure(system, y.fault, invalid),
        jax.tree.map(lambda new, old: jnp.where(ok, new, old), noted, alerts),
        time=time,
        _command=operation.spread(y.command),
        _draw=point.draw,
        _outlet_mode=point.outlet_mode,
        _kind="transient" if isinstance(model, Rigid) else "steady",
        **{name: _spoilt(values, ok) for name, values in quantities.items()},
    )


def _failure(system: System, fault: Fault, invalid: Array) -> Failure:
    topology, params = system.topology, system.params
    demand = junction_demand(topology, params, multipliers(topology, params, fault.time))
    drawing = jnp.concatenate([demand, 0 * params.reservoir_head, params.tank_demand]) != 0
    reason = fault.reason.astype(jnp.int32)
    return Failure(topology, reason, fault.time, fault.links > 0, drawing, invalid)
