"""The model over the times of some readings, which are gathered into a few bins of like flows."""

import operator
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hydrojax.errors import SimulationError, clock
from hydrojax.network.logic import Trigger
from hydrojax.network.network import Network
from hydrojax.network.topology import Topology
from hydrojax.operate.commands import OPENING, SETTING
from hydrojax.run.result import Result, State, command_of
from hydrojax.run.simulate import simulate
from hydrojax.studies.experiment import Probe
from hydrojax.studies.locating.instants import (
    Instant,
    Response,
    commandable,
    effects,
    respond,
    solve,
)
from hydrojax.tables.observations import Sensor

Table = Float[np.ndarray, "bin channel"]
_ROOM = 1e7  # numbers


class Channels(NamedTuple):
    """The loggers, and then the rate of rise at each that is on a tank.

    A leak changes a level only over time, but that rate at once. `logger` is the one behind each.
    """

    places: Int[np.ndarray, " channel"]
    logger: Int[np.ndarray, " channel"]
    is_flow: np.ndarray
    is_rise: np.ndarray

    @classmethod
    def of(cls, topology: Topology, sensors: Sequence[Sensor]) -> "Channels":
        nodes, links = len(topology.node_ids), len(topology.link_ids)
        at = {name: place for place, name in enumerate(topology.node_ids)}
        own = np.array(
            [nodes + topology.link_places[n] if q == "flow" else at[n] for q, n in sensors]
        )
        on_tanks = np.flatnonzero((own >= topology.tanks.start) & (own < nodes))
        places = np.append(own, own[on_tanks] - topology.tanks.start + nodes + links)
        rise = places >= nodes + links
        return cls(
            places, np.append(np.arange(len(own)), on_tanks), (places >= nodes) & ~rise, rise
        )


class _Recorder(eqx.Module):
    """What a run keeps: the readings, the flows that tell its times apart, and its instants."""

    probe: Probe

    def __call__(self, state: State) -> tuple[Array, ...]:
        topology = state.topology
        main = state.demand[topology.junctions.stop :], state.flow[topology.pumps.start :]
        command = command_of(state)[:, commandable(topology)]
        return self.probe(state), jnp.concatenate(main), state.head[topology.tanks], command


class Period:
    """It knows no readings, so one serves any number of searches with these sensors and times."""

    def __init__(
        self, net: Network, sensors: Sequence[Sensor], time: Float[np.ndarray, " time"], bins: int
    ) -> None:
        Probe(net.topology, sensors)  # which refuses an unknown id
        recorded = _recorded(net.topology, sensors, len(time))
        self.net, self.time, self._recorder = net, time, _Recorder(Probe(net.topology, recorded))
        column = {sensor: n for n, sensor in enumerate(recorded)}
        self._columns = [column[sensor] for sensor in sensors]
        self.sensors, self.channels = sensors, Channels.of(net.topology, sensors)
        self._continues = False  # which is slower, and so a last resort
        if not (result := self._run(net, throw=False)).ok:
            self._continues = True
            result = self._run(net, throw=True)
        readings, flows, tank_head, command = map(np.asarray, result.saved)
        self.readings = readings[:, self._columns]
        self.bin, typical = _gathered(flows, bins)
        self.instants = [
            Instant(time[row], tank_head[row], command[row], self._continues) for row in typical
        ]

    def _run(self, net: Network, throw: bool) -> Result:
        return simulate(
            net,
            model="quasi-steady",
            report_times=self.time,
            save=self._recorder,
            shortage="continue" if self._continues else "stop",
            throw=throw,
        )

    def readings_of(self, net: Network) -> Float[np.ndarray, "time sensor"] | None:
        """From a whole run of a changed network, or None if that fails."""
        result = self._run(net, throw=False)
        return np.asarray(result.saved[0])[:, self._columns] if result.ok else None

    @cached_property
    def linearised(self) -> "Linearised":
        """The model as it stands."""
        if (found := Linearised.of(self, self.net, self.instants)) is None:
            places = self.channels.places
            time = next(i.time for i in self.instants if np.isnan(solve(self.net, i, places)[0]))
            raise SimulationError(f"The model's state at {clock(time)} could not be found again.")
        return found

    def solved(self, net: Network, instants: Sequence[Instant]) -> Table:
        """The readings at each instant, or NaN where the hydraulics fail."""
        each = [solve(net, instant, self.channels.places) for instant in instants]
        return np.reshape(each, (len(each), len(self.channels.places)))

    def effects(
        self, net: Network, instants: Sequence[Instant], **changes: np.ndarray
    ) -> Float[np.ndarray, "row change"]:
        """How each change moves each channel at each instant."""
        return np.concatenate(
            [effects(net, at, self.channels.places, changes).T for at in instants]
        )

    def out_of_step(self, instant: Instant) -> list[Instant]:
        """With other commands for the links that go by the network's state: those of the other
        bins, and each switch alone."""
        topology, links, command = (
            self.net.topology,
            commandable(self.net.topology),
            instant.command,
        )
        by_state = topology.controls.link[topology.controls.trigger >= Trigger.BELOW]
        free = np.isin(links, np.append(by_state, topology.rules.link))
        others = [np.where(free, instant.command, command) for instant in self.instants]
        for slot in np.flatnonzero(free):
            others.append(other := command.copy())
            other[OPENING, slot] = command[OPENING, slot] <= 0
            if topology.pumps.start <= links[slot] < topology.pumps.stop:
                other[SETTING, slot] = command[SETTING, slot] or 1.0
        return [
            instant._replace(command=c) for c in np.unique(others, axis=0) if (c != command).any()
        ]


