"""A weighted graph Laplacian as a Lineax operator, and the Lineax solver for it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hydrojax.backend.barriers import materialised
from hydrojax.backend.indexing import add_at, take
from hydrojax.sparse.elimination import Elimination
from hydrojax.sparse.shallow import ShallowElimination

NodeVector = Float[Array, " node"]


class Laplacian(lx.AbstractLinearOperator):
    """Maps node potentials `x` to the net flux out of each free node.

    An edge carries `forward * x[start] - backward * x[end]`, and each node loses `ground * x`. All
    weights are non-negative, so columns are diagonally dominant and no pivoting is needed. Rows
    and columns of nodes that are not free are the identity's.
    """

    forward: Float[Array, " edge"]
    backward: Float[Array, " edge"]
    ground: NodeVector
    plan: Elimination = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, default=False)

    def mv(self, vector: NodeVector) -> NodeVector:
        if self.transposed:
            return jax.linear_transpose(self.transpose().mv, vector)(vector)[0]
        plan = self.plan
        x = jnp.where(plan.free, vector, 0.0)
        start, end = take(x, plan.start), take(x, plan.end)
        flux = self.backward * (start - end) + (self.forward - self.backward) * start
        out = add_at(add_at(self.ground * x, plan.start, flux), plan.end, -flux)
        return jnp.where(plan.free, out, vector)

    def as_matrix(self) -> Float[Array, "node node"]:
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(self.plan.nodes))

    def transpose(self) -> "Laplacian":
        return Laplacian(self.forward, self.backward, self.ground, self.plan, not self.transposed)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.ground.shape, self.ground.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


lx.is_symmetric.register(Laplacian, lambda operator: operator.plan.symmetric)
lx.is_positive_semidefinite.register(Laplacian, lambda operator: operator.plan.symmetric)
for _check in (
    lx.is_negative_semidefinite,
    lx.is_diagonal,
    lx.is_tridiagonal,
    lx.is_lower_triangular,
    lx.is_upper_triangular,
    lx.has_unit_diagonal,
):
    _check.register(Laplacian, lambda operator: False)
for _transform in (lx.linearise, lx.materialise, lx.conj):
    _transform.register(Laplacian, lambda operator: operator)


class Factors(eqx.Module):
    """A factored `Laplacian`."""

    values: Float[Array, " slot"]
    plan: Elimination | ShallowElimination = eqx.field(static=True)
    transposed: bool = eqx.field(static=True)


class SparseElimination(lx.AbstractLinearSolver[Factors]):
    """Solves with a `Laplacian` by running its plan."""

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> Factors:
        if not isinstance(operator, Laplacian):
            raise TypeError(f"SparseElimination needs a Laplacian, not {type(operator).__name__}.")
        plan = operator.plan
        backward, ground = (
            take(operator.backward, plan.directed),
            take(operator.ground, plan.grounded),
        )
        given = materialised(
            jnp.concatenate([np.array([0.0, 1.0]), operator.forward, backward, ground])
        )
        steps = plan.for_device()
        return Factors(steps.factor(take(given, steps.source)), steps, operator.transposed)

    def compute(
        self, state: Factors, vector: NodeVector, options: dict[str, Any]
    ) -> tuple[NodeVector, lx.RESULTS, dict[str, Any]]:
        plan = state.plan
        substitute = plan.solve_transposed if state.transposed else plan.solve
        scaled = substitute(take(vector, plan.order), state.values)
        found = take(scaled / state.values[: len(scaled)], plan.rank)
        return jnp.where(plan.free, found, vector), lx.RESULTS.successful, {}

    def transpose(self, state: Factors, options: dict[str, Any]) -> tuple[Factors, dict[str, Any]]:
        return Factors(state.values, state.plan, not state.transposed), options

    def conj(self, state: Factors, options: dict[str, Any]) -> tuple[Factors, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


def solve(operator: Laplacian, vector: NodeVector) -> NodeVector:
    """`operator`'s inverse applied to `vector`, differentiable to any order in both.

    The derivative rules of `lineax.linear_solve` raise through a host callback. That cannot be
    exported, and one failed member would stop a whole batch, so the rules here are JAX's.
    """
    solver = SparseElimination()
    factors = solver.init(lax.stop_gradient(operator), {})
    return lax.custom_linear_solve(
        operator.mv,
        vector,
        solve=lambda _, b: solver.compute(factors, b, {})[0],
        transpose_solve=lambda _, b: solver.compute(solver.transpose(factors, {})[0], b, {})[0],
    )
