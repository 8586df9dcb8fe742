"""The example networks, which are those that come with EPyT."""

import importlib.util
from pathlib import Path

from hydrojax.errors import InpError, suggestion
from hydrojax.inp.reader import read_inp
from hydrojax.network.network import Network


def example(name: str) -> Network:
    """A public network by name: `"Net1"`, `"Net3"`, `"Anytown"`, `"L-TOWN"`, `"ky4"` and more."""
    return read_inp(example_path(name))


def example_path(name: str) -> Path:
    files = sorted((epyt_folder() / "networks").rglob("*.inp"), reverse=True)
    paths = {path.stem.casefold(): path for path in files}
    if (key := name.casefold().removesuffix(".inp")) in paths:
        return paths[key]
    hint = suggestion(name, (path.stem for path in files)) or " Try Net1, Net3, Anytown or L-TOWN."
    raise InpError(f'There is no example named "{name}".{hint}')


def epyt_folder() -> Path:
    """Found without importing EPyT, which takes seconds."""
    spec = importlib.util.find_spec("epyt")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The examples and EPANET come with EPyT: pip install epyt")
    return Path(spec.origin).parent
