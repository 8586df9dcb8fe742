"""How two readings of one network differ."""

import dataclasses

import jax
import numpy as np


def differences(net, other, rtol=1e-4):
    """The names of the parameters and parts of the topology that differ, other than the title."""
    pairs = (net.params, other.params), (net.topology, other.topology)
    return sorted({name for pair in pairs for name in _differing(*pair, rtol)} - {"title"})


def _differing(one, two, rtol, prefix=""):
    for field in dataclasses.fields(one):
        a, b, name = getattr(one, field.name), getattr(two, field.name), prefix + field.name
        if dataclasses.is_dataclass(a):
            yield from _differing(a, b, rtol, f"{name}.")
        elif not _same(a, b, rtol):
            yield name


def _same(a, b, rtol):
    if b is None or not isinstance(a, float | np.ndarray | jax.Array):
        return a == b
    if np.shape(a) != np.shape(b):
        return False
    exact = np.asarray(a).dtype != float
    return np.array_equal(a, b) if exact else np.allclose(a, b, rtol, 0.0, equal_nan=True)
