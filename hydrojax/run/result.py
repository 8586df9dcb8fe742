"""What `simulate` and `steady_state` return."""

import dataclasses
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from hydrojax.backend.arrays import as_floats, filled
from hydrojax.display import Summarised, Summary
from hydrojax.errors import clock
from hydrojax.network.conversion import factors, output_units
from hydrojax.network.logic import Status
from hydrojax.network.network import is_concrete
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.network.units import System, check_system
from hydrojax.physics.outlets import RATIONED_WITHIN, outlet_layout
from hydrojax.physics.problem import Mode, Point
from hydrojax.run import derived
from hydrojax.run.alerts import Alerts
from hydrojax.run.failure import Failure

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Each quantity that a run can keep: the elements that it is given for, and its unit.
QUANTITIES = {
    "head": ("node", "m"),
    "pressure": ("node", "m"),
    "demand": ("node", "m3/s"),
    "flow": ("link", "m3/s"),
    "status": ("link", ""),
    "power": ("pump", "W"),
    "efficiency": ("pump", ""),
    "energy": ("pump", "J"),
    "cost": ("pump", ""),
    "opening": ("link", ""),
    "setting": ("link", ""),
    "switch_time": ("link", "s"),
}
SAVED_BY_DEFAULT = tuple(QUANTITIES)[:9]
# Those that are worked out on demand, and what must be kept for each.
DERIVED = {"velocity": ("flow", "status"), "headloss": ("head", "status")}
REPORTED = QUANTITIES | {"velocity": ("link", "m/s"), "headloss": ("link", "m")}
# What can be differentiated or drawn. A tank's level is its pressure.
OUTPUTS = {name: q for name, q in REPORTED.items() if name != "status"} | {"level": ("tank", "m")}

# What is at rest in a state: the flows, the tanks too, or nothing.
Kind = Literal["steady", "equilibrium", "transient"]


class _Outcome(Summarised, eqx.Module):
    topology: Topology = eqx.field(repr=False)
    ok: Bool[Array, ""]
    failure: Failure = eqx.field(repr=False)
    _alerts: Alerts = eqx.field(repr=False)
    time: eqx.AbstractVar[Array]
    head: eqx.AbstractVar[Array]
    pressure: eqx.AbstractVar[Array]
    flow: eqx.AbstractVar[Array]
    status: eqx.AbstractVar[Array]
    _diameters: eqx.AbstractVar[derived.Diameters | None]

    @property
    def velocity(self) -> Float[Array, "*time link"]:
        """The speed in each pipe and valve, in m/s. As in EPANET, it has no sign, and is 0 in a
        pump or a closed link. It is None unless `flow` and `status` were saved."""
        if self.flow is None or self.status is None or self._diameters is None:
            return None  # pyright: ignore[reportReturnType]
        return derived.velocity(self.topology, self.flow, self.status, self._diameters)

    @property
    def headloss(self) -> Float[Array, "*time link"]:
        """The head lost along the whole of each link, in m. As in EPANET, it is negative only for
        a pump's gain, and 0 in a closed link. It is None unless `head` and `status` were saved."""
        if self.head is None or self.status is None:
            return None  # pyright: ignore[reportReturnType]
        return derived.headloss(self.topology, self.head, self.status)

    @property
    def warnings(self) -> list:
        """What is worth knowing of a run that did not fail, in words."""
        return self._alerts.messages(self.topology)

    @property
    def unmet(self) -> Float[Array, " junction"]:
        """The volume that each junction has asked for since the start and not got, in m3."""
        return self._alerts.unmet

    @property
    def short_since(self) -> Float[Array, " junction"]:
        """When each junction first got less than it asked for, in seconds, or -1 if never."""
        return self._alerts.short_since

    def to_xarray(self, *, units: System = "si") -> "xr.Dataset":
        """The saved quantities and their units, along `time`, the ids, and a batch's `member`.

        With `units="file"` they are as EPANET reports them for the network's file.
        """
        import xarray as xr  # slow to import, and only needed here

        time, batch = np.asarray(self.time), np.ndim(self.ok)
        members = ["member"] if batch == 1 else [f"member_{axis}" for axis in range(batch)]
        lead = members + ["time"] * (time.ndim - batch)
        first = time[(0,) * batch]
        # Members that started from different states have times of their own.
        times = (
            ("time", (lead[batch:], first)) if (time == first).all() else ("times", (lead, time))
        )
        data, coordinates = (
            {"ok": (members, np.asarray(self.ok))},
            {times[0]: (*times[1], {"units": "s"})},
        )
        for name, per, values, unit in self._tables(units):
            data[name] = [*lead, per], values, {"units": unit or "1"}  # pyright: ignore[reportArgumentType]
            coordinates[per] = per, np.array(getattr(self.topology, f"{per}_ids"), object), {}  # pyright: ignore[reportArgumentType]
        return xr.Dataset(data, coordinates)

    def _tables(self, system: System) -> Iterator[tuple[str, str, np.ndarray, str]]:
        """Each quantity that there is: its name, its elements, its values and their unit."""
        check_system(system)
        for name, (per, _) in REPORTED.items():
            values, unit = in_units(self, name, system)
            if values is not None:
                yield name, per, values, unit

    def _summary(self) -> Summary:
        name, rows = type(self).__name__, {"network": self.topology.describe_size()}
        if not is_concrete(self.ok):
            return Summary(f"{name}, without values yet", rows)
        ok, time = np.asarray(self.ok), np.asarray(self.time)
        saved = [quantity for quantity in QUANTITIES if getattr(self, quantity) is not None]
        if not time.size:
            return Summary(f"{name} of no reports", rows)
        span = f"at {clock(time.min())}"
        if time.ndim > ok.ndim:
            span = f"of {time.shape[-1]} reports, {clock(time.min())} to {clock(time.max())}"
            rows["saved"] = ", ".join(saved) or "what the `save` function returned"
        if ok.ndim:
            return Summary(
                f"{name} {span}: a batch of {ok.size}, of which {np.sum(~ok)} failed", rows
            )
        if not ok:
            return Summary(
                f"{name} of a failed run", rows | {"failure": str(self.failure.explain())}
            )
        if "pressure" in saved and self.topology.junction_ids:
            pressure = np.asarray(self.pressure)[..., self.topology.junctions]
            rows["pressure"] = f"{pressure.min():.1f} to {pressure.max():.1f} m at junctions"
        rows |= {f"warning {n}": text for n, text in enumerate(self.warnings, start=1)}
        return Summary(f"{name} {span}", rows)

    def _labelled(self, lead: tuple[None, ...], system: System) -> "dict[str, pd.DataFrame]":
        import pandas as pd  # slow to import, and only needed here

        if np.ndim(self.ok):
            raise ValueError(
                "This is a batch. Pick one member first: jax.tree.map(lambda x: x[0], result)."
            )
        index, frames = pd.Index(np.asarray(self.time)[lead], name="time"), {}
        for name, per, values, unit in self._tables(system):
            ids = pd.Index(getattr(self.topology, f"{per}_ids"), name=per)
            frames[name] = pd.DataFrame(values[lead], index, ids)
            frames[name].attrs["units"] = unit
        return frames


