"""Compiled programs, kept between commands. The cache can be deleted at any time."""

import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxlib.version import __version__ as jaxlib_version
from platformdirs import user_cache_path

from hydrojax.files import write_atomically

_MOST_BYTES = 500 * 2**20


def _folder() -> Path | None:
    """`HYDROJAX_CACHE` moves the cache, or turns it off if it is empty."""
    if (chosen := os.environ.get("HYDROJAX_CACHE")) == "":
        return None
    folder = Path(chosen or user_cache_path("hydrojax"), "programs")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    # What is in it gets run, so nobody else may write there.
    private = not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )
    return folder if private else None


class Program(NamedTuple):
    """Compiled from a list of arrays to a list of arrays, which are the leaves of a `template`.

    A tree's structure does not survive pickling, but the tree itself does.
    """

    compiled: Any
    template: Any

    def __call__(self, tree: Any) -> Any:
        leaves = jax.device_get(self.compiled(jax.tree.leaves(tree)))
        return jax.tree.unflatten(jax.tree.structure(self.template), leaves)


class Entry:
    """The place of one program, as this code on this machine would compile it.

    Loading takes as long as importing the rest of the package, so it starts at once, beside that.
    """

    def __init__(self, *description: object) -> None:
        package = Path(__file__).parents[1]
        code = sorted((str(path), path.stat().st_mtime_ns) for path in package.rglob("*.py"))
        machine = platform.node(), platform.machine(), jax.devices()[0].device_kind
        versions = sys.version, jax.__version__, jaxlib_version, os.environ.get("XLA_FLAGS")
        key = hashlib.sha256(repr((description, code, machine, versions)).encode()).hexdigest()
        self.path = (folder := _folder()) and folder / f"{key}.run"
        self._loading = ThreadPoolExecutor(1).submit(self._load)

    def _load(self) -> tuple[bytes, Any, bytes] | None:
        data = self.path.read_bytes() if self.path else b""
        if not self.path or hashlib.sha256(data[32:]).digest() != data[:32]:
            return None
        self.path.touch()
        tag, packed, template = pickle.loads(data[32:])
        return tag, deserialize_and_load(*packed, execution_devices=jax.devices()[:1]), template

    def program(self, tag: bytes) -> Program | None:
        """None if there is none with this tag, or it cannot be used, for whatever reason."""
        with suppress(Exception):
            if (found := self._loading.result()) and found[0] == tag:
                return Program(found[1], pickle.loads(found[2]))
        return None

    def store(self, tag: bytes, program: Program) -> None:
        if self.path is not None:
            data = pickle.dumps((tag, serialize(program.compiled), pickle.dumps(program.template)))
            with suppress(OSError):
                write_atomically(self.path, hashlib.sha256(data).digest() + data)
                _trim(self.path.parent)


@contextmanager
def compiling_afresh() -> Iterator[None]:
    """A program that came out of JAX's own cache has no machine code when it is stored again."""
    before = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        reset_cache()


def use_for_jax() -> None:
    """Let JAX keep what it compiles there too. That saves compiling, though not tracing."""
    if (folder := _folder()) is not None and jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        with suppress(OSError):
            _trim(folder)


def _trim(folder: Path) -> None:
    size = 0
    for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
        if (size := size + path.stat().st_size) > _MOST_BYTES and path.name.endswith(
            (".run", "-cache")
        ):
            path.unlink()
