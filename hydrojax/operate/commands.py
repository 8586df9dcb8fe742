"""What links are told to do, and the tables of actions that change it."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hydrojax.backend.indexing import max_at, take
from hydrojax.network.logic import Action, Status
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology

# The rows of a command. Its columns are links: all of them, or only those that can be commanded.
# `ACTIVE` acts on no water. It is whether a set TCV, PBV or PCV is *called* active: in EPANET one
# that was opened or closed, and is then set by a rule, is called open, and other rules see that.
OPENING, SETTING, REGULATING, ACTIVE = range(4)
Command = Float[Array, "4 slot"]
NONE = -1


def initial_command(topology: Topology, params: Params) -> Float[Array, "4 link"]:
    status = topology.initial_status
    opening = jnp.asarray(status != Status.CLOSED, float)
    opening = opening.at[topology.pumps].multiply(params.pump_speed > 0)
    pipes = jnp.zeros(len(topology.pipe_ids))
    setting = jnp.concatenate([pipes, params.pump_speed, params.valve_setting])
    # A valve that starts closed keeps its setting in force, for a schedule that only opens it.
    regulating = (status != Status.OPEN) & (np.arange(len(status)) >= topology.valves.start)
    active = topology.is_passive_valve & (status == Status.ACTIVE)
    return jnp.stack([opening, setting, 1.0 * regulating, 1.0 * active])


@dataclass(frozen=True, eq=False)
class Targets:
    """The link that each action of a table commands, and its column in a command."""

    link: Int[np.ndarray, " action"]
    slot: Int[np.ndarray, " action"]
    slots: int


class Actions(eqx.Module):
    """Each action writes its `value` into those rows of its link's command that it `sets`.

    One that is not `enabled` never fires.
    """

    slots: int = eqx.field(static=True)
    slot: Int[Array | np.ndarray, " action"]
    value: Float[Array, "4 action"]
    sets: Bool[Array, "4 action"]
    enabled: Bool[ArrayLike, "*action"]

    @classmethod
    def of(
        cls,
        topology: Topology,
        targets: Targets,
        action: Int[np.ndarray, " action"],
        setting: Float[Array, " action"],
        enabled: Bool[ArrayLike, "*action"],
        by_rule: bool = False,
    ) -> "Actions":
        """OPEN runs a pump at full speed and frees a valve of its setting. A speed of 0 closes.

        Closing leaves the speed or setting as it was, so that only the opening ramps.
        """
        is_valve = targets.link >= topology.valves.start
        is_pump = ~is_valve & (targets.link >= topology.pumps.start)
        is_set, is_open = action == Action.SET, action == Action.OPEN
        opens = is_open | (is_set & (is_valve | (setting > 0)))
        value = [opens.astype(float), jnp.where(is_set, setting, 1.0), 1.0 * is_set, 1.0 * is_set]
        sets = [action != Action.NOTHING, opens & (is_set | is_pump), opens & is_valve]
        sets.append(sets[OPENING] & topology.is_passive_valve[targets.link] & ~(is_set & by_rule))
        return cls(targets.slots, targets.slot, jnp.stack(value), jnp.stack(sets), enabled)

    def winners(
        self, fired: Bool[Array, " action"], rank: Array | np.ndarray | None = None
    ) -> Int[Array, " slot"]:
        """For each link, the action that fired with the highest rank, or else the last in order."""
        slot, fired = self.slot, fired & self.enabled
        if rank is not None:
            best = max_at(jnp.full(self.slots, -jnp.inf), slot, jnp.where(fired, rank, -jnp.inf))
            fired &= rank == take(best, slot)
        order = jnp.where(fired, np.arange(len(slot), dtype=np.int32), NONE)
        return max_at(jnp.full(self.slots, NONE, jnp.int32), slot, order)

    def followed_by(self, later: "Actions") -> "Actions":
        if not later.slot.size:
            return self
        both = [
            (a.slot, a.value, a.sets, jnp.broadcast_to(a.enabled, a.slot.shape))
            for a in (self, later)
        ]
        return Actions(self.slots, *(jnp.concatenate(pair, -1) for pair in zip(*both, strict=True)))

    def apply(self, command: Command, winners: Int[Array, " slot"]) -> Command:
        if not self.slot.size:
            return command
        return jnp.where((winners != NONE) & self.sets[:, winners], self.value[:, winners], command)

    def would_change(self, command: Command) -> Bool[Array, " action"]:
        rows = zip(self.sets, self.value, command, strict=True)
        opening, setting, regulating, _ = (s & (v != take(row, self.slot)) for s, v, row in rows)
        return (opening | setting | regulating) & self.enabled
