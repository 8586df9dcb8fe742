"""Evaluating a file's rules, all at once, as tables."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hydrojax.network.logic import Action, Relation, Status, Variable
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.network.units import DAY, FOOT
from hydrojax.operate.commands import ACTIVE, NONE, OPENING, REGULATING, SETTING, Actions, Command
from hydrojax.operate.operation import Operation
from hydrojax.physics.patterns import INSTANT, NEVER, system_demand
from hydrojax.physics.problem import Mode, Point
from hydrojax.physics.system import System


def link_status(topology: Topology, point: Point, active: Array) -> Int[Array, " link"]:
    """The status that EPANET would report. Of the passive valves, those marked are `active`."""
    active = (point.mode == Mode.ACTIVE) | (topology.is_passive_valve & (active > 0))
    status = jnp.where(point.shut, Status.CLOSED, jnp.where(active, Status.ACTIVE, Status.OPEN))
    return status.astype(jnp.int8)


def next_check(time: Array, rule_step: Array) -> Array:
    """The first time on the rules' grid after `time`."""
    return rule_step * (jnp.floor((time + INSTANT) / rule_step) + 1)


def next_rule_check(operation: Operation, time: Array, rule_step: Array) -> Array:
    """`next_check`, or never if no link heeds the rules."""
    heeded = jnp.any(operation.heeding[operation.wiring.rules.slot])
    return jnp.where(heeded, next_check(time, rule_step), NEVER)


def apply_rules(
    operation: Operation, command: Command, point: Point, since: Array, time: Array
) -> tuple[Command, Bool[Array, ""]]:
    """The command after the rules are checked at `time`, and whether any of them acted.

    They were last checked at `since`. For each link the highest priority wins, then the first.
    """
    system, targets = operation.system, operation.wiring.rules
    topology, rules = system.topology, system.topology.rules
    full = operation.spread(command)
    full = lax.stop_gradient(full.at[OPENING].multiply(system.params.in_service))
    status = link_status(topology, point, full[REGULATING] * full[ACTIVE])
    setting = _setting_in_force(topology, full)

    true = _premises(*lax.stop_gradient((system, point, status, setting, since, time)))
    clauses = jnp.zeros(len(rules.clause_rule), bool).at[rules.premise_clause].max(true)
    holds = jnp.ones(len(rules.priority), bool).at[rules.clause_rule].min(clauses)
    rank = np.argsort(np.lexsort((-np.arange(len(rules.link)), rules.priority[rules.action_rule])))
    given = rules.action, system.params.rule_setting, operation.heeding[targets.slot]
    actions = Actions.of(topology, targets, *given, by_rule=True)
    winners = actions.winners(holds[rules.action_rule] != rules.otherwise, rank)

    # As in EPANET, an action is taken only if the link is not already in that state.
    closed = status[rules.link] == Status.CLOSED
    moved = jnp.abs(system.params.rule_setting - setting[rules.link])
    takes_effect = jnp.select(
        [rules.action == Action.OPEN, rules.action == Action.CLOSE, rules.action == Action.SET],
        [closed, ~closed, ~(moved <= _setting_tolerance(topology)[rules.link])],
        False,
    )
    winners = jnp.where(takes_effect[winners], winners, NONE)
    return actions.apply(command, winners), jnp.any(winners != NONE)


def _setting_in_force(topology: Topology, full: Float[Array, "4 link"]) -> Float[Array, " link"]:
    """A closed pump's speed is 0. A link without a setting gets infinity."""
    is_open = full[OPENING] > 0
    setting = jnp.where(is_open & (full[REGULATING] > 0), full[SETTING], jnp.inf)
    return setting.at[topology.pumps].set(jnp.where(is_open, full[SETTING], 0.0)[topology.pumps])


def _setting_tolerance(topology: Topology) -> Float[np.ndarray, " link"]:
    """EPANET ignores a change of under 0.001 in its own units: feet, and cubic feet per second."""
    pressure = topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.PBV)
    return 1e-3 * np.select([pressure, topology.is_valve(ValveKind.FCV)], [FOOT, FOOT**3], 1.0)


def _premises(
    system: System, point: Point, status: Array, setting: Array, since: Array, time: Array
) -> Bool[Array, " premise"]:
    rules = system.topology.rules
    measured = jnp.zeros(len(rules.variable))
    for variable in map(Variable, np.unique(rules.variable)):
        rows = np.flatnonzero(rules.variable == variable)
        if variable in (Variable.STATUS, Variable.SETTING):
            values = status if variable == Variable.STATUS else setting
        else:
            values = _measure(system, point, variable, since, time)
        measured = measured.at[rows].set(values[rules.element[rows]] if values.ndim else values)

    is_time = rules.variable <= Variable.CLOCK
    threshold = jnp.where(
        rules.variable == Variable.STATUS, rules.status, system.params.rule_threshold
    )
    over, tolerance = measured - threshold, rules.tolerance
    # A time is "equal" when it has been passed since the last check.
    late = jnp.where(rules.variable == Variable.CLOCK, (over + INSTANT) % DAY - INSTANT, over)
    passed = (late >= -INSTANT) & (late < time - since - INSTANT)
    equal = jnp.where(is_time, passed, jnp.abs(over) <= tolerance)
    # EPANET applies its tolerance so that "<" admits equal values and "<=" does not.
    slack = np.where(is_time, -INSTANT, tolerance)
    outcomes = {
        Relation.EQUAL: equal,
        Relation.UNEQUAL: ~equal,
        Relation.BELOW: over <= slack,
        Relation.AT_MOST: over <= -slack,
        Relation.ABOVE: over >= -slack,
        Relation.AT_LEAST: over >= slack,
    }
    true = jnp.select([rules.relation == relation for relation in outcomes], [*outcomes.values()])
    return true.astype(bool) & jnp.isfinite(measured)


def _measure(system: System, point: Point, variable: Variable, since: Array, time: Array) -> Array:
    """The variable for the system, or for every node or link. Infinite where it has no value."""
    topology, params, tanks = system.topology, system.params, system.tanks
    match variable:
        case Variable.TIME:
            return time
        case Variable.CLOCK:
            return (time + system.calendar.clock_start + INSTANT / 2) % DAY - INSTANT / 2
        case Variable.SYSTEM_DEMAND:
            return system_demand(topology, params, system.multipliers(since))
        case Variable.DEMAND:
            return -system.net_outflow(point.flow)
        case Variable.HEAD:
            return point.head
        case Variable.PRESSURE:
            return point.head - system.elevation
        case Variable.FLOW:
            return jnp.abs(point.flow)
    sign, limit = (1, tanks.highest) if variable == Variable.FILL_TIME else (-1, tanks.lowest)
    inflow = system.tank_inflow(jnp.where(point.shut, 0.0, point.flow))
    room = tanks.volume(limit) - tanks.volume(point.head[topology.tanks])
    left = jnp.where(sign * inflow > 1e-6 * FOOT**3, room / inflow, jnp.inf)
    return jnp.zeros_like(point.head).at[topology.tanks].set(left)
