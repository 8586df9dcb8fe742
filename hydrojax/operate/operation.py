"""How a network is operated: its simple controls and pump patterns, or a user's schedule."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from hydrojax.backend.frozen import Frozen
from hydrojax.backend.indexing import put, take
from hydrojax.network.logic import Action, Trigger
from hydrojax.network.units import DAY
from hydrojax.operate.commands import Actions, Command
from hydrojax.operate.orders import Orders, Overrule
from hydrojax.operate.wiring import Wiring, wiring_of
from hydrojax.physics.patterns import INSTANT, NEVER
from hydrojax.physics.problem import Channels
from hydrojax.physics.system import NodeArray, System

ControlArray = Float[Array, " control"]
_OUT_OF_REACH = 1e6  # metres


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
    """A schedule becomes timed controls, one for each of its links and times.

    `link` is the one that each column of a command is for. The file's controls and rules act only
    on the columns that are `heeding` them. A link that is out of service heeds nothing, so that no
    step ends for its sake.
    """

    system: System
    wiring: Wiring = eqx.field(static=True)
    standing: Float[Array, "4 link"]
    controls: Actions
    time: ControlArray
    threshold: ControlArray
    link: Int[Array | np.ndarray, " slot"]
    column: Int[Array | np.ndarray, " link"] | None
    heeding: Bool[Array, " slot"]
    follows_file: Any
    follows_pattern: Any
    function: Callable[[Array], Sequence[Array]] | None
    overrule: Overrule | None

    def __init__(
        self,
        system: System,
        standing: Float[Array, "4 link"],
        orders: Orders,
        stepwise: bool,
        overrule: Overrule | None = None,
    ) -> None:
        """`standing` is the command at the start. `stepwise` is for hard switches."""
        topology, params = system.topology, system.params
        self.system, self.standing, self.overrule = system, standing, overrule
        wiring = wiring_of(
            topology, orders.left is not False, len(orders.spare), len(orders.entries.slot)
        )
        self.wiring, self.column, self.function = wiring, orders.column, orders.function
        self.link = jnp.append(wiring.commanded, orders.spare)
        if not isinstance(orders.function, Frozen | None):
            # What the function closes over becomes part of this pytree, and so is differentiated.
            self.function = eqx.filter_closure_convert(orders.function, np.zeros(()))

        serving = take(params.in_service, self.link) > 0
        self.heeding, self.follows_file = serving & orders.left, jnp.any(orders.left)
        self.follows_pattern = orders.follows_pattern & take(serving, wiring.patterned.slot)
        entries = orders.entries
        entries = dataclasses.replace(
            entries, enabled=entries.enabled & take(serving, entries.slot)
        )

        own, follows = slice(len(wiring.controls.link)), take(self.heeding, wiring.controls.slot)
        action, setting = topology.controls.action[own], params.control_setting[own]
        controls = Actions.of(topology, wiring.controls, action, setting, follows)
        self.controls = controls.followed_by(entries)
        offset = jnp.where(wiring.trigger[own] == Trigger.CLOCK, system.calendar.clock_start, 0.0)
        time = jnp.append(jnp.where(follows, params.control_time[own] - offset, NEVER), orders.time)
        self.time = _from_the_left(time) if stepwise else time
        threshold = take(system.elevation, wiring.node[own]) + params.control_threshold[own]
        unmet = np.where(wiring.trigger[own] == Trigger.BELOW, -_OUT_OF_REACH, _OUT_OF_REACH)
        threshold = jnp.where(follows, threshold, unmet)
        self.threshold = jnp.append(threshold, np.zeros(len(orders.entries.slot)))

    def channels(self, command: Command, time: ArrayLike) -> Channels:
        """Spread a command over all links, and lay the user's own values over it."""
        opening, setting, regulating, active = full = self.spread(command)
        if self.function is not None:
            links, value, sets = self.function(jnp.asarray(time, jnp.float64))
            opening, setting, regulating, active = full.at[:, links].set(
                jnp.where(sets, value, full[:, links])
            )
        if self.overrule is not None:
            opening = jnp.where(self.overrule.held, self.overrule.opening, opening)
        return Channels(opening * self.system.params.in_service, setting, regulating, active)

    def spread(self, command: Command) -> Float[Array, "4 link"]:
        return jnp.stack([self.over(*rows) for rows in zip(self.standing, command, strict=True)])

    def over(self, values: Shaped[Array, " link"], own: Shaped[Array, " slot"]) -> Array:
        """`values`, but for the links that have a column, and so one of their `own`."""
        if self.column is None:
            return put(values, self.wiring.commanded, own)
        return jnp.where(self.column < 0, values, take(own, jnp.maximum(self.column, 0)))

    def next_times(self, after: ArrayLike) -> ControlArray:
        """When each timed control next acts, strictly `after` some time."""
        after = after + INSTANT
        once = jnp.where(self.wiring.timed & (self.time > after), self.time, NEVER)
        if not (daily := self.wiring.trigger == Trigger.CLOCK).any():
            return once
        daily = daily & self.controls.enabled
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

    @property
    def patterned_slots(self) -> Bool[Array, " slot"]:
        """The pumps that follow a speed pattern."""
        nowhere = jnp.zeros(self.controls.slots, bool)
        return put(nowhere, self.wiring.patterned.slot, jnp.asarray(self.follows_pattern))

    def follow_patterns(self, command: Command, time: ArrayLike, due: ArrayLike = True) -> Command:
        """Set each pump that has a speed pattern to its value at `time`."""
        topology, targets = self.system.topology, self.wiring.patterned
        if not targets.link.size:
            return command
        pattern = topology.pump_pattern[targets.link - topology.pumps.start]
        speed = self.system.multipliers(time)[pattern]
        actions = Actions.of(
            topology, targets, np.full(len(pattern), Action.SET), speed, self.follows_pattern
        )
        return actions.apply(command, actions.winners(jnp.full(len(pattern), due)))
