"""Fire flow and criticality as they are done with EPANET: a solve, or a run, for each trial."""

import ctypes
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from hydrojax.network.network import Network
from hydrojax.studies.judge.epanet import as_saved
from hydrojax.studies.judge.toolkit import LinkValue, Option, Project, opened

_PRESSURE, _DEFICIT, _FULL_DEMAND = 11, 27, 32
_UNBALANCED = 1
_CONSTANT = b"~constant"
_FIRST, _LEAST = 0.06, 1e-6  # m3/s


@contextmanager
def _accurate(net: Network, accuracy: float | None) -> Iterator[Project]:
    """An `accuracy` of None is the file's own."""
    with opened(as_saved(net)) as project:
        if accuracy is not None:
            project.set_option(Option.ACCURACY, accuracy)
            project.set_option(Option.TRIALS, 200)
            project.set_option(Option.UNBALANCED, 0)
        yield project


def bisected_fire_flows(
    net: Network,
    junctions: Iterable[str],
    min_pressure: float = 14.0,
    tolerance: float = 1e-3,
    accuracy: float | None = 1e-6,
) -> Iterator[float]:
    """In m3/s, at the start of the run. Each solve starts from the flows of the last."""
    units, count = net.topology.units, len(net.node_ids)
    scale, least = units.flow * float(net.params.demand_multiplier), min_pressure / units.pressure
    with _accurate(net, accuracy) as project:
        project.call("addpattern", _CONSTANT)

        def pressures() -> np.ndarray:
            project.call("initH", 0)
            project.call("runH", ctypes.byref(ctypes.c_long()))
            return project.values("node", _PRESSURE, count)

        before = pressures()
        customers = (project.values("node", _FULL_DEMAND, count) > 0) & (before >= least)
        customers[len(net.junction_ids) :] = False
        for junction in junctions:
            node = project.index("node", junction)
            if before[node - 1] < least:
                yield 0.0
                continue
            watched = np.append(np.flatnonzero(customers), node - 1)
            project.call("adddemand", node, ctypes.c_double(0), _CONSTANT, b"")
            category = project.get("numdemands", node, to=ctypes.c_int)
            low, high, flow = 0.0, math.inf, _FIRST
            while high - low > max(2 * tolerance * low, _LEAST):
                project.call("setbasedemand", node, category, ctypes.c_double(flow / scale))
                low, high = (flow, high) if pressures()[watched].min() >= least else (low, flow)
                flow = min(2 * low or math.inf, (low + high) / 2)
            project.call("setbasedemand", node, category, ctypes.c_double(0))
            yield flow


def unmet_volumes(
    net: Network, pipes: Iterable[str | None], accuracy: float | None = 1e-6
) -> Iterator[float]:
    """The m3 that a pressure-driven network leaves unmet with each pipe closed, or with None.

    NaN if some solve did not converge.
    """
    topology = net.topology
    plain = np.zeros(len(net.link_ids), bool)
    plain[topology.pipes] = ~topology.check_valve
    plain[topology.controls.link] = plain[topology.rules.link] = False
    with _accurate(net, accuracy) as project:
        for pipe in pipes:
            if pipe is None:
                yield _unmet(net, project)
            elif plain[topology.link_places[pipe]]:
                link = project.index("link", pipe), LinkValue.INITIAL_STATUS
                was = project.get("linkvalue", *link)
                project.call("setlinkvalue", *link, ctypes.c_double(0))
                yield _unmet(net, project)
                project.call("setlinkvalue", *link, ctypes.c_double(was))
            else:
                yield from unmet_volumes(net.replace(in_service={pipe: 0}), [None], accuracy)


def _unmet(net: Network, project: Project) -> float:
    volume, rate, last, count = 0.0, 0.0, 0, len(net.node_ids)
    for time, code in project.steps():
        if code == _UNBALANCED:
            return math.nan
        volume += rate * (min(time, net.topology.times.duration) - last)
        # At every step, since EPANET's count of deficient nodes leaves out small demands.
        rate, last = float(project.values("node", _DEFICIT, count).sum()), time
    return volume * net.topology.units.flow
