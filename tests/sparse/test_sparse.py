from unittest import mock

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from systems import random_system, streets

from hydrojax.sparse import ordering, pattern
from hydrojax.sparse.dissection import dissected
from hydrojax.sparse.elimination import Elimination
from hydrojax.sparse.laplacian import Laplacian, SparseElimination, solve
from hydrojax.sparse.updates import TILE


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
    plan = Elimination(
        np.array([0, 1]), np.array([1, 2]), np.array([False, True, True]), symmetric=True
    )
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


def test_a_long_chain_takes_few_levels():
    left, right = np.arange(999), np.arange(1, 1000)
    chain = pattern.Pattern(np.append(left, right), np.append(right, left), ground=1000)
    assert chain.level.max() <= 12


@pytest.mark.parametrize(
    ("seed", "nodes", "symmetric", "degree"),
    [(3, 150, True, 4), (4, 150, False, 4), (5, 13, False, 0)],
)
def test_a_dense_core_in_tiles_gives_the_same_answers(monkeypatch, seed, nodes, symmetric, degree):
    monkeypatch.setattr(pattern, "CORE_UPDATES", 0)
    monkeypatch.setattr(pattern, "CORE_DEGREE", degree)
    operator, matrix, vector = random_system(seed, nodes, symmetric)
    assert len(operator.plan.factor.products.rows)
    vector, scales = vector * operator.plan.free, jnp.array([1.0, 4.0])

    def scaled(scale):
        return solve(jax.tree.map(lambda w: scale * w, operator.T), vector)

    direct, batch = jax.jit(lambda s: (solve(operator, vector), jax.vmap(scaled)(s)))(scales)
    np.testing.assert_allclose(direct, np.linalg.solve(matrix, vector), rtol=1e-8, atol=1e-10)
    expected = np.linalg.solve(matrix.T, vector) / scales[:, None]
    np.testing.assert_allclose(batch, expected, rtol=1e-8, atol=1e-10)
    exported = jax.export.export(jax.jit(scaled), platforms=["cuda"])(1.0)
    assert "stablehlo.while" in exported.mlir_module()


def both_ways(start, end):
    return np.append(start, end), np.append(end, start)


def test_dissection_finds_the_bridge_between_two_towns_and_leaves_it_to_the_last():
    start, end = streets(12)
    bridged = np.r_[start, start + 144, 0, 0, 0, 0], np.r_[end, end + 144, 144, 143, 145, 146]
    groups = dissected(*both_ways(*bridged), nodes=289, piece=40)
    assert groups[-1].tolist() == [0]
    assert sorted(np.concatenate(groups)) == list(range(289))


def test_dissection_leaves_less_work_on_a_large_grid(monkeypatch):
    def work():
        return np.sum(ordering.least_work(*both_ways(*streets(100)), 10_001).degree ** 2)

    cheapest_first = work()
    monkeypatch.setattr(ordering, "LARGE", 0)
    monkeypatch.setattr(ordering, "_PIECE", 200)
    assert work() < 0.9 * cheapest_first


def in_numpy(program, x, v, width):
    """Run a program as an accelerator does: a chunk reads everything before it writes."""
    x, parts = x.copy(), [steps for steps in (program.singles, program.products) if steps]
    chunks = []
    for kind, steps in enumerate(parts):
        table, place = steps.chunks(width)
        stage = np.zeros(len(table), int)
        stage[place] = 0 if steps.stage is None else steps.stage
        chunks += [(at, kind, rows) for at, rows in zip(stage, table, strict=True)]
    for _, is_product, (a, b, c, d) in sorted(chunks, key=lambda chunk: chunk[:2]):
        if is_product:
            tiles = x.reshape(-1, TILE, TILE)
            np.add.at(tiles, a, np.einsum("nki,nk,nkj->nij", tiles[c], tiles[d, 0], tiles[b]))
        else:
            factors = x if v is None else v
            np.add.at(x, a, x[b] * factors[c] / factors[d])
    return x


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(2, 120), st.booleans(), st.sampled_from([0, 2, 5, 99]))
def test_the_steps_of_a_level_can_run_side_by_side(seed, nodes, symmetric, degree):
    with (
        mock.patch.multiple(pattern, CORE_UPDATES=0, CORE_DEGREE=degree, _DISTRICT=16),
        mock.patch.multiple(ordering, LARGE=seed % 2 * nodes, _PIECE=1 + seed % 9),
    ):
        operator, matrix, vector = random_system(seed, nodes, symmetric)
    plan, (forward, backward, ground) = operator.plan, map(np.asarray, jax.tree.leaves(operator))
    given = np.concatenate([[0, 1], forward, backward[plan.directed], ground[plan.grounded]])
    factors = in_numpy(plan.factor, given[plan.source], None, 64)
    for program, dense in ((plan.solve, matrix), (plan.solve_transposed, matrix.T)):
        found = in_numpy(program, vector[plan.order], factors, 64)[plan.rank] / factors[plan.rank]
        expected = np.linalg.solve(dense, vector)
        np.testing.assert_allclose(found[plan.free], expected[plan.free], rtol=1e-7, atol=1e-9)
