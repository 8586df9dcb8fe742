"""The two margins, on the host: each one's value at a point, and the terms it is the least of."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.analysis.loops import Loops
from hydrojax.analysis.pencil import Matrices
from hydrojax.analysis.spectrum import eigenvalues, participation_factors
from hydrojax.errors import StudyError
from hydrojax.studies.design.margin.points import Point

_MODES = 16  # at each demand, since another becomes the slowest as the pipes change


class Terms(NamedTuple):
    """Least first. `weights` are their derivatives by what is `measured`."""

    values: Float[np.ndarray, " term"]
    weights: Float[np.ndarray, "term measured"]


class Measure(ABC):
    """It keeps the loops of each case, which few designs change."""

    def __init__(self) -> None:
        self._loops: dict[int, Loops] = {}

    def loops(self, case: int, point: Point) -> Loops:
        matrices = Matrices.of(point.pencil, "improve_margin")
        self._loops[case] = Loops(matrices, self._loops.get(case))
        return self._loops[case]

    @abstractmethod
    def begin(self, case: int, point: Point, when: str) -> None:
        """Refuse a network whose margin no pipe can change."""

    @abstractmethod
    def value(self, case: int, point: Point) -> float: ...

    @abstractmethod
    def terms(self, point: Point, loops: Loops) -> Terms: ...


class Stability(Measure):
    def __init__(self, skip_neutral: bool) -> None:
        super().__init__()
        self._skip_neutral = skip_neutral
        self._neutral: dict[int, int] = {}

    def begin(self, case: int, point: Point, when: str) -> None:
        values = eigenvalues(self.loops(case, point))
        self._neutral[case] = int(np.count_nonzero(values == 0))
        if self._neutral[case] and not self._skip_neutral:
            raise StudyError(
                f"The stability margin is 0 {when}, as some tanks have no open path to a "
                "reservoir. Choose another `time`, open a pump with `status`, or look past those "
                "tanks with `skip_neutral`."
            )
        if not values.any():
            raise StudyError(
                f"There is no margin to improve {when}: no open loop, and no tank with an open "
                "path to another source."
            )

    def value(self, case: int, point: Point) -> float:
        """A design must not gain by cutting off the tank that was slowest."""
        values = eigenvalues(self.loops(case, point))
        if np.count_nonzero(values == 0) > self._neutral[case] or not values.any():
            return min(0.0, -np.real(values).max(initial=0.0))
        return float(-np.real(values[values != 0][0]))

    def terms(self, point: Point, loops: Loops) -> Terms:
        values, factors = participation_factors(loops, _MODES)
        spread = np.zeros((len(values), len(point.pencil.active)), complex)
        spread[:, loops.matrices.index] = factors
        return Terms(-np.real(values), np.real(np.hstack([-spread, values[:, None] * spread])))


class Authority(Measure):
    def begin(self, case: int, point: Point, when: str) -> None:
        if not self.value(case, point):
            raise StudyError(
                f"No pump is running {when}, so there is no authority to improve. Choose another "
                "`time`, or start a pump with `status`."
            )

    def value(self, case: int, point: Point) -> float:
        return float(point.measured[0])

    def terms(self, point: Point, loops: Loops) -> Terms:
        return Terms(np.asarray(point.measured), np.ones((1, 1)))
