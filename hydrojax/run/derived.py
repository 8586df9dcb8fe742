"""Quantities that follow from others. They are worked out when asked for, and not by the run."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from hydrojax.backend.arrays import arrays_for, on_device
from hydrojax.network.logic import Status
from hydrojax.network.topology import Topology


class Diameters(NamedTuple):
    """Those that a run had. They are the parameters themselves, so that nothing is computed."""

    pipe: Float[Any, " pipe"]
    valve: Float[Any, " valve"]


def velocity(
    topology: Topology,
    flow: Float[Array, "*rows link"],
    status: Int[Array, "*rows link"],
    diameters: Diameters,
) -> Float[Array, "*rows link"]:
    """|q| / (pi d^2 / 4), and 0 in a pump or a closed link."""
    xp = arrays_for((flow, status, diameters))
    pipe, valve = (4 / (np.pi * xp.asarray(diameter) ** 2) for diameter in diameters)
    pump = xp.zeros((*pipe.shape[:-1], len(topology.pump_ids)))
    per_flow = xp.concatenate([pipe, pump, valve], axis=-1)
    if per_flow.ndim < flow.ndim:
        per_flow = per_flow[..., None, :]
    return on_device(xp.abs(xp.asarray(flow)) * per_flow * (xp.asarray(status) != Status.CLOSED))


def headloss(
    topology: Topology, head: Float[Array, "*rows node"], status: Int[Array, "*rows link"]
) -> Float[Array, "*rows link"]:
    """|h_start - h_end|, but with its sign across a pump, and 0 in a closed link."""
    xp = arrays_for((head, status))
    heads, is_pump = xp.asarray(head), np.zeros(len(topology.link_ids), bool)
    is_pump[topology.pumps] = True
    drop = heads[..., topology.start] - heads[..., topology.end]
    # A product keeps a failed run's NaN, and adding zero clears the sign of a closed pump's -0.
    loss = xp.where(is_pump, drop, xp.abs(drop)) * (xp.asarray(status) != Status.CLOSED)
    return on_device(loss + 0.0)
