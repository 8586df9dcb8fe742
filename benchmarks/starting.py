"""How soon an answer comes, and in how much memory: python benchmarks/starting.py SHARED"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from timing import DAY, in_new_process, print_machine, print_table, seconds

MODELS = ("quasi-steady", "rigid")
HYDROJAX = Path(sys.executable).with_name("hydrojax")
SCRIPT = "import hydrojax as hj; hj.simulate(hj.example('Net3')).head.block_until_ready()"


def next_questions(model: str) -> dict[str, float]:
    """Each is asked once, after one run and one steady state."""
    import hydrojax as hj

    net = hj.example("Net3")
    run = partial(hj.simulate, net, model=model, duration=DAY)
    first, day, _ = seconds(run), run(), hj.steady_state(net)
    questions = {
        "a run of a week": lambda: run(duration=7 * DAY),
        "another report step": lambda: run(report_step=900.0),
        "other report times": lambda: run(report_times=[600.0, 4321.0, 50000.0]),
        "going on from a state": lambda: run(initial=day.final),
        "closing a pipe, in a steady state": lambda: hj.steady_state(net, status={"116": 0}),
        "closing a pipe, in a run": lambda: run(schedule=hj.Schedule([0], status={"116": [0]})),
    }
    shares = {f"{name} (% of that)": 100 * seconds(ask) / first for name, ask in questions.items()}
    return {"first run (s)": first} | shares


def process(*words: object, cache: str) -> tuple[float, float]:
    """Its seconds, and its peak in GB."""
    start, environment = time.perf_counter(), os.environ | {"HYDROJAX_CACHE": cache}
    child = subprocess.Popen(list(map(str, words)), env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, words
    return time.perf_counter() - start, usage.ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    ) / 1e9


def second_processes(shared: Path, cache: str) -> None:
    stkl = shared / "field" / "stkl"
    fit = "--heads", stkl / "heads.csv", "--bounds", 20, 200, "--until", "23h"
    jobs = {
        "importing JAX, Diffrax and Optimistix": (
            sys.executable,
            "-c",
            "import jax, diffrax, optimistix",
        ),
        "a script that simulates Net3": (sys.executable, "-c", SCRIPT),
        "`hydrojax simulate Net3`": (HYDROJAX, "simulate", "Net3"),
        "`hydrojax calibrate` on STKL": (HYDROJAX, "calibrate", stkl / "stkl.inp", *fit),
    }
    rounds = [[process(*words, cache=cache)[0] for words in jobs.values()] for _ in range(4)]
    later = [statistics.median(times) for times in zip(*rounds[1:], strict=True)]
    rows = {n: (a, b, b / later[0]) for n, a, b in zip(jobs, rounds[0], later, strict=True)}
    print_table(("first (s)", "later, median of three (s)", "later / importing"), rows)


def year(cache: str) -> None:
    words = HYDROJAX, "simulate", "L-TOWN", "--model", "quasi-steady", "--duration", "365d"
    with tempfile.TemporaryDirectory() as folder:
        options = {"a year of L-TOWN": (), "the same with `--out`": ("--out", folder)}
        rows = {name: process(*words, *more, cache=cache) for name, more in options.items()}
    print_table(("seconds", "peak (GB)"), rows)


def main() -> None:
    parts = ("questions", "processes", "year")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    print_machine()
    if "questions" in options.only:
        found = [in_new_process(next_questions, model) for model in MODELS]
        print_table(MODELS, {name: [each[name] for each in found] for name in found[0]})
    with tempfile.TemporaryDirectory() as cache:
        if "processes" in options.only:
            second_processes(options.shared, cache)
        if "year" in options.only:
            year(cache)


if __name__ == "__main__":
    main()
