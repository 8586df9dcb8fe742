"""What some sensors would read, as a function of some unknowns, and its Jacobian."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hydrojax.backend.memory import device_memory
from hydrojax.backend.programs import program
from hydrojax.backend.unit_vectors import in_chunks
from hydrojax.errors import StudyError, suggestion
from hydrojax.integrate.marching import Way
from hydrojax.network.network import Network
from hydrojax.network.topology import Topology
from hydrojax.run.alerts import Alerts
from hydrojax.run.case import Case, case_of, require_network
from hydrojax.run.failure import Failure
from hydrojax.run.plan import Stops, plan_run, seconds
from hydrojax.run.result import OUTPUTS, State
from hydrojax.run.scanning import follow, way_for
from hydrojax.run.setting_up import at_rest, set_up
from hydrojax.run.simulate import completed
from hydrojax.studies.chain_rule import can_chain, chained_jacobian
from hydrojax.studies.unknowns import Block, Unknowns, applied
from hydrojax.tables.observations import Sensor

Mode = Literal["auto", "forward", "reverse"]
Vector = Float[Array, " unknown"]
Readings = Float[Array, "time sensor"]
# Arrays the size of the network that one direction keeps alive, by model: an upper estimate.
_LIVE_ARRAYS = {"quasi-steady": 32, "rigid": 128}
# On a CPU wider chunks fall out of the cache. Forward mode runs the model again for each chunk.
_CPU_WIDTH, _CPU_FORWARD_WIDTH = 16, 128


class Probe(eqx.Module):
    """Picks the sensors' readings out of a state."""

    quantities: tuple[str, ...] = eqx.field(static=True)
    place: Int[np.ndarray, " sensor"]

    def __init__(self, topology: Topology, sensors: Sequence[Sensor]) -> None:
        starts, places, size = {}, {}, 0
        for quantity in dict.fromkeys(sensor.quantity for sensor in sensors):
            ids = getattr(topology, f"{OUTPUTS[quantity][0]}_ids")
            starts[quantity], places[quantity] = size, {name: at for at, name in enumerate(ids)}
            size += len(ids)
        for quantity, name in sensors:
            if name not in places[quantity]:
                hint = suggestion(name, places[quantity])
                raise StudyError(f'"{name}" is not a {OUTPUTS[quantity][0]} of the network.{hint}')
        self.quantities = tuple(starts)
        self.place = np.array([starts[quantity] + places[quantity][n] for quantity, n in sensors])

    def __call__(self, state: State) -> Float[Array, " sensor"]:
        levels = state.pressure[state.topology.tanks]
        tables = [levels if name == "level" else getattr(state, name) for name in self.quantities]
        return jnp.concatenate(tables)[self.place]


class Sweeps(NamedTuple):
    """How to build a Jacobian: in which direction, and how many unit vectors at a time."""

    way: Literal["forward", "reverse", "chained"]
    width: int