class Linearised(NamedTuple):
    """A period's `response` at some instants, and how its readings would move by `switching`."""

    period: Period
    instants: Sequence[Instant]
    response: Response
    switching: list[Float[np.ndarray, "channel other"]]

    @classmethod
    def of(cls, period: Period, net: Network, instants: Sequence[Instant]) -> "Linearised | None":
        """None if the hydraulics fail."""
        each = [respond(net, instant, period.channels.places) for instant in instants]
        if any(response is None for response in each):
            return None
        response = Response(*map(np.stack, zip(*each, strict=True)))  # pyright: ignore
        switching = [
            np.nan_to_num(period.solved(net, period.out_of_step(instant)) - readings).T
            for instant, readings in zip(instants, response.readings, strict=True)
        ]
        return cls(period, instants, response, switching)

    def is_at(self, instants: Sequence[Instant]) -> bool:
        return all(map(operator.is_, self.instants, instants))

    @property
    def overall(self) -> Table:
        """The slope by a factor on all the demands."""
        return np.einsum("bcj,bj->bc", self.response.demand, self.response.asked)


def _recorded(topology: Topology, sensors: Sequence[Sensor], times: int) -> list[Sensor]:
    """Every node, if there is room, so that one compiled run serves any set of loggers."""
    everywhere = [Sensor(q, name) for q in ("head", "pressure") for name in topology.node_ids]
    roomy = times * len(everywhere) <= _ROOM
    return list(dict.fromkeys([*(everywhere if roomy else ()), *sensors]))


def _gathered(flows: Float[np.ndarray, "time flow"], bins: int) -> tuple[np.ndarray, list[int]]:
    """Each time's bin, and each bin's most typical time. The widest bin is halved, in turn."""
    bin = np.zeros(len(flows), int)

    def about_mean(number: int) -> np.ndarray:
        return flows[bin == number] - flows[bin == number].mean(axis=0)

    for new in range(1, min(bins, len(flows))):
        spread = [np.sum(about_mean(number) ** 2) for number in range(new)]
        if max(spread) > 1e-12 * np.sum(flows**2):
            old = int(np.argmax(spread))
            upper = np.linalg.svd(about_mean(old), full_matrices=False)[0][:, 0] > 0
        else:  # a steady model
            old = int(np.argmax(np.bincount(bin)))
            upper = np.arange(np.sum(bin == old)) >= np.sum(bin == old) // 2
        bin[np.flatnonzero(bin == old)[upper]] = new
    nearest = [np.argmin(np.sum(about_mean(n) ** 2, axis=1)) for n in range(bin.max() + 1)]
    return bin, [np.flatnonzero(bin == n)[row] for n, row in enumerate(nearest)]
