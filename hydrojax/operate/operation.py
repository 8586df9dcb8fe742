"""How a network is operated: its simple controls and pump patterns, or a user's schedule."""

from dataclasses import dataclass
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hydrojax.backend.indexing import put, take
from hydrojax.network.logic import Action, Trigger
from hydrojax.network.schedule import CHANNELS, Schedule, ScheduleFunction, scheduled_links
from hydrojax.network.topology import NO_PATTERN, Topology
from hydrojax.network.units import DAY
from hydrojax.operate.commands import OPENING, REGULATING, SETTING, Actions, Command, Targets
from hydrojax.physics.patterns import INSTANT, multipliers
from hydrojax.physics.problem import Channels
from hydrojax.physics.shapes import bounded
from hydrojax.physics.system import NodeArray, System

NEVER = 1e30  # finite, so that derivatives through unused times stay finite
ControlArray = Float[Array, " control"]


@dataclass(frozen=True, eq=False)
class Wiring:
    """The static side of an `Operation`. Only the `commanded` links have a column in a command."""

    commanded: Int[np.ndarray, " slot"]
    controls: Targets
    trigger: Int[np.ndarray, " control"]
    node: Int[np.ndarray, " control"]
    timed: Bool[np.ndarray, " control"]
    on_pressure: Bool[np.ndarray, " control"]
    on_level: Bool[np.ndarray, " control"]
    patterned: Targets
    rules: Targets
    scheduled: bool


@lru_cache(maxsize=32)
def _wiring(topology: Topology, scheduled: tuple[int, ...] | None, entries: int) -> Wiring:
    link, trigger, node = topology.controls.link, topology.controls.trigger, topology.controls.node
    rule_links = topology.rules.link
    patterned = np.flatnonzero(topology.pump_pattern != NO_PATTERN) + topology.pumps.start
    if scheduled is not None:
        link = np.repeat(np.array(scheduled, dtype=int), entries)
        trigger, node = np.full_like(link, Trigger.TIME), np.zeros_like(link)
        rule_links, patterned = rule_links[:0], np.setdiff1d(patterned, scheduled)
    devices = np.arange(topology.pumps.start, len(topology.link_ids))
    commanded = np.unique(np.concatenate([link, rule_links, devices])).astype(np.int32)
    timed = trigger <= Trigger.CLOCK
    on_pressure = ~timed & (node < topology.junctions.stop)
    return Wiring(
        commanded=commanded,
        controls=Targets.among(commanded, link),
        trigger=trigger,
        node=node,
        timed=timed,
        on_pressure=on_pressure,
        on_level=~timed & ~on_pressure,
        patterned=Targets.among(commanded, patterned),
        rules=Targets.among(commanded, rule_links),
        scheduled=scheduled is not None,
    )


@jax.custom_jvp
def _from_the_left(time: ControlArray) -> ControlArray:
    """`time`, but a moment sooner when it is differentiated.

    Controls often act exactly where a step ends anyway. Acting just before gives the control a
    step of its own to move, and so the derivative for acting sooner instead of none at all.
    """
    return time


@_from_the_left.defjvp
def _(primals: tuple[ControlArray], tangents: tuple[ControlArray]) -> tuple[Array, Array]:
    return primals[0] - 100 * INSTANT, tangents[0]


