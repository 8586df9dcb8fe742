"""The quasi-steady model: steady flows, hard switches, and steps that end where EPANET's do."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from hydrojax.backend.indexing import patch, put, take
from hydrojax.backend.reductions import stable_min
from hydrojax.integrate.marching import Count, March, Way, march
from hydrojax.integrate.settling import (
    LEAD_IN,
    Found,
    newly_open,
    obey_controls,
    settle,
    steady_problem,
)
from hydrojax.integrate.snapshot import JunctionArray, Moment, Snapshot
from hydrojax.integrate.unrest import Swing, patience
from hydrojax.network.logic import Trigger
from hydrojax.network.units import FOOT
from hydrojax.operate.commands import OPENING, REGULATING
from hydrojax.operate.operation import Operation
from hydrojax.operate.rules import apply_rules, next_check, next_rule_check
from hydrojax.physics.patterns import INSTANT, NEVER, Time
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.physics.system import NodeArray
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.fault import Reason
from hydrojax.solve.steady import LEVEL_ROUNDING, tank_limits

# As in EPANET, a tank within this many seconds of a limit or a control's level has reached it.
_SLACK = 1.0
_STILL = 1e-6 * FOOT**3


class QuasiSteady(eqx.Module):
    """The model, as a run drives it.

    The first solve is a step that ends at `start_time`, so the solver is compiled only once.
    """

    operation: Operation
    start_time: Time
    hydraulic_step: Time
    rule_step: Time
    takes_side_trips: ClassVar[bool] = True

    def start(
        self, y: Snapshot, time: Time, point: Point | None, given: Any
    ) -> tuple[Snapshot, None]:
        tanks = len(self.operation.system.topology.tank_ids)
        return dataclasses.replace(y, swing=Swing.none(tanks) if tanks else None), None

    def advance(
        self, y: Snapshot, memory: None, t0: Time, t1: Time, way: Way, max_steps: Count
    ) -> tuple[Snapshot, None, Count]:
        start = jnp.where(t0 == t1, t1 - LEAD_IN, t0), y
        steps, (time, y) = march(March(take_step, unfinished, way), (self, t1), start, max_steps)
        busy = self.operation.over(jnp.zeros_like(y.fault.links), y.switched > t0)
        fault = y.fault.note(time < t1 - INSTANT, Reason.TOO_MANY_STEPS, time, busy)
        return dataclasses.replace(y, fault=fault), None, steps

    def moment(self, y: Snapshot, time: Time) -> Moment:
        return Moment.of(y, time)

    def problem(self, moment: Moment) -> Problem:
        tank_head = moment.point.head[self.operation.system.topology.tanks]
        return steady_problem(self.operation, moment.time, moment.command, tank_head)

    def drifted(self, y: Snapshot, gained: TankArray) -> Point:
        """The last solution, with each tank's head moved by the volume that it has gained."""
        tanks, where = self.operation.system.tanks, self.operation.system.topology.tanks
        volume, inflow = tanks.volume(y.point.head[where]) + gained, y.rates.volume
        reach = _SLACK * jnp.abs(inflow)
        moving = reach > _SLACK * _STILL
        top, bottom = tanks.volume(tanks.highest), tanks.volume(tanks.lowest)
        # What seeps through shut links takes no tank past a limit, or off one.
        was = tank_limits(self.operation.system, y.point.head[where])
        full = jnp.where(moving, volume + reach >= top, was.full | (volume > top))
        empty = jnp.where(moving, volume - reach <= bottom, was.empty | (volume < bottom))
        # One that has only just left a limit is put back too. Otherwise two tanks that take turns
        # to fill would do so in ever shorter steps.
        head = jnp.where(full & ((inflow > 0) | ~empty), tanks.highest, tanks.head(volume))
        head = jnp.where(empty & ((inflow < 0) | ~full), tanks.lowest, head)
        return dataclasses.replace(y.point, head=patch(y.point.head, where, head))

    def volumes_to_controls(self, head: NodeArray) -> tuple[np.ndarray, np.ndarray, Array]:
        """The controls on tanks, their tanks, and the volume to be gained before each acts."""
        operation, topology = self.operation, self.operation.system.topology
        node = operation.wiring.node
        controls = np.flatnonzero(operation.wiring.on_level & (node >= topology.tanks.start))
        tank, volume = node[controls] - topology.tanks.start, operation.system.tanks.volume
        gap = volume(operation.threshold[controls], tank) - take(volume(head[topology.tanks]), tank)
        return controls, tank, gap


def unfinished(args: tuple[QuasiSteady, Time], state: tuple[Time, Snapshot]) -> Array:
    return (state[0] < args[1] - INSTANT) & ~state[1].fault.failed


