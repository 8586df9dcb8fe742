"""Residuals and their covariance, linearised about one network."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hydrojax.network.network import Network
from hydrojax.studies.locating.doubts import likeliest_instants
from hydrojax.studies.locating.gaussian import (
    Fit,
    Matrix,
    Scales,
    Term,
    fit_scales,
    root_of,
    whitened,
)
from hydrojax.studies.locating.instants import Instant, Response
from hydrojax.studies.locating.periods import Linearised


class Whitened(NamedTuple):
    """The residuals, in rows with independent unit errors."""

    residuals: Float[np.ndarray, " row"]
    root: Matrix

    def columns(self, effects: np.ndarray) -> Float[np.ndarray, "row effect"]:
        return whitened(self.root, effects.reshape(len(self.root), -1))


class View(NamedTuple):
    """The comparison, linearised about a `network` with some fault, or with none.

    The `residuals` are what that network leaves. The period that is searched is the last.
    """

    network: Network
    parts: list[Linearised]
    residuals: Float[np.ndarray, " row"]
    terms: list[Term]

    @property
    def response(self) -> Response:
        return self.parts[-1].response

    @property
    def rows(self) -> slice:
        return slice(len(self.residuals) - self.response.readings.size, None)

    @property
    def steady(self) -> "View":
        """For a fault that is just as the model has it in every bin."""
        return self._replace(terms=[term for term in self.terms if term.name != "unsteadiness"])

    def with_effect(self, effect: np.ndarray) -> "View":
        """With the fault's `effect` put back in the residuals."""
        residuals = self.residuals.copy()
        residuals[self.rows] += effect.ravel()
        return self._replace(residuals=residuals)

    def with_free(self, effects: Float[np.ndarray, "row effect"]) -> "View":
        """With a term for any standard normal mixture of these."""
        fault = Term("fault", [(self.rows, effects @ effects.T)], fixed=True)
        return self._replace(terms=[*self.terms, fault])

    def fit(self, start: Scales) -> Fit:
        return fit_scales(self.terms, self.residuals, start)

    def whitened(self, scales: Scales) -> "Whitened":
        """The reference's rows come first, so that the last rows hold all that they tell."""
        root, rows = root_of(self.terms, scales, len(self.residuals)), self.rows
        return Whitened(whitened(root, self.residuals)[rows], root[rows, rows].copy())

    def likeliest(self, fit: Fit) -> list[Sequence[Instant]]:
        """The instants to linearise about next, for each period."""
        sizes = np.cumsum([part.response.readings.size for part in self.parts])
        return [
            likeliest_instants(part, own.reshape(len(part.instants), -1), fit.scales)
            for part, own in zip(self.parts, np.split(fit.weighted, sizes[:-1]), strict=True)
        ]

    def is_at(self, instants: Sequence[Sequence[Instant]]) -> bool:
        return all(map(Linearised.is_at, self.parts, instants))
