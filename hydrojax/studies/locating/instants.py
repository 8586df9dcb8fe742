"""The network at one instant of a run: what loggers read, and how that responds to anything.

Tanks keep their levels and links their commands, so one reverse pass for each logger gives its
response to every junction, link and source.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hydrojax.backend.indexing import select
from hydrojax.backend.programs import program
from hydrojax.backend.unit_vectors import in_chunks
from hydrojax.integrate.settling import steady_problem, unsolved
from hydrojax.network.network import Network
from hydrojax.network.params import NEUTRAL, Params
from hydrojax.network.topology import Topology
from hydrojax.operate.commands import initial_command
from hydrojax.operate.operation import Operation
from hydrojax.operate.orders import orders_for
from hydrojax.physics.patterns import Calendar
from hydrojax.physics.problem import Point, Problem
from hydrojax.physics.system import System
from hydrojax.solve.fault import Fault
from hydrojax.solve.newton import find_root
from hydrojax.solve.root import differentiable

Places = Int[np.ndarray, " channel"]
# Rows to add to `extra_demand` or to `in_service`, by name.
Changes = dict[str, Float[np.ndarray, "change element"]]
BATCH = 24
_WIDTH = 16  # reverse passes side by side


class Instant(NamedTuple):
    """All that a run has brought to this `time`. The `command` is for the `commandable` links.

    If the run `continues` through a shortage, so do the solves. `demand` is a factor on all of it.
    """

    time: Any
    tank_head: Float[np.ndarray, " tank"]
    command: Float[np.ndarray, "4 commandable"]
    continues: bool
    demand: Any = np.float64(1.0)


class Response(NamedTuple):
    """The `readings`, and their slopes by each node's `demand` and fixed `head`, each link's linear
    `resistance`, and each regulator's `setting`. Then the state that they were taken at."""

    readings: Float[np.ndarray, "*bin channel"]
    demand: Float[np.ndarray, "*bin channel junction"]
    head: Float[np.ndarray, "*bin channel source"]
    resistance: Float[np.ndarray, "*bin channel link"]
    setting: Float[np.ndarray, "*bin channel regulator"]
    asked: Float[np.ndarray, "*bin junction"]
    flow: Float[np.ndarray, "*bin link"]
    drop: Float[np.ndarray, "*bin link"]


def commandable(topology: Topology) -> Int[np.ndarray, " commandable"]:
    devices = np.arange(topology.pumps.start, topology.valves.stop)
    return np.union1d(devices, np.append(topology.controls.link, topology.rules.link)).astype(int)


def solve(net: Network, instant: Instant, places: Places) -> Float[np.ndarray, " channel"]:
    """The readings, or NaN if the hydraulics fail.

    `places` count through the heads, the flows, and the rates at which tanks rise.
    """
    return _with_changes(net, instant, places, {})[0][0]


def effects(
    net: Network, instant: Instant, places: Places, changes: Changes
) -> Float[np.ndarray, "change channel"]:
    """How the readings move with each row of the changes, or NaN if the hydraulics fail."""
    found = [np.zeros((0, len(places)))]
    for first in range(0, max(map(len, changes.values())), BATCH):
        some = {name: rows[first : first + BATCH] for name, rows in changes.items()}
        readings, _ = _with_changes(net, instant, places, some)
        found.append(readings[1:] - readings[0])
    return np.concatenate(found)


def respond(net: Network, instant: Instant, places: Places) -> Response | None:
    """None if the hydraulics fail."""
    readings, point = _with_changes(net, instant, places, {})
    if np.isnan(readings).any():
        return None
    return jax.device_get(_response(*_bare(net, instant), instant, places, point))


def _with_changes(
    net: Network, instant: Instant, places: Places, changes: Changes
) -> tuple[np.ndarray, Point]:
    """The first row is for no change. The rest are padded, so that one program serves all."""
    count = 1 + max(map(len, changes.values()), default=0)
    padded = {name: np.zeros((1 + BATCH, len(getattr(net.params, name)))) for name in NEUTRAL}
    for name, rows in changes.items():
        padded[name][1:count] = rows
    readings, point = _solved(*_bare(net, instant), instant, places, padded, np.int64(count))
    return np.asarray(readings)[:count], point


def _bare(net: Network, instant: Instant) -> tuple[Topology, Params, Calendar]:
    bare, calendar = net.topology.anonymous, Calendar.of(net.topology.times)
    return bare.continuing if instant.continues else bare, net.params, calendar


def _problem(
    topology: Topology, params: Params, calendar: Calendar, instant: Instant
) -> tuple[Problem, Point]:
    time, tank_head, command, _, demand = instant
    params = dataclasses.replace(params, demand_multiplier=params.demand_multiplier * demand)
    standing = initial_command(topology, params).at[:, commandable(topology)].set(command)
    system, orders = System(topology, params, calendar), orders_for(topology, None, roomy=False)
    operation = Operation(system, standing, orders, stepwise=False)
    y = unsolved(operation, time, jnp.asarray(tank_head), Fault.none(len(topology.link_ids)), False)
    return steady_problem(operation, time, y.command, jnp.asarray(tank_head)), y.point


def _read(system: System, point: Point, places: Places) -> Float[Array, " channel"]:
    rise = system.tank_inflow(point.flow) / system.params.tank_area
    return jnp.concatenate([point.head, point.flow, rise])[places]


@program
def _solved(
    topology: Topology,
    params: Params,
    calendar: Calendar,
    instant: Instant,
    places: Places,
    changes: Changes,
    count: Any,
) -> tuple[Float[Array, "change channel"], Point]:
    """The readings for each change, and the solution for the first, from which the others start."""
    links = len(topology.link_ids)

    def solve_one(row: Array, found: tuple[Array, Point]) -> tuple[Array, Point]:
        changed = {name: getattr(params, name) + rows[row] for name, rows in changes.items()}
        problem, _ = _problem(topology, dataclasses.replace(params, **changed), calendar, instant)
        root = find_root(problem, found[1], jnp.full(links, row == 0), jnp.array(False))
        failed = Fault.none(links).note_solve(problem, root, instant.time).failed
        readings = jnp.where(failed, jnp.nan, _read(problem.system, root.point, places))
        return found[0].at[row].set(readings), select(row == 0, root.point, found[1])

    _, guess = _problem(topology, params, calendar, instant)
    return lax.fori_loop(0, count, solve_one, (jnp.zeros((1 + BATCH, len(places))), guess))


@program
def _response(
    topology: Topology,
    params: Params,
    calendar: Calendar,
    instant: Instant,
    places: Places,
    point: Point,
) -> Response:
    problem, _ = _problem(topology, params, calendar, instant)

    def inputs(problem: Problem) -> tuple[Array, ...]:
        return problem.demand, problem.fixed_head, problem.throttle, problem.target

    def read(given: tuple[Array, ...]) -> Array:
        moved = differentiable(eqx.tree_at(inputs, problem, given), point)
        return _read(problem.system, moved, places)

    readings, back = jax.vjp(read, inputs(problem))
    demand, head, resistance, setting = in_chunks(lambda row: back(row)[0], len(places), _WIDTH)
    junctions = topology.junctions.stop
    read_off: Any = readings, demand[:, :junctions], head[:, junctions:], resistance, setting
    flow = jnp.where(point.shut, 0.0, point.flow)
    state: Any = (
        problem.asked - params.extra_demand,
        flow,
        jnp.subtract(*problem.system.at_ends(point.head)),
    )
    return Response(*read_off, *state)
