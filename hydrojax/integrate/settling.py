"""Steady flows at one instant, with tanks held at their levels and the controls obeyed."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from hydrojax.backend.indexing import patch, select, take
from hydrojax.integrate.snapshot import Integrals, Snapshot, meter_rates
from hydrojax.integrate.unrest import UNSEEN, Chatter, SlotMask
from hydrojax.network.units import FOOT
from hydrojax.operate.commands import NONE, OPENING, Command
from hydrojax.operate.operation import Operation
from hydrojax.physics.constants import IMPOSSIBLE_HEAD
from hydrojax.physics.gates import held, with_gates
from hydrojax.physics.outlets import outlet_layout
from hydrojax.physics.patterns import INSTANT, Time, patterned
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.system import LinkMask, NodeArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.convergence import Flag
from hydrojax.solve.fault import Fault, Reason, is_cut_off
from hydrojax.solve.newton import find_root
from hydrojax.solve.root import Root, differentiable
from hydrojax.solve.steady import LEVEL_ROUNDING, resting_problem, tank_limits

# A run's first solve takes in the controls due within this many seconds before it.
LEAD_IN = 1e-3
_PRESSURE_TOLERANCE = 0.0005 * FOOT  # EPANET's
_CONTROL_ROUNDS = 20


def steady_problem(operation: Operation, time: Time, command: Command, tank_head: Array) -> Problem:
    system, channels = operation.system, operation.channels(command, time)
    limits, gated = tank_limits(system, tank_head), bool(system.layout.passing.any())
    return Problem(system, system.multipliers(time), channels, tank_head, limits, gated=gated)


def unsolved(
    operation: Operation, time: Time, tank_head: TankArray, fault: Fault, catch_up: Any
) -> Snapshot:
    """The state before the first solve. `catch_up` replays the timed controls before `time`."""
    system, topology = operation.system, operation.system.topology
    command = jnp.stack([take(row, operation.link) for row in operation.standing])
    command = jnp.where(catch_up, operation.catch_up(command, time), command)
    head = jnp.concatenate([system.elevation[: topology.tanks.start], tank_head])
    links, demands = len(topology.link_ids), outlet_layout(topology).is_demand
    modes = np.full(links, Mode.CLOSED, float), np.where(demands, Mode.ACTIVE, Mode.OPEN) * 1.0
    draw, still = np.where(demands, 1.0, 5.0), jnp.zeros_like(tank_head)
    guess = Point(jnp.zeros(links), head, *map(jnp.asarray, (draw, *modes)))
    if system.layout.passing.any():
        guess = with_gates(system, guess, tank_limits(system, tank_head))
    meter, slots = jnp.zeros((2, len(topology.pump_ids))), command.shape[1]
    unmet = jnp.zeros(len(topology.junction_ids)) if topology.options.demands_vary else None
    rates, switched = Integrals(None, still, meter, unmet), jnp.full(slots, time, float)
    since, calm = (
        None if unmet is None else jnp.full(len(unmet), UNSEEN, jnp.int32),
        Chatter.none(slots),
    )
    return Snapshot(guess, command, switched, meter, unmet, since, rates, fault, calm, None)


def first_solve(operation: Operation, time: Time, y: Snapshot) -> Snapshot:
    """Every link starts as if just opened, which gives it a sensible first flow."""
    tank_head = y.point.head[operation.system.topology.tanks]
    command = obey_controls(operation, y.command, time - LEAD_IN, time, y.point.head)
    return settle(operation, time, command, tank_head, y, jnp.ones(len(y.point.flow), bool))[0]


def obey_controls(
    operation: Operation,
    command: Command,
    since: Time,
    time: Time,
    head: NodeArray,
    also: Array | bool = False,
) -> Command:
    """Apply the pump patterns, then the controls due in `(since, time]` or met by a level."""
    topology, params = operation.system.topology, operation.system.params
    factors = operation.system.multipliers(time)
    reservoirs = patterned(params.reservoir_head, topology.reservoir_pattern, factors)
    gaps = operation.gaps(patch(head, topology.reservoirs, reservoirs))
    fired = also | (operation.next_times(since) <= time + INSTANT)
    fired |= operation.wiring.on_level & (gaps <= LEVEL_ROUNDING)
    command = operation.follow_patterns(command, time)
    return operation.controls.apply(command, operation.controls.winners(fired))


class Found(NamedTuple):
    """A root, the pressure control that last acted on each link, and the links still changing."""

    root: Root
    winners: Int[Array, " slot"] | None = None
    cycling: SlotMask | None = None


def settle(
    operation: Operation,
    time: Time,
    command: Command,
    tank_head: TankArray,
    before: Snapshot,
    reopened: LinkMask,
    found: Found | None = None,
) -> tuple[Snapshot, Found, Problem]:
    """Solve at `time` under `command`, from the state `before`, unless the root is `found`."""
    system, chatter = operation.system, before.chatter
    if operation.wiring.on_pressure.any():
        arguments = lax.stop_gradient((operation, time, command, tank_head, before, reopened))
        found = found or _obey_pressure_controls(*arguments)
        assert found.winners is not None and found.cycling is not None
        chatter = chatter.marking(found.cycling, time)
        command = operation.controls.apply(command, found.winners)
    problem = steady_problem(operation, time, command, tank_head)
    found = found or Found(find_root(problem, before.point, reopened, before.fault.failed))
    point = differentiable(problem, found.root.point)

    inflow = system.tank_inflow(jnp.where(point.shut, 0.0, point.flow))
    if problem.gated:
        inflow = jnp.where(held(point), 0.0, inflow)
    fault = before.fault.note_solve(problem, found.root, time, inflow)
    meter = meter_rates(problem, point, system.multipliers(time))
    after = dataclasses.replace(
        before,
        point=point,
        command=command,
        switched=jnp.where(jnp.any(command != before.command, axis=0), time, before.switched),
        rates=Integrals(None, inflow, meter, problem.outlets.unmet(point.draw)),
        fault=fault,
        chatter=chatter,
    )
    return after.noting_shortage(time), found, problem


def refuse_chatter(operation: Operation, time: Time, y: Snapshot) -> Snapshot:
    """A run goes on past controls that undo each other, but they leave no steady state."""
    links = operation.over(jnp.zeros(len(y.point.flow), bool), y.chatter.since != UNSEEN)
    fault = y.fault.note(jnp.any(links), Reason.CONTROLS_CYCLE, time, links)
    return dataclasses.replace(y, fault=fault)


def come_to_rest(operation: Operation, time: Time, y: Snapshot) -> Snapshot:
    """Let the tanks of a steady state settle, with every command held."""
    system, tanks = operation.system, operation.system.topology.tanks
    factors = system.multipliers(time)
    problem = resting_problem(
        system, factors, operation.channels(y.command, time), y.point.head[tanks]
    )
    # A tank that starts at a limit may be all that cut a demand off.
    fault = select(y.fault.reason == Reason.CUT_OFF, Fault.none(len(y.point.flow)), y.fault)
    guess = y.point.without_gates()
    root = find_root(problem, guess, jnp.ones(len(y.point.flow), bool), fault.failed)
    point = differentiable(problem, root.point)
    runaway = jnp.any(jnp.abs(point.head[tanks] - system.tanks.elevation) > IMPOSSIBLE_HEAD)
    fault = fault.note(runaway, Reason.NO_EQUILIBRIUM, time, point.mode != Mode.OPEN)
    return dataclasses.replace(y, point=point, fault=fault.note_solve(problem, root, time))


def newly_open(operation: Operation, before: Command, after: Command) -> LinkMask:
    opened = (before[OPENING] <= 0) & (after[OPENING] > 0)
    return operation.over(jnp.zeros(operation.standing.shape[1], bool), opened)


class _Turn(NamedTuple):
    """The `root` under the controls `obeyed`, and the `winners` that it sets off."""

    root: Root
    obeyed: Int[Array, " slot"]
    winners: Int[Array, " slot"]
    reopened: LinkMask
    changed: SlotMask
    cut_off: Flag
    rounds: Int[Array, ""]


def _obey_pressure_controls(
    operation: Operation,
    time: Time,
    command: Command,
    tank_head: TankArray,
    before: Snapshot,
    reopened: LinkMask,
) -> Found:
    """Solve and act in turn until no control has more to do.

    Controls that never rest are left as they were for the last solve, or for the one after if
    that cut off a demand.
    """
    controls, wiring = operation.controls, operation.wiring

    def unfinished(turn: _Turn) -> Array:
        patient = turn.rounds < _CONTROL_ROUNDS + turn.cut_off
        return turn.root.converged & jnp.any(turn.changed) & patient

    def solve_and_act(turn: _Turn) -> _Turn:
        old = controls.apply(command, turn.winners)
        problem = steady_problem(operation, time, old, tank_head)
        root = find_root(problem, turn.root.point, turn.reopened, before.fault.failed)
        fired = (operation.gaps(root.point.head) <= _PRESSURE_TOLERANCE) & wiring.on_pressure
        latest = controls.winners(fired & root.converged)
        winners = jnp.where(latest == NONE, turn.winners, latest)
        new = controls.apply(command, winners)
        changed, cut_off = jnp.any(new != old, axis=0), is_cut_off(problem, root.point)
        opened = newly_open(operation, old, new)
        return _Turn(root, turn.winners, winners, opened, changed, cut_off, turn.rounds + 1)

    none, yes = jnp.full(command.shape[1], NONE, jnp.int32), jnp.array(True)
    root = Root(before.point, yes, jnp.zeros(len(operation.system.layout.devices), bool), yes)
    first = _Turn(root, none, none, reopened, none == NONE, yes, jnp.zeros((), int))
    last = lax.while_loop(unfinished, solve_and_act, first)
    return Found(last.root, last.obeyed, last.changed)
