"""The rigid-water-column model, as a run drives it."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.backend.barriers import materialised, recomputed
from hydrojax.backend.indexing import patch, select
from hydrojax.integrate.marching import Count, March, Way, march
from hydrojax.integrate.rigid.dirk import Dirk, Sdirk3
from hydrojax.integrate.rigid.events import measure_gaps, start_scheduled_ramps
from hydrojax.integrate.rigid.flutter import KEPT, Flutter
from hydrojax.integrate.rigid.hurrying import recourse, settled
from hydrojax.integrate.rigid.stages import Roots
from hydrojax.integrate.rigid.stepsize import Pace, Ruling, StepSizes
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient
from hydrojax.integrate.settling import first_solve
from hydrojax.integrate.snapshot import Integrals, Moment, Snapshot
from hydrojax.operate.operation import Operation
from hydrojax.physics.constants import FLOW_TOLERANCE
from hydrojax.physics.gates import with_gates
from hydrojax.physics.patterns import NEVER, Time
from hydrojax.physics.problem import Mode, Point, Problem
from hydrojax.solve.fault import Reason
from hydrojax.solve.steady import tank_limits


class Hydraulics(diffrax.AbstractTerm):
    """The DAE as a Diffrax term. Its rates come out of solves, so each state carries its own."""

    def vf(self, t: ArrayLike, y: Snapshot, args: PyTree) -> Integrals:
        return y.rates

    def contr(self, t0: ArrayLike, t1: ArrayLike, **kwargs: object) -> Array:
        return jnp.subtract(t1, t0)

    def prod(self, vf: Integrals, control: Array) -> Integrals:
        return jax.tree.map(lambda rate: rate * control, vf)


class Rigid(eqx.Module):
    """Its `memory` between reports is the pace."""

    dynamics: Dynamics
    solver: Dirk
    sizes: StepSizes
    dt0: Time
    takes_side_trips: ClassVar[bool] = False

    @classmethod
    def of(cls, dynamics: Dynamics, solver: Any, controller: Any, dt0: Time) -> "Rigid":
        """A `controller` of True is the default one, and False keeps the steps at `dt0`."""
        if controller is True:
            controller = diffrax.PIDController(rtol=1e-4, atol=1e-4, norm=optx.max_norm)
        dirk, controller = solver or Sdirk3(), controller.wrap(1) if controller else None
        return cls(dynamics, dirk, StepSizes(controller, dirk.tableau.error_order), dt0)

    @property
    def operation(self) -> Operation:
        return self.dynamics.operation

    def start(
        self, cold: Snapshot, time: Time, point: Point | None, given: Any
    ) -> tuple[Transient, Pace]:
        """Start from the steady state, or if it is `given` from a `point` under those commands."""
        steady, system = first_solve(self.operation, time, cold), self.operation.system
        if point is None:
            point = steady.point
        else:
            moving = point.shut & (jnp.abs(point.flow) > FLOW_TOLERANCE)
            is_open = self.operation.channels(steady.command, time).opening > 0
            mode = jnp.where(is_open, jnp.where(moving, Mode.OPEN, point.mode), Mode.CLOSED)
            junctions = system.topology.junctions
            head = patch(steady.point.head, junctions, point.head[junctions])
            point = dataclasses.replace(point, head=head, mode=mode)
            point = select(given, point, steady.point.without_gates())
        assert point is not None
        limits = tank_limits(system, point.head[system.topology.tanks])
        if system.topology.tank_ids:
            point = with_gates(system, point, limits)
        past = jnp.full_like(steady.switched, time)
        y = Transient(
            **vars(steady) | {"point": point, "rates": steady.rates._replace(flow=0 * point.flow)},
            origin=steady.command,
            begin=past - 1,
            end=past,
            limits=limits,
            gaps=measure_gaps(self.dynamics, point.head),
            # Given flows may break the mass balance, and a jump step mends that.
            horizon=jnp.where(given, time + JUMP_STEP, NEVER),
            abrupt=time - 1,
            resort=jnp.zeros((), jnp.int32),
            flutter=Flutter.none(len(system.layout.devices)),
        )
        y = start_scheduled_ramps(self.dynamics, y, None, time)
        return y, self.sizes.first(self.dynamics, y, time, self.dt0)

    def advance(
        self, y: Transient, memory: Pace, t0: Time, t1: Time, way: Way, max_steps: Count
    ) -> tuple[Transient, Pace, Count]:
        start = _Stride(t0, y, memory, jnp.asarray(NEVER))
        steps, (time, y, memory, _) = march(
            March(_step, _unfinished, way), (self, t1), start, max_steps
        )
        point = recomputed(Dynamics.consistent, self.dynamics, y, t1)
        head = jnp.where((t1 >= t0) & ~y.fault.failed, point.head, y.point.head)
        point = dataclasses.replace(y.point, head=head)
        busy = self.operation.system.only_devices(y.flutter.changes > KEPT)
        ordered = (y.switched > t0) & (y.chatter.streak > 0)
        busy |= self.operation.over(jnp.zeros_like(busy), ordered)
        fault = y.fault.note(time < t1, Reason.TOO_MANY_STEPS, time, busy)
        return dataclasses.replace(y, point=point, fault=fault), memory, steps

    def moment(self, y: Transient, time: Time) -> Moment:
        factors = self.dynamics.factors(y, time)
        return Moment.of(y, time)._replace(
            in_force=y.command_at(time),
            factors=factors,
            limits=y.limits,
            fluttering=y.flutter.since,
        )

    def problem(self, moment: Moment) -> Problem:
        given: Any = moment.in_force, moment.factors, moment.limits
        return self.dynamics.under(*given, moment.point, moment.time)


class _Stride(NamedTuple):
    """After a step that was rejected, `retry` is where the next ends."""

    time: Time
    y: Transient
    pace: Pace
    retry: Time


def _unfinished(args: tuple[Rigid, Time], state: _Stride) -> Array:
    return (state.time < args[1]) & ~state.y.fault.failed


@eqx.filter_jit  # Reverse mode traces a step several times; this keeps the first trace.
def _step(
    args: tuple[Rigid, Time], state: _Stride, found: tuple[Roots, Ruling] | None
) -> tuple[_Stride, tuple[Roots, Ruling]]:
    (model, until), (t0, y, pace, retry) = args, state
    dynamics, sizes = model.dynamics, model.sizes
    fresh = sizes.landing(dynamics, y, t0, until, pace.wanted)
    t1, wanted = materialised(select(retry < NEVER, (retry, pace.wanted), fresh))
    roots, ruling = found or (None, None)
    y1, error, _, roots, _ = model.solver.step(Hydraulics(), t0, t1, y, dynamics, roots, False)
    ruling = ruling or sizes.rule(dynamics, (t0, t1), (y, y1), error, Pace(wanted, pace.state))

    anew, resort = recourse(dynamics, (t0, t1), (y, y1), roots.short, roots.strained)
    sooner = jnp.minimum(error.retry, resort)
    keep = ruling.accurate & (sooner >= NEVER)
    again = jnp.maximum(jnp.minimum(sooner, t0 + ruling.pace.wanted), t0 + JUMP_STEP)
    retry = jnp.where(keep | (resort <= t0), NEVER, jnp.minimum(again, t1))
    weight = jnp.where(keep, KEPT, sooner >= NEVER).astype(jnp.int32)
    changed = weight * dynamics.operation.system.at_devices(y1.point.mode != y.point.mode)
    time, y = select(keep, (t1, settled(dynamics, y, y1, (t0, t1))), (t0, anew))
    fault = y.fault.note(ruling.stuck, Reason.TOO_MANY_STEPS, time)
    y = dataclasses.replace(y, fault=fault, flutter=y.flutter.noting(changed, time))
    return _Stride(time, y, ruling.pace, retry), (roots, ruling)
