"""The rigid model's state and equations: commands that ramp, and water that has inertia."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hydrojax.backend.barriers import materialised
from hydrojax.integrate.rigid.flutter import Flutter
from hydrojax.integrate.snapshot import Snapshot
from hydrojax.operate.commands import Command
from hydrojax.operate.operation import ControlArray, Operation
from hydrojax.physics.patterns import INSTANT, Time
from hydrojax.physics.problem import Inertia, Limits, Point, Problem, Rows, Storage
from hydrojax.physics.residual import residual
from hydrojax.physics.shapes import ramp
from hydrojax.physics.status import flow_is_held
from hydrojax.physics.system import LinkArray
from hydrojax.solve.jacobian import Jacobian

# A step no longer than this, in seconds, is implicit Euler and is always accepted. Such steps
# carry the run over jumps in flow, which a higher-order method would overshoot.
JUMP_STEP = 1e-3
# A hard switch is a ramp of this width.
SHORTEST_RAMP = 1e-2
_PROBE_STEP = 1e-4
_LEAST_UNIT_FLOW = 5e-4  # m3/s


def is_jump(span: Array) -> Array:
    """Whether a step or a ramp is no longer than a jump step, but for the rounding of times."""
    return span <= 1.001 * JUMP_STEP


class Transient(Snapshot):
    """Each command moves from its `origin` to `command` between `begin` and `end`.

    `gaps` are the distances to the events that depend on the state, and `horizon` is when the
    first of them is expected. `abrupt` and `resort` belong to `hurrying`.
    """

    origin: Command
    begin: Float[Array, " slot"]
    end: Float[Array, " slot"]
    limits: Limits
    gaps: Float[Array, " guard"]
    horizon: Time
    abrupt: Time
    resort: Int[Array, ""]
    flutter: Flutter

    def command_at(self, time: Time) -> Command:
        under_way = ramp(self.origin, self.command, (time - self.begin) / (self.end - self.begin))
        return jnp.where(time >= self.end - INSTANT, self.command, under_way)


class Dynamics(eqx.Module):
    """`width` is the ramp's, and `lead` the same for each timed control, less if they crowd."""

    operation: Operation
    inertance: LinkArray
    width: Time
    pattern_width: Time
    lead: ControlArray
    rule_step: Time

    def __init__(self, operation: Operation, smoothing: Time, rule_step: Time) -> None:
        self.operation, self.rule_step = operation, rule_step
        self.inertance = operation.system.inertance()
        self.width = jnp.maximum(smoothing, SHORTEST_RAMP)
        self.pattern_width = jnp.minimum(self.width, operation.system.calendar.pattern_step)

        time, wiring = operation.time, operation.wiring
        series = jnp.asarray(4 * operation.controls.slot + wiring.trigger)
        order = jnp.lexsort((jax.lax.stop_gradient(time), series))
        gap = jnp.where(jnp.diff(series[order]) == 0, jnp.diff(time[order]), jnp.inf)
        lead = jnp.where(gap < self.width, jnp.maximum(gap, SHORTEST_RAMP), self.width)
        self.lead = jnp.full_like(time, self.width).at[order[1:]].set(lead)

    @property
    def unit_flow(self) -> LinkArray:
        """What errors in flow are measured against: 1 m/s, but no less than that in a 25 mm pipe.
        Design models give the pipes that are not built a diameter of next to nothing."""
        return jnp.maximum(self.operation.system.typical_flow, _LEAST_UNIT_FLOW)

    def width_at(self, y: Transient, time: Time) -> Time:
        """The width of the patterns' ramp at the end of this period."""
        abrupt = self.operation.system.calendar.period_end(time) < y.abrupt + INSTANT
        return jnp.where(abrupt, JUMP_STEP, self.pattern_width)

    def factors(self, y: Transient, time: Time) -> Array:
        return self.operation.system.multipliers(time, self.width_at(y, time))

    def problem(
        self, y: Transient, time: Time, inertia: Inertia, storage: Storage | None = None
    ) -> Problem:
        given = y.command_at(time), self.factors(y, time), y.limits, y.point
        return self.under(*given, time, inertia, storage)

    @eqx.filter_jit  # so that its several uses share one trace
    def under(
        self,
        command: Command,
        factors: Array,
        limits: Limits,
        point: Point,
        time: Time,
        *terms: Any,
    ) -> Problem:
        """The equations under the `command` that is in force, with any inertia and storage."""
        # Or the ramps would be worked out again for every link.
        system, channels = (
            self.operation.system,
            self.operation.channels(materialised(command), time),
        )
        tank_head, gated = point.head[system.topology.tanks], point.gate is not None
        return Problem(system, factors, channels, tank_head, limits, *terms, gated=gated)

    def instant(self, y: Transient, time: Time) -> Problem:
        """The equations of a vanishing step from `y`."""
        return self.problem(y, time, Inertia(self.inertance / _PROBE_STEP, y.point.flow))

    def consistent(self, y: Transient, time: Time) -> Point:
        """`y.point` with the heads that its flows imply at `time`.

        The DAE has index 2: heads follow from the *differentiated* mass balance, and those of a
        step's last stage carry its mean acceleration instead. Linearising a vanishing step gives
        that differentiated balance, whatever is shut, regulating or leaking.
        """

        def equations(time: Time) -> Rows:
            return residual(self.instant(y, time), y.point)

        now, rate = jax.jvp(equations, (time,), (jnp.ones_like(time),))
        problem = self.instant(y, time)
        unbalanced = jnp.where(flow_is_held(problem, y.point), 0.0, now.link)
        rows = Rows(
            unbalanced + _PROBE_STEP * rate.link,
            jnp.where(problem.free, _PROBE_STEP * rate.node, 0.0),
            _PROBE_STEP * rate.outlet,
            None if y.point.gate is None else jnp.zeros_like(y.point.gate),
        )
        error = Jacobian(problem, y.point).solve(rows)
        head, gate = jax.tree.map(
            jnp.subtract, (y.point.head, y.point.gate), (error.node, error.gate)
        )
        return dataclasses.replace(y.point, head=head, gate=gate)
