"""`HYDROJAX_SPARSE`: which device's branch of the sparse solver runs, whatever the device."""

import os

import jax

_VARIABLE = "HYDROJAX_SPARSE"
_traced_with = os.environ.get(_VARIABLE) or None


def chosen_branch() -> str | None:
    """The variable's value, or None to go by the device.

    No cache of JAX's has it in its key, so they are all cleared if it is seen to have changed.
    """
    global _traced_with
    chosen = os.environ.get(_VARIABLE) or None
    if chosen not in (None, "cpu", "accelerator"):
        raise ValueError(
            f'{_VARIABLE} is "{chosen}". Set it to "cpu" or "accelerator", or leave it unset.'
        )
    if chosen != _traced_with:
        _traced_with = chosen
        jax.clear_caches()
    return chosen
