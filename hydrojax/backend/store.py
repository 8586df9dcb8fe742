"""The folder of compiled programs. Whatever is wrong with it costs only time."""

import hashlib
import os
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from platformdirs import user_cache_path

from hydrojax.backend.identity import UnknownCodeError, code_digest, fingerprint, setting_digest
from hydrojax.files import write_atomically

MOST_BYTES = 500 * 2**20
_SUFFIXES = (".run", "-cache", ".tmp")  # the others are left by older versions, and by kills
_CODE = code_digest()


def folder() -> Path | None:
    """`HYDROJAX_CACHE` moves the cache, or turns it off if it is empty."""
    if (chosen := os.environ.get("HYDROJAX_CACHE")) == "":
        return None
    try:
        path = Path(chosen or user_cache_path("hydrojax"), "programs").expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    # What is in it gets run, so nobody else may write there.
    private = not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )
    return path if private else None


class Entry(NamedTuple):
    """The place of one program. Its checksum covers its name too."""

    path: Path

    @classmethod
    def of(cls, identity: object, device: Any) -> "Entry | None":
        """None if there is no cache, or if `identity` could mean something else another day."""
        if (home := folder()) is None:
            return None
        try:
            key = fingerprint((identity, _CODE, setting_digest(device)))
        except (UnknownCodeError, ModuleNotFoundError):
            return None
        return cls(home / f"{key.hex()}.run")

    def read(self) -> Any:
        """None if it is absent, or of no use for whatever reason."""
        with suppress(Exception):
            data = self.path.read_bytes()
            with suppress(OSError):
                os.utime(self.path)
            if self._checksum(data[32:]) == data[:32]:
                return pickle.loads(data[32:])
        return None

    def write(self, value: object) -> None:
        with suppress(Exception):
            data = pickle.dumps(value)
            # After an upgrade, a process that is still running may hold a mixture of versions.
            if len(data) < MOST_BYTES and code_digest() == _CODE:
                write_atomically(self.path, self._checksum(data) + data)
                _trim(self.path.parent)

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + data).digest()


def _trim(home: Path) -> None:
    """Delete the programs that were used longest ago. Another process may be doing the same."""
    found, size = [], 0
    for path in home.iterdir():
        with suppress(OSError):
            found.append((path.stat(), path))
    for status, path in sorted(found, key=lambda both: -both[0].st_mtime):
        if (size := size + status.st_size) > MOST_BYTES and path.name.endswith(_SUFFIXES):
            path.unlink(missing_ok=True)
