"""A run's failure, and its cause in words."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.errors import clock, listing
from hydrojax.network.graph import anchored, supplied
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.network.validity import explain_invalid
from hydrojax.solve.fault import Reason


class Failure(eqx.Module):
    """The `reason` and `time` of a failure. The other fields locate it for `explain`."""

    topology: Topology = eqx.field(repr=False)
    reason: Int[Array, ""]
    time: Float[Array, ""]
    _links: Bool[Array, " link"]
    _nodes: Bool[Array, " node"]
    _parameter: Int[Array, "2"]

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
                return f"{when}, {_explain_cut_off(topology, links, np.asarray(self._nodes))}"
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
            case Reason.TOO_MANY_STEPS:
                return (
                    f"{when}, the run had used up `max_steps` between two reports. Raise it, or "
                    "look for controls that chatter, or tolerances that are too tight."
                )

    def of(self, topology: Topology) -> "Failure":
        """The same, for a topology that differs only in its names."""
        return dataclasses.replace(self, topology=topology)

    def _member(self, index: int) -> "Failure":
        arrays = (self.reason, self.time, self._links, self._nodes, self._parameter)
        return Failure(self.topology, *(array[index] for array in arrays))


def name_links(topology: Topology, links: np.ndarray, most: int = 5) -> str:
    names = [topology.describe_link(link) for link in np.flatnonzero(links).tolist()]
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _explain_cut_off(topology: Topology, held: np.ndarray, demanding: np.ndarray) -> str:
    """`held` links are shut, or are FCVs at their setting."""
    reached = supplied(topology, ~held)
    starved = ~reached & demanding
    if not starved.any():
        return "some heads are impossibly far apart. Look for a pipe far too small for its demand."
    names = [topology.node_ids[node] for node in np.flatnonzero(starved)]
    region = supplied(topology, ~held, sources=starved)
    bounds = held & (region[topology.start] != region[topology.end])
    verbs = "draws water but has" if len(names) == 1 else "draw water but have"
    cause = f"{name_links(topology, bounds)} closed" if bounds.any() else "no link leads there"
    if (bounds & topology.is_valve(ValveKind.FCV)).any():
        cause += " or at a flow limit"
    tanks = np.concatenate([topology.start[bounds], topology.end[bounds]])
    if tanks := [topology.node_ids[n] for n in np.unique(tanks) if n >= topology.tanks.start]:
        cause += f", at {listing('tank', tanks)}"
    return f"{listing('junction', names)} {verbs} no open path to a source: {cause}."
