"""A run's failure, and its cause in words."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.errors import clock, listing
from hydrojax.network.graph import anchored, supplied
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.network.validity import explain_invalid
from hydrojax.solve.fault import Reason

GOING_ON = 'To go on without that water, use shortage="continue".'


class Failure(eqx.Module):
    """The `reason` and `time` of a failure. The other fields locate it for `explain`."""

    topology: Topology = eqx.field(repr=False)
    reason: Int[Array, ""]
    time: Float[Array, ""]
    _links: Bool[Array, " link"]
    _nodes: Bool[Array, " node"]
    _parameter: Int[Array, "2"]
    _barred: Int[Array, " link"]  # -1 by an empty tank, and 1 by a full one
    _feeding: Bool[Array, " node"]

    def explain(self) -> str | list:
        """The failure in words, or "" if there was none. A batch gives a list."""
        if np.ndim(self.reason):
            return [self._member(i).explain() for i in range(len(self.reason))]
        topology, when = self.topology, f"At {clock(float(self.time))}"
        links = np.asarray(self._links)
        match Reason(int(self.reason)):
            case Reason.NONE:
                return ""
            case Reason.INVALID_PARAMETER:
                return explain_invalid(topology, *np.asarray(self._parameter).tolist())
            case Reason.CUT_OFF:
                return f"{when}, {self._explain_cut_off()}"
            case Reason.NO_CONVERGENCE if links.any():
                return (
                    f"{when}, the hydraulics did not converge: "
                    f"{name_links(topology, links)} kept changing status."
                )
            case Reason.NO_CONVERGENCE:
                return (
                    f"{when}, the hydraulics did not converge, though no device kept changing "
                    "status. Look for a size, demand, setting or scheduled value far out of scale."
                )
            case Reason.CONTROLS_CYCLE:
                return (
                    f"{when}, the pressure controls on {name_links(topology, links)} "
                    "keep undoing each other. Set their thresholds further apart."
                )
            case Reason.TANK_DRY:
                ends = np.concatenate([topology.start[links], topology.end[links]])
                dry = np.intersect1d(ends, np.flatnonzero(self._nodes))
                names = [topology.node_ids[node] for node in dry if node >= topology.tanks.start]
                return f"{when}, {listing('tank', names)} ran dry and cannot meet its tank_demand."
            case Reason.NO_EQUILIBRIUM:
                loose = ~anchored(topology, ~links)[topology.tanks]
                names = [topology.tank_ids[tank] for tank in np.flatnonzero(loose)]
                return (
                    f"{when}, {listing('tank', names or topology.tank_ids)} cannot come to rest: "
                    "no open path leads to a reservoir that could make up the balance."
                )
            case Reason.IMPOSSIBLE_HEAD:
                return (
                    f"{when}, {name_links(topology, links)} would need over 10,000 m of head to "
                    "deliver a constant power that high. Check its power and its speed."
                )
            case Reason.TOO_MANY_STEPS if links.any():
                return (
                    f"{when}, the run had used up `max_steps` between two reports, in which "
                    f"{name_links(topology, links)} switched. Raise it, or see why they do."
                )
            case Reason.TOO_MANY_STEPS:
                return (
                    f"{when}, the run had used up `max_steps` between two reports. Raise it, or "
                    "loosen the tolerances."
                )

    def of(self, topology: Topology) -> "Failure":
        """The same, for a topology that differs only in its names."""
        return dataclasses.replace(self, topology=topology)

    def _member(self, index: int) -> "Failure":
        return jax.tree.map(lambda array: array[index], self)

    def _explain_cut_off(self) -> str:
        """`_links` are shut, or are FCVs at their setting."""
        held, barred, feeding = map(np.asarray, (self._links, self._barred, self._feeding))
        drawing = np.asarray(self._nodes) & ~feeding
        drawing[self.topology.tanks] = False
        if cause := _no_path(self.topology, held, barred < 0, drawing, "empty"):
            return f"{cause} {GOING_ON}"
        return (
            _no_path(self.topology, held, barred > 0, feeding, "full")
            or "some heads are impossibly far apart. Look for a pipe far too small for its demand, "
            "or a demand that was not given in m3/s."
        )


def name_links(topology: Topology, links: np.ndarray, most: int = 5) -> str:
    names = [topology.describe_link(link) for link in np.flatnonzero(links).tolist()]
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _no_path(
    topology: Topology, held: np.ndarray, barred: np.ndarray, among: np.ndarray, limit: str
) -> str:
    """Which nodes `among` these are cut off, by `held` links or by those that are `barred` because
    their tank is at the `limit`. Nothing, if none is."""
    is_open = ~held & ~barred
    if not (lost := among & ~supplied(topology, is_open)).any():
        return ""
    region = supplied(topology, is_open, sources=lost)
    bounds = region[topology.start] != region[topology.end]
    who = listing("junction", [topology.node_ids[node] for node in np.flatnonzero(lost)])
    has, s = ("has", "s") if lost.sum() == 1 else ("have", "")
    shut = bounds & ~barred
    cause = f": {name_links(topology, shut)} closed" if shut.any() else ""
    if (shut & topology.is_valve(ValveKind.FCV)).any():
        cause += " or at a flow limit"
    ends = np.union1d(topology.start[bounds & barred], topology.end[bounds & barred])
    if tanks := [topology.node_ids[node] for node in ends if node >= topology.tanks.start]:
        lack = "supply" if limit == "empty" else "outlet for the water put in"
        verb = "is" if len(tanks) == 1 else "are"
        return f"{listing('tank', tanks)} {verb} {limit}, and {who} {has} no other {lack}{cause}."
    doing, goal = (f"draw{s}", "a source") if limit == "empty" else (f"put{s} in", "a store")
    return (
        f"{who} {doing} water but {has} no open path to {goal}{cause or ': no link leads there'}."
    )
