"""Compiled programs, kept between commands. The cache can be deleted at any time."""

import hashlib
import os
import pickle
import platform
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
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


def entry(*description: object) -> Path | None:
    """The file for the program so described, as this code on this machine would compile it."""
    code = sorted((str(p), p.stat().st_mtime_ns) for p in Path(__file__).parents[1].rglob("*.py"))
    machine = platform.node(), platform.machine(), jax.devices()[0].device_kind
    versions = sys.version, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    key = hashlib.sha256(repr((description, code, machine, versions)).encode()).hexdigest()
    return (folder := _folder()) and folder / f"{key}.run"


def load(path: Path | None) -> Any | None:
    """None if there is no such program, or it cannot be used, for whatever reason."""
    with suppress(Exception):
        assert path is not None
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            path.touch()
            return serialize_executable.deserialize_and_load(
                *pickle.loads(data[32:]), execution_devices=jax.devices()[:1]
            )
    return None


def store(path: Path | None, program: Any) -> None:
    if path is not None:
        data = pickle.dumps(serialize_executable.serialize(program))
        with suppress(OSError):
            write_atomically(path, hashlib.sha256(data).digest() + data)
            _trim(path.parent)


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
