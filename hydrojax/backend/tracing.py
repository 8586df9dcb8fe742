"""Telling a plain call from a traced one, and making arrays without compiling."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import core
from jax._src.interpreters import pxla
from jax.core import ShapedArray, Tracer
from jaxtyping import Array, ArrayLike, PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, rather than run."""
    return not core.trace_state_clean() and isinstance(lax.iota(np.int32, 1), Tracer)


def is_plain(leaves: Sequence[Any]) -> bool:
    """Whether a compiled program can be called on these leaves as they are."""
    return (
        core.trace_state_clean()
        and not _is_debugged()
        and jax.sharding.get_abstract_mesh().empty
        and len(_committed_devices(leaves)) <= 1
        and not any(isinstance(leaf, Tracer) for leaf in leaves)
    )


def _is_debugged() -> bool:
    return any(getattr(jax.config, f"jax_{name}") for name in ("disable_jit", "debug_nans"))


def _committed_devices(leaves: Sequence[Any]) -> set[Any]:
    return {d for leaf in leaves if getattr(leaf, "_committed", False) for d in leaf.devices()}


def device_for(leaves: Sequence[Any]) -> Any:
    """The device on which `jax.jit` would run a plain call."""
    for device in _committed_devices(leaves):
        return device
    chosen: Any = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def arrays_for(tree: PyTree) -> ModuleType:
    """NumPy, unless the tree is traced. Outside a trace, JAX compiles every small operation."""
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


_shaped = lru_cache(maxsize=256)(ShapedArray)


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
