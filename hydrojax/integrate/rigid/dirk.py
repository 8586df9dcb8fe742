"""Stiffly accurate diagonally implicit Runge-Kutta methods for the rigid model.

Diffrax's own implicit solvers have no mass matrix, so they cannot take the DAE. These solve each
stage on the sparse path.
"""

from typing import Any

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from hydrojax.integrate.rigid.stages import Roots, StepError, Tableau, take_step
from hydrojax.integrate.rigid.transient import Dynamics, Transient
from hydrojax.integrate.snapshot import Integrals


class Dirk(diffrax.AbstractAdaptiveSolver[Roots | None]):
    """Any stiffly accurate method, by its tableau. It is given the `Dynamics` as `args`.

    Its state is the roots of a step's stages. Given those, it takes that step again with no search.
    """

    tableau: Tableau = eqx.field(static=True, repr=False)

    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def init(self, terms: PyTree, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: Any, y0: PyTree, args: PyTree) -> Integrals:
        return terms.vf(t0, y0, args)

    def order(self, terms: PyTree) -> int:
        return self.tableau.order

    def error_order(self, terms: PyTree) -> int:
        return self.tableau.error_order

    def step(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: Transient,
        args: Dynamics,
        solver_state: Roots | None,
        made_jump: Any,
    ) -> tuple[Transient, StepError, dict[str, Any], Roots, diffrax.RESULTS]:
        first = terms.vf(t0, y0, args)
        y1, error, roots = take_step(self.tableau, args, t0, t1, y0, first, solver_state)
        # A failure travels in the state, with its cause.
        return y1, error, {"y0": y0, "y1": y1}, roots, diffrax.RESULTS.successful


class ImplicitEuler(Dirk):
    """The paper's method, of order 1. Give `simulate` a `dt0` for fixed steps."""

    def __init__(self) -> None:
        self.tableau = Tableau(a=((0.0, 1.0),), error=(-0.5, 0.5), order=1, error_order=2)


class Sdirk3(Dirk):
    """Alexander's L-stable method of order 3, with an estimate of order 2. The default."""

    def __init__(self) -> None:
        g = 0.435866521508459  # the root of g^3 - 3 g^2 + 3 g / 2 - 1 / 6 that gives A-stability
        b = (0.0, -(6 * g**2 - 16 * g + 1) / 4, (6 * g**2 - 20 * g + 5) / 4, g)
        lower = (0.0, g / (1 - g), (1 - 2 * g) / (1 - g), 0.0)
        self.tableau = Tableau(
            a=((0.0, g, 0.0, 0.0), (0.0, (1 - g) / 2, g, 0.0), b),
            error=tuple(high - low for high, low in zip(b, lower, strict=True)),
            order=3,
            error_order=3,
        )


def as_dirk(solver: diffrax.AbstractSolver) -> Dirk:
    """Our solver with the coefficients of one of Diffrax's."""
    if isinstance(solver, Dirk):
        return solver
    if isinstance(solver, diffrax.ImplicitEuler):
        return ImplicitEuler()
    if not isinstance(solver, diffrax.Kvaerno3 | diffrax.Kvaerno4 | diffrax.Kvaerno5):
        raise ValueError(
            f"The DAE needs a stiffly accurate implicit solver, and {type(solver).__name__} is "
            "not one. Use hydrojax.Sdirk3, hydrojax.ImplicitEuler, or diffrax.Kvaerno3, 4 or 5."
        )
    given: Any = solver.tableau
    a = np.diag(given.a_diagonal)
    for stage, row in enumerate(given.a_lower, start=1):
        a[stage, :stage] = row
    order = solver.order(None) or 1
    rows = tuple(map(tuple, a[1:].tolist()))
    return Dirk(Tableau(rows, tuple(given.b_error.tolist()), order, order))
