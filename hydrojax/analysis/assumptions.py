"""Which of the paper's assumptions fail at an operating point, in the network's own ids."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hydrojax.analysis.operating import problem_at, require_point
from hydrojax.analysis.pencil import concrete
from hydrojax.backend.programs import program
from hydrojax.errors import AnalysisError, listing
from hydrojax.network.graph import anchored, supplied
from hydrojax.network.network import Network
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import CREEPING_VELOCITY, FLOW_TOLERANCE
from hydrojax.physics.outlets import RATIONED_WITHIN
from hydrojax.physics.problem import Mode
from hydrojax.physics.system import System
from hydrojax.run.failure import name_links
from hydrojax.run.result import State, unknowns
from hydrojax.solve.newton import find_root
from hydrojax.solve.root import Root
from hydrojax.solve.steady import LEVEL_ROUNDING


class Finding(NamedTuple):
    """`assumption` is "index", "slope", "reservoir", "rest", "passive" or "limit"."""

    assumption: str
    ids: tuple[str, ...]
    message: str


def check_assumptions(net: Network, point: State) -> list[Finding]:
    """What fails at `point`, or an empty list if the paper's theorems apply as they stand."""
    require_point(net, point)
    if not concrete(point.ok, "check_assumptions"):
        raise AnalysisError(f"The operating point is not a solution. {point.failure.explain()}")
    topology, found = net.topology, []
    mode = np.asarray(unknowns(point).mode)
    is_open, held = mode != Mode.CLOSED, mode == Mode.ACTIVE
    is_tank = np.arange(len(net.node_ids)) >= topology.tanks.start

    def note_nodes(assumption: str, kind: str, nodes: np.ndarray, text: str) -> None:
        if ids := tuple(net.node_ids[node] for node in np.flatnonzero(nodes)):
            found.append(Finding(assumption, ids, text.format(listing(kind, ids))))

    def note_links(assumption: str, links: np.ndarray, text: str) -> None:
        if ids := tuple(net.link_ids[link] for link in np.flatnonzero(links)):
            found.append(Finding(assumption, ids, text.format(name_links(topology, links))))

    reached = supplied(topology, is_open)
    text = (
        "No open path leads from {} to a tank or reservoir. The linear model leaves that part out."
    )
    note_nodes("index", "junction", ~reached, text)
    pinned = np.arange(len(reached)) >= topology.junctions.stop
    pinned[topology.end[held & topology.is_valve(ValveKind.PRV)]] = True
    pinned[topology.start[held & topology.is_valve(ValveKind.PSV)]] = True
    text = "Only regulators join {} to the rest, so no tank, reservoir or setting fixes the head."
    note_nodes("index", "junction", reached & ~supplied(topology, is_open & ~held, pinned), text)

    creeping = 10 * CREEPING_VELOCITY * np.asarray(System(topology, net.params).typical_flow)
    still = is_open & ~held & reached[topology.start] & (np.abs(point.flow) < creeping)
    text = (
        "Almost no water moves in {}, so the slope there is that of the zero-flow regularisation."
    )
    note_links("slope", still, text)
    text = "A setting is held by {}, so the energy identity does not apply."
    note_links("passive", held, text)

    level, passing = np.asarray(point.pressure)[topology.tanks], is_tank.copy()
    room = np.minimum(level - net.params.tank_min_level, net.params.tank_max_level - level)
    passing[topology.tanks] = np.asarray(room) <= LEVEL_ROUNDING
    passing &= np.isin(np.arange(len(passing)), [topology.start[is_open], topology.end[is_open]])
    text = "Water moves through {} at a limit. The linear model has no limits, and no throttling."
    note_nodes("limit", "tank", passing & (np.abs(point.demand) <= FLOW_TOLERANCE), text)
    dry = np.asarray(point.short_since) >= 0
    dry &= np.asarray(point.pressure)[topology.junctions] < RATIONED_WITHIN
    text = "There is a shortage at {}, but the linear model has every demand met."
    note_nodes("limit", "junction", dry & (not topology.options.pressure_driven), text)

    loose = is_tank & ~anchored(topology, is_open & ~held)
    text = "No open path leads from {} to a reservoir, so a change of level need never recover."
    note_nodes("reservoir", "tank", loose, text)
    if not loose.any() and net.tank_ids:
        root = _rest(topology, net.params, point)
        level = np.asarray(root.point.head)[topology.tanks] - net.params.tank_elevation
        for outside, side in (
            (root.converged & (level > net.params.tank_max_level + 1e-3), "above the top"),
            (root.converged & (level < net.params.tank_min_level - 1e-3), "below the bottom"),
            (jnp.full(len(level), ~root.converged), "at no level that could be found"),
        ):
            nodes = is_tank.copy()
            nodes[topology.tanks] = outside
            note_nodes(
                "rest", "tank", nodes, f"With these commands, {{}} would come to rest {side}."
            )
    return found


@program
def _rest(topology: Topology, params: Params, state: State) -> Root:
    resting = dataclasses.replace(state, _kind="equilibrium")
    problem = problem_at(System(topology, params), resting)
    return find_root(problem, unknowns(state), jnp.ones(len(state.flow), bool), jnp.array(False))
