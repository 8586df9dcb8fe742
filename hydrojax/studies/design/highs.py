"""Linear and integer programmes, by SciPy's HiGHS."""

import ctypes
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import Bounds, LinearConstraint, milp

from hydrojax.studies.design.searching import Search


def minimise(
    search: Search[Any],
    cost: Float[np.ndarray, " unknown"],
    constraints: Sequence[LinearConstraint],
    bounds: tuple[Any, Any] = (0, 1),
    integrality: Any = None,
    gap: float = 1e-4,
    nodes: int | None = None,
) -> Float[np.ndarray, " unknown"] | None:
    """The best point that is found in the time left, or None if none is.

    An integer programme also ends within a relative `gap` of its bound, or after so many `nodes`.
    Unlike the clock, those repeat exactly.
    """
    search.count(0)
    options: dict[str, Any] = {"mip_rel_gap": gap, "node_limit": nodes}
    if math.isfinite(left := search.time_left):
        options["time_limit"] = left
    with _silence():
        found = milp(
            cost,
            constraints=constraints,
            bounds=Bounds(*bounds),
            integrality=integrality,
            options=options,
        )
    if found.x is None:
        search.count(0)  # it may only have run out of time
        return None
    return found.x if integrality is None else np.where(integrality, found.x.round(), found.x)


@contextmanager
def _silence() -> Iterator[None]:
    """HiGHS prints some notes from C++, whatever its options say."""
    with ExitStack() as undo:
        with suppress(OSError):  # there may be no standard output
            undo.callback(os.close, kept := os.dup(1))
            undo.callback(os.dup2, kept, 1)
            _flush_c_streams()
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), 1)
            undo.callback(_flush_c_streams)
        yield


def _flush_c_streams() -> None:
    ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
