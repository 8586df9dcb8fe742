"""Comparing a run with EPANET's."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hydrojax.errors import EpanetError, clock
from hydrojax.network.graph import supplied
from hydrojax.network.network import Network
from hydrojax.run.result import Result
from hydrojax.studies.judge.epanet import EpanetRun, run_epanet


@dataclass(frozen=True)
class Difference:
    """One difference from EPANET, in m or m3/s, and what was `allowed` there."""

    quantity: Literal["head", "flow"]
    size: float
    allowed: float
    element: str
    time: float

    @property
    def share(self) -> float:
        return self.size / self.allowed

    def __str__(self) -> str:
        what, unit = ("head at node", "m") if self.quantity == "head" else ("flow in link", "m3/s")
        return (
            f"at {clock(self.time)}, where the {what} {self.element} differs by {self.size:.3g} "
            f"{unit} and {self.allowed:.2g} is allowed"
        )


@dataclass(frozen=True)
class Comparison:
    """The largest differences, and the greatest share of its allowance that any one uses.

    `parting` is the worst difference at the first report where any is more than is allowed.
    """

    head: Difference
    flow: Difference
    worst_share: float
    agrees_until: float | None
    compared_until: float
    parting: Difference | None

    @property
    def agrees(self) -> bool:
        return self.worst_share <= 1


def furthest_reference(net: Network, accuracy: float | None = None, **options: Any) -> EpanetRun:
    """EPANET's run at this accuracy, or else the tightest at which it gets furthest."""
    runs = []
    for tried in (accuracy,) if accuracy else (1e-7, 1e-6, 1e-5, 1e-4):
        runs.append(run_epanet(net, accuracy=tried, **options))
        if runs[-1].unbalanced_at is None:
            break
    best = max(runs, key=lambda run: len(run.time))
    if not len(best.time):
        raise EpanetError("EPANET does not converge on this network, so it gives no reference.")
    return best


def compare(result: Result, reference: EpanetRun) -> Comparison:
    """Compare at the report times that both have. docs/validation.md gives the allowances.

    Heads count only where EPANET has an open path to a source: elsewhere its heads are rounding.
    """
    topology, rows = result.topology, min(len(result.time), len(reference.time))
    time, head, flow = reference.time[:rows], reference.head[:rows], reference.flow[:rows]
    counted = np.array([supplied(topology, status > 0) for status in reference.status[:rows]])
    span = np.where(counted, head, -np.inf).max(axis=1) - np.where(counted, head, np.inf).min(
        axis=1
    )
    head_allowed = np.where(time == 0, 1e-3 + 5e-5 * span, 0.02 + 2e-4 * span)
    flow_allowed = 1e-5 + 0.005 * np.abs(flow).max(axis=1)
    head_error = np.where(counted, np.abs(np.asarray(result.head)[:rows] - head), 0.0)
    flow_error = np.abs(np.asarray(result.flow)[:rows] - flow)
    head_error, flow_error = (np.where(np.isnan(e), np.inf, e) for e in (head_error, flow_error))

    def largest(quantity: Literal["head", "flow"], row: int | None = None) -> Difference:
        error, allowed, ids = {
            "head": (head_error, head_allowed, topology.node_ids),
            "flow": (flow_error, flow_allowed, topology.link_ids),
        }[quantity]
        row = int(error.max(axis=1).argmax()) if row is None else row
        column = error[row].argmax()
        size = float(error[row, column])
        return Difference(quantity, size, float(allowed[row]), ids[column], float(time[row]))

    share = np.maximum(head_error.max(axis=1) / head_allowed, flow_error.max(axis=1) / flow_allowed)
    agreeing = int(np.cumprod(share <= 1).sum())
    first = [largest("head", agreeing), largest("flow", agreeing)] if agreeing < rows else []
    return Comparison(
        head=largest("head"),
        flow=largest("flow"),
        worst_share=float(share.max()),
        agrees_until=float(time[agreeing - 1]) if agreeing else None,
        compared_until=float(time[-1]),
        parting=max(first, key=lambda difference: difference.share, default=None),
    )
