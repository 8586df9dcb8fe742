"""Time a day of hydrojax beside EPANET: python benchmarks/speed.py FOLDER [NETWORK ...]

FOLDER holds the networks' files. EPANET has the file's own options, and only its hydraulic loop is
timed. On a GPU this runs unchanged.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from timing import (
    DAY,
    best_times,
    in_new_process,
    peak_gigabytes,
    print_machine,
    print_table,
    processes,
    seconds,
)

import hydrojax as hj
from hydrojax.studies.judge.toolkit import Option, Project, Time, opened

NETWORKS = ("Net3", "d-town", "L-TOWN", "Net6", "PacificCity")
ONLY_RIGID, RIGID_GRADIENTS = ("ky4",), ("Net3", "L-TOWN")
ROUNDS, BATCH = 4, 32
Figures = dict[str, float]
_still_open = ExitStack()


def mean_head(
    net: hj.Network, duration: float = DAY, model: str = "quasi-steady"
) -> Callable[..., jax.Array]:
    def of(roughness: jax.Array, factor: jax.Array | float = 1.0) -> jax.Array:
        multiplier = factor * net.params.demand_multiplier
        changed = net.replace(roughness=roughness, demand_multiplier=multiplier)
        return hj.simulate(changed, model=model, duration=duration).head.mean()

    return of


@cache
def epanet(path: Path, step: float | None = None) -> tuple[hj.Network, Project]:
    net = hj.read_inp(path)
    project = _still_open.enter_context(opened(net.source))
    project.set_time(Time.DURATION, DAY)
    if step is not None:
        project.set_time(Time.HYDRAULIC_STEP, step)
    return net, project


def one_run(path: Path) -> Figures:
    net, project = epanet(path)
    jitted, gradient = jax.jit(mean_head(net)), jax.jit(jax.value_and_grad(mean_head(net)))
    tasks = {
        "epanet": lambda: list(project.steps()),
        "run": lambda: hj.simulate(net, model="quasi-steady", duration=DAY),
        "jit": lambda: jitted(net.params.roughness),
        "gradient": lambda: gradient(net.params.roughness),
    }
    for task in tasks.values():
        task()
    best = best_times(tasks, 5.0)
    return {
        "EPANET (ms)": 1e3 * best["epanet"],
        "hydrojax (ms)": 1e3 * best["run"],
        "one run / EPANET": best["run"] / best["epanet"],
        "a run under jit / EPANET": best["jit"] / best["epanet"],
        "value and gradient / a run under jit": best["gradient"] / best["jit"],
    }


def batch(path: Path) -> Figures:
    net = hj.read_inp(path)
    factors = np.random.default_rng(0).uniform(0.9, 1.1, (BATCH, len(net.pipe_ids)))
    roughness, run = net.params.roughness * factors, mean_head(net)
    ways = {"vmap": jax.vmap(run), "map": partial(jax.lax.map, run)}
    compiled = {name: jax.jit(way).lower(roughness).compile() for name, way in ways.items()}
    best = best_times({name: partial(way, roughness) for name, way in compiled.items()}, 15.0, 2)
    return {f"vmap over {BATCH} scenarios / lax.map": best["vmap"] / best["map"]}


def rigid(path: Path) -> Figures:
    net, project = epanet(path, 10.0)
    hj.simulate(net, duration=0.0)
    tasks = {"epanet": lambda: list(project.steps()), "run": lambda: hj.simulate(net, duration=DAY)}
    best = best_times(tasks, 3.0, 2)
    figures = {"rigid run / EPANET at 10 s steps": best["run"] / best["epanet"]}
    if path.stem in RIGID_GRADIENTS:
        roughness, run = net.params.roughness, mean_head(net, model="rigid")
        ways = {"run": run, "gradient": jax.value_and_grad(run)}
        compiled = {name: jax.jit(way).lower(roughness).compile() for name, way in ways.items()}
        best = best_times({name: partial(way, roughness) for name, way in compiled.items()}, 3.0)
        figures["rigid value and gradient / a run under jit"] = best["gradient"] / best["run"]
    return figures


def epanet_scenarios(path: Path, roughness: np.ndarray, factors: np.ndarray) -> float:
    """The seconds spent in the hydraulic loop."""
    (net, project), spent = epanet(path), 0.0
    pipes = project.order("link", net.pipe_ids)
    for values, factor in zip(roughness, factors, strict=True):
        project.set_roughness(pipes, values)
        project.set_option(Option.DEMAND_MULTIPLIER, factor * float(net.params.demand_multiplier))
        spent += seconds(lambda: list(project.steps()))
    return spent


def throughput(path: Path, scenarios: int) -> Figures:
    """The scenarios go in rounds, to both contenders in turn. EPANET has a process on each core."""
    net, rng, cores = hj.read_inp(path), np.random.default_rng(0), len(os.sched_getaffinity(0))
    run, size = jax.jit(lambda inputs: mean_head(net)(*inputs)), scenarios // ROUNDS
    roughness = np.asarray(net.params.roughness) * rng.uniform(
        0.9, 1.1, (ROUNDS, size, len(net.pipe_ids))
    )
    factors, ours, theirs = rng.uniform(0.9, 1.1, (ROUNDS, size)), 0.0, 0.0
    chunk = max(size // (2 * cores), 1) if jax.default_backend() == "cpu" else size
    hj.sweep(run, (roughness[0, :chunk], factors[0, :chunk]), chunk_size=chunk, progress=False)
    with processes(cores) as pool:
        list(
            pool.map(
                epanet_scenarios,
                [path] * cores,
                roughness[0, :cores, None],
                factors[0, :cores, None],
            )
        )
        for inputs in zip(roughness, factors, strict=True):
            start, swept = (
                time.perf_counter(),
                hj.sweep(run, inputs, chunk_size=chunk, progress=False),
            )
            ours += time.perf_counter() - start
            assert swept.ok.all(), swept
            shares = (np.array_split(values, cores) for values in inputs)
            theirs += statistics.mean(pool.map(epanet_scenarios, [path] * cores, *shares))
    return {f"throughput of {ROUNDS * size} scenarios / EPANET's on every core": theirs / ours}


def weekly_gradient(path: Path) -> float:
    net = hj.read_inp(path)
    gradient = jax.jit(jax.grad(mean_head(net, 7 * DAY)))(net.params.roughness)
    assert np.isfinite(gradient).all()
    return peak_gigabytes()


def main() -> None:
    on_one_core = {"run": one_run, "batch": batch, "rigid": rigid}
    parts = (*on_one_core, "throughput", "week")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("networks", nargs="*", default=(*NETWORKS, *ONLY_RIGID))
    parser.add_argument("--scenarios", type=int, default=256)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    print_machine()
    results: list[Figures] = [{} for _ in options.networks]
    for name, figures in zip(options.networks, results, strict=True):
        path = options.folder / f"{name}.inp"
        for part in (part for part in options.only if part == "rigid" or name not in ONLY_RIGID):
            if part in on_one_core:
                figures |= in_new_process(on_one_core[part], path, one_core=True)
            elif part == "throughput":
                figures |= in_new_process(throughput, path, options.scenarios)
    rows = {label: [figures.get(label) for figures in results] for f in results for label in f}
    for label, values in rows.items():
        values.append(statistics.geometric_mean(filter(None, values)) if "/" in label else None)
    print_table([*options.networks, "geometric mean"], rows)
    if "week" in options.only:
        peak = in_new_process(weekly_gradient, options.folder / "Net6.inp")
        print(f"A week's gradient on Net6: the process peaks at {peak:.2f} GB")


if __name__ == "__main__":
    main()
