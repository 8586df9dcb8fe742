"""A network's laws, with all that does not change during a run worked out once."""

from dataclasses import dataclass
from functools import lru_cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from hydrojax.backend.indexing import add_at, take
from hydrojax.network.graph import supplied
from hydrojax.network.params import Params
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import GRAVITY
from hydrojax.physics.patterns import Calendar, multipliers
from hydrojax.physics.pipes import Pipes
from hydrojax.physics.pumps import Pumps
from hydrojax.physics.shapes import cross_section
from hydrojax.physics.tanks import TankArray, Tanks

LinkArray = Float[Array, " link"]
NodeArray = Float[Array, " node"]
LinkMask = Bool[Array, " link"]
EndArray = Float[Array, " end"]
EndMask = Bool[Array, " end"]
TankMask = Bool[Array, " tank"]
_TYPICAL_LOSS = 10.0  # metres that a half-open link loses at its typical flow
_FIRST_SPEED, _HEAVY_FITTING = 0.3, 2000.0  # m/s, and a coefficient that loses 10 m at that speed


@dataclass(frozen=True, eq=False)
class Layout:
    """Index arrays that the laws need.

    `regulators` spans the links from the first PRV, PSV or FCV to the last. A slice costs less than
    a list of indices, and the other valves within it never count as regulating.

    An *end* is where a link meets a tank. Water can only be `passing` through one that has several.
    """

    is_regulator: Bool[np.ndarray, " link"]
    regulators: slice
    regulator_kind: Int[np.ndarray, " regulator"]
    one_way: Bool[np.ndarray, " link"]
    tank_links: Int[np.ndarray, " end"]
    tank_of_link: Int[np.ndarray, " end"]
    into_tank: Float[np.ndarray, " end"]
    passing: Bool[np.ndarray, " tank"]
    adrift: Bool[np.ndarray, " node"]


@lru_cache(maxsize=32)
def layout_of(topology: Topology) -> Layout:
    is_regulator = topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.FCV)
    found = np.flatnonzero(is_regulator).tolist()
    regulators = slice(found[0], found[-1] + 1) if found else slice(0, 0)
    one_way = np.zeros(len(topology.link_ids), dtype=bool)
    one_way[topology.pipes], one_way[topology.pumps] = topology.check_valve, True
    ends = np.stack([topology.start, topology.end])
    side, tank_links = np.nonzero(ends >= topology.tanks.start)
    tank_of_link = ends[side, tank_links] - topology.tanks.start
    return Layout(
        is_regulator=is_regulator,
        regulators=regulators,
        regulator_kind=np.append(np.zeros(topology.valves.start, int), topology.valve_kind)[
            regulators
        ],
        one_way=one_way,
        tank_links=tank_links,
        tank_of_link=tank_of_link,
        into_tank=2.0 * side - 1,
        passing=np.bincount(tank_of_link, minlength=len(topology.tank_ids)) > 1,
        adrift=~supplied(topology, np.ones_like(one_way)),
    )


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
        topology = self.topology
        ends, out = np.concatenate([topology.start, topology.end]), np.zeros(len(topology.node_ids))
        return add_at(jnp.asarray(out), ends, jnp.concatenate([flow, -flow]))

    def at_ends(self, values: NodeArray) -> tuple[LinkArray, LinkArray]:
        """The values at each link's start, and at its end."""
        return take(values, self.topology.start), take(values, self.topology.end)

    def on_links(self, values: Shaped[Array, " end"]) -> tuple[Array, Array]:
        """The value at each link's start and at its end, which is zero away from tanks."""
        layout, links = self.layout, len(self.topology.link_ids)
        kind = jnp.uint8 if values.dtype == bool else values.dtype
        place = layout.tank_links + links * (layout.into_tank > 0)
        both = add_at(jnp.zeros(2 * links, kind), place, values.astype(kind)).astype(values.dtype)
        return both[:links], both[links:]

    def barring(self, inward: EndMask, outward: EndMask) -> tuple[LinkMask, LinkMask]:
        """The links that are barred forward, and backward, by these bars at the tanks."""
        start, end = self.on_links(inward.astype(jnp.uint8) + 2 * outward.astype(jnp.uint8))
        return (start & 2) + (end & 1) > 0, (start & 1) + (end & 2) > 0

    def at_tank_ends(self, values: Shaped[Array, " tank"]) -> Shaped[Array, " end"]:
        return take(values, self.layout.tank_of_link)

    def into_tanks(self, values: LinkArray) -> EndArray:
        """Flows or head drops, with the sign that makes them positive towards the tank."""
        return take(values, self.layout.tank_links) * self.layout.into_tank

    def tank_inflow(self, flow: LinkArray) -> TankArray:
        """The rate at which each tank fills, after its own demand."""
        return add_at(-self.params.tank_demand, self.layout.tank_of_link, self.into_tanks(flow))
