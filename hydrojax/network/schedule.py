"""Commands that a user gives in place of a file's controls and rules."""

from collections.abc import Callable, Mapping

import equinox as eqx
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from hydrojax.backend.arrays import as_floats
from hydrojax.errors import suggestion
from hydrojax.network.topology import Topology

CHANNELS = ("status", "speed", "setting")
ScheduleFunction = Callable[[Array], Mapping[str, Mapping[str, ArrayLike]]]


class Schedule(eqx.Module):
    """Values for some links, each held from its time until the next. All are differentiable.

    Args:
        time: seconds from the start of the run, increasing, shape `(K,)`.
        status: by link id, shape `(K,)`: 0 is closed, 1 is open, and a fraction throttles.
        speed: by pump id, shape `(K,)`: relative speed. Zero closes the pump.
        setting: by valve id, shape `(K,)`: in the units of `params.valve_setting`.

    Before its first time, and if it is not named at all, a link keeps its initial state.
    """

    time: Float[Array, " K"]
    status: dict[str, Float[Array, " K"]]
    speed: dict[str, Float[Array, " K"]]
    setting: dict[str, Float[Array, " K"]]

    def __init__(
        self,
        time: ArrayLike,
        *,
        status: Mapping[str, ArrayLike] | None = None,
        speed: Mapping[str, ArrayLike] | None = None,
        setting: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.time = as_floats(time)
        if self.time.ndim != 1 or self.time.size == 0:
            raise ValueError(f"`time` must have shape (K,) with K > 0, but has {self.time.shape}.")
        if not isinstance(self.time, Tracer) and not np.all(np.diff(np.asarray(self.time)) > 0):
            raise ValueError("`time` must increase from each entry to the next.")
        self.status = _columns("status", status, self.time.shape)
        self.speed = _columns("speed", speed, self.time.shape)
        self.setting = _columns("setting", setting, self.time.shape)


def _columns(
    channel: str, values: Mapping[str, ArrayLike] | None, shape: tuple[int, ...]
) -> dict[str, Array]:
    columns = {}
    for link, value in ({} if values is None else values).items():
        column = columns[str(link)] = as_floats(value)
        if column.shape != shape:
            raise ValueError(
                f'`{channel}["{link}"]` must have shape {shape}, like `time`, '
                f"but has shape {column.shape}."
            )
    return columns


def scheduled_links(topology: Topology, channels: Mapping[str, Mapping[str, object]]) -> list[int]:
    """The links that a schedule names, in array order, each checked against its channel."""
    if not isinstance(channels, Mapping) or not set(channels) <= set(CHANNELS):
        raise ValueError(
            f"A schedule function must return a dict whose keys are among {CHANNELS}, "
            'such as {"speed": {"9": 0.8}}.'
        )
    allowed = {
        "status": ("link", topology.link_ids),
        "speed": ("pump", topology.pump_ids),
        "setting": ("valve", topology.valve_ids),
    }
    named: set[str] = set()
    for channel, values in channels.items():
        kind, ids = allowed[channel]
        for link in set(values) - set(ids):
            raise ValueError(
                f"There is a {channel} for {link!r}, which is not a {kind}."
                + suggestion(str(link), ids)
            )
        named.update(values)
    return sorted(topology.link_places[link] for link in named)
