"""The accelerator's branch, run on the CPU."""

import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import random_system, streets

import hydrojax as hj
from hydrojax.backend.branch import chosen_branch
from hydrojax.backend.identity import setting_digest
from hydrojax.sparse import elimination, pattern, shallow
from hydrojax.sparse.elimination import Elimination
from hydrojax.sparse.laplacian import Laplacian, solve


@pytest.fixture
def switch(monkeypatch):
    def to(branch):
        monkeypatch.setenv("HYDROJAX_SPARSE", branch)
        chosen_branch()

    yield to
    to("")


def every_way(operator, vector):
    """Forward, transposed, and for nested batches of matrices and vectors."""

    def scaled(scale, vector):
        return solve(jax.tree.map(lambda w: scale * w, operator), vector)

    vectors, scales = jnp.stack([vector, vector**2]), jnp.array([1.0, 3.0, 7.0])
    batch = jax.vmap(jax.vmap(scaled, (None, 0)), (0, None))(scales, vectors)
    return solve(operator, vector), solve(operator.T, vector), batch


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.slow_if(symmetric=True)
@pytest.mark.parametrize("kind", ["shallow", "tiles", "traced for a CPU"])
def test_the_accelerators_branch_gives_the_cpus_answers(monkeypatch, switch, kind, symmetric):
    monkeypatch.setattr(shallow, "_CORE", 10)
    if kind == "tiles":
        monkeypatch.setattr(pattern, "CORE_UPDATES", 0)
        monkeypatch.setattr(pattern, "CORE_DEGREE", 4)
    if kind == "traced for a CPU":
        monkeypatch.setattr(elimination, "expects_accelerator", lambda: False)
    operator, matrix, vector = random_system(6, 120, symmetric)
    assert (operator.plan.factor.products is not None) == (kind == "tiles")
    found = {}
    for branch in ("cpu", "accelerator"):
        switch(branch)
        lowered = jax.jit(every_way).lower(operator, vector)
        ran = set(re.findall(r"hydrojax_(updates|rounds)\)*/", lowered.as_text(debug_info=True)))
        if branch == "accelerator":
            assert ran and ("rounds" in ran) == (kind != "tiles")
        found[branch] = lowered.compile()(operator, vector)
    for ours, cpus in zip(found["accelerator"], found["cpu"], strict=True):
        np.testing.assert_allclose(ours, cpus, rtol=1e-10, atol=1e-12)
    expected = np.linalg.solve(matrix.T, vector)
    np.testing.assert_allclose(found["accelerator"][1], expected, rtol=1e-8, atol=1e-10)


