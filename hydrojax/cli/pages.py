"""The reports that commands write."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import hydrojax as hj
from hydrojax.cli.console import err, out
from hydrojax.cli.outputs import Outputs


def write_report(
    outputs: Outputs, path: Path, job: str, net: hj.Network, figures: dict[str, Any]
) -> None:
    """A page with the figures, and then what the command has to say."""
    from hydrojax.plot.page import write_page

    title = f"{job} of {Path(net.source.name).name}"
    with outputs.writing(path):
        write_page(path, title, net.topology.title, figures, out.text())
    err.print(f"Wrote {path}")


def axis(net: hj.Network, quantity: str, system: str) -> tuple[str, float]:
    """A unit as a figure spells it, and its size in SI."""
    name, factor = net.topology.units.of(quantity, system)
    return name.replace("3", "³"), factor
