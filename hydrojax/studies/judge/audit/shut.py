"""Whether a shut link has reason to be."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from hydrojax.network.topology import PumpKind
from hydrojax.studies.judge.audit.laws import curve_lift
from hydrojax.studies.judge.audit.scene import Scene
from hydrojax.studies.judge.audit.violation import Breach


def shut_breach(scene: Scene, link: int) -> Breach | None:
    topology, at = scene.topology, scene.at
    if abs(at.flow[link]) > scene.flow_tolerance:
        return Breach("flow in a shut link", abs(at.flow[link]), "m3/s")
    if at.told_shut[link]:
        return None
    forward, backward = scene.ways
    push, pump = scene.drop[link], link - topology.pumps.start
    if 0 <= pump < len(topology.pump_ids):
        if topology.pump_kind[pump] == PumpKind.CONSTANT_POWER:
            idle = Breach("idle constant-power pump", scene.params["pump_power"][pump], "W")
            return idle if forward[link] and _could_deliver(scene, link) else None
        push += curve_lift(scene, pump, 0.0, at.setting[link])
    known = scene.supplied[topology.start[link]] and scene.supplied[topology.end[link]]
    pushed = abs(push) > scene.head_tolerance and (forward if push > 0 else backward)[link]
    return Breach("shut against its push", abs(push), "m") if known and pushed else None


def _could_deliver(scene: Scene, link: int) -> bool:
    """Such a pump lifts without limit, so it needs only a source behind and a store ahead."""
    topology, nodes, (forward, backward) = scene.topology, len(scene.at.head), scene.ways
    tails = np.concatenate([topology.start[forward], topology.end[backward]])
    heads = np.concatenate([topology.end[forward], topology.start[backward]])
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes)).tocsr()
    ahead = breadth_first_order(graph, topology.end[link], return_predecessors=False)
    behind = breadth_first_order(graph.T, topology.start[link], return_predecessors=False)
    return min(np.max(ahead), np.max(behind)) >= topology.junctions.stop
