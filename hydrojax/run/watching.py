"""Showing how far a run has got, from the host, between its blocks."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree


@contextmanager
def watching(
    ends: Float[np.ndarray, " stop"], bar: bool, meter: Any
) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with each span of stops that is passed.

    A Diffrax `meter` moves once for each of them.
    """
    with ExitStack() as stack:
        shown = state = None
        if bar:
            from hydrojax.progress import progress_bar  # tqdm is slow to import

            shown = stack.enter_context(progress_bar("Simulating", "stops", len(ends), True))
        if meter is not None:
            state = _call(meter, "init")
            stack.callback(lambda: (_call(meter, "close", state), jax.effects_barrier()))

        def passed(first: int, last: int) -> None:
            nonlocal state
            if shown is not None:
                shown.update(last - first)
            for end in ends[first:last] if meter is not None else ():
                state = _call(meter, "step", state, np.array(end / max(ends[-1], 1e-6)))

        yield passed


@eqx.filter_jit  # A meter is written to be traced.
def _call(meter: Any, method: str, *arguments: PyTree) -> PyTree:
    return getattr(meter, method)(*arguments)
