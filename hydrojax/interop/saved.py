"""Reading what another library saves, without leaving a file behind."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from hydrojax.errors import InpError
from hydrojax.inp.reader import parse
from hydrojax.network.network import Network


def read_saved(name: str, save: Callable[[str], object]) -> Network:
    with tempfile.TemporaryDirectory(prefix="hydrojax-") as folder:
        path = Path(folder, "network.inp")
        save(str(path))
        if not path.exists():
            raise InpError(f"{name}: the model could not be saved. Has it been closed?")
        return parse(name, path.read_bytes())
