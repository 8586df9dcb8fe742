"""Time fire flow and criticality beside EPANET: python benchmarks/what_if.py FILE [--every N]

Both sides have every core: EPANET's library in a process on each, with its file already open.
Its fire flows are bisected to the same tolerance as ours, at the loosest `Accuracy` that allows
that. Its closures have the file's own.
"""

import argparse
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import numpy as np
from timing import DAY, in_new_process, print_machine, print_table, processes

import hydrojax as hj
from hydrojax.studies.judge.trials import bisected_fire_flows, unmet_volumes

TOLERANCE, REQUIRED_PRESSURE = 5e-3, 20.0
CORES = len(os.sched_getaffinity(0))
Rival = Callable[[hj.Network, Sequence[str]], Iterator[float]]
Timed = tuple[float, np.ndarray]


def driven(net: hj.Network) -> hj.Network:
    return net.with_options(pressure_driven=True, required_pressure=REQUIRED_PRESSURE, duration=DAY)


def closures(net: hj.Network, pipes: Sequence[str]) -> Iterator[float]:
    return unmet_volumes(driven(net), pipes, accuracy=None)


def timed(task: Callable[[], object]) -> Timed:
    start = time.perf_counter()
    values = np.asarray(task())
    return time.perf_counter() - start, values


def share(rival: Rival, path: Path, ids: Sequence[str]) -> Timed:
    """The first trial is made twice, so that opening the file is not timed."""
    answers = rival(hj.read_inp(path), [ids[0], *ids])
    next(answers)
    return timed(lambda: [next(answers) for _ in ids])


def on_every_core(pool: Executor, rival: Rival, path: Path, ids: Sequence[str]) -> Timed:
    """The mean of the processes' times, as if the work had been shared out perfectly."""
    parts = [ids[core::CORES] for core in range(min(CORES, len(ids)))]
    found, values = list(pool.map(partial(share, rival, path), parts)), np.empty(len(ids))
    for core, (_, part) in enumerate(found):
        values[core::CORES] = part
    return sum(seconds for seconds, _ in found) / CORES, values


def apart(ours: np.ndarray, theirs: np.ndarray, least: float) -> float:
    return float(np.nanmax(np.abs(ours - theirs) / np.maximum(ours, least)))


def row(count: int, warm: float, first: float, rival: float, error: float) -> list[float]:
    return [count, warm, first, rival, rival / warm, rival / first, 100 * error]


def fire_flow(path: Path, every: int) -> list[float]:
    net = hj.read_inp(path)
    ids = net.junction_ids[::every]

    def ours() -> object:
        return hj.fire_flow(net, junctions=ids, tolerance=TOLERANCE, progress=False)["flow"]

    (first, flows), step = timed(ours), max(len(ids) // 40, 1)
    for accuracy in (1e-2, 1e-3, 1e-4, 1e-5):
        rival = partial(bisected_fire_flows, tolerance=TOLERANCE, accuracy=accuracy)
        if apart(flows[::step], np.array(list(rival(net, ids[::step]))), 1e-3) <= 2 * TOLERANCE:
            break
    print(f"EPANET bisects with an accuracy of {accuracy:g}.\n")
    with processes(CORES) as pool:
        rounds = [(timed(ours), on_every_core(pool, rival, path, ids)) for _ in range(3)]
    warm, theirs = (min(seconds for seconds, _ in side) for side in zip(*rounds, strict=True))
    return row(len(ids), warm, first, theirs, apart(flows, rounds[0][1][1], 1e-3))


def criticality(path: Path, every: int) -> list[float]:
    """One pipe compiles all that the rest need, so its time is added to theirs."""
    net = driven(hj.read_inp(path))
    ids = net.pipe_ids[::every]
    compiling, _ = timed(lambda: hj.criticality(net, pipes=ids[:1], progress=False)["unmet"])
    warm, unmet = timed(lambda: hj.criticality(net, pipes=ids, progress=False)["unmet"])
    with processes(CORES) as pool:
        theirs, volumes = on_every_core(pool, closures, path, ids)
    beyond = np.maximum(volumes - next(unmet_volumes(net, [None], None)), 0)
    return row(len(ids), warm, compiling + warm, theirs, apart(unmet, beyond, 1.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every so many elements")
    parser.add_argument("--only", nargs="+", choices=["fire_flow", "criticality"])
    options = parser.parse_args()
    print_machine()
    rows = {
        study.__name__: in_new_process(study, options.file, options.every)
        for study in (fire_flow, criticality)
        if options.only is None or study.__name__ in options.only
    }
    columns = "elements", "warm (s)", "with compiling (s)", "EPANET (s)"
    print_table((*columns, "times faster, warm", "with compiling", "furthest apart (%)"), rows)


if __name__ == "__main__":
    main()
