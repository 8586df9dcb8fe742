"""One instant of an answer, ours or EPANET's, in the form that the audit takes."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from hydrojax.network.logic import Action, Status
from hydrojax.network.network import Network
from hydrojax.network.topology import ValveKind
from hydrojax.run.result import Result, State
from hydrojax.studies.judge.epanet import EpanetRun

AUDITED = ("head", "flow", "status", "opening", "setting")


@dataclass
class Instant:
    """SI values. `told_shut` links are closed by command. `regulating` valves have a setting.

    The run has owned that the junctions which are `short` do not get all their demand.
    """

    head: Float[np.ndarray, " node"]
    flow: Float[np.ndarray, " link"]
    status: Float[np.ndarray, " link"]
    setting: Float[np.ndarray, " link"]
    told_shut: Bool[np.ndarray, " link"]
    regulating: Bool[np.ndarray, " link"]
    short: Bool[np.ndarray, " junction"] | bool = False
    throttled: Bool[np.ndarray, " link"] | bool = False


def ours(result: Result | State, row: int) -> Instant:
    """A valve that nothing ever sets wide open is taken to regulate. A state has one row."""
    head, flow, status, opening, setting = (
        np.atleast_2d(np.asarray(getattr(result, name)))[row] for name in AUDITED
    )
    topology = result.topology
    freed = topology.initial_status == Status.OPEN
    for table in (topology.controls, topology.rules):
        freed[table.link[table.action == Action.OPEN]] = True
    since, regulating = np.asarray(result.short_since), (status == Status.ACTIVE) | ~freed
    short = (since >= 0) & (since <= np.atleast_1d(result.time)[row] + 0.5)
    throttled = (opening > 0) & (opening < 1)
    return Instant(head, flow, status, setting, opening == 0, regulating, short, throttled)


def setting_units(net: Network) -> Float[np.ndarray, " link"]:
    """The SI value of one of the file's units, for each link's setting."""
    topology, units = net.topology, net.topology.units
    pressure = topology.is_valve(ValveKind.PRV, ValveKind.PSV, ValveKind.PBV)
    return np.select([pressure, topology.is_valve(ValveKind.FCV)], [units.pressure, units.flow], 1)


def epanets(net: Network, run: EpanetRun, row: int) -> Instant:
    topology = net.topology
    setting, status = run.setting[row] * setting_units(net), run.status[row]
    told_shut = (status == Status.CLOSED) & (setting == 0)
    told_shut[topology.pipes] = (status[topology.pipes] == Status.CLOSED) & ~topology.check_valve
    return Instant(run.head[row], run.flow[row], status, setting, told_shut, setting != 0)
