"""The audit of one instant, and of a whole run."""

import numpy as np

from hydrojax.network.network import Network, is_concrete
from hydrojax.run.result import Result, State
from hydrojax.studies.judge.audit.instant import AUDITED, Instant, ours
from hydrojax.studies.judge.audit.links import link_breaches
from hydrojax.studies.judge.audit.nodes import junction_breaches, tank_breaches
from hydrojax.studies.judge.audit.scene import Scene
from hydrojax.studies.judge.audit.violation import Violation


def audit(
    net: Network,
    result: Result | State,
    *,
    head_tolerance: float = 2e-3,
    flow_tolerance: float = 1e-5,
) -> list[Violation]:
    """Check an answer against the equations, with code that shares no law with the solver.

    Each row must keep the balance at every junction, the limits of every tank, and the law and
    conditions of every link. The laws are the steady ones, so where the rigid model's water
    accelerates, or a ramp is under way, its rows miss them. Of a failed run, the rows before the
    failure are checked.

    Args:
        net: the network that was run.
        result: a `State`, or a run with `save=("head", "flow", "status", "opening", "setting")`.
        head_tolerance: in m. A link's law is also allowed 1e-4 of its loss.
        flow_tolerance: in m3/s.

    Returns:
        The violations in order of time, and none if the answer is sound. Each is a named tuple of
        `time`, `element`, `equation`, `size` and `unit`.
    """
    _require_auditable(net, result)
    found = []
    for row, time in enumerate(np.atleast_1d(result.time).tolist()):
        at = ours(result, row)
        if result.ok or np.isfinite(at.head).all():
            found += violations(net, at, time, head_tolerance, flow_tolerance)
    return found


def violations(
    net: Network,
    at: Instant,
    time: float,
    head_tolerance: float = 2e-3,
    flow_tolerance: float = 1e-5,
) -> list[Violation]:
    # No comparison with NaN is true, so it would pass every other check.
    if undefined := [
        Violation(float(time), ids[place], "not a number", np.inf, unit)
        for ids, values, unit in ((net.node_ids, at.head, "m"), (net.link_ids, at.flow, "m3/s"))
        for place in np.flatnonzero(~np.isfinite(values))
    ]:
        return undefined
    scene = Scene(net, at, head_tolerance, flow_tolerance)
    found = (*junction_breaches(scene, time), *tank_breaches(scene), *link_breaches(scene))
    return [
        Violation(float(time), element, equation, float(size), unit)
        for element, (equation, size, unit) in found
    ]


def _require_auditable(net: Network, result: Result | State) -> None:
    if not isinstance(net, Network) or not isinstance(result, Result | State):
        raise TypeError("audit takes a Network, and then its Result or State.")
    if not is_concrete(result.ok):
        raise TypeError("audit needs concrete values. Call it outside jit, grad and vmap.")
    if np.ndim(result.ok) or np.ndim(net.params.viscosity):
        raise ValueError("This is a batch. Audit one member: jax.tree.map(lambda x: x[0], result).")
    if (result.topology.node_ids, result.topology.link_ids) != (net.node_ids, net.link_ids):
        raise ValueError("This result is of another network: their ids differ.")
    if missing := [name for name in AUDITED if getattr(result, name) is None]:
        raise ValueError(f"The run did not save {', '.join(missing)}. Run it with save={AUDITED}.")
    if not result.ok and not np.isfinite(result.head).all(axis=-1).any():
        raise ValueError(f"There is no answer to audit. {result.failure.explain()}")
