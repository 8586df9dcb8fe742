"""What some sensors would read, as a function of some unknowns, and its Jacobian."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hydrojax.backend.memory import device_memory
from hydrojax.errors import StudyError, suggestion
from hydrojax.network.network import Network
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.run.failure import Failure
from hydrojax.run.plan import Plan, plan_run, seconds
from hydrojax.run.result import OUTPUTS, State
from hydrojax.run.setting_up import Run, run, run_steady
from hydrojax.run.simulate import require_network
from hydrojax.studies.chain_rule import can_chain, chained_jacobian, in_chunks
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
    """A run that follows `plan`, or without one the steady state at `time`."""

    topology: Topology
    params: Params
    blocks: tuple[Block, ...]
    probe: Probe
    plan: Plan | None
    time: Any
    initial: State | None
    schedule: Any

    def __init__(
        self,
        net: Network,
        unknowns: Unknowns,
        sensors: Sequence[Sensor],
        time: float | None,
        options: dict[str, Any],
    ) -> None:
        """`options` are those of `simulate`. With a `time`, the experiment is steady."""
        options = dict(options)
        self.initial, self.schedule = options.pop("initial", None), options.pop("schedule", None)
        require_network(net, self.schedule, self.initial)
        self.topology, self.params, self.blocks = net.topology, net.params, unknowns.blocks
        self.probe = Probe(net.topology, sensors)
        for name in {"save", "adjoint", "throw", "progress_meter"}.intersection(options):
            raise TypeError(f"`{name}` does not apply here.")
        self.plan = plan_run(net.topology, save=self.probe, **options) if time is None else None
        self.time = np.float64(seconds("time", time, 0.0, zero=True))

    @property
    def times(self) -> Float[np.ndarray, " time"]:
        if self.plan is None:
            return self.time[None]
        start = 0.0 if self.initial is None else float(self.initial.time)
        return start + self.plan.reported(self.plan.stops.end)

    def readings(self, z: Vector, forward: bool = False) -> tuple[Readings, Failure]:
        params, plan = applied(self.blocks, self.params, z), self.plan
        if plan is None:
            state, _ = run_steady(self.topology, params, self.time, self.schedule, {}, False)
            return self.probe(state)[None], state.failure
        plan = plan._replace(adjoint=diffrax.ForwardMode()) if forward else plan
        result, _ = run(self.topology, params, self.initial, self.schedule, plan)
        return result.saved, result.failure

    def sweeps(self, unknowns: int, mode: Mode, memory: float) -> Sweeps:
        """The way that takes the fewest passes through the run."""
        if mode not in ("auto", "forward", "reverse"):
            raise StudyError(f'`mode` must be "auto", "forward" or "reverse", but is {mode!r}.')
        topology, plan, sensors = self.topology, self.plan, len(self.probe.place)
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
            if plan is not None and plan.solver is None and can_chain(topology, names):
                passes["chained"] = sensors + 2 * len(topology.tank_ids)
        way: Any = min(passes, key=lambda way: passes[way])
        arrays = _LIVE_ARRAYS["rigid" if plan and plan.solver else "quasi-steady"]
        each = 8 * (arrays * len(topology.link_ids) + 2 * (unknowns + rows * (way != "chained")))
        width = max(int(memory // each), 1)
        if jax.default_backend() == "cpu":
            width = min(width, _CPU_FORWARD_WIDTH if way == "forward" and plan else _CPU_WIDTH)
        return Sweeps(way, min(width, passes[way]))


@eqx.filter_jit
def readings(experiment: Experiment, z: Float[ArrayLike, " unknown"]) -> tuple[Readings, Failure]:
    return experiment.readings(jnp.asarray(z))


@eqx.filter_jit
def linearised(
    experiment: Experiment, z: Float[ArrayLike, " unknown"], sweeps: Sweeps
) -> tuple[Readings, Float[Array, "reading unknown"], Failure]:
    """The readings, their Jacobian with a row for each time and sensor, and any failure."""
    e, plan, z = experiment, experiment.plan, jnp.asarray(z)
    if sweeps.way == "chained":
        assert plan is not None

        def run_at(z: Vector) -> Run:
            return Run(e.topology, applied(e.blocks, e.params, z), e.initial, e.schedule, plan)

        values, jacobian, last = chained_jacobian(run_at, e.probe, z, sweeps.width)
        return plan.reported(values), plan.reported(jacobian).reshape(-1, len(z)), last.failure
    if sweeps.way == "reverse":
        values, back, failure = jax.vjp(e.readings, z, has_aux=True)
        rows = in_chunks(lambda row: back(row.reshape(values.shape))[0], values.size, sweeps.width)
        return values, rows, failure
    if plan is None:  # one factorisation serves every chunk
        values, linear, failure = jax.linearize(e.readings, z, has_aux=True)
        return values, in_chunks(lambda v: linear(v).ravel(), len(z), sweeps.width).T, failure

    def chunk(first: Array) -> tuple[Readings, Array, Failure]:
        def along(i: Array) -> tuple[Readings, Readings, Failure]:
            direction = (jnp.arange(len(z)) == i).astype(float)
            return jax.jvp(lambda z: e.readings(z, True), (z,), (direction,), has_aux=True)

        return jax.vmap(along, out_axes=(None, 0, None))(first + jnp.arange(width))

    width = -(-len(z) // -(-len(z) // sweeps.width))
    values, columns, failure = jax.lax.map(chunk, jnp.arange(0, len(z), width))
    columns = columns.reshape(-1, values[0].size)[: len(z)]
    return values[0], columns.T, jax.tree.map(lambda x: x[0], failure)
