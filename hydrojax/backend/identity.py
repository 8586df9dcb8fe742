"""Digests that tell one program from another, in any process."""

import dataclasses
import enum
import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache, reduce
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from hydrojax.backend.branch import chosen_branch
from hydrojax.backend.tracing import is_traced

# The code of these packages is pinned down by `code_digest`. Any other could change unseen.
_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "lineax")
_KNOWN = {"builtins", "hydrojax", *_PACKAGES}
_SETTINGS = (
    *("default_matmul_precision", "default_prng_impl", "threefry_partitionable"),
    *("optimization_level", "disable_most_optimizations", "random_seed_offset"),
)


class UnknownCodeError(TypeError):
    """Something holds code whose meaning in another process cannot be known."""


def fingerprint(value: Any) -> bytes:
    """A digest of plain data, and of the classes and functions of known packages."""
    if isinstance(value, enum.Enum):
        parts = [value.name]
    elif value is None or type(value) in (bool, int, float, str, bytes, slice):
        return hashlib.sha256(repr(value).encode("utf-8", "backslashreplace")).digest()
    elif isinstance(value, type | FunctionType):
        return fingerprint(f"{_name(value)}()")
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        parts = [value.dtype.str, value.shape, value.tobytes()]
    elif isinstance(value, jax.Array) and not is_traced(value):
        return fingerprint(np.asarray(value))
    elif isinstance(value, np.dtype):
        parts = [value.name]
    elif isinstance(value, PyTreeDef):
        structure: Any = value
        parts = [structure.node_data(), *structure.children()]
    elif type(value) is tuple and all(
        type(part) is str for part in value
    ):  # ids, of which there are many
        parts = [repr(value)]
    elif isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, dict):
        parts = value.items()
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
    elif type(value).__name__ == "_Missing":  # Equinox's mark for an unset field
        parts = []
    else:
        raise UnknownCodeError(type(value))
    kind = "dtype" if isinstance(value, np.dtype | PyTreeDef) else _name(type(value))
    return hashlib.sha256(b"".join([kind.encode(), *map(fingerprint, parts)])).digest()


def _name(code: Any) -> str:
    """Only what its name leads to is the same thing wherever it has the same name."""
    module, name = str(code.__module__), code.__qualname__
    found = reduce(
        lambda home, part: getattr(home, part, None), name.split("."), sys.modules.get(module)
    )
    named = found is code or code is type(None)
    if module.partition(".")[0] not in _KNOWN or not named:
        raise UnknownCodeError(name)
    return f"{module}.{name}"


def text_digest(lowered: jax.stages.Lowered, name: str = "") -> bytes:
    """Of a program's operations and constants, but not of its `name`."""
    text, hoisted = lowered.as_text(), getattr(lowered._lowering, "const_args", ())
    if "callback" in text:
        raise UnknownCodeError("a call back into Python")
    return fingerprint((text.replace(name, ""), list(map(np.asarray, hoisted))))


def code_digest() -> bytes:
    """Of this package's source, as it is on disk now."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def setting_digest(device: Any) -> bytes:
    """Of all that decides, beside our source, what a program compiles to."""
    settings = [str(getattr(jax.config, f"jax_{name}", None)) for name in _SETTINGS]
    target = device.id, device.device_kind, device.client.platform_version
    return fingerprint((_machine(), settings, target, os.environ.get("XLA_FLAGS"), chosen_branch()))


@cache
def _machine() -> tuple[str, ...]:
    """Machine code uses every instruction that the processor has."""
    processor = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return sys.version, platform.machine(), processor, *map(metadata.version, _PACKAGES)
