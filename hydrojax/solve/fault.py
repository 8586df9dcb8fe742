"""Why a solve or a run failed, in numbers that survive `jit` and `vmap`."""

from enum import IntEnum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.backend.reductions import fused_any
from hydrojax.physics.constants import FLOW_TOLERANCE
from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.status import absurd_head, flow_is_held, head_drop, overpowered, starving
from hydrojax.physics.system import LinkMask
from hydrojax.physics.tanks import TankArray
from hydrojax.solve.convergence import Flag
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
        return fault.note_cut_off(problem, point, time)

    def note_cut_off(self, problem: Problem, point: Point, time: Array) -> "Fault":
        links = flow_is_held(problem, point)
        return self.note(is_cut_off(problem, point), Reason.CUT_OFF, time, links)

    def note_dry(self, problem: Problem, inflow: TankArray, time: Array) -> "Fault":
        system = problem.system
        dry = problem.limits.empty & (inflow < -FLOW_TOLERANCE) & (system.params.tank_demand > 0)
        links = jnp.logical_or(*system.on_links(system.at_tank_ends(dry)))
        return self.note(fused_any(dry), Reason.TANK_DRY, time, links)


def is_cut_off(problem: Problem, point: Point) -> Flag:
    return fused_any(
        starving(problem, point, head_drop(problem, point), absurd_head(problem, point))
    )
