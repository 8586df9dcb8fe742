"""Whether a step has left Newton's method at a root."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import take
from hydrojax.backend.reductions import any_of, fused_any, reduce_together, sum_of
from hydrojax.physics.constants import CREEPING_VELOCITY
from hydrojax.physics.gates import at_ends
from hydrojax.physics.status import starving
from hydrojax.physics.system import LinkMask
from hydrojax.solve.descent import Descent

Flag = Bool[Array, ""]


class Verdict(NamedTuple):
    """Flows are `converged` at a root, `settled` if further steps would not help, and `calm` once
    they move little. Its modes may `cut_off` a demand."""

    converged: Flag
    settled: Flag
    calm: Flag
    cut_off: Flag


def is_converged(descent: Descent, atol: float, rtol: float) -> Flag:
    """The error left must be below `atol` in every link, both in metres and in m3/s."""
    return ~fused_any(~_flows_close(descent, atol, rtol)) & _outflows_close(descent, atol)


def verdict_on(descent: Descent, converged: Flag, atol: float, rtol: float) -> Verdict:
    """This takes longer, and is needed only where modes would change or heads are strange."""
    problem, new, change = descent.jacobian.problem, descent.new, descent.change
    limit, (start, end) = problem.starving_head, at_ends(problem.system, new)
    sane = jnp.maximum(jnp.abs(start), jnp.abs(end)) < limit / 2
    rough_where_sane, cut_off, motion = reduce_together(
        any_of(~_flows_close(descent, atol, rtol) & sane),
        any_of(starving(problem, new, start - end, limit)),
        sum_of(jnp.abs(change.link) - 1e-4 * jnp.abs(new.flow)),
    )
    moved, far = jnp.abs(change.node), jnp.abs(new.head) >= limit
    running_away = fused_any(far & (moved > 1e-3 * jnp.abs(new.head)))
    # Around a demand that is being forced through shut links, rounding keeps the flows rough.
    hopeless = cut_off & ~running_away & ~rough_where_sane
    return Verdict(converged, converged | hopeless, motion < 0, cut_off)


def _flows_close(descent: Descent, atol: float, rtol: float) -> LinkMask:
    """Every law is close to a power of the flow, so a step `d` leaves about `d^2 / q`."""
    jacobian, new, problem = descent.jacobian, descent.new, descent.jacobian.problem
    size = jnp.abs(new.flow) + CREEPING_VELOCITY * problem.system.typical_flow
    square = jnp.where(new.shut, 0.0, descent.change.link**2)
    close = square <= rtol * size**2
    if problem.inertia is None:
        close |= square * jnp.maximum(jacobian.slope, 1.0) <= atol * size
    else:
        # Inertia and throttling are linear, so they leave no error, and take up what the law does.
        weight, whole = problem.inertia.weight, jacobian.slope
        left = square * (whole - weight - problem.throttle)
        close |= left * jnp.maximum(whole - weight, 1.0) <= atol * size * whole
    close = materialised(close)  # or it would go one link at a time, as the rest must
    # A large move in head leaves rounding in the flow of a link with little slope.
    # Its two ends move alike, and the one with the lower number is a junction if either is.
    moved = take(descent.change.node, np.minimum(problem.topology.start, problem.topology.end))
    return close & (jnp.abs(moved) <= 1e4 * jacobian.slope)


def _outflows_close(descent: Descent, atol: float) -> Flag:
    topology, change = descent.jacobian.problem.topology, descent.change
    left = change.outlet**2 / (jnp.abs(descent.new.draw) + 1e-5)
    close = jnp.all(left * jnp.maximum(descent.jacobian.draw_slope, 1) <= atol)
    if topology.tank_overflows.any() or topology.tank_curves.points.any():
        close &= jnp.all(jnp.abs(change.node[topology.tanks]) <= 10 * atol)
    return close
