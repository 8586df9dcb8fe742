"""The rigid model against closed forms, and the corrections to the paper."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import column

import hydrojax as hj
from hydrojax.physics.pipes import Pipes

G, LENGTH, DIAMETER, AREA = 9.81, 400.0, 0.3, np.pi * 0.15**2
INERTANCE = LENGTH / (G * AREA)
MANNING, FALL, TANK = 0.011, 2.0, 1.0
# Manning's law in EPANET's form, in feet, for a flow in m3/s as EPANET converts it.
RESISTANCE = (4 * MANNING / (1.49 * np.pi * (DIAMETER / 0.3048) ** 2)) ** 2
RESISTANCE *= (DIAMETER / 0.3048 / 4) ** -1.333 * LENGTH / 0.028317**2
# Fixed, so that the runs below share their compiled programs.
RUN = {"max_steps": 20_000, "adjoint": diffrax.ForwardMode(), "save": ("head", "flow", "demand")}


@pytest.fixture(scope="module")
def rig():
    """Four separate experiments: a falling column, a U-tube, a changing demand and a pump."""
    b = hj.NetworkBuilder(headloss="C-M", duration=160, report_step=4, pattern_step=80)
    pipe = {"length": LENGTH, "diameter": DIAMETER, "roughness": MANNING}
    b.add_reservoir("upper", head=10 + FALL).add_reservoir("lower", head=10).add_junction("middle")
    b.add_pipe("first", "upper", "middle", **pipe | {"length": 0.25 * LENGTH})
    b.add_pipe("second", "middle", "lower", **pipe | {"length": 0.75 * LENGTH})
    for name, level in (("left", 5.5), ("right", 4.5)):
        b.add_tank(name, elevation=0, level=level, max_level=10, diameter=(4 * TANK / np.pi) ** 0.5)
    b.add_pipe("tube", "left", "right", **pipe | {"roughness": 1e-7})
    b.add_pattern("step", [1, 2, 2]).add_junction("tap", demand=0.02, pattern="step")
    b.add_pipe("feed", "upper", "tap", **pipe)
    b.add_junction("outlet").add_pump("pump", "lower", "outlet", curve=[(0.1, 10)])
    b.add_pipe("rising", "outlet", "upper", **pipe)
    b.add_control("LINK pump 1.2 AT TIME 100 SECONDS")
    return b.build()


def from_rest(rig, **options):
    steady = hj.steady_state(rig)
    resting = jnp.array([name in ("first", "second", "tube") for name in rig.link_ids])
    initial = steady.replace(flow=jnp.where(resting, 0.0, steady.flow))
    return hj.simulate(rig, initial=initial, **{"smoothing": 40.0} | RUN | options)


def column_flow(time):
    final = np.sqrt(FALL / RESISTANCE)
    return final * np.tanh(np.asarray(time) * FALL / (INERTANCE * final))


def tube_level(time):
    return 5 + 0.5 * np.cos(np.sqrt(2 / (INERTANCE * TANK)) * np.asarray(time))


@pytest.mark.slow
def test_a_column_starting_from_rest_follows_the_hyperbolic_tangent(rig):
    result = from_rest(rig)
    np.testing.assert_allclose(column(result, "flow", "first"), column_flow(result.time), atol=1e-5)
    # Inertia and friction both grow with length, so the head falls evenly from the first instant.
    np.testing.assert_allclose(column(result, "head", "middle"), 10 + 0.75 * FALL, atol=1e-7)


def test_two_tanks_oscillate_at_their_natural_frequency(rig):
    result = from_rest(rig)
    np.testing.assert_allclose(column(result, "head", "left"), tube_level(result.time), atol=1e-3)
    total = column(result, "head", "left") + column(result, "head", "right")
    np.testing.assert_allclose(total, 10, atol=1e-11)


@pytest.mark.parametrize(
    ("solver", "order"), [(diffrax.ImplicitEuler(), 1), (hj.Sdirk3(), 3), (diffrax.Kvaerno4(), 4)]
)
@pytest.mark.slow_if(order=1)
@pytest.mark.slow_if(order=4)
def test_each_solver_has_its_order(rig, solver, order):
    errors = []
    for dt0 in (0.25, 0.125) if order == 1 else (2.0, 1.0):
        result = from_rest(rig, solver=solver, dt0=dt0)
        errors.append(np.abs(column(result, "head", "left") - tube_level(result.time)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_heads_depend_on_the_rate_of_demand_and_a_ramp_ends_on_time(rig):
    """The DAE has index 2, and the ramp is the quintic that ends where the new period begins."""
    result = from_rest(rig)
    a = np.clip((np.asarray(result.time) - 40) / 40, 0, 1)
    demand = 0.02 * (1 + 10 * a**3 - 15 * a**4 + 6 * a**5)
    rate = 0.02 * 30 * a**2 * (1 - a) ** 2 / 40
    np.testing.assert_allclose(column(result, "demand", "tap"), demand, rtol=1e-12)
    expected = 10 + FALL - RESISTANCE * demand**2 - INERTANCE * rate
    assert (INERTANCE * rate).max() > 0.5
    np.testing.assert_allclose(column(result, "head", "tap"), expected, atol=1e-5)


def test_a_hard_switch_puts_a_kink_in_the_flow_and_a_ramp_does_not(rig):
    def slopes(smoothing):
        flow = column(from_rest(rig, smoothing=smoothing), "flow", "rising")
        return np.diff(flow) / 4, flow

    hard, flow = slopes(0.0)
    assert np.abs(hard[:24]).max() < 1e-9
    assert flow[25] == pytest.approx(flow[24], abs=1e-4)  # continuous through 100 s
    # The pump and its pipe accelerate together under the sudden extra shutoff head.
    sudden = (1.2**2 - 1) * 13.3334 / (2 * INERTANCE)
    assert 0.7 * sudden < hard[25] < sudden
    assert np.abs(np.diff(slopes(40.0)[0])).max() < 0.2 * np.abs(np.diff(hard)).max()


def test_the_run_converges_as_the_ramp_narrows(rig):
    hard = column(from_rest(rig, smoothing=0.0), "flow", "rising")[27:]
    errors = [
        np.abs(column(from_rest(rig, smoothing=width), "flow", "rising")[27:] - hard).max()
        for width in (4.0, 2.0, 1.0, 0.5)
    ]
    np.testing.assert_allclose(np.array(errors[:-1]) / errors[1:], 2, rtol=0.15)


def test_pumps_take_the_median_pipes_inertance_times_their_factor(rig):
    def head_jump(factor):
        result = from_rest(rig.replace(pump_inertance_factor=factor), smoothing=0.0)
        return np.diff(column(result, "head", "outlet"))[24]

    # The extra head divides between pump and pipe in proportion to their inertances.
    extra = (1.2**2 - 1) * 13.3334
    assert head_jump(1.0) == pytest.approx(extra / 2, rel=2e-3)
    assert head_jump(3.0) == pytest.approx(extra / 4, rel=2e-3)


def test_the_laws_near_zero_flow_keep_a_slope_and_their_stated_bound():
    net = hj.example("Net3")
    pipes, area = Pipes(net.topology, net.params), np.pi / 4 * net.params.diameter**2
    bound = 0.5 * pipes.resistance * (1e-4 * area) ** 1.852
    for velocity in (1e-6, 5e-5, 1e-4, 3e-4, 1e-2, 1.0):
        flow = velocity * area
        assert np.all(np.abs(pipes.loss(flow) - pipes.resistance * flow**1.852) <= bound)
    assert np.all(pipes.loss(1e-12 * area) > 1e-9 * bound)
