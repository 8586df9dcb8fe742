"""The traced part of sizing: the worst readings of one load case, and their slopes.

Every limit is a floor under some reading, so a reading with a ceiling has its sign turned.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hydrojax.backend.programs import program
from hydrojax.integrate.marching import March, Way, march
from hydrojax.integrate.quasi_steady.model import QuasiSteady, take_step, unfinished
from hydrojax.integrate.settling import LEAD_IN, Found
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.operate.orders import orders_for
from hydrojax.physics.patterns import Calendar, Time
from hydrojax.physics.shapes import cross_section
from hydrojax.run.case import Case
from hydrojax.run.plan import Steps, Stops
from hydrojax.run.setting_up import at_rest, set_up

Extremes = Float[Array, "window reading"]
Count = Int[Array, ""]
KINDS = ("min_pressure", "max_pressure", "max_velocity", "min_level", "final_level")
UNREAD = 1e6  # above any reading
ROWS = 64  # slopes in one call
_WIDTH = 16


class Bore(NamedTuple):
    """What sizing sets in each pipe. One that is not `laid` is shut."""

    diameter: Any
    roughness: Any
    laid: Any


class Load(NamedTuple):
    """A steady state at `time`, or else a run through `stops`, each of which has its `window`."""

    params: Params
    calendar: Calendar
    time: Any
    steps: Steps | None = None
    stops: Stops | None = None
    window: Any = None


def columns(topology: Topology) -> dict[str, slice]:
    """Where each kind of reading stands."""
    junctions, tanks = len(topology.junction_ids), len(topology.tank_ids)
    ends = np.cumsum([0, junctions, junctions, len(topology.pipe_ids), tanks, tanks]).tolist()
    return dict(zip(KINDS, map(slice, ends, ends[1:]), strict=True))


@dataclass(frozen=True)
class Gauge:
    """What is static of a load case. A steady one has no `way`, and one window."""

    topology: Topology
    way: Way | None = None
    windows: int = 1

    def read(self, load: Load, bore: Bore, way: Way | None) -> tuple[Extremes, Count]:
        """The least of each reading in each window, or NaN; and the number of solves."""
        topology, serving = self.topology, load.params.in_service
        params = dataclasses.replace(
            load.params,
            diameter=bore.diameter,
            roughness=bore.roughness,
            in_service=serving.at[topology.pipes].multiply(bore.laid),
        )
        orders = orders_for(topology, None, roomy=False)
        case = Case(topology, params, load.calendar, orders, None, load.steps, None, False)
        if way is not None:
            return self._through(case, load, way)
        state = at_rest(case, load.time, None, False)
        return _readings(topology, params, state.head, state.flow)[None], jnp.ones((), int)

    def _through(self, case: Case, load: Load, way: Way) -> tuple[Extremes, Count]:
        """Every step counts, as the worst often comes with a switch between two reports."""
        assert load.stops is not None
        run, start = set_up(case)
        at = columns(self.topology)
        unread = jnp.full(at["final_level"].stop, UNREAD)

        def interval(before: tuple, here: tuple[Stops, Count]) -> tuple[tuple, Count]:
            (y, least), (stop, window) = before, here
            time = jnp.where(stop.start == stop.end, stop.end - LEAD_IN, stop.start)
            loop, args = March(_noting_step, _going, way), (run.model, stop.end)
            steps, (_, y, lows) = march(loop, args, (time, y, least[window]), run.max_steps)
            return (y, least.at[window].set(lows)), steps

        blank = jnp.tile(unread, (self.windows, 1))
        (y, least), steps = lax.scan(interval, (start.y, blank), (load.stops, load.window))
        level = y.point.head[self.topology.tanks] - case.params.tank_elevation
        failed = y.fault.failed | (steps.max() >= run.max_steps)
        return jnp.where(failed, jnp.nan, least.at[-1, at["final_level"]].set(level)), steps.sum()


def _readings(topology: Topology, params: Params, head: Array, flow: Array) -> Array:
    pressure = head[topology.junctions] - params.elevation
    speed = jnp.abs(flow[topology.pipes]) / cross_section(params.diameter)
    level = head[topology.tanks] - params.tank_elevation
    return jnp.concatenate([pressure, -pressure, -speed, level, jnp.full_like(level, UNREAD)])


def _noting_step(
    args: tuple[QuasiSteady, Time], state: tuple, found: Found | None
) -> tuple[tuple, Found]:
    (time, y), found = take_step(args, state[:2], found)
    system = args[0].operation.system
    now = _readings(system.topology, system.params, y.point.head, y.point.flow)
    return (time, y, jnp.where(now < state[2], now, state[2])), found


def _going(args: tuple[QuasiSteady, Time], state: tuple) -> Array:
    return unfinished(args, state[:2])


@program
def linearised(
    gauge: Gauge, load: Load, bore: Bore, powers: Any, rows: Any
) -> tuple[Extremes, Float[Array, "row pipe"], Count]:
    """The extremes, and the slopes of some `rows` of them, which are filled up with -1.

    Slopes are by the logarithm of each pipe's resistance, of which its diameter and its roughness
    go as these `powers`.
    """

    def moved(step: Array) -> tuple[Extremes, Count]:
        diameter, roughness = jnp.stack(bore[:2]) * (1 + powers * step)
        return gauge.read(load, Bore(diameter, roughness, bore.laid), gauge.way)

    least, back, solves = jax.vjp(moved, jnp.zeros(len(bore.diameter)), has_aux=True)
    places, chunks = jnp.arange(least.size).reshape(least.shape), rows.reshape(-1, _WIDTH)

    def fill(chunk: Count, slopes: Array) -> Array:
        return slopes.at[chunk].set(jax.vmap(lambda r: back(1.0 * (places == r))[0])(chunks[chunk]))

    blank = jnp.zeros((*chunks.shape, len(bore.diameter)))
    slopes = lax.fori_loop(0, jnp.sum(chunks[:, 0] >= 0), fill, blank)
    return least, slopes.reshape(len(rows), -1), solves
