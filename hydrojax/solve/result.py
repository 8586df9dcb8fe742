"""What `simulate` and `steady_state` return."""

import dataclasses
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from hydrojax.network.logic import Status
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.problem import Mode, Point
from hydrojax.solve.alerts import Alerts
from hydrojax.solve.failure import Failure

if TYPE_CHECKING:
    import pandas as pd

# Each quantity that can be saved: the elements that it is given for, and its unit.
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

# What is at rest in a state: the flows, the tanks too, or nothing.
Kind = Literal["steady", "equilibrium", "transient"]


class _Outcome(eqx.Module):
    topology: Topology = eqx.field(repr=False)
    ok: Bool[Array, ""]
    failure: Failure = eqx.field(repr=False)
    _alerts: Alerts = eqx.field(repr=False)

    @property
    def warnings(self) -> list:
        """Negative pressures and devices that could not deliver, in words."""
        return self._alerts.messages(self.topology)

    def _labelled(self, time: Array, lead: tuple[None, ...]) -> "dict[str, pd.DataFrame]":
        import pandas as pd  # slow to import, and only needed here

        if np.ndim(self.ok):
            raise ValueError(
                "This is a batch. Pick one member first: jax.tree.map(lambda x: x[0], result)."
            )
        index = pd.Index(np.asarray(time)[lead], name="time")
        return {
            name: pd.DataFrame(
                np.asarray(values)[lead],
                index,
                pd.Index(getattr(self.topology, f"{per}_ids"), name=per),
            )
            for name, (per, _) in QUANTITIES.items()
            if (values := getattr(self, name)) is not None
        }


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

    def replace(self, *, flow: ArrayLike | None = None, head: ArrayLike | None = None) -> "State":
        """A copy to start a run from, with other flows or tank heads. A scalar fills the array."""
        changes = {}
        for name, value in (("flow", flow), ("head", head)):
            if value is not None:
                array, shape = jnp.asarray(value, dtype=float), getattr(self, name).shape
                if array.shape not in (shape, ()):
                    raise ValueError(f"`{name}` must have shape {shape}, but has {array.shape}.")
                changes[name] = jnp.broadcast_to(array, shape)
        return dataclasses.replace(self, _kind="transient", **changes)

    def to_pandas(self) -> "dict[str, pd.Series]":
        """A series for each quantity, labelled by id."""
        frames = self._labelled(self.time, (None,))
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

    def to_pandas(self) -> "dict[str, pd.DataFrame]":
        """A frame for each saved quantity, with a row for each time and a column for each id."""
        return self._labelled(self.time, ())


def unknowns(state: State) -> Point:
    """What the solver would hold for this state."""
    regulator = state.topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.FCV)
    mode = jnp.where((state.status == Status.ACTIVE) & regulator, Mode.ACTIVE, Mode.OPEN)
    mode = jnp.where(state.status == Status.CLOSED, Mode.CLOSED, mode).astype(float)
    return Point(state.flow, state.head, state._draw, mode, state._outlet_mode)
