"""The march's derivatives, on a loop with a closed form: x grows by a factor until it passes 50."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hydrojax.integrate.marching import March, Way, march

WAYS = [Way("both", 64, True), Way("both", 3, True), Way("both", 3), Way("both", 64)]


def grown(way, factor, start=1.0):
    def step(factor, state, found):
        root = lax.stop_gradient(state["x"]) if found is None else found
        return {"x": factor * state["x"], "count": state["count"] + 1}, root

    loop = March(step, lambda factor, state: state["x"] < 50, way)
    first = {"x": jnp.asarray(start), "count": jnp.zeros((), int)}
    return march(loop, jnp.asarray(factor), first, jnp.array(99))[1]["x"]


def steps(factor):
    return np.ceil(np.log(50) / np.log(factor))


@pytest.mark.parametrize("way", WAYS)
def test_both_modes_give_the_closed_form_whatever_the_ring_holds(way):
    n = steps(1.1)
    for mode in (jax.jacfwd, jax.jacrev):
        found = mode(partial(grown, way), (0, 1))(1.1, 1.0)
        np.testing.assert_allclose(found, [n * 1.1 ** (n - 1), 1.1**n], rtol=1e-12)


@pytest.mark.parametrize("way", WAYS[1:3])
def test_members_of_a_batch_take_their_own_steps_inside_or_outside_the_derivative(way):
    factors, f = np.array([1.1, 1.5, 60.0]), partial(grown, way)
    expected = steps(factors) * factors ** (steps(factors) - 1)
    for slopes in (
        jax.vmap(jax.grad(f)),
        jax.vmap(jax.jacfwd(f)),
        jax.grad(lambda factors: jax.vmap(f)(factors).sum()),
        lambda factors: jax.linearize(jax.vmap(f), factors)[1](np.ones(3)),
    ):
        np.testing.assert_allclose(slopes(factors), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("way", "outer", "inner"),
    [
        (WAYS[1], jax.jacfwd, jax.grad),
        (WAYS[1], jax.jacfwd, jax.jacfwd),
        (Way("direct", bound=64), jax.grad, jax.grad),
    ],
)
def test_second_derivatives(way, outer, inner):
    n = steps(1.2)
    found = outer(inner(partial(grown, way)))(1.2)
    np.testing.assert_allclose(found, n * (n - 1) * 1.2 ** (n - 2), rtol=1e-12)
