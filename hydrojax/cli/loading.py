"""Finding the network that a command names."""

from pathlib import Path

from hydrojax.errors import InpError
from hydrojax.inp.examples import example_path
from hydrojax.inp.reader import read_inp
from hydrojax.network.network import Network


def load(file: str, encoding: str | None) -> Network:
    """A file, or else an example if `file` is a bare name."""
    path = Path(file)
    if not path.is_file() and path.name == file and not path.suffix:
        try:
            return read_inp(example_path(file), encoding=encoding)
        except InpError as error:
            raise InpError(f"{file}: no such file. {error}") from None
    return read_inp(file, encoding=encoding)
