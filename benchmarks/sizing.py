"""Size the public problems with default options: python benchmarks/sizing.py [NAME ...] [--seed N]

Each starts from a file whose diameters are wiped, in a new process, so its time includes compiling.
EPANET judges the written file at every step, with the file's own accuracy.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from timing import DAY, in_new_process, print_machine, print_table

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.tables.limits import read_limits

INCH = 0.0254
# ky4 has no published problem, so these prices for each metre are made up.
KY4_PRICES = {3: 18, 4: 22, 6: 33, 8: 48, 10: 66, 12: 88, 16: 135}
KY4_SIZES = {inches * INCH: price for inches, price in KY4_PRICES.items()}
SUCTION = {"I-Pump-1": 0.0, "I-Pump-2": 0.0}  # which the reservoir cannot raise above 5 m


class Problem(NamedTuple):
    network: str
    catalogue: Any
    options: dict[str, Any]
    record: float | None = None
    accuracy: float = 1e-3


MODENA = {"min_pressure": 20, "max_pressure": "design/modena_max_pressure.csv", "max_velocity": 2}
KY4 = {"min_pressure": [20, SUCTION], "duration": DAY}
PROBLEMS = {
    "two-loops": Problem(
        "design/two_loop.inp", "design/two_loop_sizes.csv", {"min_pressure": 30}, 419_000
    ),
    "Hanoi": Problem("design/hanoi.inp", "design/hanoi_sizes.csv", {"min_pressure": 30}, 6_081_128),
    "Balerma": Problem(
        "networks/Balerma.inp", "design/balerma_sizes.csv", {"min_pressure": 20}, 1_923_426
    ),
    "Modena": Problem("networks/MOD.inp", "design/modena_sizes.csv", MODENA, 2_539_438),
    "ky4": Problem("networks/ky4.inp", KY4_SIZES, KY4, accuracy=1e-4),
}


def least_spare(net: hj.Network, options: dict[str, Any], accuracy: float) -> float:
    """How far EPANET stays within the tightest limit, in m or m/s. Below zero it misses one."""
    run = run_epanet(net, duration=options.get("duration"), accuracy=accuracy, every_step=True)
    if run.unbalanced_at is not None:
        return -np.inf
    pressure = run.head[:, net.topology.junctions] - np.asarray(net.params.elevation)
    speed = np.abs(run.flow[:, net.topology.pipes]) / (np.pi / 4 * net.params.diameter**2)
    low, high, fast = (
        read_limits(options.get(name), net, name)
        for name in ("min_pressure", "max_pressure", "max_velocity")
    )
    return float(np.nanmin(np.hstack([pressure - low, high - pressure, fast - speed])))


def solve(name: str, shared: Path, seed: int) -> list[float | None]:
    def placed(value: Any) -> Any:
        return shared / value if isinstance(value, str) else value

    problem = PROBLEMS[name]
    options = {key: placed(value) for key, value in problem.options.items()}
    with tempfile.TemporaryDirectory() as folder:
        wiped, written = Path(folder, "wiped.inp"), Path(folder, "sized.inp")
        hj.write_inp(hj.read_inp(shared / problem.network).replace(diameter=1e-3), wiped)
        clock, processor = time.perf_counter(), time.process_time()
        sizing = hj.size_pipes(hj.read_inp(wiped), placed(problem.catalogue), seed=seed, **options)
        hj.write_inp(sizing.network, written)
        times = time.perf_counter() - clock, time.process_time() - processor
        spare = least_spare(hj.read_inp(written), options, problem.accuracy)
    return [sizing.cost, problem.record, sizing.solves, *times, spare]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"among {', '.join(PROBLEMS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    given = parser.parse_args()
    for name in set(given.names) - PROBLEMS.keys():
        parser.error(f"there is no problem {name}")
    print_machine()
    rows = {
        name: in_new_process(solve, name, given.shared, given.seed)
        for name in given.names or PROBLEMS
    }
    columns = (
        "cost",
        "record",
        "hydraulic solves",
        "time (s)",
        "processor (s)",
        "least spare in EPANET",
    )
    print_table(columns, rows)
    if missed := [name for name, row in rows.items() if not row[-1] >= 0]:
        raise SystemExit(f"EPANET finds a limit missed in {', '.join(missed)}.")


if __name__ == "__main__":
    main()
