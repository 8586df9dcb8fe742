"""What the benchmarks share: clocks, fresh processes, and tables."""

import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

# What is said to include compiling must do so.
os.environ["HYDROJAX_CACHE"] = ""

DAY = 86400.0
Task = Callable[[], object]


def seconds(task: Task) -> float:
    import jax

    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def best_times(tasks: Mapping[str, Task], budget: float, least: int = 3) -> dict[str, float]:
    """The contenders take turns, and each keeps its best, so ratios hold on a noisy machine."""
    best, rounds, start = dict.fromkeys(tasks, float("inf")), 0, time.perf_counter()
    while rounds < least or time.perf_counter() - start < budget:
        best = {name: min(best[name], seconds(task)) for name, task in tasks.items()}
        rounds += 1
    return best


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1024e-9
    )


def processes(count: int) -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, context, warnings.simplefilter, ("ignore",))


def in_new_process(function: Callable[..., Any], *arguments: object, one_core: bool = False) -> Any:
    """Nothing is compiled there yet. A child inherits the cores that its parent may use."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)} if one_core else cores)
    try:
        with processes(1) as pool:
            return pool.submit(function, *arguments).result()
    finally:
        os.sched_setaffinity(0, cores)


def _device() -> str:
    import jax

    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


def print_machine() -> None:
    """This process leaves the device alone, so that its children can have all of a GPU."""
    cores = len(os.sched_getaffinity(0))
    print(f"{in_new_process(_device)}, {cores} cores, Python {platform.python_version()}\n")


def print_table(columns: Iterable[str], rows: Mapping[str, Iterable[float | None]]) -> None:
    columns = list(columns)
    print(f"| | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for label, values in rows.items():
        cells = ("" if x is None else f"{x:,.0f}" if x >= 1000 else f"{x:.3g}" for x in values)
        print(f"| {label} | {' | '.join(cells)} |")
    print(flush=True)
