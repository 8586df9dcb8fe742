"""The network's equations at one instant: everything in them but the unknowns."""

from enum import IntEnum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hydrojax.backend.indexing import take
from hydrojax.network.topology import Topology, ValveKind
from hydrojax.physics.constants import (
    FLOW_TOLERANCE,
    IMPOSSIBLE_HEAD,
    RIGID_FLOW_TOLERANCE,
    RIGID_SHUT_RESISTANCE,
    SHUT_RESISTANCE,
)
from hydrojax.physics.outlets import OutletArray, Outlets
from hydrojax.physics.patterns import junction_demand, patterned
from hydrojax.physics.pumps import PumpArray
from hydrojax.physics.system import (
    DeviceArray,
    DeviceMask,
    EndArray,
    LinkArray,
    LinkMask,
    NodeArray,
    System,
    TankMask,
)
from hydrojax.physics.tanks import TankArray
from hydrojax.physics.valves import Valves, throttling


class Mode(IntEnum):
    """Which equation a link or outlet obeys, as the hydraulics decide."""

    CLOSED = 0
    OPEN = 1
    ACTIVE = 2  # a regulator holds its setting, or a demand is met in full
    FORCED_OPEN = 3  # a PSV gives up its setting for a demand, or a demand ignores the pressure
    STALLED = 4  # a constant-power pump has nowhere to deliver


class Passage(IntEnum):
    """How a tank that is at a limit treats its links. `gates` has the equations."""

    EMPTY = -1  # it lets out just what comes in
    FREE = 0  # it is leaving the limit, or is not at one
    FULL = 1  # it lets in just what goes out
    BARRED = 2  # no link may take it past the limit


class Rows(NamedTuple):
    """One number for each equation, or for each unknown: flows, heads, draws and gates."""

    link: LinkArray
    node: NodeArray
    outlet: OutletArray
    gate: TankArray | None = None


class Modes(NamedTuple):
    """All that selects the equations. `leaving` is 1 at the ends by which water leaves a tank.

    A search for modes has only the devices in its `link`.
    """

    link: LinkArray | DeviceArray
    outlet: OutletArray
    passage: TankArray | None = None
    leaving: EndArray | None = None


class Point(eqx.Module):
    """The unknowns, and the modes that select their equations.

    It has the last three only if its problem is `gated`.
    """

    flow: LinkArray
    head: NodeArray
    draw: OutletArray
    mode: LinkArray
    outlet_mode: OutletArray
    gate: TankArray | None = None
    passage: TankArray | None = None
    leaving: EndArray | None = None

    @classmethod
    def of(cls, unknowns: Rows, modes: Modes) -> "Point":
        return cls(*unknowns[:3], *modes[:2], unknowns.gate, *modes[2:])

    def without_gates(self) -> "Point":
        return Point(self.flow, self.head, self.draw, self.mode, self.outlet_mode)

    @property
    def unknowns(self) -> Rows:
        return Rows(self.flow, self.head, self.draw, self.gate)

    @property
    def modes(self) -> Modes:
        return Modes(self.mode, self.outlet_mode, self.passage, self.leaving)

    @property
    def shut(self) -> LinkMask:
        return is_shut(self.mode)


class Devices(NamedTuple):
    """What a point has for the devices: flows, modes, and the heads at their two ends."""

    flow: DeviceArray
    mode: DeviceArray
    start: DeviceArray
    end: DeviceArray

    @property
    def drop(self) -> DeviceArray:
        return self.start - self.end


def is_shut(mode: Array) -> Array:
    return (mode == Mode.CLOSED) | (mode == Mode.STALLED)


class Channels(eqx.Module):
    """What each link is told: how far open, its speed or setting, and whether that is in force."""

    opening: LinkArray
    setting: LinkArray
    regulating: LinkArray
    active: LinkArray | None = None  # only for the status that is reported


class Limits(NamedTuple):
    """The tanks that can hold no more, and no less. One that may overflow is never full."""

    full: TankMask
    empty: TankMask


class Inertia(eqx.Module):
    """An implicit step: accelerating takes a head of `weight * (flow - anchor)`."""

    weight: LinkArray
    anchor: LinkArray


class Storage(eqx.Module):
    """An implicit step: a tank takes a flow of `rate * (volume - anchor)`."""

    rate: Float[Array, ""]
    anchor: TankArray


