"""Which files of a folder hydrojax wrote. docs/command-line.md gives the format.

Lines are appended, so that commands that share a folder lose none of each other's.
"""

import hashlib
import json
from pathlib import Path

from hydrojax.files import write_atomically

NAME = ".hydrojax-written"
_VERSION, _MOST_STALE = 1, 500


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def written_as(path: Path) -> set[str]:
    """The digests of what has been written at this path."""
    path = path.resolve()
    return {sha for name, sha in _entries(_ledger_of(path)) if name == path.name}


def record(path: Path) -> None:
    path = path.resolve()
    ledger = _ledger_of(path)
    entries, entry = _entries(ledger), (path.name, digest(path))
    latest = dict([*entries, entry])
    if len(entries) - len(latest) > _MOST_STALE:
        write_atomically(ledger, b"".join(map(_line, latest.items())))
    elif dict(entries).get(path.name) != entry[1]:
        with ledger.open("a+b") as stream:
            stream.seek(max(stream.tell() - 1, 0))
            is_cut_short = stream.read(1) not in (b"", b"\n")
            stream.write(b"\n" * is_cut_short + _line(entry))


def _ledger_of(path: Path) -> Path:
    """A run that stops changes no file that a whole one wrote, not even this."""
    return path.with_name(NAME + ".incomplete" * path.stem.endswith(".incomplete"))


def _line(entry: tuple[str, str]) -> bytes:
    return json.dumps({"version": _VERSION, "file": entry[0], "sha256": entry[1]}).encode() + b"\n"


def _entries(ledger: Path) -> list[tuple[str, str]]:
    """What cannot be read vouches for nothing."""
    try:
        lines = ledger.read_bytes().splitlines()
    except OSError:
        return []
    entries = []
    for line in lines:
        try:
            entry = json.loads(line)
            if entry["version"] == _VERSION:
                entries.append((str(entry["file"]), str(entry["sha256"])))
        except (ValueError, KeyError, TypeError):
            continue
    return entries
