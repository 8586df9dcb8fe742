"""A run that failed says why, and never looks like a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import HOUR, SMALL, column, from_text

import hydrojax as hj

PIPE = {"length": 500, "diameter": 0.2, "roughness": 120}


def cut_in_two(**options):
    b = hj.NetworkBuilder(duration=8 * HOUR, **options).add_reservoir("R", head=50)
    b.add_junction("J1", demand=0.01).add_pipe("P1", "R", "J1", **PIPE)
    for n in range(2, 8):
        b.add_junction(f"J{n}", demand=0.001).add_pipe(f"P{n}", f"J{n - 1}", f"J{n}", **PIPE)
    return b.add_control("LINK P2 CLOSED AT TIME 6:15").build()


NET = cut_in_two()
CUT_OFF = (
    "At 06:15, junctions J2, J3, J4 and 3 more draw water "
    "but have no open path to a source: pipe P2 closed. "
    'To go on without that water, use shortage="continue".'
)


@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
@pytest.mark.slow_if(model="rigid")
def test_cut_off_demand_names_the_junctions_the_time_and_the_link(model):
    with pytest.raises(hj.SimulationError) as caught:
        hj.simulate(NET, model=model)
    assert str(caught.value) == CUT_OFF

    result = hj.simulate(NET, model=model, throw=False)
    assert not result.ok
    assert result.failure.reason == hj.Reason.CUT_OFF
    assert result.failure.time == pytest.approx(6.25 * HOUR, abs=0.5)
    assert np.isfinite(result.head[:7]).all()
    assert np.isnan(result.head[7:]).all() and np.isnan(result.final.flow).all()
    assert (result.status[7:] == -1).all()


@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
@pytest.mark.slow_if(model="rigid")
def test_under_pressure_driven_demand_those_junctions_simply_get_nothing(model):
    result = hj.simulate(cut_in_two(required_pressure=20), model=model)
    np.testing.assert_allclose(column(result, "demand", "J5"), [0.001] * 7 + [0] * 2, atol=1e-7)
    np.testing.assert_allclose(column(result, "demand", "J1"), 0.01, rtol=1e-9)


def closing_at(time, **options):
    return hj.simulate(NET.replace(control_time=time), model="quasi-steady", **options)


TIMES = jnp.array([9.0, 6.25, 10.0]) * HOUR


def test_one_bad_member_does_not_stop_a_batch():
    batch = jax.vmap(lambda time: closing_at(time, throw=False))(TIMES)
    np.testing.assert_array_equal(batch.ok, [True, False, True])
    assert batch.failure.explain() == ["", CUT_OFF, ""]
    np.testing.assert_allclose(batch.head[2], closing_at(TIMES[2]).head, rtol=1e-12)
    with pytest.raises(hj.SimulationError, match="Batch member 1: At 06:15"):
        jax.vmap(closing_at)(TIMES)
    with pytest.raises(ValueError, match="Pick one member"):
        batch.to_pandas()


def test_a_failure_under_jit_still_raises():
    heads = jax.jit(lambda time: closing_at(time).head)
    assert np.isfinite(heads(TIMES[0])).all()
    with pytest.raises(Exception, match="no open path to a source"):
        heads(TIMES[1]).block_until_ready()


def test_a_failed_solve_has_no_finite_gradient():
    def head(multiplier, time, throw=False):
        return hj.steady_state(NET.replace(demand_multiplier=multiplier), time, throw=throw).head[0]

    assert jax.grad(head)(1.0, 0.0) < 0
    assert np.isnan(jax.grad(head)(1.0, 7 * HOUR))
    with pytest.raises(hj.SimulationError, match="no open path"):
        jax.grad(head)(1.0, 7 * HOUR, throw=True)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, -0.2])
def test_a_bad_size_given_through_replace_fails_the_run(value):
    net = NET.replace(diameter=NET.params.diameter.at[2].set(value))
    with pytest.raises(
        hj.SimulationError, match='`diameter` of pipe "P3" must be finite and positive'
    ):
        hj.simulate(net, model="quasi-steady")
    assert np.isnan(hj.simulate(net, model="quasi-steady", throw=False).head).all()


def test_controls_that_undo_each_other_are_named():
    b = hj.NetworkBuilder().add_reservoir("R", head=50).add_junction("J", demand=0.06)
    b.add_pipe("main", "R", "J", **PIPE).add_pipe("relief", "R", "J", **PIPE)
    b.add_control("LINK relief OPEN IF NODE J BELOW 43\nLINK relief CLOSED IF NODE J ABOVE 45")
    with pytest.raises(hj.SimulationError, match=r"At 00:00, the pressure controls on pipe relief"):
        hj.steady_state(b.build())


def test_a_solve_that_cannot_converge_names_the_time_and_the_devices():
    """The demand is too small for the pump to deliver at its power, and too large to seep in."""
    b = hj.NetworkBuilder().add_reservoir("R", head=0).add_junction("J", demand=5e-5)
    net = b.add_pump("U", "R", "J", power=50_000).build()
    with pytest.raises(
        hj.SimulationError, match=r"At 01:30, .* not converge: pump U kept changing"
    ):
        hj.steady_state(net, time=5400.0)


def test_a_constant_power_pump_closes_against_a_dead_end_and_fails_at_an_absurd_speed():
    b = hj.NetworkBuilder().add_reservoir("R", head=0).add_junction("J", demand=5e-5)
    net = b.add_pump("U", "R", "J", power=50_000).build()
    assert hj.steady_state(net.replace(base_demand=0.0), throw=False).status[0] == hj.Status.CLOSED
    with pytest.raises(hj.SimulationError, match="pump U would need over 10,000 m"):
        hj.steady_state(net.replace(base_demand=0.1, pump_speed=75.0))


def test_running_out_of_steps_is_a_failure():
    with pytest.raises(hj.SimulationError, match="max_steps"):
        hj.simulate(NET, model="quasi-steady", hydraulic_step=60.0, max_steps=5)


def test_a_result_that_would_not_fit_is_refused_before_it_is_computed():
    with pytest.raises(hj.SimulationError, match="GB of memory"):
        hj.simulate(NET, duration=1e13, report_step=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "elastic"}, "`model` must be"),
        ({"duration": -1.0}, "`duration` must be finite and zero or more"),
        ({"report_step": 0.0}, "`report_step` must be finite and more than zero"),
        ({"smoothing": np.nan}, "`smoothing` must be finite"),
        ({"save": ("heads",)}, 'Did you mean "head"'),
        ({"model": "quasi-steady", "dt0": 5.0}, "`dt0` does not apply"),
        ({"schedule": lambda t: {"speed": {"P1": t}}}, "speed for 'P1', which is not a pump"),
        ({"schedule": lambda t: [t]}, "must return a dict"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        hj.simulate(NET, **options)


def test_replace_checks_names_and_shapes():
    net = from_text(SMALL)
    with pytest.raises(TypeError, match='Did you mean "roughness"'):
        net.replace(roughnes=100.0)
    with pytest.raises(ValueError, match=r"shape \(2,\), but has shape \(3,\)"):
        net.replace(roughness=np.ones(3))


def test_a_call_without_64_bit_mode_gets_a_clear_error():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        hj.simulate(NET)
