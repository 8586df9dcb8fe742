"""Derivatives against central differences, for every parameter, in both modes and both models."""

import dataclasses
from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import town

import hydrojax as hj
from hydrojax.network.params import FIELDS, NEUTRAL

NET = town()
NAMES = [name for name in FIELDS if name not in NEUTRAL]
# Rules fire on their own time grid, and no tank reaches a limit here (see test_hard_cases.py).
FLAT = {"rule_threshold", "tank_min_level", "tank_max_level"}


@cache
def functions(model):
    def loss(params, adjoint=None):
        net = hj.Network(NET.topology, params, NET.source)
        result = hj.simulate(net, model=model, adjoint=adjoint, throw=False)
        rng = np.random.default_rng(0)
        parts = result.head, 100 * result.flow, 100 * result.demand, result.cost
        return sum(jnp.sum(rng.normal(size=part.shape) * part) for part in parts)

    def forward(params, direction):
        return jax.jvp(lambda p: loss(p, diffrax.ForwardMode()), (params,), (direction,))

    return jax.jit(forward), jax.jit(jax.grad(loss))(NET.params)


@pytest.mark.slow
def test_every_device_of_the_test_network_is_at_work():
    result = hj.simulate(NET, model="quasi-steady", save=("status", "setting", "demand"))
    frames = result.to_pandas()
    assert (frames["status"][["PRV", "PSV", "FCV", "TCV", "PBV", "PCV"]] == hj.Status.ACTIVE).all(
        axis=None
    )
    assert list(frames["status"]["one"].iloc[[0, -1]]) == [1, 0]
    assert list(frames["setting"]["PRV"].iloc[[0, -1]]) == [25, 19]
    assert 0 < frames["demand"]["hill"].iloc[0] < 0.0059


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "model", [pytest.param(m, marks=pytest.mark.xdist_group(m)) for m in ("quasi-steady", "rigid")]
)
@pytest.mark.claim_if(model="rigid")
def test_derivatives_match_central_differences(model, name):
    forward, gradient = functions(model)
    value = np.asarray(getattr(NET.params, name))
    change = value * np.random.default_rng(1).uniform(0.5, 1.5, value.shape)
    still = jax.tree.map(jnp.zeros_like, NET.params)
    direction = dataclasses.replace(still, **{name: jnp.asarray(change)})
    step = 1e-3 if "inertance" in name else 1e-4 if "minor_loss" in name else 2e-6
    up, down = (
        forward(jax.tree.map(lambda p, d, h=h: p + h * d, NET.params, direction), still)[0]
        for h in (step, -step)
    )
    difference = (up - down) / (2 * step)
    derivatives = forward(NET.params, direction)[1], jnp.sum(getattr(gradient, name) * change)
    if name in FLAT or (model == "quasi-steady" and "inertance" in name):
        np.testing.assert_allclose([difference, *derivatives], 0, atol=1e-5)
    else:
        assert abs(difference) > 1e-5
        np.testing.assert_allclose(derivatives, difference, rtol=1e-5)
