"""The law of each open link, and the conditions of each valve."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from hydrojax.network.graph import supplied
from hydrojax.network.logic import Status
from hydrojax.network.topology import PumpKind, ValveKind
from hydrojax.studies.judge.audit import laws
from hydrojax.studies.judge.audit.scene import CFS, Scene
from hydrojax.studies.judge.audit.shut import shut_breach
from hydrojax.studies.judge.audit.violation import Breach

_LAWS = "head loss", "pump curve", "pump power"


def link_breaches(scene: Scene) -> Iterator[tuple[str, Breach]]:
    topology, flow, tolerance = scene.topology, scene.at.flow, scene.flow_tolerance
    check = partial(_link, laws.pipe_loss(scene, scene.cfs[topology.pipes]), _trickle_loss(scene))
    inflow = np.zeros(len(scene.at.head))
    np.add.at(inflow, topology.end, flow)
    np.add.at(inflow, topology.start, -flow)
    inflow[topology.tanks] -= scene.params["tank_demand"]
    source, sink = np.where(
        flow < 0, [topology.end, topology.start], [topology.start, topology.end]
    )
    is_open, scene = scene.at.status != Status.CLOSED, copy.copy(scene)
    scene.drop, past = scene.drop.copy(), np.zeros(len(flow), bool)
    for link in np.flatnonzero(is_open & scene.at.throttled):
        _throttle(scene, link[None], check)
    for tank in np.flatnonzero(scene.empty | scene.full).tolist():
        for at_limit, ends, sign in ((scene.empty, source, 1), (scene.full, sink, -1)):
            links = at_limit[tank] & is_open & (ends == tank)
            past |= links & (np.abs(flow) > tolerance) & (sign * inflow[tank] < -tolerance)
            if abs(inflow[tank]) <= tolerance:
                _throttle(scene, np.flatnonzero(links), check)
    for link in range(len(flow)):
        beyond = Breach("flow past a tank limit", abs(flow[link]), "m3/s")
        if breach := beyond if past[link] else check(scene, link):
            yield topology.link_ids[link], breach


def _throttle(
    scene: Scene, links: np.ndarray, check: Callable[[Scene, int], Breach | None]
) -> None:
    """These links all lose one more head: to a part-closed valve, or to a tank at a limit that
    passes on just what it gets.

    That is what the first of them misses its law by. If it is a gain, the miss doubles.
    """
    misses = (check(scene, link) for link in links.tolist())
    lost = next((miss.size for miss in misses if miss and miss.equation in _LAWS), 0.0)
    scene.drop[links] -= lost * np.where(scene.at.flow[links] < 0, -1, 1)


def _link(pipe_loss: np.ndarray, trickling: np.ndarray, scene: Scene, link: int) -> Breach | None:
    topology = scene.topology
    if scene.at.status[link] == Status.CLOSED:
        return shut_breach(scene, link)
    if abs(scene.at.flow[link]) < 1e-8 and abs(scene.drop[link]) < trickling[link]:
        return None  # so resistant that any head drop fits within the flow's tolerance
    if link < topology.pipes.stop:
        backward = _reversed(scene, link) if topology.check_valve[link] else None
        return backward or _law(scene, link, pipe_loss[link])
    if link < topology.pumps.stop:
        return _reversed(scene, link) or _pump(scene, link)
    return _valve(scene, link)


def _trickle_loss(scene: Scene) -> Float[np.ndarray, " link"]:
    """What each pipe and throttle would lose at the least flow that counts."""
    topology, trickle = scene.topology, np.array(scene.flow_tolerance / CFS)
    throttles = scene.at.setting[topology.valves] * (topology.valve_kind == ValveKind.TCV)
    return np.concatenate(
        [
            laws.pipe_loss(scene, np.full(len(topology.pipe_ids), trickle)),
            np.zeros(len(topology.pump_ids)),
            throttles * laws.velocity_head(trickle, scene.params["valve_diameter"]),
        ]
    )


def _law(scene: Scene, link: int, loss: float, name: str = "head loss") -> Breach | None:
    """Heads that are cut off from every source mean nothing, and are not judged."""
    miss = abs(scene.drop[link] - loss)
    wrong = miss > scene.head_tolerance + 1e-4 * abs(loss)
    return Breach(name, miss, "m") if wrong and scene.supplied[scene.topology.start[link]] else None


def _reversed(scene: Scene, link: int) -> Breach | None:
    backward = -scene.at.flow[link]
    return Breach("reverse flow", backward, "m3/s") if backward > scene.flow_tolerance else None


def _pump(scene: Scene, link: int) -> Breach | None:
    pump, speed = link - scene.topology.pumps.start, scene.at.setting[link]
    if scene.topology.pump_kind[pump] == PumpKind.CONSTANT_POWER:
        lift = laws.power_lift(scene.params["pump_power"][pump], scene.cfs[link], speed)
        return _law(scene, link, -lift, "pump power")
    lift = laws.curve_lift(scene, pump, scene.at.flow[link], speed)
    return _law(scene, link, -lift, "pump curve")


def _valve(scene: Scene, link: int) -> Breach | None:
    topology, at, valve = scene.topology, scene.at, link - scene.topology.valves.start
    kind, setting, curves = topology.valve_kind[valve], at.setting[link], topology.valve_curves
    unit_loss = float(laws.velocity_head(scene.cfs[link], scene.params["valve_diameter"][valve]))
    wide_open = scene.params["valve_minor_loss"][valve] * unit_loss
    x, y = (column[valve, : curves.points[valve]] for column in (curves.x, curves.y))
    if kind == ValveKind.GPV:
        return _law(scene, link, np.sign(at.flow[link]) * laws.extended(abs(at.flow[link]), x, y))
    if not at.regulating[link]:
        return _law(scene, link, wide_open)
    if kind == ValveKind.TCV:
        return _law(scene, link, setting * unit_loss)
    if kind == ValveKind.PCV:
        return _law(scene, link, wide_open / (np.interp(setting, x, y) / 100) ** 2)
    if kind == ValveKind.PBV:
        return _law(scene, link, setting if abs(wide_open) <= setting else wide_open)
    backward = None if kind == ValveKind.FCV else _reversed(scene, link)
    return backward or _regulator(scene, link, ValveKind(kind), wide_open)


def _regulator(scene: Scene, link: int, kind: ValveKind, wide_open: float) -> Breach | None:
    """An FCV, PRV or PSV holds its setting by throttling, or is wide open and short of it."""
    if not scene.supplied[scene.topology.start[link]]:
        return None
    past, tolerance, unit = scene.past_setting(link), scene.head_tolerance, "m"
    if kind == ValveKind.FCV:
        tolerance, unit = scene.flow_tolerance, "m3/s"
    if scene.at.status[link] == Status.ACTIVE:
        if abs(past) > tolerance:
            return Breach("active valve off its setting", abs(past), unit)
        gain = wide_open - scene.drop[link]
        return Breach("active valve adds head", gain, "m") if gain > scene.head_tolerance else None
    if past > tolerance and not (kind == ValveKind.PSV and _only_way(scene, link)):
        return Breach("open valve past its setting", past, unit)
    return _law(scene, link, wide_open)


def _only_way(scene: Scene, link: int) -> bool:
    topology, status = scene.topology, scene.at.status
    others = (status != Status.CLOSED) & (np.arange(len(status)) != link)
    limited = topology.is_valve(ValveKind.FCV) & (status == Status.ACTIVE)
    return not supplied(topology, others & ~limited)[topology.end[link]]
