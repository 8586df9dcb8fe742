"""The equations of steady flow, with tanks held at their levels or at rest."""

import jax.numpy as jnp
from jaxtyping import Array

from hydrojax.physics.problem import Channels, Limits, Problem, Storage
from hydrojax.physics.system import System
from hydrojax.physics.tanks import TankArray

# Heads that went through a volume and back are equal to within this, in metres.
LEVEL_ROUNDING = 1e-9
_TRACE_OF_STORAGE = 1e-14  # per second


def tank_limits(system: System, tank_head: TankArray) -> Limits:
    tanks = system.tanks
    full = (tank_head >= tanks.highest - LEVEL_ROUNDING) & ~system.topology.tank_overflows
    return Limits(full, tank_head <= tanks.lowest + LEVEL_ROUNDING)


def resting_problem(
    system: System, factors: Array, channels: Channels, tank_head: TankArray
) -> Problem:
    """Tanks take no water, and may settle at any level, as in the paper.

    A trace of storage gives a level to tanks that nothing else holds.
    """
    unlimited = jnp.zeros(len(tank_head), bool)
    storage = Storage(jnp.asarray(_TRACE_OF_STORAGE), system.tanks.volume(tank_head))
    return Problem(
        system, factors, channels, tank_head, Limits(unlimited, unlimited), None, storage
    )
