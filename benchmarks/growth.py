"""How reading, planning and a run grow with a network's size: python benchmarks/growth.py

Each town has a process of its own. Add `--links 100000 1000000` for a million links.
"""

import argparse
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from timing import DAY, Task, in_new_process, peak_gigabytes, print_machine, print_table, seconds

import hydrojax as hj
from hydrojax.sparse.elimination import Elimination

SIZES = (10_000, 100_000)
REPEATED = 100_000  # links, up to which a stage is brief enough for noise to matter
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


def write_town(path: Path, links: int) -> None:
    path.write_text(town(links))


def stages(path: Path, repeats: int) -> dict[str, float]:
    """Each stage's best time, and the peak of this process's memory once it has first been done."""
    figures, plans, plan = {}, [], Elimination.__init__

    def planned(self: Elimination, *graph: Any, **options: Any) -> None:
        again = partial(plan, Elimination.__new__(Elimination), *graph, **options)
        plans.append((seconds(partial(plan, self, *graph, **options)), again))

    def day(params: hj.Params) -> hj.Result:
        changed = hj.Network(net.topology, params, net.source)
        return hj.simulate(changed, model="quasi-steady", duration=DAY, throw=False)

    def timed(task: Task) -> tuple[Any, float]:
        results = []
        spent = seconds(lambda: results.append(task()) or results)
        return results[0], spent

    def best(first: float, task: Task) -> float:
        return min([first, *(seconds(task) for _ in range(repeats))])

    hj.example("Net1")  # so that no import is timed
    net, reading = timed(lambda: hj.read_inp(path))
    figures["peak after reading (GB)"] = peak_gigabytes()
    # The plans are timed as the run asks for them, so that none is made twice.
    with mock.patch.object(Elimination, "__init__", planned):
        lowered = jax.jit(day).lower(net.params)
    figures["peak after planning (GB)"] = peak_gigabytes()
    run, compiling = timed(lowered.compile)
    result, running = timed(lambda: run(net.params))
    assert result.ok
    figures |= {"peak after the run (GB)": peak_gigabytes(), "steps": int(result.steps)}
    return {
        "reading (s)": best(reading, lambda: hj.read_inp(path)),
        "planning (s)": sum(best(*each) for each in plans),
        "compiling (s)": compiling,
        "a day's run (s)": best(running, lambda: run(net.params)),
    } | figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, nargs="+", default=SIZES, help="each town's size")
    sizes, measured = parser.parse_args().links, []
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for links in sizes:
            in_new_process(write_town, path := Path(folder, f"{links}.inp"), links)
            measured.append(in_new_process(stages, path, 2 if links <= REPEATED else 0))
    columns, rows = [f"{links:,} links" for links in sizes], {}
    for name in measured[0]:
        values = [figures[name] for figures in measured]
        rows[name] = values + [large / small for small, large in pairwise(values)]
    print_table(columns + [f"growth to {links:,}" for links in sizes[1:]], rows)


if __name__ == "__main__":
    main()
