"""Cost against least pressure: a search for each, which starts from the design before."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hydrojax.errors import StudyError
from hydrojax.studies.design.searching import EARLY_ENDS, Search
from hydrojax.studies.design.sizing.exploring import explore
from hydrojax.studies.design.sizing.menu import Choice
from hydrojax.studies.design.sizing.trials import Trials
from hydrojax.tables.limits import Limits


class Curve:
    """Each pressure takes the place of the number in `min_pressure`. Limits by id stay."""

    def __init__(self, pressures: Iterable[float], min_pressure: Limits) -> None:
        given = list(pressures) if isinstance(pressures, Iterable) else []
        if not given or not all(isinstance(p, Real) and math.isfinite(p) for p in given):
            raise StudyError(f"`curve` must be a list of pressures in m, but is {pressures!r}.")
        least: Any = min_pressure.tolist() if isinstance(min_pressure, np.ndarray) else min_pressure
        parts = least if isinstance(least, list | tuple) else [least]
        self._by_id = [part for part in parts if not isinstance(part, Real | None)]
        if len({float(part) for part in parts if isinstance(part, Real)}) > 1:
            raise StudyError("With a `curve`, give `min_pressure` as a number, and the rest by id.")
        falling = sorted(set(map(float, given)), reverse=True)
        self._ledgers = {pressure: Search[Choice]("", progress=False) for pressure in falling}

    def trace(
        self, main: Trials, trials_for: Callable[[Limits, Search[Choice]], Trials], starts: int
    ) -> None:
        """What holds at one pressure holds at a lower one, so the curve never turns back."""
        before: list[Choice] = []
        for pressure, ledger in self._ledgers.items():
            trials = trials_for([pressure, *self._by_id], ledger)
            if main.ledger.best is not None:
                trials.tried(main.ledger.best)
            explore(trials, starts, before)
            if ledger.best is not None:
                before = [ledger.best]
                main.tried(ledger.best)

    def frame(self, ended: str) -> pd.DataFrame:
        rows = [self._row(ledger, ended) for ledger in self._ledgers.values()]
        index = pd.Index(list(self._ledgers), name="min_pressure")
        return pd.DataFrame(rows, index, ["cost", "failure"]).sort_index()

    @staticmethod
    def _row(ledger: Search[Choice], ended: str) -> tuple[float, str]:
        try:
            ledger.result()
        except StudyError as error:
            early = ended in EARLY_ENDS
            return math.nan, f"The search {EARLY_ENDS[ended]}." if early else str(error)
        return ledger.cost, ""
