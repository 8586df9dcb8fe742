"""A run, a stretch at a time."""

import copy
import math

import jax
import numpy as np
import pytest
from networks import HOUR, MODELS, SMALL, column, from_text

import hydrojax as hj

NET = from_text(SMALL)
STEADY = {"model": "quasi-steady"}


def joined(stretches, name):
    return np.concatenate([getattr(stretch, name) for stretch in stretches])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("stretch", "options", "lengths"),
    [
        (None, {}, [2, 1, 1, 1, 1, 1]),
        (4 * HOUR, {"duration": 8.5 * HOUR}, [5, 4, 0]),
        (2 * HOUR, {"report_times": [100.0, 5 * HOUR, 5.5 * HOUR]}, [1, 0, 2]),
        (math.inf, {}, [7]),
        (None, {"duration": 0}, [1]),
    ],
)
def test_the_stretches_make_up_the_run(model, stretch, options, lengths):
    whole = hj.simulate(NET, model=model, **options)
    stretches = list(hj.Stepper(NET, stretch, model=model, **options))
    assert [len(part.time) for part in stretches] == lengths
    assert all(repr(part).startswith("Result of") for part in stretches)
    for name in ("time", "head", "flow", "status", "energy"):
        np.testing.assert_array_equal(joined(stretches, name), getattr(whole, name))
    np.testing.assert_array_equal(stretches[-1].final.head, whole.final.head)
    assert stretches[-1].steps == whole.steps


@pytest.mark.parametrize("model", MODELS)
def test_a_change_does_what_a_control_at_that_time_does_and_compiles_nothing(model, compilations):
    controlled = NET.replace(control_time=[0, 2 * HOUR + 0.01 * (model == "rigid")])
    expected = hj.simulate(controlled, model=model, smoothing=0)
    compilations.clear()
    run = hj.Stepper(NET.replace(control_time=1e9), 2 * HOUR, model=model, smoothing=0)
    stretches = [next(run)]
    run.change(valve_setting=30)
    stretches += run
    assert compilations == []
    for name, tolerance in (("head", 1e-4), ("flow", 1e-6), ("energy", 1e3)):
        after = np.asarray(getattr(expected, name))[3:]
        np.testing.assert_allclose(joined(stretches[1:], name), after, atol=tolerance)
    unchanged = hj.simulate(NET.replace(control_time=1e9), model=model, smoothing=0)
    assert np.abs(unchanged.flow - expected.flow).max() > 1e-4


def test_a_pump_can_be_stopped_and_started_and_a_schedule_given_on_the_way():
    run = hj.Stepper(NET, **STEADY)
    run.change(demand_multiplier=0.5)
    assert column(next(run), "demand", "J2")[0] == pytest.approx(0.0015)
    run.change(pump_speed=0)
    assert column(next(run), "status", "U") == 0
    run.change(pump_speed=1.1, schedule=hj.Schedule([0], status={"P1": [0]}))
    third = next(run)
    assert column(third, "flow", "U") > 0.01 and column(third, "status", "P1") == 0
    assert third.final.setting[2] == 1.1 and run.net.params.pump_speed == 1.1


def test_a_stretch_that_fails_is_the_last():
    for throw in (True, False):
        run = hj.Stepper(NET, throw=throw, **STEADY)
        next(run)
        run.change(schedule=hj.Schedule([0], status=dict.fromkeys(("P1", "P2", "V"), (0,))))
        if throw:
            with pytest.raises(hj.SimulationError, match="At 01:00, junction J2"):
                next(run)
        else:
            assert np.isnan(next(run).head).all()
        assert list(run) == []
        with pytest.raises(hj.SimulationError, match="has failed"):
            run.change(schedule=None)


def test_mistakes_are_named_and_leave_the_run_as_it_was():
    with pytest.raises(ValueError, match="whole number of report steps"):
        hj.Stepper(NET, 1000.0, **STEADY)
    with pytest.raises(TypeError, match='Did you mean "duration"'):
        hj.Stepper(NET, duraton=1.0)
    run = hj.Stepper(NET, 3 * HOUR, **STEADY)
    next(run)
    with pytest.raises(ValueError, match="`tank_initial_level` cannot change"):
        run.change(tank_initial_level=3, roughness=50)
    with pytest.raises(ValueError, match='`roughness` of pipe "P1"'):
        run.change(roughness=-1)
    with pytest.raises(ValueError, match='present level of tank "T"'):
        run.change(tank_max_level=2.1)
    with pytest.raises(ValueError, match="not a pump"):
        run.change(schedule=hj.Schedule([0], speed={"P1": [1]}))
    np.testing.assert_array_equal(next(run).final.head, hj.simulate(NET, **STEADY).final.head)


def test_a_copy_is_a_branch_and_new_limits_need_only_admit_the_present_level():
    run = hj.Stepper(NET, 3 * HOUR, **STEADY)
    assert next(run).final.pressure[-1] > 2.5
    branch = copy.copy(run)
    branch.change(tank_min_level=2.5, demand_multiplier=0.5)
    changed, plain = next(branch).final, next(run).final
    assert changed.time == plain.time and changed.head[-1] != plain.head[-1]
    np.testing.assert_array_equal(plain.head, hj.simulate(NET, **STEADY).final.head)


@pytest.mark.slow
def test_derivatives_pass_through_a_change():
    def level(values):
        run = hj.Stepper(
            NET.replace(demand_multiplier=values[0]), HOUR, duration=2 * HOUR, **STEADY
        )
        next(run)
        run.change(pump_speed=values[1])
        return next(run).final.head[-1]

    at = np.array([1.1, 1.0])
    differences = [(level(at + h) - level(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert np.abs(differences).min() > 0.1
    np.testing.assert_allclose(jax.grad(level)(at), differences, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(level))(at), differences, rtol=1e-6)
