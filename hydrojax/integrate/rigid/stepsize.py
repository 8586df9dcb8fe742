"""Step sizes for the rigid model: any Diffrax controller, made to land on ramps and events."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.integrate.rigid.breaks import narrowest_ramp, next_break
from hydrojax.integrate.rigid.flutter import COARSE_STEP
from hydrojax.integrate.rigid.stages import StepError
from hydrojax.integrate.rigid.transient import JUMP_STEP, SHORTEST_RAMP, Dynamics, Transient
from hydrojax.physics.patterns import INSTANT, NEVER, Time
from hydrojax.solve.convergence import Flag

_STEPS_PER_RAMP = 4


class Pace(NamedTuple):
    """The step that is `wanted`, and the `state` of the controller."""

    wanted: Time
    state: PyTree


class Ruling(NamedTuple):
    """Whether a step was `accurate`, whether the controller is `stuck`, and the next pace."""

    accurate: Flag
    stuck: Flag
    pace: Pace


class StepSizes(eqx.Module):
    """The `controller` judges each step's error. Without one, steps keep their first size."""

    controller: diffrax.AbstractStepSizeController | None
    error_order: int = eqx.field(static=True)

    def first(self, dynamics: Dynamics, y: Transient, time: Time, dt0: Time) -> Pace:
        if self.controller is None:
            return Pace(dt0, None)
        unused: Any = None  # the terms and their function, which only serve to guess a `dt0`
        end, state = self.controller.init(
            unused, time, NEVER, _judged(dynamics, y), dt0, dynamics, unused, self.error_order
        )
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
        return Pace(self._rounded(jnp.subtract(end, time)), lax.stop_gradient(state))

    def landing(
        self, dynamics: Dynamics, y: Transient, time: Time, until: Time, wanted: Time
    ) -> tuple[Time, Time]:
        """Where the next step ends, and the step that is wanted in view of any ramp."""
        stop, narrowest = next_break(dynamics, y, time), narrowest_ramp(dynamics, y, time)
        stop = jnp.where(stop < until - INSTANT, stop, until)
        if self.controller is not None:
            wanted = jnp.minimum(wanted, self._rounded(narrowest / _STEPS_PER_RAMP))
            wanted = jnp.where(time < y.flutter.coarse_until, COARSE_STEP, wanted)
        step = jnp.where(narrowest <= 2 * SHORTEST_RAMP, JUMP_STEP, wanted)
        return jnp.where(time + step < stop - 2 * INSTANT, time + step, stop), wanted

    def rule(
        self,
        dynamics: Dynamics,
        times: tuple[Time, Time],
        states: tuple[Transient, Transient],
        error: StepError,
        pace: Pace,
    ) -> Ruling:
        if self.controller is None:
            return Ruling(jnp.array(True), jnp.array(False), pace)
        t0, t1, *judged = lax.stop_gradient((*times, *(_judged(dynamics, y) for y in states)))
        accurate, start, end, _, state, result = self.controller.adapt_step_size(
            t0, t1, judged[0], judged[1], dynamics, error.size, self.error_order, pace.state
        )
        proposed = self._rounded(jnp.subtract(end, start))
        # A step that was cut short to land somewhere says little about a full one.
        cut_short = accurate & (t1 - t0 < pace.wanted - INSTANT)
        wanted = jnp.where(cut_short, jnp.maximum(pace.wanted, proposed), proposed)
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, pace.state)
        stuck = jnp.asarray(result != diffrax.RESULTS.successful)
        return lax.stop_gradient(Ruling(jnp.asarray(accurate), stuck, Pace(wanted, state)))

    def _rounded(self, step: Time) -> Time:
        """Round down to a power of two, or to one and a half times one.

        Steps then stay put when the parameters move a little, so the derivative, which holds
        them fixed, is that of the very numbers that the run computes.
        """
        step = lax.stop_gradient(jnp.maximum(step, JUMP_STEP))
        if isinstance(self.controller, diffrax.ClipStepSizeController):
            return step  # it has times of its own to land on
        power = jnp.exp2(jnp.floor(jnp.log2(step) + 1e-6))
        return jnp.maximum(jnp.where(step > 1.499999 * power, 1.5 * power, power), JUMP_STEP)


def _judged(dynamics: Dynamics, y: Transient) -> tuple[Array, Array]:
    """What the tolerances apply to: velocities, and tank levels."""
    system = dynamics.operation.system
    level = y.point.head[system.topology.tanks] - system.tanks.elevation
    return y.point.flow / dynamics.unit_flow, level
