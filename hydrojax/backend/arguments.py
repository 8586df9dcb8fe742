"""Taking a program's arguments apart, but only those that have changed since its last call."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from hydrojax.backend.programs import Signature, remembered
from hydrojax.backend.tracing import committed_devices


class Argument(NamedTuple):
    """A `tree` with nothing traced in it, and the `devices` that its `arrays` must stay on."""

    tree: PyTree
    signature: Signature
    arrays: list[Any]
    devices: set[Any]


def argument(name: str, tree: PyTree) -> Argument:
    """`tree` must never be changed in place. It is kept until another comes under that `name`."""
    slot = _slot(name)
    if (latest := slot[0]) is None or latest.tree is not tree:
        signature, arrays = Signature.split(*jax.tree.flatten(tree))
        arrays = [number(x) if isinstance(x, np.generic) else x for x in arrays]
        latest = slot[0] = Argument(tree, signature, arrays, committed_devices(arrays))
    return latest


@remembered
def _slot(name: str) -> list[Argument | None]:
    return [None]


@lru_cache(maxsize=256, typed=True)
def number(value: np.generic) -> Array:
    """A program takes what is on the device already several times as fast."""
    return jax.device_put(value)