def in_numpy(rounds, x, v=None):
    x = x.copy()
    for table in rounds.tables:
        for rows in table:
            (a, b, c, d), factors = rows[:, rows[0] < len(x)], x if v is None else v
            np.add.at(x, a, x[b] * factors[c] / factors[d])
    return x


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(2, 120), st.booleans(), st.sampled_from([1, 8, 200]))
def test_a_shallow_plan_solves_any_graph(seed, nodes, symmetric, core):
    operator, matrix, vector = random_system(seed, nodes, symmetric)
    plan, (forward, backward, ground) = operator.plan, map(np.asarray, jax.tree.leaves(operator))
    weights = np.concatenate([[0, 1], forward, backward[plan.directed], ground[plan.grounded]])
    with mock.patch.object(shallow, "_CORE", core):
        plan = plan.shallow
    factors = in_numpy(plan.factor, weights[plan.source])
    for rounds, dense in ((plan.solve, matrix), (plan.solve_transposed, matrix.T)):
        found = in_numpy(rounds, vector[plan.order], factors)[plan.rank] / factors[plan.rank]
        expected = np.linalg.solve(dense, vector)
        np.testing.assert_allclose(found[plan.free], expected[plan.free], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_tiny_weight_survives_beside_huge_ones(switch, symmetric):
    """A grid hangs from the ground by one edge. No edge of the grid carries anything when the
    potentials are these, so all that is put in at its first node leaves by that edge."""
    switch("accelerator")
    start, end = streets(18)
    potential = np.ones(18**2 + 1) if symmetric else 2.0 ** (np.arange(18**2 + 1) % 5)
    start, end, free = np.append(1, start), np.append(0, end), np.arange(len(potential)) > 0
    forward, backward = 1e7 / potential[start], 1e7 / potential[end]
    forward[0] = backward[0] = 1e-14
    plan = Elimination(start, end, free, symmetric, grounded=False)
    operator = Laplacian(jnp.array(forward), jnp.array(backward), jnp.zeros(len(free)), plan)
    x = jax.jit(solve)(operator, jnp.zeros(len(free)).at[1].set(1e-14 * potential[1]))
    np.testing.assert_allclose(x[1:], potential[1:], rtol=1e-13)


@pytest.mark.claim
def test_the_cuda_lowering_of_net6_has_few_dependent_steps(public):
    script = Path(__file__).parents[2] / "benchmarks" / "accelerator.py"
    printed = subprocess.check_output([sys.executable, script, public, "Net6"], text=True)
    # No order of 3,300 nodes halves them at each step.
    assert 12 < int(re.findall(r"factorisation and solve \| (\d+)", printed)[0]) <= 80


def test_a_cpu_makes_no_shallow_plan():
    operator, _, vector = random_system(7, 20, symmetric=False)
    jax.jit(solve).lower(operator, vector)
    assert "shallow" not in vars(operator.plan)
    jax.jit(solve).trace(operator, vector).lower(lowering_platforms=("cuda",))
    assert "shallow" in vars(operator.plan)


def test_the_switch_is_in_the_key_of_a_stored_program(switch):
    keys = set()
    for branch in ("", "cpu", "accelerator"):
        switch(branch)
        keys.add(setting_digest(jax.devices()[0]))
    assert len(keys) == 3


def test_an_unknown_branch_is_refused(monkeypatch):
    monkeypatch.setenv("HYDROJAX_SPARSE", "gpu")
    with pytest.raises(ValueError, match=r'HYDROJAX_SPARSE is "gpu"\. Set it to "cpu" or "acc'):
        hj.steady_state(hj.example("Net1"))


@pytest.mark.claim
def test_a_run_and_its_gradient_are_the_same_on_both_branches(switch):
    net = hj.example("Net3")

    def mean_head(roughness):
        result = hj.simulate(net.replace(roughness=roughness), model="quasi-steady")
        return result.head.mean(), result.head

    found = []
    for branch in ("cpu", "accelerator"):
        switch(branch)
        lowered = jax.jit(jax.grad(mean_head, has_aux=True)).lower(net.params.roughness)
        assert ("hydrojax_rounds" in lowered.as_text(debug_info=True)) == (branch != "cpu")
        found.append(lowered.compile()(net.params.roughness))
    (slope, head), (other_slope, other_head) = found
    np.testing.assert_allclose(other_head, head, rtol=0, atol=1e-7)
    np.testing.assert_allclose(other_slope, slope, rtol=1e-6, atol=1e-8 * np.abs(slope).max())


@pytest.mark.claim
def test_a_batch_is_the_same_side_by_side_as_one_by_one(switch):
    """The last member fails, and the tank of the others switches their pump at different times."""
    net, factors = hj.example("Net1"), np.array([0.8, 1.1, np.nan])

    def heads(factor):
        changed = net.replace(demand_multiplier=factor)
        return hj.simulate(changed, model="quasi-steady", throw=False).head

    one_by_one = np.array([heads(factor) for factor in factors])
    assert np.isnan(one_by_one).any(axis=(1, 2)).tolist() == [False, False, True]
    for branch in ("cpu", "accelerator"):
        switch(branch)
        np.testing.assert_allclose(jax.jit(jax.vmap(heads))(factors), one_by_one, rtol=0, atol=1e-7)
