"""The paper's comparisons of the rigid model with EPANET. docs/paper.md has the results."""

from typing import NamedTuple

import numpy as np

from hydrojax.inp.document import Document
from hydrojax.inp.reader import parse
from hydrojax.network.network import Network
from hydrojax.network.schedule import Schedule
from hydrojax.network.units import DAY, HOUR
from hydrojax.run.result import Result
from hydrojax.run.simulate import simulate
from hydrojax.studies.judge.epanet import EpanetRun, run_epanet


class Errors(NamedTuple):
    """The largest differences in junction head, in m, and in flow, in m3/s."""

    head: float
    flow: float


# Taha and Kazma's table: the one-hour errors, then the 24-hour ones.
PUBLISHED = {
    "Threenodes": (Errors(8.48e-3, 3.38e-6), Errors(2.01e-1, 1.30e-5)),
    "Net1": (Errors(2.25e-1, 6.46e-4), Errors(4.28, 1.78e-2)),
    "Net3": (Errors(1.60e-1, 2.04e-3), Errors(1.05, 8.03e-2)),
    "Anytown": (Errors(4.11e-2, 2.63e-3), Errors(9.40e-2, 1.48e-3)),
    "MOD": (Errors(5.33e-1, 6.32e-4), Errors(1.57e-2, 1.15e-5)),
    "BELL_CL1": (Errors(8.00e-1, 1.67e-2), Errors(8.31e-1, 7.18e-3)),
}
_SAMPLE, _FINE_STEP, _ACCURACY = 300.0, 10.0, 1e-6


class Pair(NamedTuple):
    """Our run, EPANET's, and the rows that count."""

    result: Result
    reference: EpanetRun
    rows: np.ndarray | slice = slice(None)

    @property
    def errors(self) -> Errors:
        result, reference, rows = self
        head = np.abs(np.asarray(result.head) - reference.head)[rows, result.topology.junctions]
        return Errors(head.max(), np.abs(np.asarray(result.flow) - reference.flow)[rows].max())


def replayed_day(net: Network) -> Pair:
    """EPANET's schedule sampled every 300 s and replayed with 300 s ramps. Every sample counts."""
    topology = net.topology
    reference = run_epanet(net, duration=DAY, report_step=_SAMPLE, accuracy=_ACCURACY)
    links = {*topology.controls.link.tolist(), *range(topology.pumps.start, len(net.link_ids))}
    speeds = reference.setting[:, topology.pumps].T
    schedule = Schedule(
        reference.time,
        status={net.link_ids[link]: reference.status[:, link] > 0 for link in links},
        speed=dict(zip(net.pump_ids, speeds, strict=True)),
    )
    result = simulate(
        net,
        duration=DAY,
        report_step=_SAMPLE,
        smoothing=_SAMPLE,
        schedule=schedule,
        keep_controls=False,
    )
    return Pair(result, reference)


def controlled_day(net: Network) -> Pair:
    """The file's own controls with 60 s ramps, beside EPANET at 10 s steps.

    Left out are samples within 900 s of one of EPANET's switches, and from 120 s before to 900 s
    after a change in any demand.
    """
    reference = run_epanet(
        net, duration=DAY, report_step=_SAMPLE, hydraulic_step=_FINE_STEP, accuracy=_ACCURACY
    )
    result = simulate(net, duration=DAY, report_step=_SAMPLE, smoothing=60.0)
    time, demand = reference.time, reference.demand[:, net.topology.junctions]
    since_change = time[:, None] - time[1:][np.diff(demand, axis=0).any(axis=1)]
    near_change = ((since_change >= -120) & (since_change <= 900)).any(axis=1)
    near_switch = (np.abs(time[:, None] - reference.switches) <= 900).any(axis=1)
    return Pair(result, reference, ~near_change & ~near_switch)


def fixed_hour(net: Network) -> Pair:
    """One hour without controls, beside EPANET at 10 s steps, compared every minute.

    Each demand is its value at time 0 times `1 + 0.1 sin^2(pi t / 1 h)`, sampled every minute,
    with 60 s ramps between the samples.
    """
    profile = 1 + 0.1 * np.sin(np.pi * np.arange(61) / 60) ** 2
    first = {"1": 1.0} | dict(
        zip(net.pattern_ids, np.asarray(net.params.patterns)[:, 0], strict=True)
    )
    document = Document(net.source.name, net.source.text)
    dropped = {
        row.line for name in ("PATTERNS", "CONTROLS", "RULES") for row in document.rows[name]
    }
    lines = [text for n, text in enumerate(document.lines[: document.end], 1) if n not in dropped]
    lines += ["\n[TIMES]\nPATTERN TIMESTEP 0:01\n[PATTERNS]\n"]
    lines += [f"{name} {value * factor}\n" for name, value in first.items() for factor in profile]
    varied = parse(net.source.name, "".join(lines).encode())
    reference = run_epanet(
        varied, duration=HOUR, report_step=60.0, hydraulic_step=_FINE_STEP, accuracy=_ACCURACY
    )
    return Pair(simulate(varied, duration=HOUR, report_step=60.0), reference)
