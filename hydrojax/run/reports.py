"""What the solver's unknowns mean to a user: the `State` at one instant."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.backend.indexing import add_at, select
from hydrojax.integrate.snapshot import Moment, pump_duty
from hydrojax.operate.commands import ACTIVE
from hydrojax.operate.operation import Operation
from hydrojax.operate.rules import link_status
from hydrojax.physics.constants import IMPOSSIBLE_HEAD
from hydrojax.physics.patterns import junction_demand
from hydrojax.physics.problem import Problem
from hydrojax.run.alerts import Alerts
from hydrojax.run.derived import Diameters
from hydrojax.run.failure import Failure
from hydrojax.run.noting import noted
from hydrojax.run.plan import Save
from hydrojax.run.result import State


def spoilt(values: Array, ok: Array) -> Array:
    """NaN after a failure, in value and in derivative, so that it cannot pass for a result."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values * jnp.where(ok, 1.0, jnp.nan)
    return values if values.dtype == bool else jnp.where(ok, values, -1).astype(values.dtype)


@eqx.filter_jit  # so that the final state reuses the reports' trace
def observe(model: Any, y: Moment, alerts: Alerts, invalid: Array) -> State:
    operation, point, time, ok = model.operation, y.point, y.time, ~y.fault.failed
    system, topology = operation.system, operation.system.topology
    problem = model.problem(y)
    channels = operation.channels(y.command if y.in_force is None else y.in_force, time)
    drawn = add_at(
        problem.demand, problem.outlets.layout.junction, problem.outlets.outflow(point.draw)
    )
    demand = jnp.concatenate([drawn[topology.junctions], system.source_inflow(point.flow)])
    power, efficiency = pump_duty(problem, point)
    switch_time = operation.over(jnp.zeros_like(point.flow), y.switched)
    quantities = {
        "head": point.head,
        "pressure": point.head - system.elevation,
        "demand": demand,
        "flow": point.flow,
        "status": link_status(topology, point, channels.regulating * channels.active),
        "power": power,
        "efficiency": efficiency,
        "energy": y.meter[0],
        "cost": y.meter[1],
        "opening": channels.opening,
        "setting": channels.setting,
        "switch_time": switch_time,
    }
    alerts = select(ok, noted(alerts, operation, *lax.stop_gradient((problem, y, demand))), alerts)
    own = problem.outlets.layout.own
    if y.unmet is not None:
        alerts = dataclasses.replace(alerts, unmet=spoilt(y.unmet, ok))
    return State(
        topology,
        ok,
        _failure(operation, problem, y, invalid),
        alerts,
        time=time,
        _command=operation.spread(y.command)[:ACTIVE],
        _draw=point.draw[:own],
        _outlet_mode=point.outlet_mode[:own],
        _kind="steady" if y.in_force is None else "transient",
        _diameters=Diameters(system.params.diameter, system.params.valve_diameter),
        **{name: spoilt(values, ok) for name, values in quantities.items()},
    )


def saved(save: Save, state: State) -> PyTree:
    """One row of a result."""
    if callable(save):
        return jax.tree.map(lambda x: spoilt(jnp.asarray(x), state.ok), save(state))
    return [getattr(state, name) for name in save]


def _failure(operation: Operation, problem: Problem, y: Moment, invalid: Array) -> Failure:
    """A run stands still once it has failed, so its tanks and commands are still as they were."""
    system, fault = operation.system, y.fault
    topology, params = system.topology, system.params
    demand = junction_demand(topology, params, system.multipliers(fault.time))
    # Only a junction that is cut off has an absurd head.
    pressure = (y.point.head - system.elevation)[topology.junctions]
    demand = jnp.where(
        fault.failed & (jnp.sign(demand) * pressure > -IMPOSSIBLE_HEAD / 2), 0.0, demand
    )
    demand = jnp.concatenate([demand, 0 * params.reservoir_head, params.tank_demand])
    limit = jnp.int8(1) * problem.limits.full - problem.limits.empty
    start, end = system.on_devices(system.at_tank_ends(limit))
    start = jnp.where(system.layout.one_way & (start > 0), 0, start)
    end = jnp.where(system.layout.one_way & (end < 0), 0, end)
    told_open = operation.channels(y.command, fault.time).opening > 0
    barred = system.only_devices(jnp.where(start < 0, start, jnp.where(end, end, start)))
    barred = jnp.where(told_open, barred, 0)
    places = fault.links, demand != 0, invalid, barred, demand < 0
    return Failure(topology, fault.reason, fault.time, *places)
