"""Links that chatter, and tanks that swing: the run goes on, and says so."""

from functools import cache

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from networks import HOUR, column

import hydrojax as hj

PIPE = {"length": 500, "diameter": 0.2, "roughness": 120}
MODELS = ["quasi-steady", "rigid"]


@cache
def restless():
    b = hj.NetworkBuilder(duration=12 * HOUR).add_pattern("speed", [1, 0.95])
    b.add_reservoir("R", head=50).add_junction("J", demand=0.06)
    b.add_pipe("main", "R", "J", **PIPE).add_pipe("relief", "R", "J", **PIPE)
    b.add_control("LINK relief OPEN IF NODE J BELOW 43\nLINK relief CLOSED IF NODE J ABOVE 45")

    for name, level in (("east", 5), ("west", 4)):
        b.add_tank(name, elevation=30, level=level, max_level=12, diameter=12)
    b.add_pipe("tie", "east", "west", **PIPE | {"length": 20})
    b.add_junction("tap", demand=0.002).add_pipe("out", "west", "tap", **PIPE)

    b.add_reservoir("well", head=0).add_junction("works").add_reservoir("lake", head=20)
    b.add_pump("patterned", "well", "works", curve=[(0.02, 30)], pattern="speed")
    b.add_junction("beyond").add_pipe("rising", "works", "beyond", **PIPE)
    b.add_valve("throttle", "beyond", "lake", kind="TCV", diameter=0.2, setting=5, status="open")
    b.add_rule("RULE stop\nIF SYSTEM TIME = 3:30\nTHEN PUMP patterned STATUS IS CLOSED")
    b.add_rule("RULE set\nIF SYSTEM TIME = 2\nTHEN VALVE throttle SETTING IS 9")
    return b.add_control("LINK throttle 12 AT TIME 6").build()


@cache
def run(model, **options):
    result = hj.simulate(restless(), model=model, throw=False, **options)
    assert result.ok, result.failure.explain()
    return result


def warned(result, words):
    return [warning for warning in result.warnings if words in warning]


@pytest.mark.parametrize("model", MODELS)
def test_controls_that_undo_each_other_are_named_and_cost_few_steps(model):
    (warning,) = warned(run(model), "kept switching")
    assert warning.startswith("Pipe relief kept switching back and forth, first at 00:0")
    assert run(model).steps < 3000


def test_running_out_of_steps_names_the_links_that_were_switching():
    result = hj.simulate(restless(), max_steps=200, throw=False)
    assert result.failure.reason == hj.Reason.TOO_MANY_STEPS
    assert "in which pipe relief switched" in result.failure.explain()


def test_tanks_that_swing_are_named_with_a_step_that_calms_them():
    (warning,) = warned(run("quasi-steady"), "swings")
    assert "in tanks east and west" in warning
    step = float(warning.split("hydraulic_step=")[1].split()[0])
    calm, rigid = run("quasi-steady", hydraulic_step=step), run("rigid")
    assert not warned(calm, "swings") and not warned(rigid, "swings")
    east = [column(result, "head", "east")[2:] for result in (run("quasi-steady"), calm, rigid)]
    assert abs(east[0] - east[2]).max() > 1 and abs(east[1] - east[2]).max() < 0.01


@pytest.mark.parametrize("model", MODELS)
def test_a_speed_pattern_undoes_a_rule_in_both_models_and_that_is_said(model):
    result = run(model, report_step=900.0)
    assert (column(result, "flow", "patterned") > 0.02).all()
    assert "command pump patterned" in warned(result, "speed pattern")[0]


@pytest.mark.parametrize("model", MODELS)
def test_an_open_throttle_is_called_open_if_a_rule_sets_it_and_active_if_a_control_does(model):
    status = column(run(model), "status", "throttle")
    np.testing.assert_array_equal(status, [hj.Status.OPEN] * 6 + [hj.Status.ACTIVE] * 7)
    assert (
        column(run(model), "flow", "throttle")[4]
        < 0.995 * column(run(model), "flow", "throttle")[0]
    )


@pytest.mark.slow
def test_a_device_that_flutters_is_named_and_costs_few_steps():
    b = hj.NetworkBuilder().add_reservoir("well", head=0).add_reservoir("lake", head=30)
    b.add_junction("works").add_pump("U", "well", "works", curve=[(0.02, 30)])
    net = b.add_pipe("P", "works", "lake", **PIPE | {"length": 2}).build()

    def shaking(time):
        return {"speed": {"U": 0.85 + 0.15 * jnp.sin(20 * time)}}

    fine = diffrax.PIDController(
        rtol=1e-4, atol=1e-4, dtmax=0.04
    )  # 90,000 steps, if it had its way
    with pytest.warns(hj.HydraulicWarning) as caught:
        result = hj.simulate(net, schedule=shaking, duration=HOUR, stepsize_controller=fine)
    assert any(str(w.message).startswith("Pump U kept switching") for w in caught)
    assert result.steps < 5000
