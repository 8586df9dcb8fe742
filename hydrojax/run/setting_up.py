"""The traced part of a run: a scan over its stops, with the model's own steps between them.

Diffrax's `SaveAt(ts=...)` checks its times through a host callback, which cannot be exported. A
scan has none, and keeps the saved rows out of the adjoint's checkpoints.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from hydrojax.integrate.quasi_steady.model import QuasiSteady
from hydrojax.integrate.rigid.model import Rigid
from hydrojax.integrate.rigid.transient import Dynamics
from hydrojax.integrate.settling import come_to_rest, first_solve, unsolved
from hydrojax.integrate.snapshot import Snapshot
from hydrojax.network.params import Params
from hydrojax.network.schedule import Schedule, ScheduleFunction
from hydrojax.network.topology import Topology
from hydrojax.network.validity import find_invalid
from hydrojax.operate.commands import initial_command
from hydrojax.operate.operation import Operation
from hydrojax.physics.patterns import Time
from hydrojax.physics.system import System
from hydrojax.run.alerts import Alerts
from hydrojax.run.plan import Plan, Stops
from hydrojax.run.reports import observe, spoilt
from hydrojax.run.result import QUANTITIES, Result, State, unknowns
from hydrojax.solve.fault import Fault, Reason
from hydrojax.solve.newton import select


def _begin(
    topology: Topology,
    params: Params,
    time: Time,
    start: State | None,
    schedule: Schedule | ScheduleFunction | None,
    stepwise: bool,
) -> tuple[Operation, Snapshot, Int[Array, "2"]]:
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
    state = observe(model, y, time, Alerts.none(topology), invalid)
    if tanks_at_rest:
        state = dataclasses.replace(state, _kind="equilibrium")
    return state, _noteworthy(state)


class Carry(NamedTuple):
    """What passes from one stop to the next. `memory` is the model's own."""

    y: Any
    memory: Any
    alerts: Alerts
    steps: Int[Array, ""]


class Run(eqx.Module):
    """A model that is set up to follow a plan. `first` is the carry before the first stop."""

    model: Any
    plan: Plan
    t0: Time
    invalid: Int[Array, "2"]
    first: Carry

    def __init__(
        self,
        topology: Topology,
        params: Params,
        start: State | None,
        schedule: Schedule | ScheduleFunction | None,
        plan: Plan,
    ) -> None:
        t0 = jnp.zeros(()) if start is None else start.time
        operation, y, invalid = _begin(topology, params, t0, start, schedule, plan.solver is None)
        if plan.solver is None:
            model: Any = QuasiSteady(operation, t0, plan.hydraulic_step, plan.rule_step)
        else:
            dynamics = Dynamics(operation, jnp.asarray(plan.smoothing, float), plan.rule_step)
            model = Rigid(dynamics, plan.solver, plan.controller, jnp.asarray(plan.dt0, float))
        y, memory = model.start(y, t0, None if start is None else unknowns(start))
        self.model, self.plan, self.t0, self.invalid = model, plan, t0, invalid
        self.first = Carry(y, memory, Alerts.none(topology), jnp.zeros((), int))

    def to(self, stop: Stops, carry: Carry) -> tuple[Carry, State]:
        """Go through one interval. Of a side trip, only its troubles are remembered."""
        start, end, plan = self.t0 + stop.start, self.t0 + stop.end, self.plan
        y, memory, steps = self.model.advance(*carry[:2], start, end, plan.adjoint, plan.max_steps)
        state = observe(self.model, y, end, carry.alerts, self.invalid)
        if stop.kept is not None:
            y = dataclasses.replace(select(jnp.asarray(stop.kept), y, carry.y), fault=y.fault)
        return Carry(y, memory, state._alerts, carry.steps + steps), state

    def last(self, carry: Carry) -> State:
        end = self.t0 + jnp.asarray(self.plan.stops.end)[-1]
        state = observe(self.model, carry.y, end, carry.alerts, self.invalid)
        return dataclasses.replace(state, _alerts=carry.alerts)  # which are noted already


@eqx.filter_jit
def run(
    topology: Topology,
    params: Params,
    start: State | None,
    schedule: Schedule | ScheduleFunction | None,
    plan: Plan,
) -> tuple[Result, Array]:
    """The result, and whether it has a failure or a warning to tell."""
    going, meter, save = (
        Run(topology, params, start, schedule, plan),
        plan.progress_meter,
        plan.save,
    )
    duration = jnp.maximum(jnp.asarray(plan.stops.end)[-1], 1e-6)

    def interval(both: tuple[Carry, Any], stop: Stops) -> tuple[tuple[Carry, Any], PyTree]:
        carry, state = going.to(stop, both[0])
        both = carry, meter.step(both[1], stop.end / duration)
        if callable(save):
            return both, jax.tree.map(lambda x: spoilt(jnp.asarray(x), state.ok), save(state))
        return both, {name: getattr(state, name) for name in save}

    (carry, shown), rows = lax.scan(interval, (going.first, meter.init()), plan.stops)
    meter.close(shown)
    rows, final = jax.tree.map(plan.reported, rows), going.last(carry)
    tables: dict[str, Any] = dict.fromkeys(QUANTITIES) | ({} if callable(save) else rows)
    result = Result(
        topology,
        final.ok,
        final.failure,
        carry.alerts,
        time=going.t0 + plan.reported(plan.stops.end),
        final=final,
        steps=carry.steps,
        saved=rows if callable(save) else None,
        **tables,
    )
    return result, _noteworthy(final)


def _noteworthy(state: State) -> Array:
    return ~state.ok | state._alerts.any()
