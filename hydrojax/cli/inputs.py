"""What commands read: the network that one names, and the parameters to vary."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

import hydrojax as hj
from hydrojax.cli.console import UsageError
from hydrojax.errors import InpError


def load(file: str, encoding: str | None) -> hj.Network:
    """A file, or else an example if `file` is a bare name."""
    from hydrojax.inp.examples import example_path

    path = Path(file)
    if not path.is_file() and path.name == file and not path.suffix:
        try:
            return hj.read_inp(example_path(file), encoding=encoding)
        except InpError as error:
            raise InpError(f"{file}: no such file. {error}") from None
    return hj.read_inp(file, encoding=encoding)


def chosen_parameters(
    names: Sequence[str],
    groups: Sequence[Path] | None,
    bounds: tuple[float, float] | None = None,
    priors: Sequence[float] | None = None,
) -> list[hj.Parameter]:
    """Each name may carry its bounds. The other options go to the names in turn."""
    for option, given in (("--groups", groups), ("--prior", priors)):
        if len(given or ()) > len(names):
            raise UsageError(f"{option} is given more often than there are parameters.")
    found = []
    for text, table, limits, prior in zip_longest(names, groups or (), [bounds], priors or ()):
        name, *own = str(text).split(":")
        if own and limits:
            raise UsageError(f"{name} has bounds of its own, and --bounds too.")
        try:
            if own:
                low, high = map(float, own)
                limits = low, high
        except ValueError:
            raise UsageError(f'"{text}" must be a name, or like roughness:20:200.') from None
        found.append(hj.Parameter(name, groups=table, bounds=limits, prior=prior))
    return found
