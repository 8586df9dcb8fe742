"""Showing how far a run has got, from the host, between its blocks."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from hydrojax.backend.tracing import is_staged


class Watcher:
    """A progress `bar` appears if a run outlasts its first block. A Diffrax `meter` moves once for
    each stop. They stop at these `ends`."""

    def __init__(self, ends: Float[np.ndarray, " stop"], bar: bool, meter: Any = None) -> None:
        self._ends, self._meter = ends, meter
        self._wants_bar, self._bar = bar and not is_staged(), None
        self._state = meter and _call(meter, "init")

    def passed(self, first: int, last: int) -> None:
        """The run has gone through this span of its stops."""
        if self._wants_bar and self._bar is None and last < len(self._ends):
            from hydrojax.progress import progress_bar  # tqdm is slow to import

            self._bar = progress_bar("Simulating", "reports", len(self._ends), True)
        if self._bar is not None:
            self._bar.update(last - self._bar.n)
        for end in self._ends[first:last] if self._meter else ():
            share = np.array(end / max(self._ends[-1], 1e-6))
            self._state = _call(self._meter, "step", self._state, share)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._meter:
            _call(self._meter, "close", self._state)
            jax.effects_barrier()


@eqx.filter_jit  # A meter is written to be traced.
def _call(meter: Any, method: str, *arguments: PyTree) -> PyTree:
    return getattr(meter, method)(*arguments)
