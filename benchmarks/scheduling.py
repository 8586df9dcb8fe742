"""Pump scheduling with default options, judged by EPANET on the file that is written.

python benchmarks/scheduling.py [NAME ...] [--seed N]
"""

import argparse
import math
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hydrojax as hj
from hydrojax.studies.design.scheduling.terms import prices
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.judge.toolkit import Option, loaded

ANYTOWN = "design/anytown_modified.inp"
PRESSURES = {"55": 42.0, "90": 51.0, "170": 30.0}


class Problem(NamedTuple):
    """`money` turns the file's into the record's. Only the tanks that `may_fill` can be full."""

    file: str
    options: dict[str, Any]
    record: float = math.nan
    money: float = 1.0
    may_fill: tuple[str, ...] = ()


def anytown(starts: int, step: float | None, record: float) -> Problem:
    options = {"min_pressure": PRESSURES, "max_starts": starts, "step": step}
    return Problem(ANYTOWN, options, record, money=0.01)


PROBLEMS = {
    "anytown-1": anytown(1, 3600.0, 3900.25),
    "anytown-2": anytown(2, 3600.0, 3606.83),
    "anytown-3": anytown(3, 3600.0, 3575.54),
    "anytown-free": anytown(3, None, 3575.54),
    "van-zyl": Problem("design/van_zyl.inp", {}),
    "richmond": Problem("networks/Richmond_skeleton.inp", {}, may_fill=("E",)),
}


def judged(net: hj.Network, problem: Problem) -> tuple[float, list[str]]:
    """EPANET's cost, and the limits that it finds unmet at any of its steps."""
    with loaded(net.source) as project:
        accuracy = project.get("option", Option.ACCURACY)
    run = run_epanet(net, every_step=True, accuracy=accuracy)
    topology, params = net.topology, net.params
    power = run.power[:, topology.pumps] / 1e3
    cost = np.diff(run.time) / 3600 @ (power * prices(net, run.time)).sum(axis=1)[:-1]
    pressure = run.head[:, topology.junctions] - np.asarray(params.elevation)
    least = np.where((run.demand[:, topology.junctions] > 0).any(axis=0), 0.0, -np.inf)
    for junction, limit in problem.options.get("min_pressure", {}).items():
        least[net.junction_ids.index(junction)] = limit
    level = run.head[:, topology.tanks] - np.asarray(params.tank_elevation)
    full = (level > np.asarray(params.tank_max_level) - 1e-4) & ~np.isin(
        net.tank_ids, problem.may_fill
    )
    running = run.setting[:-1, topology.pumps] > 0
    starts = (running & ~np.roll(running, 1, axis=0)).sum(axis=0)
    faults = {
        "unbalanced": run.unbalanced_at is not None,
        "pressure": (pressure < least).any(),
        "empty tank": (level < np.asarray(params.tank_min_level) + 1e-4).any(),
        "full tank": full.any(),
        "ending level": (level[-1] < level[0]).any(),
        "starts": starts.max() > problem.options.get("max_starts", 3),
    }
    return float(cost), [name for name, found in faults.items() if found]


def row(name: str, shared: Path, seed: int) -> str:
    problem, began, busy = PROBLEMS[name], time.perf_counter(), time.process_time()
    net = hj.read_inp(shared / problem.file)
    plan = hj.schedule_pumps(net, seed=seed, progress=False, **problem.options)
    seconds, busy = time.perf_counter() - began, time.process_time() - busy
    with tempfile.TemporaryDirectory() as folder:
        hj.write_inp(plan.network, path := Path(folder, "scheduled.inp"))
        cost, faults = judged(hj.read_inp(path), problem)
    costs = (problem.money * x for x in (cost, plan.cost, plan.own_cost))
    cells = [f"{x:,.2f}".replace("nan", "-") for x in (*costs, problem.record)]
    cells += [", ".join(faults) or "met", f"{plan.solves:,}", f"{seconds:.0f}", f"{busy:.0f}"]
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    given = parser.parse_args()
    if unknown := set(given.names) - set(PROBLEMS):
        parser.error(f"there is no problem {', '.join(unknown)}")
    headings = "EPANET's cost | ours | the file's own | record | limits | solves | s | processor s"
    print(f"| problem | {headings} |\n{'|---' * 9}|")
    for name in given.names or PROBLEMS:
        print(row(name, given.shared, given.seed), flush=True)


if __name__ == "__main__":
    main()
