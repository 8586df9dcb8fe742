"""The rigid-water-column model, as `run` drives it."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.integrate.marching import Count
from hydrojax.integrate.rigid.dirk import Dirk
from hydrojax.integrate.rigid.events import measure_gaps, start_scheduled_ramps
from hydrojax.integrate.rigid.stepsize import LandingSteps
from hydrojax.integrate.rigid.transient import JUMP_STEP, Dynamics, Transient
from hydrojax.integrate.settling import first_solve
from hydrojax.integrate.snapshot import Integrals, Snapshot
from hydrojax.operate.operation import NEVER, Operation
from hydrojax.physics.constants import IMPOSSIBLE_HEAD
from hydrojax.physics.patterns import Time
from hydrojax.physics.problem import Channels, Mode, Point, Problem
from hydrojax.physics.status import FLOW_TOLERANCE
from hydrojax.solve.fault import Reason
from hydrojax.solve.newton import select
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
    """Its `memory` between reports is the step size. Without a `controller` that stays `dt0`."""

    dynamics: Dynamics
    solver: Dirk
    controller: diffrax.AbstractStepSizeController | None
    dt0: Time

    @property
    def operation(self) -> Operation:
        return self.dynamics.operation

    def start(self, cold: Snapshot, time: Time, given: Point | None) -> tuple[Transient, Time]:
        """Start from the steady state, or from a `given` point under that state's commands."""
        steady = first_solve(self.operation, time, cold)
        system, point = self.operation.system, steady.point
        if given is not None:
            moving = given.shut & (jnp.abs(given.flow) > FLOW_TOLERANCE)
            is_open = self.operation.channels(steady.command, time).opening > 0
            mode = jnp.where(is_open, jnp.where(moving, Mode.OPEN, given.mode), Mode.CLOSED)
            head = point.head.at[system.topology.junctions].set(
                given.head[system.topology.junctions]
            )
            point = dataclasses.replace(given, head=head, mode=mode)
        limits = tank_limits(system, point.head[system.topology.tanks])
        latch = jnp.stack([limits.full & ~system.topology.tank_overflows, limits.empty]) * 1.0
        past = jnp.full_like(steady.switched, time)
        y = Transient(
            point=point,
            command=steady.command,
            switched=steady.switched,
            meter=steady.meter,
            rates=steady.rates._replace(flow=jnp.zeros_like(point.flow)),
            fault=steady.fault,
            origin=steady.command,
            begin=past - 1,
            end=past,
            latch=latch,
            gaps=measure_gaps(self.dynamics, point.head, latch),
            # Given flows may break the mass balance, and a jump step mends that.
            horizon=jnp.asarray(NEVER) if given is None else time + JUMP_STEP,
        )
        return start_scheduled_ramps(self.dynamics, y, None, time), self.dt0

    def advance(
        self,
        y: Transient,
        memory: Time,
        t0: Time,
        t1: Time,
        adjoint: diffrax.AbstractAdjoint,
        max_steps: int,
    ) -> tuple[Transient, Time, Count]:
        solution = diffrax.diffeqsolve(
            Hydraulics(),
            self.solver,
            t0,
            t1,
            None,
            y,
            self.dynamics,
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=LandingSteps(self.controller, memory, t1),
            adjoint=adjoint,
            max_steps=max_steps,
            throw=False,
        )
        y = jax.tree.map(lambda saved: saved[-1], solution.ys)
        problem, point = self.dynamics.instant(y, t1), self.dynamics.consistent(y, t1)
        reached = (t1 > t0) & (solution.result == diffrax.RESULTS.successful)
        fault = select(reached, y.fault.note_cut_off(problem, point, IMPOSSIBLE_HEAD, t1), y.fault)
        assert solution.controller_state is not None and solution.ts is not None
        fault = fault.note(
            solution.result != diffrax.RESULTS.successful, Reason.TOO_MANY_STEPS, solution.ts[-1]
        )
        memory = jnp.where(t1 > t0, solution.controller_state[0], memory)
        return dataclasses.replace(y, point=point, fault=fault), memory, solution.stats["num_steps"]

    def problem(self, y: Transient, time: Time) -> tuple[Problem, Channels]:
        return self.dynamics.instant(y, time), self.operation.channels(y.command_at(time), time)
