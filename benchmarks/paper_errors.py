"""Print the rigid model's errors beside the paper's: python benchmarks/paper_errors.py FOLDER

FOLDER holds the paper's six networks.
"""

import sys
from pathlib import Path

import hydrojax as hj
from hydrojax.studies import paper


def main(folder: Path) -> None:
    print("| network | 24 h head | 24 h flow | 1 h head | 1 h flow | own controls, head |")
    print("|---|---|---|---|---|---|")
    for name, (hour, day) in paper.PUBLISHED.items():
        net = hj.read_inp(folder / f"{name}.inp")
        pairs = zip((*paper.replayed_day(net), *paper.fixed_hour(net)), (*day, *hour), strict=True)
        cells = [f"{ours:.1e} ({theirs:.1e})" for ours, theirs in pairs]
        print(
            f"| {name} | {' | '.join(cells)} | {paper.controlled_day(net).head:.1e} |", flush=True
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
