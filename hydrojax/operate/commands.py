"""What links are told to do, and the tables of actions that change it."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.network.logic import Action, Status
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology

# The rows of a command. Its columns are links: all of them, or only those that can be commanded.
OPENING, SETTING, REGULATING = range(3)
Command = Float[Array, "3 slot"]
NONE = -1


def initial_command(topology: Topology, params: Params) -> Float[Array, "3 link"]:
    status = topology.initial_status
    opening = jnp.asarray(status != Status.CLOSED, float)
    opening = opening.at[topology.pumps].multiply(params.pump_speed > 0)
    pipes = jnp.zeros(len(topology.pipe_ids))
    setting = jnp.concatenate([pipes, params.pump_speed, params.valve_setting])
    # A valve that starts closed keeps its setting in force, for a schedule that only opens it.
    regulating = (status != Status.OPEN) & (np.arange(len(status)) >= topology.valves.start)
    return jnp.stack([opening, setting, jnp.asarray(regulating, float)])


@dataclass(frozen=True, eq=False)
class Targets:
    """The link that each action of a table commands, and its column in a command."""

    link: Int[np.ndarray, " action"]
    slot: Int[np.ndarray, " action"]
    slots: int

    @classmethod
    def among(cls, commanded: Int[np.ndarray, " slot"], link: np.ndarray) -> "Targets":
        return cls(link, np.searchsorted(commanded, link), len(commanded))


class Actions(eqx.Module):
    """Each action writes its `value` into those rows of its link's command that it `sets`."""

    targets: Targets = eqx.field(static=True)
    value: Float[Array, "3 action"]
    sets: Bool[Array, "3 action"]

    @classmethod
    def of(
        cls,
        topology: Topology,
        targets: Targets,
        action: Int[np.ndarray, " action"],
        setting: Float[Array, " action"],
    ) -> "Actions":
        """OPEN runs a pump at full speed and frees a valve of its setting. A speed of 0 closes.

        Closing leaves the speed or setting as it was, so that only the opening ramps.
        """
        is_valve = targets.link >= topology.valves.start
        is_pump = ~is_valve & (targets.link >= topology.pumps.start)
        is_set, is_open = action == Action.SET, action == Action.OPEN
        opens = is_open | (is_set & (is_valve | (setting > 0)))
        value = [opens.astype(float), jnp.where(is_set, setting, 1.0), is_set.astype(float)]
        sets = [action != Action.NOTHING, opens & (is_set | is_pump), opens & is_valve]
        return cls(targets, jnp.stack(value), jnp.stack(sets))

    def winners(
        self, fired: Bool[Array, " action"], rank: Array | np.ndarray | None = None
    ) -> Int[Array, " slot"]:
        """For each link, the action that fired with the highest rank, or else the last in order."""
        slot, slots = self.targets.slot, self.targets.slots
        if rank is not None:
            best = jnp.full(slots, -jnp.inf).at[slot].max(jnp.where(fired, rank, -jnp.inf))
            fired &= rank == best[slot]
        order = jnp.where(fired, np.arange(len(slot), dtype=np.int32), NONE)
        return jnp.full(slots, NONE, jnp.int32).at[slot].max(order)

    def apply(self, command: Command, winners: Int[Array, " slot"]) -> Command:
        if not self.targets.slot.size:
            return command
        return jnp.where((winners != NONE) & self.sets[:, winners], self.value[:, winners], command)

    def would_change(self, command: Command) -> Bool[Array, " action"]:
        return jnp.any(self.sets & (self.value != command[:, self.targets.slot]), axis=0)
