"""A run of EPANET, the independent judge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from hydrojax.errors import EpanetError, clock
from hydrojax.inp.writer import rewritten
from hydrojax.network.network import Network, Source
from hydrojax.run.plan import plan_run
from hydrojax.run.simulate import completed
from hydrojax.studies.judge.toolkit import Amendment, Option, Time, loaded, opened

NODE_VALUES = {"head": 10, "demand": 9}
_LINK_VALUES = {"flow": 8, "status": 11, "setting": 12, "power": 13}
_UNBALANCED_WARNING = 1


@dataclass(frozen=True)
class EpanetRun:
    """EPANET's answer at the report times, in our order. `setting` is in the file's units.

    The rows stop before the first solve that did not converge, whose time is `unbalanced_at`.
    `switches` are the times at which any link changed status.
    """

    time: Float[np.ndarray, " time"]
    head: Float[np.ndarray, "time node"]
    demand: Float[np.ndarray, "time node"]
    flow: Float[np.ndarray, "time link"]
    status: Float[np.ndarray, "time link"]
    setting: Float[np.ndarray, "time link"]
    power: Float[np.ndarray, "time link"]
    switches: Float[np.ndarray, " switch"]
    unbalanced_at: float | None
    accuracy: float


def as_saved(net: Network) -> Source:
    """The file that `write_inp` would save."""
    return replace(net.source, data=rewritten(net, net.source.name))


def input_errors(net: Network) -> list[str]:
    """What EPANET says of the lines that it skips."""
    with loaded(as_saved(net)) as project:
        return project.complaints()


def own_trouble(net: Network, duration: float | None = None) -> str:
    """What a user of EPANET would run into with the file's own options, or nothing."""
    try:
        with opened(as_saved(net)) as project:
            project.order("pattern", net.topology.pattern_ids)  # see `run_epanet`
            if duration is not None:
                project.set_time(Time.DURATION, duration)
            if project.get("option", Option.UNBALANCED) >= 0:
                return ""
            time = next((t for t, code in project.steps() if code == _UNBALANCED_WARNING), None)
    except EpanetError as error:
        return f"EPANET cannot run this file. {error}"
    if time is None:
        return ""
    return (
        f"With the file's own options, EPANET does not converge at {clock(time)}, and halts. "
        'To run it there, raise "Trials" or put "Unbalanced Continue 10" in [OPTIONS].'
    )


def run_epanet(
    net: Network,
    *,
    duration: float | None = None,
    report_step: float | None = None,
    hydraulic_step: float | None = None,
    rule_step: float | None = None,
    accuracy: float = 1e-7,
    every_step: bool = False,
    amendments: Sequence[Amendment] = (),
) -> EpanetRun:
    """Run the network as `write_inp` would save it, with the steps that `simulate` would take for
    the same arguments. `every_step` keeps the rows between reports."""
    topology, units, times = net.topology, net.topology.units, net.topology.times
    duration = times.duration if duration is None else duration
    report_step = report_step or times.report_step
    rows: dict[str, list] = {name: [] for name in ("time", *NODE_VALUES, *_LINK_VALUES)}
    switches, status, unbalanced_at = [], None, None
    given = {"report_step": report_step, "hydraulic_step": hydraulic_step, "rule_step": rule_step}
    steps = plan_run(topology, completed(given | {"model": "quasi-steady", "duration": 0.0})).steps
    with opened(as_saved(net), amendments) as project:
        project.set_time(Time.DURATION, duration)
        project.set_time(Time.REPORT_STEP, report_step)
        project.set_time(Time.HYDRAULIC_STEP, steps.hydraulic_step)
        # EPANET chose a default from the file's steps as it read them, and would keep to it.
        project.set_time(Time.RULE_STEP, steps.rule_step)
        project.set_option(Option.TRIALS, 200)
        project.set_option(Option.UNBALANCED, -1)
        project.set_option(Option.ACCURACY, accuracy)
        nodes = project.order("node", topology.node_ids)
        links = project.order("link", topology.link_ids)
        # EPANET would crash on a demand whose pattern it has not read.
        project.order("pattern", topology.pattern_ids)
        for time, code in project.steps():
            if code == _UNBALANCED_WARNING or project.get("statistic", 0) > 200:
                unbalanced_at = float(time)
                break
            before, status = status, project.values("link", _LINK_VALUES["status"], len(links))
            if before is not None and (before != status).any():
                switches.append(time)
            if (every_step or time % round(report_step) == 0) and time <= duration:
                rows["time"].append(time)
                for name, value in NODE_VALUES.items():
                    rows[name].append(project.values("node", value, len(nodes))[nodes])
                for name, value in _LINK_VALUES.items():
                    rows[name].append(project.values("link", value, len(links))[links])
    scales = {"head": units.length, "demand": units.flow, "flow": units.flow, "power": 1e3}
    tables = {name: np.array(row, float) * scales.get(name, 1.0) for name, row in rows.items()}
    tables["switches"] = np.array(switches, float)
    return EpanetRun(**tables, unbalanced_at=unbalanced_at, accuracy=accuracy)
