"""The files that commands write: checks before the work starts, and reports."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import hydrojax as hj
from hydrojax.cli.console import UsageError, err, out


def check_outputs(outputs: dict[str, Path | None], inputs: Iterable[str | Path | None]) -> None:
    """`outputs` are files, by the option that names each."""
    read = [Path(path) for path in inputs if path is not None and Path(path).exists()]
    taken: dict[Path, str] = {}
    for option, path in outputs.items():
        if path is None:
            continue
        if path.is_dir():
            raise UsageError(f"{option} must be a file, but {path} is a folder.")
        if not path.parent.is_dir():
            raise UsageError(f"{option} is in {path.parent}, and there is no such folder.")
        if path.exists() and any(path.samefile(other) for other in read):
            raise UsageError(f"{option} would overwrite an input, {path}.")
        if taken.setdefault(path.resolve(), option) != option:
            raise UsageError(f"{taken[path.resolve()]} and {option} are the same file, {path}.")


def write_report(path: Path, job: str, net: hj.Network, figures: dict[str, Any]) -> None:
    """A page with the figures, and then what the command has to say."""
    from hydrojax.plot.page import write_page

    title = f"{job} of {Path(net.source.name).name}"
    write_page(path, title, net.topology.title, figures, out.text())
    err.print(f"Wrote {path}")
