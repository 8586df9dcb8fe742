"""How much memory there is."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

# By the type of the file system: cgroups of version 2, and of version 1.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def device_memory() -> float:
    """The bytes that the default device can hold, as far as can be told."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    import psutil  # only here, since few runs are large enough to ask

    return min(psutil.virtual_memory().total, cgroup_limit())


def cgroup_limit(process: Path = Path("/proc/self")) -> float:
    """The tightest limit on a Linux process, which psutil does not see: that of a container, a
    batch job or a service. Each group above the process's own binds it too."""
    try:
        groups, mounts = (_text(process / name).splitlines() for name in ("cgroup", "mountinfo"))
    except OSError:
        return math.inf
    return min(map(_limit, _limit_files(groups, mounts)), default=math.inf)


def _limit_files(groups: list[str], mounts: list[str]) -> Iterator[Path]:
    own = {}
    for line in groups:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in mounts:
        place, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in own and (kind == "cgroup2" or "memory" in options):
            top, folder = map(_unescaped, place.split(" ")[3:5])
            # A container mounts only its own branch, which may go by another name outside.
            inside = own[kind].is_relative_to(top) and ".." not in own[kind].parts
            below = own[kind].relative_to(top) if inside else PurePosixPath()
            yield from (Path(folder, each, _LIMIT_FILES[kind]) for each in (below, *below.parents))


def _limit(file: Path) -> float:
    try:
        return int(_text(file))
    except (OSError, ValueError):  # no file, or the word "max"
        return math.inf


def _text(file: Path) -> str:
    return file.read_text("utf-8", "surrogateescape")


def _unescaped(path: str) -> str:
    """The kernel writes a space in a mount's path in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
