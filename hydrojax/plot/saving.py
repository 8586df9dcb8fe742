"""Writing what was made from a network, but never over the network's own file."""

import os
from pathlib import Path

from hydrojax.files import write_atomically
from hydrojax.network.network import Source


def write_beside(source: Source | None, path: str | os.PathLike[str], data: bytes) -> None:
    path = Path(path)
    if source and path.exists() and Path(source.name).exists() and path.samefile(source.name):
        raise ValueError(f"{path} is the network's own file. Write to another.")
    write_atomically(path, data)
