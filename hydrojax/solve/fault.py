"""Why a solve or a run failed, in numbers that survive `jit` and `vmap`."""

from enum import IntEnum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.backend.barriers import only_if
from hydrojax.backend.indexing import patch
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

    def note_solve(
        self, problem: Problem, root: Root, time: Array, inflow: TankArray | None = None
    ) -> "Fault":
        """With the tanks' `inflow`, one that has run dry counts too."""
        fault, problem, root, time = jax.lax.stop_gradient((self, problem, root, time))
        system, point = problem.system, root.point
        pumps = overpowered(problem, point) & (problem.inertia is None)
        dry = problem.limits.empty & (system.params.tank_demand > 0)
        dry &= inflow is not None and inflow < -FLOW_TOLERANCE

        def noted(fault: Fault) -> Fault:
            cycling = system.only_devices(root.cycling)
            fault = fault.note(~root.converged, Reason.NO_CONVERGENCE, time, cycling)
            if problem.inertia is None and system.pumps.constant_power.any():
                links = patch(jnp.zeros_like(cycling), problem.topology.pumps, pumps)
                fault = fault.note(fused_any(pumps), Reason.IMPOSSIBLE_HEAD, time, links)
            held = flow_is_held(problem, point)
            fault = fault.note(is_cut_off(problem, point), Reason.CUT_OFF, time, held)
            links = system.only_devices(
                jnp.logical_or(*system.on_devices(system.at_tank_ends(dry)))
            )
            return fault.note(fused_any(dry), Reason.TANK_DRY, time, links)

        suspect = ~root.converged | root.strange | fused_any(jnp.concatenate([pumps, dry]))
        return only_if(suspect, noted, fault)


def is_cut_off(problem: Problem, point: Point) -> Flag:
    return fused_any(
        starving(problem, point, head_drop(problem, point), absurd_head(problem, point))
    )