class State(_Outcome):
    """A network at one instant. docs/results.md gives each field's meaning and unit."""

    time: Float[Array, ""]
    head: Float[Array, " node"]
    pressure: Float[Array, " node"]
    demand: Float[Array, " node"]
    flow: Float[Array, " link"]
    status: Int[Array, " link"]
    power: Float[Array, " pump"]
    efficiency: Float[Array, " pump"]
    energy: Float[Array, " pump"]
    cost: Float[Array, " pump"]
    opening: Float[Array, " link"]
    setting: Float[Array, " link"]
    switch_time: Float[Array, " link"]
    _command: Float[Array, "3 link"] = eqx.field(repr=False)
    _draw: Float[Array, " outlet"] = eqx.field(repr=False)
    _outlet_mode: Float[Array, " outlet"] = eqx.field(repr=False)
    _kind: Kind = eqx.field(static=True, repr=False)
    _diameters: derived.Diameters | None = eqx.field(default=None, repr=False)

    def replace(self, *, flow: ArrayLike | None = None, head: ArrayLike | None = None) -> "State":
        """A copy to start a run from, with other flows or tank heads. A scalar fills the array."""
        changes = {}
        for name, value in (("flow", flow), ("head", head)):
            if value is not None:
                array, shape = as_floats(value), getattr(self, name).shape
                if array.shape not in (shape, ()):
                    raise ValueError(f"`{name}` must have shape {shape}, but has {array.shape}.")
                changes[name] = filled(array, shape)
        return dataclasses.replace(self, _kind="transient", **changes)

    def to_pandas(self, *, units: System = "si") -> "dict[str, pd.Series]":
        """A series for each quantity, labelled by id. `units` is as for a `Result`."""
        frames = self._labelled((None,), units)
        return {name: frame.iloc[0].rename(name) for name, frame in frames.items()}


