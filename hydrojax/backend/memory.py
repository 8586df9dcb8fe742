"""How much memory there is."""

import os

import jax


def device_memory() -> float:
    """The bytes that the default device can hold, as far as can be told."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 64e9
