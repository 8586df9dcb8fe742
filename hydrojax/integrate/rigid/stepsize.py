"""Step sizes for the rigid model: any Diffrax controller, made to land on ramps and events."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from hydrojax.integrate.rigid.dirk import StepError
from hydrojax.integrate.rigid.events import next_break
from hydrojax.integrate.rigid.transient import JUMP_STEP, SHORTEST_RAMP, Dynamics, Transient
from hydrojax.operate.operation import NEVER
from hydrojax.physics.patterns import INSTANT, Time

_State = tuple[Time, PyTree]
_STEPS_PER_RAMP = 4


class LandingSteps(diffrax.AbstractStepSizeController[_State, None]):
    """`inner` judges each step's error, or is None for steps of `wanted` seconds."""

    inner: diffrax.AbstractStepSizeController | None
    wanted: Time
    until: Time

    def wrap(self, direction: Any) -> "LandingSteps":
        inner = self.inner and self.inner.wrap(direction)
        return LandingSteps(inner, self.wanted, self.until)

    def init(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: Transient,
        dt0: None,
        args: Dynamics,
        func: Any,
        error_order: Any,
    ) -> tuple[Time, _State]:
        wanted, state = self.wanted, None
        if self.inner is not None:
            judged = _judged(args, y0)
            end, state = self.inner.init(terms, t0, t1, judged, wanted, args, func, error_order)
            wanted = self._rounded(end - t0)
        end, wanted = self._landing(args, y0, t0, wanted)
        return end, (wanted, state)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Transient,
        y1_candidate: Transient,
        args: Dynamics,
        y_error: Any,
        error_order: Any,
        controller_state: _State,
    ) -> tuple[Array, Time, Time, bool, _State, diffrax.RESULTS]:
        error: StepError = y_error
        wanted, state = controller_state
        accurate, result = jnp.array(True), diffrax.RESULTS.successful
        if self.inner is not None:
            judged = lax.stop_gradient((t0, t1, _judged(args, y0), _judged(args, y1_candidate)))
            accurate, start, end, _, state, result = self.inner.adapt_step_size(
                *judged, args, (error.velocity, error.level), error_order, state
            )
            proposed = self._rounded(jnp.subtract(end, start))
            # A step that was cut short to land somewhere says little about a full one.
            cut_short = accurate & (t1 - t0 < wanted - INSTANT)
            wanted = jnp.where(cut_short, jnp.maximum(wanted, proposed), proposed)

        keep = jnp.logical_and(accurate, error.retry >= NEVER)
        onward, onward_wanted = self._landing(args, y1_candidate, t1, wanted)
        again = jnp.maximum(jnp.minimum(error.retry, t0 + wanted), t0 + JUMP_STEP)
        end = jnp.where(keep, onward, jnp.minimum(again, t1))
        wanted = jnp.where(keep, onward_wanted, wanted)
        return keep, jnp.where(keep, t1, t0), end, False, (wanted, state), result

    def _rounded(self, step: Time) -> Time:
        """Round down to a power of two.

        Steps then stay put when the parameters move a little, so the derivative, which holds
        them fixed, is that of the very numbers that the run computes.
        """
        step = lax.stop_gradient(jnp.maximum(step, JUMP_STEP))
        if isinstance(self.inner, diffrax.ClipStepSizeController):
            return step  # it has times of its own to land on
        return jnp.maximum(jnp.exp2(jnp.floor(jnp.log2(step) + 1e-6)), JUMP_STEP)

    def _landing(
        self, dynamics: Dynamics, y: Transient, time: Time, wanted: Time
    ) -> tuple[Time, Time]:
        stop, narrowest = next_break(dynamics, y, time)
        stop = jnp.where(stop < self.until - INSTANT, stop, self.until)
        if self.inner is not None:
            wanted = jnp.minimum(wanted, self._rounded(narrowest / _STEPS_PER_RAMP))
        step = jnp.where(narrowest <= 2 * SHORTEST_RAMP, JUMP_STEP, wanted)
        return jnp.where(time + step < stop - 2 * INSTANT, time + step, stop), wanted


def _judged(dynamics: Dynamics, y: Transient) -> tuple[Array, Array]:
    """What the tolerances apply to: velocities, and tank levels."""
    system = dynamics.operation.system
    level = y.point.head[system.topology.tanks] - system.tanks.elevation
    return y.point.flow / system.typical_flow, level
