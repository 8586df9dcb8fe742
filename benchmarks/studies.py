"""Calibration, sensitivities and a sweep: python benchmarks/studies.py SHARED

SHARED holds field/stkl and networks/Net6.inp. The rival is finite differences on EPANET's library.
"""

import argparse
import ctypes
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np
from timing import DAY, best_times, in_new_process, peak_gigabytes, print_machine, seconds

import hydrojax as hj
from hydrojax.studies.calibration.optimisers import Box, least_squares
from hydrojax.studies.judge.epanet import NODE_VALUES
from hydrojax.studies.judge.toolkit import Project, Time, opened

STEP = 1e-3  # relative, of a finite difference
TIMED_TRIALS = 3
NOISE, BOUNDS, UNTIL = 0.1, (20.0, 200.0), 23 * 3600.0


def differences(
    project: Project, pipes: np.ndarray, roughness: np.ndarray, heads: Callable[[], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The heads, and their one-sided differences for a relative change in each pipe."""
    project.set_roughness(pipes, roughness)
    base, columns = heads(), []
    for pipe, value in zip(pipes, roughness, strict=True):
        project.set_roughness([pipe], [value * (1 + STEP)])
        columns.append((heads() - base) / STEP)
        project.set_roughness([pipe], [value])
    return base, np.array(columns).T


def calibration(shared: Path) -> None:
    net = hj.read_inp(shared / "field/stkl/stkl.inp")
    seen = hj.read_observations(net, heads=shared / "field/stkl/heads.csv")
    fits, times = [], []
    for _ in range(3):
        start = time.perf_counter()
        fits.append(
            hj.calibrate(
                net, seen, hj.Parameter("roughness", bounds=BOUNDS), until=UNTIL, progress=False
            )
        )
        times.append(time.perf_counter() - start)
    initial, observed = np.clip(net.params.roughness, *BOUNDS), seen.values[seen.time <= UNTIL]
    box = Box(*(np.log(bound / np.asarray(initial)) for bound in BOUNDS), np.ones(len(initial)))
    with opened(net.source) as project:
        project.set_time(Time.DURATION, UNTIL)
        pipes = project.order("link", net.pipe_ids)
        nodes = project.order("node", tuple(sensor.id for sensor in seen.sensors))

        def heads() -> np.ndarray:
            read = project.values
            return np.ravel(
                [
                    read("node", NODE_VALUES["head"], len(net.node_ids))[nodes]
                    for _ in project.steps()
                ]
            )

        def linearised(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            base, jacobian = differences(project, pipes, np.asarray(initial) * np.exp(z), heads)
            return (base - observed.ravel()) / NOISE, jacobian / NOISE

        start, trials = (
            time.perf_counter(),
            list(islice(least_squares(linearised, box, 0 * box.spread), TIMED_TRIALS)),
        )
        each = (time.perf_counter() - start) / TIMED_TRIALS
    history, warm = fits[0].history, min(times[1:])
    theirs = each * history["accepted"].sum()  # a rejected trial would need no differences
    print(
        f"STKL, {len(initial)} pipes: {len(history)} trials, {history['accepted'].sum()} accepted"
    )
    print(
        f"  first costs: ours {history['cost'][:TIMED_TRIALS].round(1).tolist()}, EPANET's",
        [round(t.cost, 1) for t in trials],
    )
    print(f"  hydrojax {warm:.1f} s, or {times[0]:.1f} s with compiling")
    print(f"  EPANET {each:.1f} s a trial, so {theirs:.0f} s by extrapolation")
    print(f"  {theirs / warm:.0f} times faster, or {theirs / times[0]:.0f} with compiling")


def matrices(shared: Path) -> None:
    net = hj.read_inp(shared / "networks/Net6.inp")
    sensors = net.junction_ids[:: len(net.junction_ids) // 30][:30]
    tasks = {
        "every junction": lambda: hj.sensitivity(
            net, {"pressure": net.junction_ids}, relative=True
        ),
        "30 sensors": lambda: hj.sensitivity(net, {"pressure": sensors}, relative=True),
    }
    first = {name: seconds(task) for name, task in tasks.items()}
    with opened(net.source) as project:
        pipes = project.order("link", net.pipe_ids)
        nodes = project.order("node", net.junction_ids)
        project.call("initH", 10)

        def heads() -> np.ndarray:
            """Each solve starts from the last one's flows and statuses, which is the quickest."""
            project.call("runH", ctypes.byref(ctypes.c_long()))
            return project.values("node", NODE_VALUES["head"], len(net.node_ids))[nodes]

        rival = {
            "EPANET": lambda: differences(project, pipes, np.asarray(net.params.roughness), heads)
        }
        best = best_times(tasks | rival, 0)
    print(f"Net6, pressure to {len(pipes):,} roughnesses: EPANET {best['EPANET']:.1f} s")
    for name in tasks:
        speed = f"{best['EPANET'] / best[name]:.0f} times faster"
        print(f"  {name}: {best[name]:.3f} s, {speed} ({first[name]:.1f} s with compiling)")


def sweep() -> None:
    net, rng = hj.example("Net3"), np.random.default_rng(0)
    roughness = np.asarray(net.params.roughness) * rng.uniform(
        0.9, 1.1, (10_000, len(net.pipe_ids))
    )
    inputs = {"roughness": roughness, "demand_multiplier": rng.uniform(0.9, 1.1, 10_000)}

    def day(changes: dict) -> tuple:
        result = hj.simulate(net.replace(**changes), model="quasi-steady", duration=DAY)
        return result.pressure, result.flow

    start, swept = time.perf_counter(), hj.sweep(day, inputs, progress=False)
    kept = sum(table.nbytes for table in swept.values) / 1e9
    print(f"10,000 days of Net3: {time.perf_counter() - start:.0f} s, {len(swept.failures)} failed")
    print(f"  the process peaks at {peak_gigabytes():.2f} GB, of which {kept:.2f} GB are results")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--only", nargs="+", choices=["calibration", "matrices", "sweep"])
    options = parser.parse_args()
    print_machine()
    for part, *arguments in ((calibration, options.shared), (matrices, options.shared), (sweep,)):
        if options.only is None or part.__name__ in options.only:
            in_new_process(part, *arguments)


if __name__ == "__main__":
    main()