class Operation(eqx.Module):
    """A schedule becomes timed controls, one for each of its links and times."""

    system: System
    wiring: Wiring = eqx.field(static=True)
    standing: Float[Array, "3 link"]
    controls: Actions
    time: ControlArray
    threshold: ControlArray
    function: ScheduleFunction | None
    status: dict[str, Array]

    def __init__(
        self,
        system: System,
        standing: Float[Array, "3 link"],
        schedule: Schedule | ScheduleFunction | None,
        stepwise: bool,
    ) -> None:
        """`standing` is the command at the start. `stepwise` is for hard switches."""
        topology, params = system.topology, system.params
        self.system, self.standing, self.status = system, standing, {}
        self.function = None
        if isinstance(schedule, Schedule):
            links = scheduled_links(topology, {c: getattr(schedule, c) for c in CHANNELS})
            wiring = _wiring(topology, tuple(links), len(schedule.time))
            self.controls = _tabulate(topology, wiring.controls, links, schedule)
            time = jnp.tile(schedule.time, len(links))
            self.threshold = jnp.zeros_like(time)
        elif schedule is not None:
            links = scheduled_links(topology, schedule(jnp.zeros(())))
            # What the function closes over becomes part of this pytree, and so is differentiated.
            self.function = eqx.filter_closure_convert(schedule, np.zeros(()))
            wiring = _wiring(topology, tuple(links), 0)
            self.controls = Actions(wiring.controls, jnp.zeros((3, 0)), jnp.zeros((3, 0), bool))
            time = self.threshold = jnp.zeros(0)
        else:
            wiring = _wiring(topology, None, 0)
            action, setting = topology.controls.action, params.control_setting
            self.controls = Actions.of(topology, wiring.controls, action, setting)
            offset = np.where(wiring.trigger == Trigger.CLOCK, topology.times.clock_start, 0.0)
            time = params.control_time - offset
            self.threshold = system.elevation[wiring.node] + params.control_threshold
        self.wiring = wiring
        self.time = _from_the_left(time) if stepwise else time

    def overruled(self, status: dict[str, Array]) -> "Operation":
        """The same, but with some links open or closed whatever else they are told."""
        return eqx.tree_at(lambda operation: operation.status, self, status)

    def channels(self, command: Command, time: ArrayLike) -> Channels:
        """Spread a command over all links, and lay the user's own values over it."""
        full, topology = self.spread(command), self.system.topology
        scheduled = {} if self.function is None else self.function(jnp.asarray(time, jnp.float64))
        for given in (scheduled, {"status": self.status}):
            for link in scheduled_links(topology, given):
                name = topology.link_ids[link]
                values = [given.get(channel, {}).get(name) for channel in CHANNELS]
                value, sets = _entry(name, (), *values)
                full = full.at[:, link].set(jnp.where(sets, value, full[:, link]))
        return Channels(full[OPENING], full[SETTING], full[REGULATING])

    def spread(self, command: Command) -> Float[Array, "3 link"]:
        rows = zip(self.standing, command, strict=True)
        return jnp.stack([put(full, self.wiring.commanded, own) for full, own in rows])

    def next_times(self, after: ArrayLike) -> ControlArray:
        """When each timed control next acts, strictly `after` some time."""
        after = after + INSTANT
        once = jnp.where(self.wiring.timed & (self.time > after), self.time, NEVER)
        if not (daily := self.wiring.trigger == Trigger.CLOCK).any():
            return once
        return jnp.where(daily, self.time + DAY * (jnp.floor((after - self.time) / DAY) + 1), once)

    def catch_up(self, command: Command, time: ArrayLike) -> Command:
        """The command that the timed controls leave in force between 0 and `time`."""
        daily = self.wiring.trigger == Trigger.CLOCK
        latest = jnp.where(daily, self.next_times(time) - DAY, self.time)
        past = self.wiring.timed & (latest <= time + INSTANT) & (~daily | (latest > -0.5))
        return self.controls.apply(command, self.controls.winners(past, latest))

    def gaps(self, head: NodeArray) -> ControlArray:
        """How far each control's node is from its threshold, in metres. Not positive once met."""
        sign = np.where(self.wiring.trigger == Trigger.BELOW, 1.0, -1.0)
        return (take(head, self.wiring.node) - self.threshold) * sign

    def follow_patterns(self, command: Command, time: ArrayLike, due: ArrayLike = True) -> Command:
        """Set each pump that has a speed pattern to its value at `time`."""
        topology, targets = self.system.topology, self.wiring.patterned
        if not targets.link.size:
            return command
        pattern = topology.pump_pattern[targets.link - topology.pumps.start]
        speed = multipliers(topology, self.system.params, time)[pattern]
        actions = Actions.of(topology, targets, np.full(len(pattern), Action.SET), speed)
        return actions.apply(command, actions.winners(jnp.full(len(pattern), due)))


def _entry(
    name: str,
    shape: tuple[int, ...],
    status: ArrayLike | None,
    speed: ArrayLike | None,
    setting: ArrayLike | None,
) -> tuple[Array, Array]:
    """One link's scheduled values as the rows of a command, and which rows they set."""
    for value in (status, speed, setting):
        if value is not None and jnp.shape(value) != shape:
            raise ValueError(
                f'The schedule must give link "{name}" values of shape {shape}, '
                f"but gave shape {jnp.shape(value)}."
            )
    ones, yes = jnp.ones(shape), jnp.ones(shape, bool)
    opening = ones if status is None else bounded(ones * status, 0.0, 1.0)
    level, given = ones, ~yes
    if speed is not None:
        level = speed * ones
        given = level > 0
        opening = jnp.where(level <= 0, 0.0, opening + 0 * level)
    elif setting is not None:
        level, given = setting * ones, yes
    return jnp.stack([opening, level, ones]), jnp.stack([yes, given, yes & (setting is not None)])


def _tabulate(topology: Topology, targets: Targets, links: list[int], table: Schedule) -> Actions:
    values, sets = [jnp.zeros((3, 0))], [jnp.zeros((3, 0), bool)]
    for name in (topology.link_ids[link] for link in links):
        columns = (getattr(table, channel).get(name) for channel in CHANNELS)
        value, mask = _entry(name, table.time.shape, *columns)
        values.append(value)
        sets.append(mask)
    return Actions(targets, jnp.concatenate(values, axis=1), jnp.concatenate(sets, axis=1))