class Result(_Outcome):
    """A run, with a row for each report time. A quantity that was not saved is None.

    `final` is the whole `State` at the end, and `saved` what a `save` function returned.
    """

    time: Float[Array, " time"]
    final: State = eqx.field(repr=False)
    steps: Int[Array, ""]
    head: Float[Array, "time node"]
    pressure: Float[Array, "time node"]
    demand: Float[Array, "time node"]
    flow: Float[Array, "time link"]
    status: Int[Array, "time link"]
    power: Float[Array, "time pump"]
    efficiency: Float[Array, "time pump"]
    energy: Float[Array, "time pump"]
    cost: Float[Array, "time pump"]
    opening: Float[Array, "time link"]
    setting: Float[Array, "time link"]
    switch_time: Float[Array, "time link"]
    saved: PyTree

    @property
    def _diameters(self) -> derived.Diameters | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.final._diameters

    def to_pandas(self, *, units: System = "si") -> "dict[str, pd.DataFrame]":
        """A frame for each saved quantity, with a row for each time and a column for each id.

        With `units="file"` the values are as EPANET reports them for the network's file. Each
        frame names its unit in `attrs["units"]`. Times are in seconds either way.
        """
        return self._labelled((), units)


def in_units(outcome: _Outcome, quantity: str, system: str) -> tuple[Any, str]:
    """A quantity as a NumPy array, or None if it was not saved, and the name of its unit."""
    topology, values = outcome.topology, getattr(outcome, quantity)
    if values is None:
        return None, ""
    if quantity == "setting":  # whose unit goes by the kind of valve
        pairs = ((quantity, link) for link in topology.link_ids)
        unit, factor = "", factors(output_units(topology, pairs, system))
    else:
        unit, factor = topology.units.of(quantity, system)
    return np.asarray(values) if np.all(factor == 1) else np.asarray(values) / factor, unit


def unknowns(state: State) -> Point:
    """What the solver would hold for this state."""
    regulator = state.topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.FCV)
    mode = jnp.where((state.status == Status.ACTIVE) & regulator, Mode.ACTIVE, Mode.OPEN)
    mode = jnp.where(state.status == Status.CLOSED, Mode.CLOSED, mode).astype(float)
    draw, outlet_mode = state._draw, state._outlet_mode
    if state.topology.options.rations:
        share = state.pressure[state.topology.junctions] / RATIONED_WITHIN
        short = (state.short_since >= 0) & (share < 1)
        some = jnp.where(share > 0, Mode.OPEN, Mode.CLOSED)
        ration = jnp.sqrt(jnp.where(short & (share > 0), share, 1.0)) * (~short | (share > 0))
        draw = jnp.append(draw, ration)
        outlet_mode = jnp.append(outlet_mode, jnp.where(short, some, Mode.FORCED_OPEN))
    return Point(state.flow, state.head, draw, mode, outlet_mode)


def command_of(state: State) -> Float[Array, "4 link"]:
    """The whole command, whose last row the status tells."""
    active = state.topology.is_passive_valve & (state.status != Status.OPEN) & (state.opening > 0)
    return jnp.concatenate([state._command, 1.0 * active[None]])


def relabelled(state: State, topology: Topology, kind: Kind | None = None) -> State:
    """The same numbers, for a topology that differs only in its names, or as another `kind`."""
    return state_structure(topology, kind or state._kind).unflatten(jax.tree.leaves(state))


@lru_cache(maxsize=64)
def state_structure(topology: Topology, kind: Kind) -> Any:
    return jax.tree.structure(blank_state(topology, kind))


def blank_state(topology: Topology, kind: Kind = "transient") -> State:
    """A state of zeros, in NumPy, with no trouble noted."""
    nodes, links, time = len(topology.node_ids), len(topology.link_ids), np.zeros(())
    outlets = np.zeros(outlet_layout(topology).own)
    fields: dict[str, Any] = {
        name: np.zeros(len(getattr(topology, f"{per}_ids")), np.int8 if name == "status" else float)
        for name, (per, _) in QUANTITIES.items()
    }
    nothing: Any = (
        np.zeros((), np.int32),
        time,
        np.zeros(links, bool),
        np.zeros(nodes, bool),
        np.full(2, -1),
        np.zeros(links, np.int8),
        np.zeros(nodes, bool),
    )
    fields |= {
        "ok": np.array(True),
        "failure": Failure(topology, *nothing),
        "time": time,
        "_command": np.zeros((3, links)),
        "_draw": outlets,
        "_outlet_mode": outlets,
        "_diameters": derived.Diameters(
            *map(np.ones, map(len, (topology.pipe_ids, topology.valve_ids)))
        ),
    }
    return State(topology, _alerts=Alerts.none(topology), _kind=kind, **fields)


def result_of(final: State, **fields: Any) -> Result:
    """A result that ends in `final`. Equinox's constructor would be a tenth of a small run."""
    result, ending = object.__new__(Result), vars(final)
    shared = {name: ending[name] for name in ("topology", "ok", "failure", "_alerts")}
    vars(result).update(shared, final=final, **fields)
    return result
