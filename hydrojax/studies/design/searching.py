"""What every search keeps: its clock, its random numbers, its count of solves and its best."""

import math
import time
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Generic, Literal, Self, TypeVar

import numpy as np
from tqdm import tqdm

from hydrojax.errors import StudyError, StudyWarning
from hydrojax.progress import progress_bar
from hydrojax.studies.design.breaches import Breach, infeasible

Design = TypeVar("Design")
Ending = Literal["finished", "time limit", "interrupted"]
EARLY_ENDS = {"time limit": "reached its time limit", "interrupted": "was interrupted"}


class _OutOfTime(BaseException):
    """Like Ctrl-C, it must pass any handler of a failed solve."""


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise StudyError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


class Search(Generic[Design]):
    """The work goes in a `with` block, which the time limit or Ctrl-C ends with no error.

    `remedy` is the advice for when nothing is feasible. The progress bar shows the best cost, or
    what `shown` makes of it.
    """

    def __init__(
        self,
        job: str,
        time_limit: float | None = None,
        seed: int = 0,
        progress: bool = True,
        remedy: str = "",
        shown: Callable[[float], str] = "best {:,.2f}".format,
    ) -> None:
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
            raise StudyError(f"`time_limit` must be seconds, above 0, but is {time_limit!r}.")
        self.random = np.random.default_rng(whole_number("seed", seed, 0))
        self.solves = 0
        self.best: Design | None = None
        self.cost = math.inf
        self.ended: Ending = "finished"
        self._job, self._progress, self._remedy, self._shown = job, progress, remedy, shown
        self._began, self._allowed = time.monotonic(), time_limit or math.inf
        self._nearest: Breach | None = None
        self._bar: tqdm | None = None

    def __enter__(self) -> Self:
        self._bar = progress_bar(self._job, "solves", None, self._progress)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        if kind not in (KeyboardInterrupt, _OutOfTime):
            return False
        self.ended = "time limit" if kind is _OutOfTime else "interrupted"
        return True

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def time_left(self) -> float:
        return max(self._allowed - self.seconds, 0.0)

    def count(self, solves: int = 1) -> None:
        """Note hydraulic solves that were made, and leave the block if the time is up."""
        self.solves += int(solves)
        if self._bar is not None:
            self._bar.update(int(solves))
            if not self.time_left:
                raise _OutOfTime

    def offer(self, design: Design, cost: float, breach: Breach | None = None) -> bool:
        """Whether this is the new best. One with a `breach` is only kept for the error."""
        if breach is not None:
            if self._nearest is None or breach.excess < self._nearest.excess:
                self._nearest = breach
            return False
        if not cost < self.cost:
            return False
        self.best, self.cost = design, float(cost)
        if self._bar is not None:
            self._bar.set_postfix_str(self._shown(self.cost), refresh=False)
        return True

    def result(self) -> Design:
        """The best, with a warning if the search was cut short."""
        if self.best is not None:
            if self.ended in EARLY_ENDS:
                message = f"The search {EARLY_ENDS[self.ended]}. This is the best so far."
                warnings.warn(message, StudyWarning, stacklevel=3)
            return self.best
        if self.ended == "interrupted":
            raise KeyboardInterrupt
        late = self.ended == "time limit"
        remedy = "The search reached its time limit: allow it longer." if late else self._remedy
        if self._nearest is None:
            raise StudyError(f"No design was found that could be solved. {remedy}".rstrip())
        raise infeasible(self._nearest, remedy)
