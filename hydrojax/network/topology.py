"""Everything about a network that is fixed when it is compiled."""

import dataclasses
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hydrojax.backend.identity import fingerprint
from hydrojax.network.logic import Controls, Rules
from hydrojax.network.units import Units

NO_PATTERN = -1
_KINDS = ("junction", "reservoir", "tank", "pipe", "pump", "valve")


class Headloss(IntEnum):
    HAZEN_WILLIAMS = 0
    DARCY_WEISBACH = 1
    CHEZY_MANNING = 2


class PumpKind(IntEnum):
    ONE_POINT = 0
    THREE_POINT = 1
    MULTI_POINT = 2
    CONSTANT_POWER = 3


class ValveKind(IntEnum):
    PRV = 0
    PSV = 1
    FCV = 2
    TCV = 3
    PBV = 4
    GPV = 5
    PCV = 6


@dataclass(frozen=True)
class Times:
    """The file's time options, in seconds. `rule_step` is None when left to its default."""

    duration: float = 0.0
    hydraulic_step: float = 3600.0
    pattern_step: float = 3600.0
    pattern_start: float = 0.0
    report_step: float = 3600.0
    rule_step: float | None = None
    clock_start: float = 0.0


@dataclass(frozen=True)
class Options:
    """The file's choice of laws, and whether a run `continues` through a shortage."""

    headloss: Headloss = Headloss.HAZEN_WILLIAMS
    pressure_driven: bool = False
    pressure_exponent: float = 0.5
    emitter_exponent: float = 0.5
    emitter_backflow: bool = True
    continues: bool = field(default=False, repr=False)

    @property
    def demands_vary(self) -> bool:
        return self.pressure_driven or self.continues

    @property
    def rations(self) -> bool:
        """Whether demands are met in full at any pressure, but only so long as they can be."""
        return self.continues and not self.pressure_driven


@dataclass(frozen=True, eq=False)
class Curves:
    """One curve for each element, in SI, padded to one length. No points means no curve."""

    x: Float[np.ndarray, "element point"]
    y: Float[np.ndarray, "element point"]
    points: Int[np.ndarray, " element"]


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """Ids, connections, kinds and options: a pytree without leaves, compared by content.

    Nodes are ordered junctions, reservoirs, tanks, and links pipes, pumps, valves, each in file
    order. Positive flow runs from a link's `start` to its `end`.
    """

    title: str
    units: Units
    times: Times
    options: Options

    junction_ids: tuple[str, ...]
    reservoir_ids: tuple[str, ...]
    tank_ids: tuple[str, ...]
    coordinates: Float[np.ndarray, "node 2"]
    reservoir_pattern: Int[np.ndarray, " reservoir"]
    tank_overflows: Bool[np.ndarray, " tank"]
    tank_curves: Curves

    demand_junction: Int[np.ndarray, " demand"]
    demand_pattern: Int[np.ndarray, " demand"]
    demand_categories: tuple[str, ...]
    emitter_junction: Int[np.ndarray, " emitter"]
    leak_pipe: Int[np.ndarray, " leak"]

    pipe_ids: tuple[str, ...]
    pump_ids: tuple[str, ...]
    valve_ids: tuple[str, ...]
    start: Int[np.ndarray, " link"]
    end: Int[np.ndarray, " link"]
    initial_status: Int[np.ndarray, " link"]
    check_valve: Bool[np.ndarray, " pipe"]
    pump_kind: Int[np.ndarray, " pump"]
    pump_points: Int[np.ndarray, " pump"]
    pump_pattern: Int[np.ndarray, " pump"]
    price_pattern: Int[np.ndarray, " pump"]
    efficiency_curves: Curves
    valve_kind: Int[np.ndarray, " valve"]
    valve_curves: Curves

    pattern_ids: tuple[str, ...]
    pattern_length: Int[np.ndarray, " pattern"]
    controls: Controls
    rules: Rules

    @cached_property
    def node_ids(self) -> tuple[str, ...]:
        return self.junction_ids + self.reservoir_ids + self.tank_ids

    @cached_property
    def link_ids(self) -> tuple[str, ...]:
        return self.pipe_ids + self.pump_ids + self.valve_ids

    @property
    def junctions(self) -> slice:
        return slice(0, len(self.junction_ids))

    @property
    def reservoirs(self) -> slice:
        return slice(self.junctions.stop, self.junctions.stop + len(self.reservoir_ids))

    @property
    def tanks(self) -> slice:
        return slice(self.reservoirs.stop, len(self.node_ids))

    @property
    def pipes(self) -> slice:
        return slice(0, len(self.pipe_ids))

    @property
    def pumps(self) -> slice:
        return slice(self.pipes.stop, self.pipes.stop + len(self.pump_ids))

    @property
    def valves(self) -> slice:
        return slice(self.pumps.stop, len(self.link_ids))

    def is_valve(self, *kinds: ValveKind) -> Bool[np.ndarray, " link"]:
        """Which links are valves of these kinds."""
        return np.concatenate([np.zeros(self.valves.start, bool), np.isin(self.valve_kind, kinds)])

    def describe_size(self) -> str:
        """`9 junctions, 1 reservoir, 12 pipes`."""
        counts = {kind: len(getattr(self, f"{kind}_ids")) for kind in _KINDS}
        return ", ".join(f"{n:,} {kind}{'s' * (n != 1)}" for kind, n in counts.items() if n)

    def describe_link(self, link: int) -> str:
        """`pipe 10`, `pump 9` or `PRV V1`."""
        if link >= self.valves.start:
            kind = ValveKind(self.valve_kind[link - self.valves.start]).name
        else:
            kind = "pipe" if link < self.pipes.stop else "pump"
        return f"{kind} {self.link_ids[link]}"

    @cached_property
    def anonymous(self) -> "Topology":
        """Only what changes a compiled program: no title, ids, coordinates or times."""
        names = [f"{kind}_ids" for kind in (*_KINDS, "pattern")] + ["demand_categories"]
        blanks: dict[str, Any] = {name: ("",) * len(getattr(self, name)) for name in names}
        nowhere = np.zeros((0, 2))
        return dataclasses.replace(self, title="", times=Times(), coordinates=nowhere, **blanks)

    @cached_property
    def is_passive_valve(self) -> Bool[np.ndarray, " link"]:
        """The valves whose setting is a loss, and not a pressure or a flow to hold."""
        return self.is_valve(ValveKind.TCV, ValveKind.PBV, ValveKind.PCV)

    @cached_property
    def continuing(self) -> "Topology":
        """The same, for a run that goes on through a shortage."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, continues=True))

    @cached_property
    def link_places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.link_ids)}

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Topology({self.describe_size()})"


def element_ids(topology: Topology, per: str) -> tuple[str, ...]:
    """Labels for the first axis of a parameter that is given `per` some kind of element."""
    borrowed = {
        "demand": (topology.junction_ids, topology.demand_junction),
        "emitter": (topology.junction_ids, topology.emitter_junction),
        "leak": (topology.pipe_ids, topology.leak_pipe),
    }
    if per in borrowed:
        ids, indices = borrowed[per]
        return tuple(ids[i] for i in indices)
    numbered = {
        "control": topology.controls.link,
        "premise": topology.rules.variable,
        "action": topology.rules.link,
    }
    if per in numbered:
        return tuple(str(i + 1) for i in range(len(numbered[per])))
    return getattr(topology, f"{per}_ids")
