"""Time this tree beside a commit: python benchmarks/beside.py COMMIT FOLDER [NETWORK ...]

FOLDER holds the networks' files. Each version has a process of its own, and the two take turns.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from timing import DAY, print_machine, print_table, processes, seconds

ROOT = Path(__file__).parents[1]
NETWORKS = ("Net3", "d-town", "L-TOWN", "Net6", "PacificCity")
RIGID = ("Net3", "L-TOWN")


def enter(tree: Path, one_core: bool) -> None:
    sys.path.insert(0, str(tree))
    if one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


@cache
def task(path: Path, model: str, job: str) -> Callable[[], object]:
    import jax
    import numpy as np

    import hydrojax as hj

    net = hj.read_inp(path)
    roughness = np.asarray(net.params.roughness)

    def heads(net: hj.Network) -> jax.Array:
        return hj.simulate(net, model=model, duration=DAY).head

    gradient = jax.jit(jax.grad(lambda values: heads(net.replace(roughness=values)).mean()))
    return {
        "run": lambda: heads(net),
        "run with new parameters": lambda: heads(net.replace(roughness=roughness)),
        "gradient": lambda: gradient(roughness),
    }[job]


def best(path: Path, model: str, job: str, budget: float) -> float:
    """The first call has to import the solvers too."""
    call = task(path, model, job)
    times = [seconds(call)]
    while sum(times) < budget:
        times.append(seconds(call))
    return min(times)


@contextmanager
def version(tree: Path, one_core: bool = False) -> Iterator[ProcessPoolExecutor]:
    with processes(1) as pool:
        pool.submit(enter, tree, one_core).result()
        yield pool


def first(trees: list[Path], repeats: int, *job: Any) -> tuple[float, ...]:
    """The median seconds of each, and the median of their ratios."""
    pairs = []
    for _ in range(repeats):
        pairs.append([])
        for tree in trees:
            with version(tree) as pool:
                pairs[-1].append(pool.submit(best, *job, 0).result())
    return tuple(map(statistics.median, zip(*((a, b, b / a) for a, b in pairs), strict=True)))


def warm(trees: list[Path], path: Path, model: str, jobs: list[str]) -> Iterator[float]:
    with version(trees[0], True) as theirs, version(trees[1], True) as ours:
        for job in jobs:
            turns, start = [], None
            while len(turns) < 5 or time.perf_counter() - (start or 0) < 5:
                turns.append(
                    [p.submit(best, path, model, job, 0.03).result() for p in (theirs, ours)]
                )
                start = start or time.perf_counter()
            then, now = map(min, zip(*turns, strict=True))
            yield now / then


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("folder", type=Path)
    parser.add_argument("networks", nargs="*", default=NETWORKS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=("first", "warm"), default=("first", "warm"))
    options = parser.parse_args()
    print_machine()
    paths = [options.folder / f"{name}.inp" for name in options.networks]
    archive = subprocess.check_output(["git", "archive", options.commit, "hydrojax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        trees, rows = [Path(folder), ROOT], {}
        if "first" in options.only:
            for job in ("run", "gradient"):
                for model in ("quasi-steady", "rigid"):
                    rows[f"first {model} {job}"] = first(
                        trees, options.repeats, paths[0], model, job
                    )
            print_table((f"{paths[0].stem} at {options.commit} (s)", "now (s)", "ratio"), rows)
        if "warm" in options.only:
            jobs = ["run", "run with new parameters", "gradient"]
            rows = {p.stem: [*warm(trees, p, "quasi-steady", jobs), None] for p in paths}
            for path in (path for path in paths if path.stem in RIGID):
                (rows[path.stem][-1],) = warm(trees, path, "rigid", ["run"])
            print_table([*jobs, "rigid run"], rows)


if __name__ == "__main__":
    main()