class Problem(eqx.Module):
    """Without `inertia` flows are steady, and without `storage` tanks hold their heads.

    Of what junctions have `asked` for, `demand` is the part that does not depend on pressure.
    `forward` and `backward` are the ways that each device may carry water. Unless the problem is
    `gated`, tanks at their `limits` are always barred, and these take account of that.
    """

    system: System
    inertia: Inertia | None
    storage: Storage | None
    limits: Limits
    gated: bool = eqx.field(static=True)
    asked: Float[Array, " junction"]
    demand: NodeArray
    fixed_head: NodeArray
    outlets: Outlets
    valves: Valves
    speed: PumpArray
    stalling_flow: PumpArray
    throttle: LinkArray
    told_open: LinkMask
    forward: DeviceMask
    backward: DeviceMask
    target: Float[Array, " regulator"]
    regulating: Float[Array, " regulator"]

    def __init__(
        self,
        system: System,
        factors: Float[Array, " pattern+1"],
        channels: Channels,
        tank_head: TankArray,
        limits: Limits,
        inertia: Inertia | None = None,
        storage: Storage | None = None,
        gated: bool = False,
    ) -> None:
        topology, params, layout = system.topology, system.params, system.layout
        self.system, self.inertia, self.storage = system, inertia, storage
        self.limits, self.gated = limits, gated

        demand = self.asked = junction_demand(topology, params, factors)
        self.outlets = Outlets(topology, params, demand)
        if topology.options.demands_vary:
            demand = jnp.where(demand > 0, 0.0, demand)
        reservoirs = patterned(params.reservoir_head, topology.reservoir_pattern, factors)
        self.demand = jnp.concatenate([demand, jnp.zeros_like(reservoirs), params.tank_demand])
        self.fixed_head = jnp.concatenate([jnp.zeros_like(demand), reservoirs, tank_head])

        opening, setting, valves = channels.opening, channels.setting, topology.valves
        self.speed = setting[topology.pumps]
        self.stalling_flow = system.pumps.stalling_flow(self.speed, opening[topology.pumps])
        self.valves = Valves(topology, params, setting[valves], channels.regulating[valves])
        shut = shut_resistance(inertia)
        self.throttle = throttling(opening, system.half_open_resistance, shut)
        self.told_open = opening > 0
        self.forward, self.backward = _directions(system, channels)
        if not gated:
            onward, back = system.barring(*map(system.at_tank_ends, limits))
            self.forward, self.backward = self.forward & ~onward, self.backward & ~back

        links, kind = layout.regulator_links, layout.regulator_kind
        held_node = np.where(kind == ValveKind.PRV, topology.end[links], topology.start[links])
        datum = jnp.where(kind == ValveKind.FCV, 0.0, take(system.elevation, held_node))
        self.target = datum + take(setting, links)
        self.regulating = take(channels.regulating, links)

    @property
    def topology(self) -> Topology:
        return self.system.topology

    @property
    def starving_head(self) -> float:
        """The head across a shut link beyond which a demand is being forced through it.

        With inertia it is far higher, because a step's heads may hold a real impulse.
        """
        return IMPOSSIBLE_HEAD * shut_resistance(self.inertia) / SHUT_RESISTANCE

    @property
    def has_uneven_links(self) -> bool:
        """Whether any link can answer to other than the difference of its nodes' heads."""
        return self.gated or bool(self.system.layout.regulator_kind.size)

    @property
    def flow_tolerance(self) -> float:
        return FLOW_TOLERANCE if self.inertia is None else RIGID_FLOW_TOLERANCE

    @property
    def free(self) -> Bool[np.ndarray, " node"]:
        return free_nodes(self.topology, tanks=self.storage is not None)


def shut_resistance(inertia: Inertia | None) -> float:
    return SHUT_RESISTANCE if inertia is None else RIGID_SHUT_RESISTANCE


def free_nodes(topology: Topology, tanks: bool) -> Bool[np.ndarray, " node"]:
    """The nodes whose heads are unknown."""
    free = np.ones(len(topology.node_ids), dtype=bool)
    free[topology.reservoirs], free[topology.tanks] = False, tanks
    return free


def _directions(system: System, channels: Channels) -> tuple[DeviceMask, DeviceMask]:
    layout, at_devices = system.layout, system.at_devices
    is_pump, holds_head = np.zeros((2, len(layout.devices)), dtype=bool)
    is_pump[layout.pumps] = True
    holds_head[layout.regulators] = layout.regulator_kind != ValveKind.FCV
    forward = (at_devices(channels.opening) > 0) & (~is_pump | (at_devices(channels.setting) > 0))
    checking = holds_head & (at_devices(channels.regulating) > 0)
    return forward, forward & ~layout.one_way & ~checking
