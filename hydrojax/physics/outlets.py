"""Outflows that depend on pressure: emitters, leaks and pressure-driven demands.

All follow `outflow = scale * ((head - threshold) / span)^exponent`, which has an infinite or zero
slope at the threshold. Newton's method fares badly on that, so each outlet has an unknown of its
own, its `draw`. Outflow and pressure are both convex in it, and one of the two is linear.
"""

from dataclasses import dataclass
from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.physics.constants import EPANET_GRAVITY
from hydrojax.physics.shapes import signed_power

OutletArray = Float[Array, " outlet"]
_SOFTNESS = 1e-5
RATIONED_WITHIN = 0.1  # metres of pressure, between none of a demand and all of it
_ORIFICE = 0.6 * (2 * EPANET_GRAVITY) ** 0.5


@dataclass(frozen=True, eq=False)
class OutletLayout:
    """Emitters, then fixed-area leaks, expanding leaks, and demands that vary with pressure.

    The first `own` are the network's. Any others are demands that a shortage would ration.
    """

    junction: Int[np.ndarray, " outlet"]
    exponent: Float[np.ndarray, " outlet"]
    one_way: Bool[np.ndarray, " outlet"]
    is_demand: Bool[np.ndarray, " outlet"]
    leaky: Int[np.ndarray, " leaky"]
    own: int


@lru_cache(maxsize=32)
def outlet_layout(topology: Topology) -> OutletLayout:
    options, junctions = topology.options, len(topology.junction_ids)
    ends = np.union1d(topology.start[topology.leak_pipe], topology.end[topology.leak_pipe])
    leaky = ends[ends < junctions]
    driven = np.arange(junctions if options.demands_vary else 0)
    groups = (topology.emitter_junction, leaky, leaky, driven)
    sizes = [len(group) for group in groups]
    exponent = options.pressure_exponent if options.pressure_driven else 0.5
    return OutletLayout(
        junction=np.concatenate(groups).astype(np.int32),
        exponent=np.repeat([options.emitter_exponent, 0.5, 1.5, exponent], sizes),
        one_way=np.repeat([not options.emitter_backflow, True, True, True], sizes),
        is_demand=np.repeat([False, False, False, True], sizes),
        leaky=leaky,
        own=sum(sizes) - junctions * options.rations,
    )


class Outlets(eqx.Module):
    """The outlets' laws, given the `demand` that the junctions ask for."""

    topology: Topology
    scale: OutletArray
    threshold: OutletArray
    span: OutletArray

    def __init__(
        self, topology: Topology, params: Params, demand: Float[Array, " junction"]
    ) -> None:
        self.topology, layout = topology, outlet_layout(topology)
        scales = [params.emitter_coefficient]
        if layout.leaky.size:
            areas = (params.leak_area, params.leak_expansion)
            scales += [_leak_scale(topology, params, area)[layout.leaky] for area in areas]
        if topology.options.demands_vary:
            scales.append(jnp.where(demand > 0, demand, 0.0))
        self.scale = jnp.concatenate(scales)
        least, required = params.minimum_pressure, params.required_pressure
        if topology.options.rations:
            least, required = 0.0, RATIONED_WITHIN
        least = jnp.where(layout.is_demand, least, 0.0)
        self.threshold = params.elevation[layout.junction] + least
        self.span = jnp.where(layout.is_demand, required - least, 1.0)

    @property
    def layout(self) -> OutletLayout:
        return outlet_layout(self.topology)

    def outflow(self, draw: OutletArray) -> OutletArray:
        """In m3/s."""
        return self.scale * self.share(draw)

    def share(self, draw: OutletArray) -> OutletArray:
        """The outflow for each unit of `scale`. A draw of 1 is a demand met in full."""
        return _unit_power(draw, np.maximum(self.layout.exponent, 1))

    def unmet(self, draw: OutletArray) -> Float[Array, " junction"] | None:
        """What each junction asks for and does not get, in m3/s, if demands vary at all."""
        if not self.topology.options.demands_vary:
            return None
        share = jnp.where(draw >= 1, 1.0, self.share(draw))
        return (self.scale * (1 - share))[len(draw) - len(self.topology.junction_ids) :]

    def head(self, draw: OutletArray) -> OutletArray:
        """The junction head at which the outlet has this draw."""
        exponent = np.maximum(1 / self.layout.exponent, 1)
        return self.threshold + self.span * _unit_power(draw, exponent)


def _unit_power(x: OutletArray, exponent: np.ndarray) -> OutletArray:
    return x if (exponent == 1).all() else signed_power(x, exponent, _SOFTNESS)


def _leak_scale(topology: Topology, params: Params, area: Array) -> Float[Array, " node"]:
    """Each pipe's leak is shared between those of its ends that are junctions."""
    pipe, junctions = topology.leak_pipe, len(topology.junction_ids)
    start, end = topology.start[pipe], topology.end[pipe]
    sharing = np.where((start < junctions) & (end < junctions), 2, 1)
    share = _ORIFICE * area * params.length[pipe] / sharing / topology.units.flow_rounding
    return jnp.zeros(len(topology.node_ids)).at[start].add(share).at[end].add(share)
