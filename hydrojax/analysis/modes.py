"""The modes of a linear model, and the links and tanks that take part in each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hydrojax.analysis.linear import LinearModel
from hydrojax.analysis.pencil import Matrices, require_dense
from hydrojax.analysis.spectrum import eigenpair, eigenvalues, slowest_eigenvalues

_DENSE_ORDER = 1500


@dataclass(frozen=True)
class Modes:
    """Least stable first. A conjugate pair counts as one mode.

    `participation` has a row for each mode: the share of its energy in each link and tank.
    """

    eigenvalues: np.ndarray
    participation: pd.DataFrame

    @property
    def time_constants(self) -> np.ndarray:
        """Seconds to decay by a factor of e. Infinite for a neutral mode."""
        with np.errstate(divide="ignore"):
            return 1 / (0.0 - np.real(self.eigenvalues))

    @property
    def periods(self) -> np.ndarray:
        """Seconds for each oscillation. Infinite for a mode that does not oscillate."""
        with np.errstate(divide="ignore"):
            return 2 * np.pi / np.abs(np.imag(self.eigenvalues))

    def leaders(self, mode: int, count: int = 3) -> pd.Series:
        """The links and tanks with the largest shares of one mode."""
        return self.participation.iloc[mode].nlargest(count)


def modes(linear: LinearModel, count: int | None = None) -> Modes:
    """All the modes, or the `count` least stable.

    With a `count` and over 1,500 loops and tanks, they are instead the modes nearest zero, found
    without a dense matrix. That can pass over a fast oscillation that is barely damped.
    """
    if count is not None and count < 1:
        raise ValueError(f"`count` must be at least 1, but is {count}.")
    matrices = Matrices.of(linear._pencil, "modes")
    mass = matrices.E.diagonal()
    stores = np.flatnonzero(mass > 0)
    order = 2 * len(stores) - len(mass)
    if count is not None and order > max(_DENSE_ORDER, 4 * count):
        values = slowest_eigenvalues(matrices, count)
    else:
        require_dense("The participation", count or order, len(stores), "Give a `count`.")
        values = eigenvalues(matrices)[:count]
    energy = np.zeros((len(values), len(stores)))
    for row, value in zip(energy, values, strict=True):
        row[:] = (mass * np.abs(eigenpair(matrices, value).right) ** 2)[stores]
    labels = linear.state_labels
    kinds = ["link" if labels[i][0] == "flow" else "tank" for i in stores]
    columns = pd.MultiIndex.from_arrays(
        [kinds, [labels[i][1] for i in stores]], names=["kind", "id"]
    )
    return Modes(values, pd.DataFrame(energy / energy.sum(axis=1, keepdims=True), columns=columns))
