"""Whether a step has left Newton's method at a root."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from hydrojax.backend.reductions import any_of, reduce_together, sum_of
from hydrojax.physics.constants import CREEPING_VELOCITY, IMPOSSIBLE_HEAD
from hydrojax.physics.status import starving
from hydrojax.physics.system import LinkMask
from hydrojax.solve.descent import Descent

Flag = Bool[Array, ""]


class Verdict(NamedTuple):
    """Flows are `converged` at a root, `settled` if further steps would not help, and `calm` once
    they move little. `absurd` heads come of modes that `cut_off` a demand."""

    converged: Flag
    settled: Flag
    calm: Flag
    absurd: Flag
    cut_off: Flag


def verdict_on(descent: Descent, atol: float, rtol: float) -> Verdict:
    """The error left must be below `atol` in every link, both in metres and in m3/s."""
    problem, new, change = descent.jacobian.problem, descent.new, descent.change
    rough, cut_off, motion = reduce_together(
        any_of(~_flows_close(descent, atol, rtol)),
        any_of(starving(problem, new, descent.start - descent.end, problem.starving_head)),
        sum_of(jnp.abs(change.link) - 1e-4 * jnp.abs(new.flow)),
    )
    moved, far = jnp.abs(change.node), jnp.abs(new.head) >= problem.starving_head
    running_away, absurd = reduce_together(
        any_of(far & (moved > 1e-3 * jnp.abs(new.head))), any_of(moved > 10 * IMPOSSIBLE_HEAD)
    )
    converged = ~rough & _outflows_close(descent, atol)
    # Further iterations cannot mend a demand that is being forced through shut links.
    return Verdict(converged, converged | (cut_off & ~running_away), motion < 0, absurd, cut_off)


def _flows_close(descent: Descent, atol: float, rtol: float) -> LinkMask:
    """Every law is close to a power of the flow, so a step `d` leaves about `d^2 / q`."""
    jacobian, new, problem = descent.jacobian, descent.new, descent.jacobian.problem
    size = jnp.abs(new.flow) + CREEPING_VELOCITY * problem.system.typical_flow
    square, slope = jnp.where(new.shut, 0.0, descent.change.link**2), jacobian.slope
    if problem.inertia is not None:
        slope = slope - problem.inertia.weight
    close = square * jnp.maximum(slope, 1.0) <= atol * size
    close |= square <= rtol * size**2
    # A large move in head leaves rounding in the flow of a link with little slope.
    return close & (jnp.abs(descent.start - jacobian.across.start) <= 1e4 * jacobian.slope)


def _outflows_close(descent: Descent, atol: float) -> Flag:
    topology, change = descent.jacobian.problem.topology, descent.change
    left = change.outlet**2 / (jnp.abs(descent.new.draw) + 1e-5)
    close = jnp.all(left * jnp.maximum(descent.jacobian.draw_slope, 1) <= atol)
    if topology.tank_overflows.any() or topology.tank_curves.points.any():
        close &= jnp.all(jnp.abs(change.node[topology.tanks]) <= 10 * atol)
    return close