class Experiment(eqx.Module):
    """A run through `stops`, or without them the steady state at `time`.

    Like its `case`, it knows no ids, and neither do the failures that it gives.
    """

    case: Case
    blocks: tuple[Block, ...]
    probe: Probe
    stops: Stops | None
    rows: Any
    time: Any
    ways: tuple[Way, Way] | None

    def __init__(
        self,
        net: Network,
        unknowns: Unknowns,
        sensors: Sequence[Sensor],
        time: float | None,
        options: dict[str, Any],
    ) -> None:
        """`options` are those of `simulate`. With a `time`, the experiment is steady."""
        options = completed(options, "save", "adjoint", "throw", "progress_meter", "progress")
        topology, schedule, initial = net.topology, options["schedule"], options["initial"]
        require_network(net, schedule, initial)
        self.blocks, self.probe = unknowns.blocks, Probe(topology, sensors)
        plan = plan_run(topology, options | {"save": ()}) if time is None else None
        keep = options["keep_controls"]
        self.case = case_of(net, schedule, initial, plan, plain=False, keep_controls=keep)
        self.stops, self.rows = (plan.stops, plan.rows) if plan else (None, None)
        # For the whole run, and for one interval at a time.
        self.ways = plan and (way_for(plan, topology), way_for(plan, topology, 1))
        self.time = np.float64(seconds("time", time, 0.0, zero=True))

    @property
    def times(self) -> Float[np.ndarray, " time"]:
        if self.stops is None:
            return self.time[None]
        start = self.case.start
        return (0.0 if start is None else float(start.state.time)) + self.stops.end[self.rows]

    def at(self, z: Vector) -> Case:
        return self.case._replace(params=applied(self.blocks, self.case.params, z))

    def readings(self, z: Vector, forward: bool = False) -> tuple[Readings, Failure]:
        if self.stops is None or self.ways is None:
            state = at_rest(self.at(z), self.time, None, False)
            return self.probe(state)[None], state.failure
        way, alerts = Way("forward") if forward else self.ways[0], Alerts.none(self.case.topology)
        _, rows, last = follow(*set_up(self.at(z)), alerts, self.stops, self.probe, way)
        return rows[self.rows], last.failure

    def sweeps(self, unknowns: int, mode: Mode, memory: float) -> Sweeps:
        """The way that takes the fewest passes through the run."""
        if mode not in ("auto", "forward", "reverse"):
            raise StudyError(f'`mode` must be "auto", "forward" or "reverse", but is {mode!r}.')
        topology, sensors = self.case.topology, len(self.probe.place)
        over_time, rigid = self.stops is not None, self.case.method is not None
        rows = sensors * len(self.times)
        if (needed := 8 * rows * unknowns) > device_memory() / 3:
            raise StudyError(
                f"A Jacobian of {rows:,} x {unknowns:,} would take {needed / 1e9:,.0f} GB. "
                "Choose fewer outputs or times, or group the parameters."
            )
        passes = {} if mode == "reverse" else {"forward": unknowns}
        if mode != "forward":
            passes["reverse"] = rows
            names = {*self.probe.quantities, *(block.name for block in self.blocks)}
            if over_time and not rigid and can_chain(topology, names):
                passes["chained"] = sensors + 2 * len(topology.tank_ids)
        way: Any = min(passes, key=lambda way: passes[way])
        arrays = _LIVE_ARRAYS["rigid" if rigid else "quasi-steady"]
        each = 8 * (arrays * len(topology.link_ids) + 2 * (unknowns + rows * (way != "chained")))
        width = max(int(memory // each), 1)
        if jax.default_backend() == "cpu":
            width = min(width, _CPU_FORWARD_WIDTH if way == "forward" and over_time else _CPU_WIDTH)
        return Sweeps(way, min(width, passes[way]))


@program
def readings(experiment: Experiment, z: Float[ArrayLike, " unknown"]) -> tuple[Readings, Failure]:
    return experiment.readings(jnp.asarray(z), forward=True)


@program
def linearised(
    experiment: Experiment, z: Float[ArrayLike, " unknown"], sweeps: Sweeps
) -> tuple[Readings, Float[Array, "reading unknown"], Failure]:
    """The readings, their Jacobian with a row for each time and sensor, and any failure."""
    e, z, width = experiment, jnp.asarray(z), sweeps.width
    if sweeps.way == "chained":
        assert e.stops is not None and e.ways is not None
        run_at = eqx.filter_jit(lambda z: set_up(e.at(z)))
        values, jacobian, last = chained_jacobian(run_at, e.stops, e.ways[1], e.probe, z, width)
        return values[e.rows], jacobian[e.rows].reshape(-1, len(z)), last.failure
    if sweeps.way == "reverse":
        values, back, failure = jax.vjp(e.readings, z, has_aux=True)
        rows = in_chunks(lambda row: back(row.reshape(values.shape))[0], values.size, width)
        return values, rows, failure
    if e.stops is None:  # one factorisation serves every chunk
        values, linear, failure = jax.linearize(e.readings, z, has_aux=True)
        return values, in_chunks(lambda v: linear(v).ravel(), len(z), width).T, failure

    def along(direction: Vector) -> tuple[Array, tuple[Readings, Failure]]:
        values, slopes, failure = jax.jvp(
            lambda z: e.readings(z, forward=True), (z,), (direction,), has_aux=True
        )
        return slopes.ravel(), (values, failure)

    columns, (values, failure) = in_chunks(along, len(z), width, has_aux=True)
    return values, columns.T, failure
