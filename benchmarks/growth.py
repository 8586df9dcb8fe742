"""How reading, planning and a run grow with a network's size: python benchmarks/growth.py"""

import tempfile
import tracemalloc
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from timing import DAY, Task, best_times, print_machine, print_table

import hydrojax as hj
from hydrojax.solve.jacobian import elimination_for

SIZES = (10_000, 100_000)
LINKS_PER_NODE = 1.2
MAIN_EVERY, DISTRICT = 12, 48  # streets


def town(links: int) -> str:
    """A grid of streets with some left out, a main on every twelfth, and a pump and a tank for
    each district. Its demands follow a pattern, and its pumps their tanks."""
    rng, side = np.random.default_rng(0), round((links / LINKS_PER_NODE) ** 0.5)
    node = np.arange(side**2).reshape(side, side)
    start = np.append(node[:, :-1], node[:-1])
    end = np.append(node[:, 1:], node[1:])
    is_main = np.where(end == start + 1, start // side, start % side) % MAIN_EVERY == 0
    order = np.where(is_main, 0.5, 1 + rng.random(len(start)))
    kept = (
        np.asarray(
            minimum_spanning_tree(sparse.csr_array((order, (start, end)), (side**2,) * 2))[
                start, end
            ]
        ).ravel()
        > 0
    )
    kept |= is_main
    kept[rng.choice(np.flatnonzero(~kept), links - kept.sum(), replace=False)] = True

    lines = [
        "[JUNCTIONS]",
        *(f"J{i} {rng.uniform(0, 15):.1f} {rng.uniform(0, 0.06):.4f} day" for i in node.ravel()),
    ]
    lines.append("[PIPES]")
    for k in np.flatnonzero(kept):
        lines.append(
            f"P{k} J{start[k]} J{end[k]} {rng.integers(40, 120)} {100 + 200 * is_main[k]} 110"
        )
    for k, corner in enumerate(node[MAIN_EVERY::DISTRICT, MAIN_EVERY::DISTRICT].ravel()):
        lines += ["[RESERVOIRS]", f"R{k} 10", "[TANKS]", f"T{k} 50 4 0 10 25 0"]
        lines += ["[PUMPS]", f"U{k} R{k} J{corner} HEAD lift", "[PIPES]"]
        lines += [f"F{k} J{corner - MAIN_EVERY} T{k} 100 300 120", "[CONTROLS]"]
        lines += [f"LINK U{k} CLOSED IF NODE T{k} ABOVE 9", f"LINK U{k} OPEN IF NODE T{k} BELOW 2"]
    day = " ".join(f"{1 - 0.5 * np.cos(hour * np.pi / 12):.3f}" for hour in range(24))
    return "\n".join(
        [*lines, "[PATTERNS]", f"day {day}", "[CURVES]", "lift 70 48", "[OPTIONS]", "Units LPS"]
    )


def traced_megabytes(task: Task) -> float:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def stages(path: Path) -> tuple[dict[str, Task], dict[str, float]]:
    net = hj.read_inp(path)

    def day(params: hj.Params) -> hj.Result:
        changed = hj.Network(net.topology, params, net.source)
        return hj.simulate(changed, model="quasi-steady", duration=DAY, throw=False)

    run = jax.jit(day).lower(net.params).compile()
    result, memory = run(net.params), run.memory_analysis()
    assert result.ok
    tasks: dict[str, Task] = {
        "reading": lambda: hj.read_inp(path),
        "planning": lambda: elimination_for.__wrapped__(net.topology, False),
    }
    figures = {f"{name} (MB)": traced_megabytes(task) for name, task in tasks.items()}
    used = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    figures |= {"a day's run (MB)": used / 1e6, "steps": int(result.steps)}
    return tasks | {"a day's run": lambda: run(net.params)}, figures


def main() -> None:
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        prepared = []
        for links in SIZES:
            (path := Path(folder, f"{links}.inp")).write_text(town(links))
            prepared.append(stages(path))
        (small, small_figures), (large, large_figures) = prepared
        rows = {}
        for name in small:
            # The small one runs ten times in a row, to see as much of the machine's noise.
            best = best_times(
                {
                    "small": lambda name=name: [
                        jax.block_until_ready(small[name]()) for _ in range(10)
                    ],
                    "large": large[name],
                },
                0,
            )
            rows[f"{name} (s)"] = best["small"] / 10, best["large"]
    rows |= {name: (value, large_figures[name]) for name, value in small_figures.items()}
    columns = [*(f"{links:,} links" for links in SIZES), "growth"]
    print_table(columns, {name: (a, b, b / a) for name, (a, b) in rows.items()})


if __name__ == "__main__":
    main()
