"""A bound on the steps that a fluttering device can cost.

If a check valve, pump or regulator changes its mode many times a second, no step that resolves it
is of any use. The run then takes steps of implicit Euler for a while, which average it out. So
it does through the ramps of a link whose controls chatter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from hydrojax.backend.reductions import fused_any
from hydrojax.integrate.unrest import UNSEEN, first_time
from hydrojax.physics.patterns import Time
from hydrojax.solve.convergence import Flag

# So many changes of one device, within so many seconds, are flutter. One in a step that is kept
# counts as several, since finding a single switch can take twenty steps that are not.
_CHANGES, _WINDOW, KEPT = 96, 10, 4
COARSE_STEP, _COARSE_FOR = 8.0, 1800  # seconds


class Flutter(NamedTuple):
    """Each device's `changes` in the window that ends at `count_until`, and the time `since` which
    it is known to flutter. Times are whole seconds, which cost the derivatives nothing."""

    changes: Int[Array, " device"]
    since: Int[Array, " device"]
    count_until: Int[Array, ""]
    coarse_until: Int[Array, ""]

    @classmethod
    def none(cls, devices: int) -> "Flutter":
        never = jnp.full((), UNSEEN, jnp.int32)
        return cls(jnp.zeros(devices, jnp.int32), jnp.full(devices, never), never, never)

    def noting(self, changed: Int[Array, " device"], time: Time) -> "Flutter":
        now = lax.stop_gradient(time).astype(jnp.int32)
        counting = now < self.count_until
        changes = jnp.where(counting, self.changes, 0) + changed
        return Flutter(
            changes,
            first_time(self.since, changes >= _CHANGES, time),
            jnp.where(counting, self.count_until, now + _WINDOW),
            self.coarse_until,
        ).coarse(fused_any(changes >= _CHANGES), time + _COARSE_FOR)

    def coarse(self, wanted: Flag, until: Time) -> "Flutter":
        later = jnp.maximum(self.coarse_until, lax.stop_gradient(until).astype(jnp.int32))
        return self._replace(coarse_until=jnp.where(wanted, later, self.coarse_until))
