"""Making JAX arrays on the host. Outside a trace, JAX compiles every small operation."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.interpreters import pxla
from jax.core import ShapedArray
from jaxtyping import Array, ArrayLike, PyTree

from hydrojax.backend.tracing import device_for, is_traced

_shaped = lru_cache(maxsize=256)(ShapedArray)


def arrays_for(tree: PyTree) -> ModuleType:
    """NumPy, unless the tree is traced."""
    return jnp if is_traced(tree) else np


def on_device(array: ArrayLike) -> Array:
    """`jax.device_put`, which leaves a traced value alone."""
    if isinstance(array, jax.Array):
        return array
    return beside(_resident(device_for(())), [np.asarray(array)])[0]


@cache
def _resident(device: Any) -> Array:
    with jax.default_device(device), jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros(()))


def as_floats(value: Any) -> Array:
    """`jnp.asarray(value, float)`, with nothing to compile."""
    is_ready = isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type
    if is_ready:
        return value
    if value is None or is_traced(value):  # NumPy would take None for NaN
        return jnp.asarray(value, np.float64)
    return on_device(np.array(value, np.float64))


def filled(value: Array, shape: tuple[int, ...]) -> Array:
    """`jnp.broadcast_to`, with nothing to compile."""
    return value if value.shape == shape else on_device(arrays_for(value).full(shape, value))


def beside(neighbour: Array, arrays: Sequence[np.ndarray]) -> list[Array]:
    """`arrays` on the device of `neighbour`. The checks in `jax.device_put` take longer than a
    step of a small network."""
    sharding, committed = neighbour.sharding, neighbour.committed
    devices = list(sharding.device_set)
    return [
        pxla.batched_device_put(_shaped(x.shape, x.dtype), sharding, [x], devices, committed)
        for x in arrays
    ]


def adoptable(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array, aligned so that JAX can take it over on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    if size < 2**20:
        return np.empty(shape, dtype)
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
