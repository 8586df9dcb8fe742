import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads

from hydrojax.sparse.laplacian import Laplacian, SparseElimination, solve
from hydrojax.sparse.ordering import elimination_rounds
from hydrojax.sparse.plan import Plan


def random_system(seed, nodes, symmetric):
    """A connected graph with loops and parallel edges, and its matrix assembled by hand."""
    rng = np.random.default_rng(seed)
    start = np.concatenate([np.arange(1, nodes), rng.integers(0, nodes, nodes)])
    end = np.concatenate([rng.integers(0, np.arange(1, nodes)), rng.integers(0, nodes, nodes)])
    start, end = start[start != end], end[start != end]
    free = rng.random(nodes) > 0.1
    free[0] = False
    forward = 10 ** rng.uniform(-2, 2, len(start))
    symmetric = symmetric | (rng.random(len(start)) < 0.8)
    backward = np.where(symmetric, forward, 10 ** rng.uniform(-2, 2, len(start)))
    ground = rng.random(nodes) * (rng.random(nodes) < 0.2)
    matrix = np.diag(ground)
    for i, j, f, b in zip(start, end, forward, backward, strict=True):
        matrix[[i, j], i] += f, -f
        matrix[[j, i], j] += b, -b
    matrix = np.where(free & free[:, None], matrix, np.eye(nodes))
    weights = map(jnp.asarray, (forward, backward, ground))
    return (
        Laplacian(*weights, Plan(start, end, free, symmetric, ground > 0)),
        matrix,
        rng.normal(size=nodes),
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(2, 40), st.booleans())
def test_lineax_solves_with_the_matrix_and_its_transpose(seed, nodes, symmetric):
    operator, matrix, vector = random_system(seed, nodes, symmetric)

    @jax.jit
    def both(operator):
        pair = operator, operator.T
        return [
            lx.linear_solve(o, vector, SparseElimination()).value for o in pair
        ], operator.as_matrix()

    (direct, transposed), dense = both(operator)
    np.testing.assert_allclose(dense, matrix, atol=1e-12)
    np.testing.assert_allclose(direct, np.linalg.solve(matrix, vector), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(transposed, np.linalg.solve(matrix.T, vector), rtol=1e-7, atol=1e-9)


def test_a_tiny_weight_survives_beside_a_huge_one():
    plan = Plan(np.array([0, 1]), np.array([1, 2]), np.array([False, True, True]), symmetric=True)
    weights = jnp.array([1e-14, 1e7])
    x = solve(Laplacian(weights, weights, jnp.zeros(3), plan), jnp.array([0.0, 64e-14, 0.0]))
    np.testing.assert_allclose(x[1:], 64.0, rtol=1e-14)


@pytest.mark.parametrize("symmetric", [True, False])
def test_nested_batches_of_matrices_and_vectors_equal_single_solves(symmetric):
    operator, matrix, vector = random_system(1, 30, symmetric)
    scales, vectors = (
        jnp.array([1.0, 2.0, 5.0]),
        np.stack([vector, vector[::-1]]) * operator.plan.free,
    )

    def scaled(scale, vector):
        return solve(jax.tree.map(lambda w: scale * w, operator), vector)

    found = jax.jit(jax.vmap(jax.vmap(scaled, (None, 0)), (0, None)))(scales, vectors)
    expected = np.linalg.solve(matrix, vectors.T).T / scales[:, None, None]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_the_solve_has_second_derivatives_in_both_modes():
    operator, _, vector = random_system(2, 8, symmetric=False)

    @jax.jit
    def solution(logarithm, vector):
        weights = (
            *(w * jnp.exp(logarithm) for w in (operator.forward, operator.backward)),
            operator.ground,
        )
        return solve(Laplacian(*weights, operator.plan), vector)

    check_grads(solution, (jnp.zeros_like(operator.forward), vector), order=2, atol=1e-4, rtol=1e-4)


def test_a_long_chain_takes_few_rounds():
    chain = {i: {j for j in (i - 1, i + 1) if 0 <= j < 1000} for i in range(1000)}
    assert len(list(elimination_rounds(chain))) <= 12
