"""Water that EPANET makes or loses, which no single junction shows."""

import numpy as np

from hydrojax.network.logic import Status
from hydrojax.network.network import Network
from hydrojax.studies.judge.audit.scene import FT
from hydrojax.studies.judge.audit.violation import Violation
from hydrojax.studies.judge.epanet import EpanetRun


def created_water(net: Network, run: EpanetRun) -> list[Violation]:
    """Where tanks hold other than what flowed in, give or take 2 s of it. Needs every step."""
    topology, params = net.topology, net.params
    level = run.head[:, topology.tanks] - np.asarray(params.tank_elevation)
    inflow, steps = run.demand[:-1, topology.tanks], np.diff(run.time)[:, None]
    extra = np.diff(level, axis=0) * np.asarray(params.tank_area) - inflow * steps
    plain = (topology.tank_curves.points == 0) & ~topology.tank_overflows
    wrong = plain & (np.abs(extra) > 2 * np.abs(inflow) + 2e-4 * np.abs(inflow) * steps + 1e-3)
    drained = (extra > 0) & (level[1:] < np.asarray(params.tank_min_level) + 1e-3)
    return [
        Violation(
            float(run.time[row + 1]),
            topology.tank_ids[tank],
            "an empty tank gives water" if drained[row, tank] else "tank volume",
            float(abs(extra[row, tank])),
            "m3",
        )
        for row, tank in np.argwhere(wrong)
    ]


def lost_water(net: Network, run: EpanetRun, row: int) -> list[Violation]:
    """What the junctions take in beyond their demand, counting the seepage that EPANET hides."""
    topology, head, junctions = net.topology, run.head[row], net.topology.junctions
    seepage = (head[topology.start] - head[topology.end]) * FT**2 / 1e8
    flow = np.where(run.status[row] == Status.CLOSED, seepage, run.flow[row])
    inward = 1.0 * (topology.end < junctions.stop) - (topology.start < junctions.stop)
    lost = float(abs(flow @ inward - run.demand[row, junctions].sum()))
    found = Violation(float(run.time[row]), "all junctions together", "mass balance", lost, "m3/s")
    return [found] if lost > 1e-6 else []
