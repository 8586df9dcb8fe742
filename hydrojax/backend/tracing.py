"""Telling a plain call from a traced one, and the device that it is for."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import lax
from jax._src import core
from jax.core import Tracer
from jaxtyping import PyTree

from hydrojax.backend.branch import chosen_branch


def is_traced(tree: PyTree) -> bool:
    return _has_tracer(jax.tree.leaves(tree))


def _has_tracer(leaves: Sequence[Any]) -> bool:
    return any(issubclass(kind, Tracer) for kind in set(map(type, leaves)))


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, rather than run."""
    return not core.trace_state_clean() and isinstance(lax.iota(np.int32, 1), Tracer)


def is_plain(leaves: Sequence[Any]) -> bool:
    """Whether a compiled program can be called on these leaves as they are."""
    chosen_branch()  # which forgets the programs of another
    return (
        core.trace_state_clean()
        and not _is_debugged()
        and jax.sharding.get_abstract_mesh().empty
        and not _has_tracer(leaves)
        and len(committed_devices(leaves)) <= 1
    )


def _is_debugged() -> bool:
    return any(getattr(jax.config, f"jax_{name}") for name in ("disable_jit", "debug_nans"))


def committed_devices(leaves: Sequence[Any]) -> set[Any]:
    return {d for leaf in leaves if getattr(leaf, "_committed", False) for d in leaf.devices()}


def device_for(leaves: Sequence[Any]) -> Any:
    """The device on which `jax.jit` would run a plain call."""
    return device_among(committed_devices(leaves))


def device_among(committed: Iterable[Any]) -> Any:
    for device in committed:
        return device
    chosen: Any = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes objects so fast that looking among them for garbage is much of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
