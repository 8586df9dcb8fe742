"""How two readings of one network differ."""

import dataclasses

import numpy as np


def differences(net, other, rtol=1e-4):
    """The names of the parameters and parts of the topology that differ, other than the title."""
    return sorted(
        {
            *_differing(net.params, other.params, rtol),
            *_differing(net.topology, other.topology, rtol),
        }
        - {"title"}
    )


def _differing(one, two, rtol, prefix=""):
    for field in dataclasses.fields(one):
        a, b, name = getattr(one, field.name), getattr(two, field.name), prefix + field.name
        if dataclasses.is_dataclass(a):
            yield from _differing(a, b, rtol, f"{name}.")
        elif isinstance(a, float | np.ndarray) or hasattr(a, "dtype"):
            if b is None or np.shape(a) != np.shape(b):
                yield name
            elif (
                not np.allclose(a, b, rtol, 1e-12, True)
                if np.asarray(a).dtype == float
                else not np.array_equal(a, b)
            ):
                yield name
        elif a != b:
            yield name
