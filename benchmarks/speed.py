"""Time hydrojax beside EPANET and WNTR: python benchmarks/speed.py [NETWORK ...]

A NETWORK is a file or an example's name. Each run is 24 hours. The contenders take turns, and each
is given its best time, so the ratios hold on a noisy machine even where the times do not.
"""

import argparse
import platform
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hydrojax as hj
from hydrojax.inp.examples import example_path
from hydrojax.studies.epanet import Time, opened

DAY = 86400.0
Task = Callable[[], object]


def seconds(task: Task) -> float:
    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def best_times(tasks: dict[str, Task], budget: float) -> dict[str, float]:
    best, rounds, start = dict.fromkeys(tasks, np.inf), 0, time.perf_counter()
    while rounds < 3 or time.perf_counter() - start < budget:
        best = {name: min(best[name], seconds(task)) for name, task in tasks.items()}
        rounds += 1
    return best


def wntr_seconds(path: Path) -> float | None:
    """One run of WNTR's own Python solver, without reading the file. None if it cannot."""
    try:
        import wntr

        model = wntr.network.WaterNetworkModel(str(path))
        model.options.time.duration = int(DAY)
        return seconds(lambda: wntr.sim.WNTRSimulator(model).run_sim(convergence_error=True))
    except Exception as error:  # WNTR refuses some of EPANET's features, each in its own way
        print(f"WNTR did not run {path.name}: {type(error).__name__}: {error}")
        return None


def measure(path: Path, options: argparse.Namespace) -> dict[str, float | None]:
    net = hj.read_inp(path)
    roughness = net.params.roughness
    scenarios = roughness * np.random.default_rng(0).uniform(
        0.9, 1.1, (options.batch, len(roughness))
    )

    def mean_head(roughness: jax.Array) -> jax.Array:
        changed = net.replace(roughness=roughness)
        return jnp.mean(hj.simulate(changed, model="quasi-steady", duration=DAY, throw=False).head)

    value = jax.jit(mean_head)
    gradient, batch = jax.jit(jax.value_and_grad(mean_head)), jax.jit(jax.vmap(mean_head))
    tasks: dict[str, Task] = {
        "run": lambda: hj.simulate(net, model="quasi-steady", duration=DAY),
        "value": lambda: value(roughness),
        "gradient": lambda: gradient(roughness),
        "batch": lambda: batch(scenarios),
        "rigid": lambda: hj.simulate(net, duration=DAY),
    }
    tasks = {name: task for name, task in tasks.items() if name not in options.skip}
    first = {f"first {name}": seconds(task) for name, task in tasks.items()}
    with opened(net.source) as coarse, opened(net.source) as fine:
        coarse.set_time(Time.DURATION, DAY)
        fine.set_time(Time.DURATION, DAY)
        fine.set_time(Time.HYDRAULIC_STEP, 10)
        slow = {name: tasks.pop(name) for name in ("batch", "rigid") if name in tasks}
        times = best_times({"epanet": lambda: list(coarse.steps()), **tasks}, options.budget)
        if "batch" in slow:
            pair = best_times({"epanet": lambda: list(coarse.steps()), "batch": slow["batch"]}, 0)
            times["batch ratio"] = pair["batch"] / options.batch / pair["epanet"]
        if "rigid" in slow:
            times |= best_times({"fine": lambda: list(fine.steps()), "rigid": slow["rigid"]}, 0)
    return first | times | {"wntr": None if "wntr" in options.skip else wntr_seconds(path)}


def report(results: dict[str, dict[str, float | None]], batch: int) -> None:
    rows = {
        "EPANET's hydraulic loop (ms)": ("epanet", None, 1e3),
        "quasi-steady run (ms)": ("run", None, 1e3),
        "quasi-steady run / EPANET": ("run", "epanet", 1),
        "value and gradient for all pipes / value": ("gradient", "value", 1),
        f"each of a batch of {batch} / EPANET": ("batch ratio", None, 1),
        "rigid run / EPANET at 10 s steps": ("rigid", "fine", 1),
        "WNTR / quasi-steady run": ("wntr", "run", 1),
    }
    for name in ("run", "gradient", "batch", "rigid"):
        rows[f"first call, with compiling: {name} (s)"] = (f"first {name}", None, 1)
    print(f"| | {' | '.join(results)} |\n|---|{'---|' * len(results)}")
    for label, (top, bottom, scale) in rows.items():
        cells = []
        for times in results.values():
            value, divisor = times.get(top), times.get(bottom) if bottom else 1.0
            cells.append(f"{scale * value / divisor:.3g}" if value and divisor else "-")
        print(f"| {label} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=["Net3", "KL", "ky4"])
    parser.add_argument("--batch", type=int, default=32, help="scenarios in the batch")
    parser.add_argument("--budget", type=float, default=5.0, help="seconds of warm timing")
    parser.add_argument(
        "--skip", nargs="*", default=[], choices=["gradient", "batch", "rigid", "wntr"]
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = [Path(n) if Path(n).is_file() else example_path(n) for n in options.networks]
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, Python {platform.python_version()}")
    report({path.stem: measure(path, options) for path in paths}, options.batch)


if __name__ == "__main__":
    main()
