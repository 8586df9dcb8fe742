"""How the linear analysis scales: python benchmarks/analysis.py FOLDER

FOLDER holds Net6.inp and BWSN_Network_2.inp.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from timing import in_new_process, peak_gigabytes

import hydrojax as hj

SAMPLED_PIPES = 8


def screening() -> None:
    """The paper's way is timed on a few pipes, with our own fast re-solve, and extrapolated."""
    net = hj.example("L-TOWN")
    point, pipes = hj.steady_state(net), len(net.pipe_ids)
    nominal = np.asarray(hj.linearize(net, point).A)
    ours = []
    for _ in range(2):
        start = time.perf_counter()
        ranking = hj.rank_parameters(net, point).droplevel(0)
        ours.append(time.perf_counter() - start)

    start, differences = time.perf_counter(), []
    for name in ranking.index[:SAMPLED_PIPES]:
        roughness = np.array(net.params.roughness)
        roughness[net.pipe_ids.index(name)] *= 1 + 1e-4
        changed = net.replace(roughness=roughness)
        moved = np.asarray(hj.linearize(changed, hj.steady_state(changed)).A)
        differences.append(np.linalg.norm(moved - nominal, 2) / 1e-4 / ranking[name] - 1)
    theirs = (time.perf_counter() - start) * pipes / SAMPLED_PIPES
    print(
        f"Screening L-TOWN's {pipes} pipes: {ours[1]:.2g} s, or {ours[0]:.2g} s with compiling. "
        f"A re-solve and a dense norm for each: {theirs:.0f} s, which is "
        f"{theirs / ours[1]:.0f} and {theirs / ours[0]:.0f} times as long. "
        f"The norms differ by {np.abs(differences).max():.0e}."
    )


def margin_and_gradient(path: Path) -> str:
    net = hj.read_inp(path)

    @jax.jit
    @jax.value_and_grad
    def margin(roughness: jax.Array) -> jax.Array:
        changed = net.replace(roughness=roughness)
        point = hj.steady_state(changed, throw=False)
        return hj.stability_margin(hj.linearize(changed, point), skip_neutral=True)

    compiled = margin.lower(net.params.roughness).compile()
    start = time.perf_counter()
    value, gradient = jax.block_until_ready(compiled(net.params.roughness))
    seconds, step = time.perf_counter() - start, 1e-4 * net.params.roughness
    difference = (
        compiled(net.params.roughness + step)[0] - compiled(net.params.roughness - step)[0]
    ) / 2
    return (
        f"{path.stem}: margin {value:.4g} per second and its gradient in {seconds:.2g} s, "
        f"peak memory {peak_gigabytes():.2f} GB. Relative difference from central differences: "
        f"{abs(gradient @ step / difference - 1):.0e}."
    )


if __name__ == "__main__":
    for name in ("Net6", "BWSN_Network_2"):
        print(in_new_process(margin_and_gradient, Path(sys.argv[1], f"{name}.inp")))
    screening()
