"""Batches that a CPU takes one member at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hydrojax.backend.members import member_by_member
from hydrojax.backend.opaque import linear_map

X, SCALE = np.array([[1.0, -2.0, 3.0], [-4.0, 5.0, 6.0]]), np.array([2.0, 3.0])


@member_by_member
def branching(x, scale, name):
    chosen = lax.cond(x > 0, lambda: scale * x**2, lambda: scale * x)
    return {name: chosen, "spare": jnp.tanh(x), "name": name}


def value(x, scale):
    return branching(x, scale, "value")["value"]


def test_batches_nest_and_may_lie_along_any_axis():
    batched = jax.vmap(jax.vmap(value, (0, None)), (1, 0))
    assert batched(X.T, SCALE) == pytest.approx(SCALE[:, None] * np.where(X > 0, X**2, X))


def test_derivatives_are_the_same_inside_a_batch_and_around_it():
    expected = pytest.approx(np.where(X[0] > 0, 4 * X[0], 2.0))
    assert jax.vmap(jax.grad(value), (0, None))(X[0], 2.0) == expected
    assert jax.grad(lambda x: jax.vmap(value, (0, None))(x, 2.0).sum())(X[0]) == expected


@pytest.mark.parametrize(("platform", "one_by_one"), [("cpu", True), ("cuda", False)])
def test_only_a_cpu_loops_over_the_members_and_neither_works_out_what_is_not_read(
    platform, one_by_one
):
    traced = jax.jit(jax.vmap(value, (0, None))).trace(X[0], 2.0)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("stablehlo.while" in text) == ("stablehlo.case" in text) == one_by_one
    assert "tanh" not in text


def test_a_batch_of_directions_shares_one_run_and_a_batch_of_runs_does_not():
    def scaled(known, vectors):
        return [known[0] * vectors[0]]

    def apply(known, vector):
        return linear_map(scaled, scaled, [known], [vector], [vector])[0]

    for axes, given in (((None, 0), (SCALE[0], X[0])), ((0, None), (X[0], SCALE[0]))):
        batched = jax.jit(jax.vmap(apply, axes))
        assert batched(*given) == pytest.approx(2 * X[0])
        assert ("stablehlo.while" in batched.lower(*given).as_text()) == (axes[0] == 0)
