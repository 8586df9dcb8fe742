"""Net1, whose pump follows the tank's level, under JAX's transformations."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import HOUR, column

import hydrojax as hj

NET = hj.example("Net1")
SAVE = ("head", "flow", "demand", "switch_time")


@pytest.fixture(
    params=[
        pytest.param(m, marks=pytest.mark.xdist_group(f"net1-{m}"))
        for m in ("quasi-steady", "rigid")
    ]
)
def model(request):
    return request.param


def run(multiplier, model, **options):
    return hj.simulate(NET.replace(demand_multiplier=multiplier), model=model, save=SAVE, **options)


@pytest.mark.claim
def test_both_modes_agree_with_no_adjoint_across_switches_and_the_seams_of_blocks(model):
    def outputs(multiplier):
        """The tank's head at 10, 18 and 24 h, and when the pump stops. There are two blocks."""
        result = run(multiplier, model, duration=40 * HOUR)
        heads = result.head[jnp.array([10, 18, 24, 31, 32, 40]), -1]
        return jnp.append(heads, result.switch_time[18, -1])

    forward, back = jax.jacfwd(outputs)(1.0), jax.vjp(outputs, 1.0)[1]
    reverse = [back(row)[0] for row in np.eye(len(forward))]
    np.testing.assert_allclose(forward, reverse, rtol=1e-8)
    np.testing.assert_allclose(forward, (outputs(1 + 1e-6) - outputs(1 - 1e-6)) / 2e-6, rtol=1e-5)
    # From central differences on EPANET. Inertia and the ramps move them a little.
    np.testing.assert_allclose(
        forward[:3], [-15.6, 25.2, -26.4], atol=0.05 if model != "rigid" else 0.4
    )


@pytest.mark.slow
def test_forward_mode_still_takes_an_adjoint(model):
    def last_head(multiplier, **options):
        return run(multiplier, model, **options).head[-1, -1]

    given = jax.jacfwd(last_head)(1.0, adjoint=diffrax.ForwardMode())
    np.testing.assert_allclose(given, jax.jit(jax.jacfwd(last_head))(1.0), rtol=1e-8)


@pytest.mark.slow_if(model="rigid")
def test_vmap_equals_a_loop_when_members_switch_at_different_times(model):
    multipliers = jnp.array([0.7, 1.0, 1.15])
    batch = jax.vmap(lambda multiplier: run(multiplier, model))(multipliers)
    assert len(np.unique(np.asarray(batch.switch_time[:, -1, -1]) // 600)) == 3
    for member, multiplier in enumerate(multipliers):
        single = run(multiplier, model)
        np.testing.assert_allclose(batch.head[member], single.head, atol=1e-7)
        np.testing.assert_allclose(batch.flow[member], single.flow, atol=1e-9)


@pytest.mark.xdist_group("net1-quasi-steady")
def test_other_report_times_leave_the_quasi_steady_steps_as_they_were():
    plain, times = run(1.0, "quasi-steady"), np.array([0.25, 0.75, 12.6, 18.0]) * HOUR
    result = run(1.0, "quasi-steady", report_times=times)
    np.testing.assert_array_equal(result.time, times)
    np.testing.assert_allclose(result.head[-1], plain.head[18], atol=1e-7)
    # Within a step a tank fills at a constant rate, and by 12:36 the pump has stopped.
    between = np.interp(times[:2], plain.time, plain.head[:, -1])
    np.testing.assert_allclose(result.head[:2, -1], between, atol=1e-9)
    assert abs(result.flow[2, -1]) < 1e-6 < plain.flow[12, -1]


@pytest.mark.xdist_group("net1-quasi-steady")
def test_a_gradient_with_too_few_checkpoints_is_the_same():
    """A single report makes 26 steps in one interval, so most are worked out again."""

    def last_head(multiplier):
        few = diffrax.RecursiveCheckpointAdjoint(checkpoints=2)
        return run(multiplier, "quasi-steady", report_step=24 * HOUR, adjoint=few).head[-1, -1]

    both = jax.jit(jax.value_and_grad(last_head))
    difference = (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(1.0)[1], difference, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [None, diffrax.DirectAdjoint()])
def test_second_derivatives_match_differences_of_the_gradient(adjoint):
    def last_head(multiplier):
        return run(multiplier, "quasi-steady", adjoint=adjoint).head[-1, -1]

    slope = jax.jit(lambda x: jax.jvp(jax.grad(last_head), (x,), (1.0,)))
    difference = (slope(1 + 1e-5)[0] - slope(1 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(slope(1.0)[1], difference, rtol=1e-4)


@pytest.mark.slow_if(model="rigid")
def test_mass_balances_at_every_node(model):
    result, topology = run(1.0, model), NET.topology
    balance = np.array(result.demand).T
    np.add.at(balance, topology.start, result.flow.T)
    np.subtract.at(balance, topology.end, result.flow.T)
    total = result.demand[:, topology.junctions].sum(axis=1)
    assert (np.abs(balance).max(axis=0) < 1e-9 * total).all()


@pytest.mark.claim_if(model="rigid")
def test_the_run_and_its_gradient_export_for_cuda_with_nothing_dense_or_cpu_only(model):
    net = hj.example("Net3")

    def mean_head(roughness):
        return hj.simulate(net.replace(roughness=roughness), model=model).head.mean()

    both = jax.jit(lambda roughness: (mean_head(roughness), jax.grad(mean_head)(roughness)))
    module = jax.export.export(both, platforms=["cuda"])(net.params.roughness).mlir_module()
    assert "stablehlo.while" in module
    assert not re.findall(r"custom_call @(?!Sharding)\w+", module)
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]+)xf64>", module)}
    assert (len(net.link_ids),) in shapes
    assert all(sum(size >= len(net.junction_ids) for size in shape) < 2 for shape in shapes)


@pytest.mark.slow
def test_a_run_can_go_on_from_where_another_ended(model):
    def stretch(initial):
        keep = {"save": lambda state: state.head[-1], "duration": 7 * HOUR}
        return hj.simulate(NET, model=model, initial=initial, **keep)

    # At 14 h the pump is off between its two levels, which only the state can know.
    first = stretch(hj.steady_state(NET))
    third = stretch(stretch(first.final).final)
    assert third.head is None
    np.testing.assert_array_equal(third.time, np.arange(14, 22) * HOUR)
    np.testing.assert_allclose(third.saved, column(run(1.0, model), "head", "2")[14:22], atol=1e-4)
