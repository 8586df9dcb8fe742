"""The compiled runs of a search. They take the quasi-steady model's steps, and so EPANET's, and
look at the limits after every one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from hydrojax.backend.programs import program
from hydrojax.integrate.marching import March, Way, march
from hydrojax.integrate.quasi_steady.model import QuasiSteady, step_end, take_step
from hydrojax.integrate.settling import LEAD_IN
from hydrojax.integrate.snapshot import Snapshot
from hydrojax.network.topology import Topology
from hydrojax.network.units import HOUR
from hydrojax.operate.commands import OPENING, Actions
from hydrojax.operate.operation import Operation
from hydrojax.operate.rules import next_check
from hydrojax.operate.wiring import commanded_links
from hydrojax.physics.patterns import INSTANT
from hydrojax.run.case import Case
from hydrojax.run.setting_up import set_up
from hydrojax.solve.fault import Fault
from hydrojax.studies.design.scheduling.bounds import WORST, Bounds
from hydrojax.studies.design.scheduling.days import Day

END_HOURS = 4.0  # for which a breach at the end of the run counts
_FORWARD = Way("forward")


class Setting(NamedTuple):
    """All of a run but its day. The case's orders say what is left to the file's controls."""

    case: Case
    bounds: Bounds
    report_step: Any
    duration: Any
    most_steps: Any


class Tally(NamedTuple):
    """A run so far. `strain` sums the breaches over time, in metre-hours. The greatest is by
    `excess`, of the bound `which`, at the time `when`. `peak` is in kW."""

    cost: Any
    energy: Any
    peak: Any
    strain: Any
    excess: Any
    which: Any
    when: Any


class Rows(NamedTuple):
    """At each solve. `breach` is the greatest of any pressure or pump, or else below 0."""

    time: Any
    level: Any
    breach: Any
    power: Any
    cost: Any


class _Place(NamedTuple):
    """A run at its latest solve, whose breaches add to the strain at a `rate`."""

    time: Array
    y: Snapshot
    tally: Tally
    rate: Array


@program
def first_place(setting: Setting) -> Float[Array, " number"]:
    """A run that has not begun, as `advance` takes it."""
    return ravel_pytree(_begun(setting)[1])[0]


@program
def advance(
    setting: Setting, places: Float[Array, "member number"], days: Day, until: Array
) -> tuple[Array, Tally, Float[Array, "member tank"], Array]:
    """Take each member to its last solve before `until`, so that it may still switch then.

    Also gives the tallies and levels as they will be at that time, and the counts of solves.
    """
    base, like = _begun(setting)
    unravel = ravel_pytree(like)[1]

    def member(given: tuple[Array, Day, Array]) -> tuple:
        place, until = unravel(given[0]), given[2]
        model = _following(setting, base, given[1])
        loop, start = March(_tallied, _before, _FORWARD), (place, _next(model, setting, place))
        steps, (place, _) = march(loop, (model, setting, until), start, setting.most_steps)
        stuck = steps >= setting.most_steps
        return ravel_pytree(place)[0], *_foreseen(model, setting, place, until, stuck), steps

    return lax.map(member, (places, days, until))


class Linearising(NamedTuple):
    """A sweep's question. It has room for so many `rows`, and may ask about the `speeds`."""

    rows: int
    speeds: bool

    def __call__(self, day: Float[Array, "3 switch"], setting: Setting) -> tuple[Array, Rows, Rows]:
        fields: Any = day[0], day[1].astype(jnp.int32), day[2]
        return _linearised(setting, Day(*fields), *self)


def _linearised(setting: Setting, day: Day, rows: int, speeds: bool) -> tuple[Array, Rows, Rows]:
    """The count of solves, their rows, and the derivatives by the times and any speeds."""
    base, place = _begun(setting)

    def run(unknowns: Array) -> tuple[Rows, tuple[Array, Rows]]:
        time, speed = jnp.split(unknowns, 2) if speeds else (unknowns, day.speed)
        model = _following(setting, base, day._replace(time=time, speed=speed))
        table = jax.tree.map(
            lambda x: jnp.zeros((rows, *x.shape)), _row(model, setting, *place[:2])
        )
        start = place.time, place.y, table, jnp.zeros((), int)
        loop = March(_recorded, _unfinished, _FORWARD)
        steps, (_, _, table, _) = march(loop, (model, setting), start, jnp.asarray(rows))
        return table, (steps, table)

    unknowns = jnp.concatenate([day.time, day.speed]) if speeds else day.time
    slopes, (steps, table) = jax.jacfwd(run, has_aux=True)(unknowns)
    return steps, table, slopes


def _begun(setting: Setting) -> tuple[QuasiSteady, _Place]:
    run, carry = set_up(setting.case)
    zero = jnp.zeros(())
    tally = Tally(zero, zero, zero, zero, zero - WORST, zero, zero)
    return run.model, _Place(zero - LEAD_IN, _forgiven(carry.y), tally, zero)


def _following(setting: Setting, model: QuasiSteady, day: Day) -> QuasiSteady:
    topology, orders, operation = setting.case.topology, setting.case.orders, model.operation
    slot = _first_slot(topology) + day.pump
    runs, no = day.speed > 0, jnp.zeros(len(day.time), bool)
    value, sets = jnp.stack([runs, day.speed, no, no]), jnp.stack([~no, runs, no, no])
    entries = Actions(orders.entries.slots, slot, value, sets, ~no)
    orders = orders._replace(entries=entries, time=day.time)
    operation = Operation(operation.system, operation.standing, orders, stepwise=True)
    return dataclasses.replace(model, operation=operation)


