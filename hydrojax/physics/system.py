"""A network's laws, with all that does not change during a run worked out once."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from hydrojax.backend.indexing import add_at, set_at, take
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology
from hydrojax.physics.constants import GRAVITY
from hydrojax.physics.layout import Layout, layout_of
from hydrojax.physics.patterns import Calendar, multipliers
from hydrojax.physics.pipes import Pipes
from hydrojax.physics.pumps import Pumps
from hydrojax.physics.shapes import cross_section
from hydrojax.physics.tanks import TankArray, Tanks

LinkArray = Float[Array, " link"]
NodeArray = Float[Array, " node"]
LinkMask = Bool[Array, " link"]
DeviceArray = Float[Array, " device"]
DeviceMask = Bool[Array, " device"]
EndArray = Float[Array, " end"]
EndMask = Bool[Array, " end"]
TankMask = Bool[Array, " tank"]
_TYPICAL_LOSS = 10.0  # metres that a half-open link loses at its typical flow
_FIRST_SPEED, _HEAVY_FITTING = 0.3, 2000.0  # m/s, and a coefficient that loses 10 m at that speed


class System(eqx.Module):
    """`typical_flow` is 1 m/s through a pipe or valve, and a pump's design flow. `first_flow` is a
    guess for a link that has just opened, which does not lose an absurd head in its fittings."""

    topology: Topology
    params: Params
    calendar: Calendar
    pipes: Pipes
    pumps: Pumps
    tanks: Tanks
    elevation: NodeArray
    typical_flow: LinkArray
    first_flow: LinkArray
    half_open_resistance: LinkArray

    def __init__(
        self, topology: Topology, params: Params, calendar: Calendar | None = None
    ) -> None:
        self.topology, self.params = topology, params
        self.calendar = calendar or Calendar.of(topology.times)
        self.pipes = Pipes(topology, params)
        self.pumps = Pumps(topology, params)
        self.tanks = Tanks(topology, params)
        # A reservoir's pressure is its head above the file's base value, as in EPANET.
        self.elevation = jnp.concatenate(
            [params.elevation, params.reservoir_head, params.tank_elevation]
        )
        pipe, valve = cross_section(params.diameter), cross_section(params.valve_diameter)
        self.typical_flow = jnp.concatenate([pipe, self.pumps.design_flow, valve])
        fittings = params.minor_loss, params.valve_minor_loss
        in_pipe, in_valve = (
            _FIRST_SPEED / jnp.sqrt(1 + jnp.abs(k) / _HEAVY_FITTING) for k in fittings
        )
        guesses = pipe * in_pipe, self.pumps.design_flow, valve * in_valve
        self.first_flow = lax.stop_gradient(jnp.concatenate(guesses))
        pump = self.pumps.design_head / self.pumps.design_flow
        self.half_open_resistance = jnp.concatenate(
            [_TYPICAL_LOSS / pipe, pump, _TYPICAL_LOSS / valve]
        )

    @property
    def layout(self) -> Layout:
        return layout_of(self.topology)

    def multipliers(
        self, time: ArrayLike, width: Array | None = None
    ) -> Float[Array, " pattern+1"]:
        return multipliers(self.topology, self.params, self.calendar, time, width)

    def inertance(self) -> LinkArray:
        """`L / gA` for a pipe. Pumps and valves get the median pipe's, times their factors."""
        params = self.params
        pipe = params.length / (GRAVITY * cross_section(params.diameter))
        median = jnp.ones(())
        if size := len(pipe):
            # Averaging over ties gives a derivative that treats equal pipes alike.
            middle = jnp.sort(lax.stop_gradient(pipe))[np.array([(size - 1) // 2, size // 2])]
            ties = pipe == middle[:, None]
            median = jnp.mean(jnp.sum(ties * pipe, axis=1) / jnp.sum(ties, axis=1))
        factors = jnp.concatenate([params.pump_inertance_factor, params.valve_inertance_factor])
        return params.inertance_factor * jnp.concatenate([pipe, median * factors])

    def net_outflow(self, flow: LinkArray) -> NodeArray:
        """What the links carry away from each node: the incidence matrix times `flow`."""
        return self.with_outflow(jnp.zeros(len(self.topology.node_ids)), flow)

    def with_outflow(self, taken: NodeArray, flow: LinkArray) -> NodeArray:
        """What is `taken` at each node, and the `net_outflow` too."""
        ends = np.concatenate([self.topology.start, self.topology.end])
        return add_at(taken, ends, jnp.concatenate([flow, -flow]))

    def source_inflow(self, flow: LinkArray) -> Float[Array, " source"]:
        """What the links bring to each reservoir, and then to each tank."""
        topology = self.topology
        ends = np.stack([topology.start, topology.end]) - topology.junctions.stop
        side, links = np.nonzero(ends >= 0)
        none = jnp.zeros(len(topology.node_ids) - topology.junctions.stop)
        return add_at(none, ends[side, links], take(flow, links) * (2.0 * side - 1))

    def at_ends(self, values: NodeArray) -> tuple[LinkArray, LinkArray]:
        """The values at each link's start, and at its end."""
        return take(values, self.topology.start), take(values, self.topology.end)

    def at_device_ends(self, values: NodeArray) -> tuple[DeviceArray, DeviceArray]:
        """`at_ends`, for the devices alone."""
        topology, links = self.topology, self.layout.devices
        return take(values, topology.start[links]), take(values, topology.end[links])

    def at_devices(self, values: Shaped[Array, " link"]) -> Shaped[Array, " device"]:
        return take(values, self.layout.devices)

    def with_devices(
        self, values: Shaped[Array, " link"], own: Shaped[Array, " device"]
    ) -> Shaped[Array, " link"]:
        """`values`, but for the devices, which have their `own`."""
        return set_at(values, self.layout.devices, own)

    def only_devices(self, own: Shaped[Array, " device"]) -> Shaped[Array, " link"]:
        """The devices' `own` values, and zero for the other links."""
        return self.with_devices(jnp.zeros(len(self.topology.link_ids), own.dtype), own)

    def on_devices(self, values: Shaped[Array, " end"]) -> tuple[Array, Array]:
        """The value at each device's start and at its end, which is zero away from tanks."""
        padded = jnp.pad(values, (0, 1))
        start, end = (take(padded, ends) for ends in self.layout.ends_of_device)
        return start, end

    def barring(self, inward: EndMask, outward: EndMask) -> tuple[DeviceMask, DeviceMask]:
        """The devices that are barred forward, and backward, by these bars at the tanks."""
        start, end = self.on_devices(inward.astype(jnp.uint8) + 2 * outward.astype(jnp.uint8))
        return (start & 2) + (end & 1) > 0, (start & 1) + (end & 2) > 0

    def at_tank_ends(self, values: Shaped[Array, " tank"]) -> Shaped[Array, " end"]:
        return take(values, self.layout.tank_of_link)

    def into_tanks(self, flow: LinkArray) -> EndArray:
        return take(flow, self.layout.tank_links) * self.layout.into_tank

    def tank_inflow(self, flow: LinkArray) -> TankArray:
        """The rate at which each tank fills, after its own demand."""
        return add_at(-self.params.tank_demand, self.layout.tank_of_link, self.into_tanks(flow))
