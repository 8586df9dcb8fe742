"""Where a quasi-steady day's time goes on a CPU: python benchmarks/shares.py FILE ...

The kernels of small networks are too short to time, so give it ones of over 1,000 links.
"""

import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import jax
from timing import DAY, print_machine, print_table

import hydrojax as hj

# The first pattern that a kernel's origin matches names its part.
PARTS = {
    "sparse factorisation and solves": r"root_find.*/body/while",
    "the laws and their slopes": r"root_find.*/jvp\(",
    "gathers and sums at the nodes": r"root_find.*/(gather|scatter)",
    "the rest of Newton's iteration": r"root_find",
    "between solves: controls, tanks, reports": r"",
}


def shares(path: Path) -> dict[str, float]:
    net = hj.read_inp(path)

    def day(params: hj.Params) -> hj.Result:
        changed = hj.Network(net.topology, params, net.source)
        return hj.simulate(changed, model="quasi-steady", duration=DAY, throw=False)

    run = jax.jit(day).lower(net.params).compile()
    origins = dict(
        re.findall(r'%(\S+) = .* (?:fusion|call|copy)\((?:.*op_name="([^"]*)")?', run.as_text())
    )
    jax.block_until_ready(run(net.params))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run(net.params))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    kernels: Counter[str] = Counter()
    for event in (e for plane in profile.planes for line in plane.lines for e in line.events):
        kernels[event.name] += event.duration_ns
    parts: Counter[str] = Counter()
    for kernel in set(kernels) & set(origins):
        part = next(name for name, pattern in PARTS.items() if re.search(pattern, origins[kernel]))
        parts[part] += kernels[kernel]
    return {name: round(100 * parts[name] / parts.total()) for name in PARTS}


if __name__ == "__main__":
    print_machine()
    found = {path.stem: shares(path) for path in map(Path, sys.argv[1:])}
    print_table(found, {f"{name} (%)": [each[name] for each in found.values()] for name in PARTS})
