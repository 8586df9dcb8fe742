"""Noticing links that chatter, and tanks that the explicit step sets swinging."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hydrojax.operate.operation import Operation
from hydrojax.physics.patterns import Time
from hydrojax.physics.tanks import TankArray

SlotMask = Bool[Array, " slot"]
# A switch is quick within so many seconds of the end of the last. So many in a row are chatter.
QUICK, CHATTER = 10.0, 4
# So many turns in a row, each of a step that moved the level by so many metres, are a swing.
_TURNS, _SWING = 3, 0.05
_CALM = 0.01  # metres of swing that a suggested step may leave
UNSEEN = -1


class Chatter(NamedTuple):
    """For each commanded link, its `streak` of quick switches, and the second `since` which it is
    known to chatter. Whole numbers cost the derivatives nothing."""

    streak: Int[Array, " slot"]
    since: Int[Array, " slot"]

    @classmethod
    def none(cls, slots: int) -> "Chatter":
        return cls(jnp.zeros(slots, jnp.int32), jnp.full(slots, UNSEEN, jnp.int32))

    def noting(self, changed: SlotMask, quick: SlotMask, time: Time) -> "Chatter":
        streak = jnp.where(changed, jnp.where(quick, self.streak + 1, 0), self.streak)
        return Chatter(streak, self.since).marking(streak >= CHATTER, time)

    def marking(self, links: SlotMask, time: Time) -> "Chatter":
        return self._replace(since=first_time(self.since, links, time))


def patience(operation: Operation, rule_step: Time, least: ArrayLike) -> Float[Array, " slot"]:
    """Within so many seconds, a link's next switch is quick. Rules wait for their step."""
    ruled = np.isin(np.arange(operation.controls.slots), operation.wiring.rules.slot)
    return QUICK + jnp.where(ruled, jnp.maximum(rule_step, least), least)


class Swing(NamedTuple):
    """For each tank, its `turns` in a row, the second `since` which it is known to swing, and a
    `step` that would calm it, in milliseconds. `demand` was the network's at the last solve."""

    turns: Int[Array, " tank"]
    since: Int[Array, " tank"]
    step: Int[Array, " tank"]
    demand: Float[Array, ""]

    @classmethod
    def none(cls, tanks: int) -> "Swing":
        counts = (jnp.full(tanks, n, jnp.int32) for n in (0, UNSEEN, jnp.iinfo(jnp.int32).max))
        return cls(*counts, demand=jnp.zeros(()))  # pyright: ignore[reportArgumentType]

    def noting(
        self,
        times: tuple[Time, Time],
        inflows: tuple[TankArray, TankArray],
        rise: TankArray,
        demand: Array,
        switched: Array,
    ) -> "Swing":
        """A step in which a level's own `rise` turned its inflow round has overshot the balance.

        A turn proves nothing if the flow that was `switched`, or the `demand`, could explain it.
        Flow goes with the root of the head, so the swing goes with the square of the step.
        """
        (t0, t1), (old, new), rise, demand = lax.stop_gradient((times, inflows, rise, demand))
        turned = (old * new < 0) & (jnp.abs(rise) > _SWING)
        cause = switched + jnp.maximum(jnp.sign(old - new) * (demand - self.demand), 0.0)
        turns = jnp.where(turned, self.turns + (2 * cause < jnp.abs(new - old)), 0)
        calm = 1e3 * (t1 - t0) * jnp.sqrt(_CALM / jnp.maximum(jnp.abs(rise), _SWING))
        swings = turns >= _TURNS
        step = jnp.where(swings, jnp.minimum(self.step, calm.astype(jnp.int32)), self.step)
        return Swing(turns, first_time(self.since, swings, t1), step, demand)


def first_time(since: Array, now: Array, time: Time) -> Array:
    return jnp.where((since == UNSEEN) & now, jnp.round(time).astype(jnp.int32), since)