def _forgiven(y: Snapshot) -> Snapshot:
    """A failed solve is a breach like another, so that the search can tell bad from worse."""
    return dataclasses.replace(y, fault=Fault.none(len(y.fault.links)))


def _stop(setting: Setting, time: Array) -> Array:
    return jnp.minimum(next_check(time, setting.report_step), setting.duration)


def _next(model: QuasiSteady, setting: Setting, place: _Place) -> Array:
    end = step_end(model, place.time, _stop(setting, place.time), place.y)
    return jnp.where(place.time < setting.duration - INSTANT, end, jnp.inf)


def _before(args: tuple[QuasiSteady, Setting, Array], state: tuple[_Place, Array]) -> Array:
    return state[1] < args[2] - INSTANT


def _tallied(args: tuple, state: tuple[_Place, Array], found: None) -> tuple[tuple, None]:
    (model, setting, _), (place, _) = args, state
    (time, y), _ = take_step((model, _stop(setting, place.time)), (place.time, place.y), found)
    level, last = _levels(model, y.point.head), time >= setting.duration - INSTANT
    pressures, bounds = _pressure_breaches(model, setting, y), setting.bounds
    ending = jnp.where(last, bounds.end - level, -WORST)
    faults = _faults(setting, y)
    parts = pressures, bounds.bottom - level, level - bounds.top, ending, faults
    breaches = jnp.minimum(jnp.nan_to_num(jnp.concatenate(parts), nan=WORST), WORST)
    rate = jnp.maximum(jnp.maximum(jnp.max(breaches[: len(pressures)]), jnp.max(faults)), 0.0)
    tally = _until(setting, place, time, level)
    closing = jnp.where(last, END_HOURS * (rate + jnp.sum(jnp.maximum(ending, 0.0))), 0.0)
    worst = jnp.stack([jnp.max(breaches), jnp.argmax(breaches), time])
    worst = jnp.where(worst[0] > tally.excess, worst, jnp.stack(tally[-3:]))
    place = _Place(time, _forgiven(y), Tally(*tally[:3], tally.strain + closing, *worst), rate)
    return (place, _next(model, setting, place)), None


def _until(setting: Setting, place: _Place, time: Array, level: Array) -> Tally:
    """The tally at a later `time`, if there is no solve before it."""
    span, tally, rates = time - place.time, place.tally, place.y.rates.meter
    beyond = jnp.maximum(setting.bounds.bottom - level, level - setting.bounds.top)
    rate = place.rate + jnp.sum(jnp.maximum(beyond, 0.0))
    return tally._replace(
        cost=tally.cost + span * jnp.sum(rates[1]),
        energy=tally.energy + span * jnp.sum(rates[0]),
        peak=jnp.maximum(tally.peak, jnp.where(span > 0, jnp.sum(rates[0]) / 1e3, 0.0)),
        strain=tally.strain + rate * span / HOUR,
    )


def _foreseen(
    model: QuasiSteady, setting: Setting, place: _Place, until: Array, stuck: Array
) -> tuple[Tally, Array]:
    time = jnp.minimum(until, setting.duration)
    gained = place.y.rates.volume * (time - place.time)
    level = _levels(model, model.drifted(place.y, gained).head)
    tally = _until(setting, place, time, level)
    return tally._replace(cost=jnp.where(stuck, jnp.nan, tally.cost)), level


def _unfinished(args: tuple[QuasiSteady, Setting], state: tuple) -> Array:
    return state[0] < args[1].duration - INSTANT


def _recorded(args: tuple[QuasiSteady, Setting], state: tuple, found: None) -> tuple[tuple, None]:
    (model, setting), (time, y, table, count) = args, state
    (time, y), _ = take_step((model, _stop(setting, lax.stop_gradient(time))), (time, y), found)
    table = jax.tree.map(lambda a, b: a.at[count].set(b), table, _row(model, setting, time, y))
    return (time, _forgiven(y), table, count + 1), None


def _row(model: QuasiSteady, setting: Setting, time: Array, y: Snapshot) -> Rows:
    breaches = jnp.append(_pressure_breaches(model, setting, y), _faults(setting, y))
    breach = breaches[jnp.argmax(breaches)]
    breach = jnp.where(breach < WORST, breach, WORST)
    level, power = _levels(model, y.point.head), jnp.sum(y.rates.meter[0]) / 1e3
    return Rows(time, level, breach, power, jnp.sum(y.meter[1]))


def _levels(model: QuasiSteady, head: Array) -> Float[Array, " tank"]:
    system = model.operation.system
    return head[system.topology.tanks] - system.tanks.elevation


def _pressure_breaches(model: QuasiSteady, setting: Setting, y: Snapshot) -> Array:
    system = model.operation.system
    pressure = (y.point.head - system.elevation)[system.topology.junctions]
    return jnp.concatenate([setting.bounds.low - pressure, pressure - setting.bounds.high])


def _faults(setting: Setting, y: Snapshot) -> Array:
    """The breaches of the pumps, and then that of the solve."""
    topology = setting.case.topology
    told = y.command[OPENING, _first_slot(topology) :][: len(topology.pump_ids)] > 0
    stalled = jnp.where(told & y.point.shut[topology.pumps], setting.bounds.stalled, -WORST)
    return jnp.append(stalled, jnp.where(y.fault.failed, WORST, -WORST))


def _first_slot(topology: Topology) -> int:
    """The column of a command at which the pumps begin."""
    return int(np.searchsorted(commanded_links(topology), topology.pumps.start))