@eqx.filter_jit  # Reverse mode traces a step several times; this keeps the first trace.
def take_step(
    args: tuple[QuasiSteady, Time], state: tuple[Time, Snapshot], found: Found | None
) -> tuple[tuple[Time, Snapshot], Found]:
    """Explicit Euler for the tanks; then the rules, the controls and a steady solve."""
    (model, until), (t0, y) = args, state
    operation, first, t1 = model.operation, t0 < model.start_time, step_end(model, t0, until, y)
    point, command = model.drifted(y, y.rates.volume * (t1 - t0)), y.command
    meter, unmet = jax.tree.map(
        lambda total, rate: total + rate * (t1 - t0), (y.meter, y.unmet), y.rates[2:]
    )
    y = dataclasses.replace(y, meter=meter, unmet=unmet)
    if operation.wiring.rules.link.size:
        last_check = next_check(t1 - 2 * INSTANT, model.rule_step) - model.rule_step
        ruled, _ = apply_rules(operation, command, point, jnp.maximum(t0, last_check), t1)
        command = jnp.where(first, command, ruled)
    controls, tank, gap = model.volumes_to_controls(point.head)
    nearly = jnp.abs(gap) <= _SLACK * jnp.abs(y.rates.volume[tank])
    nearly = put(jnp.zeros(len(operation.time), bool), controls, nearly)
    command = obey_controls(operation, command, t0, t1, point.head, also=nearly)
    reopened = first | newly_open(operation, y.command, command)
    tank_head = point.head[operation.system.topology.tanks]
    after, found, problem = settle(operation, t1, command, tank_head, y, reopened, found)
    return (t1, _watched(model, (t0, t1), y, after, problem.asked)), found


def _watched(
    model: QuasiSteady,
    times: tuple[Time, Time],
    y: Snapshot,
    after: Snapshot,
    demand: JunctionArray,
) -> Snapshot:
    """`after`, with any unrest in the step from `y` noted."""
    system, changed, swing = model.operation.system, after.switched != y.switched, y.swing
    quick = times[1] - y.switched <= patience(model.operation, model.rule_step, 0.0)
    if swing is not None:
        rise = (after.point.head - y.point.head)[system.topology.tanks]
        shut = after.point.shut != y.point.shut
        links = shut | model.operation.over(jnp.zeros_like(shut), changed)
        switched = jnp.sum(jnp.where(links, jnp.abs(after.point.flow - y.point.flow), 0.0))
        inflows = y.rates.volume, after.rates.volume
        swing = swing.noting(times, inflows, rise, jnp.sum(demand), switched)
    chatter = after.chatter.noting(changed, quick, times[1])
    return dataclasses.replace(after, chatter=chatter, swing=swing)


def step_end(model: QuasiSteady, time: Time, until: Time, y: Snapshot) -> Time:
    """The next event, whose time stays differentiable and is not rounded."""
    operation, system = model.operation, model.operation.system
    topology, tanks, inflow = system.topology, system.tanks, y.rates.volume
    # EPANET leaves the pattern start out of this time, and so do we, to take the same steps.
    next_period = (system.calendar.period(time) + 1) * system.calendar.pattern_step
    fixed = jnp.minimum(next_period, until)

    moving = jnp.abs(inflow) > _STILL
    rate = jnp.where(moving, inflow, 1.0)
    limit = jnp.where(inflow > 0, tanks.highest, tanks.lowest)
    to_limit = (tanks.volume(limit) - tanks.volume(y.point.head[topology.tanks])) / rate
    inside = jnp.abs(limit - y.point.head[topology.tanks]) > LEVEL_ROUNDING
    at_limit = jnp.where(moving & inside & (to_limit > 0), time + to_limit, NEVER)

    controls, tank, gap = model.volumes_to_controls(y.point.head)
    rising = operation.wiring.trigger[controls] == Trigger.ABOVE
    approaching = moving[tank] & (rising == (inflow[tank] > 0)) & (gap / rate[tank] > 0)
    at_level = jnp.where(approaching, time + gap / rate[tank], NEVER)
    at_control = put(operation.next_times(time), controls, at_level)
    if operation.wiring.controls.link.size:
        at_control = jnp.where(_would_act(operation, y), at_control, NEVER)

    end = stable_min(jnp.concatenate([at_limit, at_control, (time + model.hydraulic_step)[None]]))
    end = jnp.where(end < fixed - INSTANT, jnp.maximum(end, time + 2 * INSTANT), fixed)
    if operation.wiring.rules.link.size:
        acts = _first_rule_action(*lax.stop_gradient((model, time, end, y)))
        end = jnp.where(acts < end - INSTANT, acts, end)
    return jnp.where(time < model.start_time, until, end)


def _would_act(operation: Operation, y: Snapshot) -> Array:
    """EPANET ends a step for a control whose status is not the link's, whatever made it so.

    Every entry of a schedule ends one.
    """
    controls, link = operation.controls, operation.wiring.controls.link
    own = slice(len(link))
    opens = controls.value[OPENING, own] > 0
    sets = controls.sets[REGULATING, own] & (controls.value[REGULATING, own] > 0)
    idle = sets & operation.system.layout.is_regulator[link]
    idle &= take(y.point.mode, link) != Mode.ACTIVE
    acts = controls.would_change(y.command)[own] | (opens & take(y.point.shut, link)) | idle
    return jnp.append(acts & operation.follows_file, np.ones(len(controls.slot) - len(link), bool))


def _first_rule_action(model: QuasiSteady, time: Time, end: Time, y: Snapshot) -> Time:
    """Walk the rules' time grid, with flows frozen, until a rule acts or the step is over."""

    def searching(carry: tuple[Time, Time, Array]) -> Array:
        _, check, acted = carry
        return ~acted & (check < end - INSTANT)

    def check_next(carry: tuple[Time, Time, Array]) -> tuple[Time, Time, Array]:
        since, check, _ = carry
        point = model.drifted(y, y.rates.volume * (check - time))
        _, acted = apply_rules(model.operation, y.command, point, since, check)
        return check, jnp.where(acted, check, next_check(check, model.rule_step)), acted

    first = time, next_rule_check(model.operation, time, model.rule_step), jnp.array(False)
    return lax.while_loop(searching, check_next, first)[1]
