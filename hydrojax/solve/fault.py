"""Why a solve or a run failed, in numbers that survive `jit` and `vmap`."""

from enum import IntEnum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.backend.reductions import fused_any
from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.status import FLOW_TOLERANCE, flow_is_held, head_drop, overpowered, starving
from hydrojax.physics.system import LinkMask
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.root import Root


class Reason(IntEnum):
    """Why a run failed."""

    NONE = 0
    INVALID_PARAMETER = 1
    CUT_OFF = 2
    NO_CONVERGENCE = 3
    CONTROLS_CYCLE = 4
    TANK_DRY = 5
    TOO_MANY_STEPS = 6
    NO_EQUILIBRIUM = 7
    IMPOSSIBLE_HEAD = 8


class Fault(eqx.Module):
    """The first thing that went wrong, and the links involved."""

    reason: Int[Array, ""]
    time: Float[Array, ""]
    links: LinkMask

    @classmethod
    def none(cls, links: int) -> "Fault":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros(()), jnp.zeros(links, bool))

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.reason != Reason.NONE

    def note(
        self, happened: Array | bool, reason: Reason, time: Array, links: LinkMask | None = None
    ) -> "Fault":
        first = ~self.failed & happened
        return Fault(
            jnp.where(first, np.int32(reason), self.reason),
            jnp.where(first, jax.lax.stop_gradient(time), self.time),
            self.links if links is None else jnp.where(first, links, self.links),
        )

    def note_solve(self, problem: Problem, root: Root, time: Array) -> "Fault":
        problem, point = jax.lax.stop_gradient((problem, root.point))
        fault = self.note(~root.converged, Reason.NO_CONVERGENCE, time, root.cycling)
        if problem.inertia is None and problem.system.pumps.constant_power.any():
            pumps = overpowered(problem, point)
            fault = fault.note(fused_any(pumps), Reason.IMPOSSIBLE_HEAD, time, pumps)
        return fault.note_cut_off(problem, point, problem.starving_head, time)

    def note_cut_off(self, problem: Problem, point: Point, limit: float, time: Array) -> "Fault":
        cut_off = fused_any(starving(problem, point, head_drop(problem, point), limit))
        return self.note(cut_off, Reason.CUT_OFF, time, flow_is_held(problem, point))

    def note_dry(self, problem: Problem, empty: Array, inflow: TankArray, time: Array) -> "Fault":
        dry = empty & (inflow < -FLOW_TOLERANCE) & (problem.system.params.tank_demand > 0)
        links = jnp.logical_or(*problem.system.at_tanks(dry)[0])
        return self.note(fused_any(dry), Reason.TANK_DRY, time, links)
