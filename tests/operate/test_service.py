"""Links out of service, extra demands, and schedules beside the file's controls."""

import warnings

import jax
import numpy as np
import pytest
from networks import HOUR, assert_agrees, column, from_text

import hydrojax as hj
from hydrojax.run.result import QUANTITIES

# Each pump, and the pipe C, has logic of its own, which acts between the hours.
LOGIC = {
    "U": "[CONTROLS]\n LINK U CLOSED IF NODE T ABOVE 2.6\n LINK U OPEN IF NODE T BELOW 2.2\n",
    "W": "[RULES]\nRULE w\nIF SYSTEM TIME >= 1:20\nAND SYSTEM TIME < 3:40\n"
    "THEN PUMP W STATUS IS OPEN\nELSE PUMP W STATUS IS CLOSED\n",
    "C": "[CONTROLS]\n LINK C CLOSED AT TIME 0:40\n LINK C OPEN AT CLOCKTIME 4:25 AM\n",
    "D": "[RULES]\nRULE d\nIF PUMP U SETTING < 0.5\nTHEN PIPE D STATUS IS CLOSED\n"
    "ELSE PIPE D STATUS IS OPEN\n",
}
BASE = """\
[JUNCTIONS]
 J1 10 5 day
 J2 12 8 day
 J3 11 2 day
[RESERVOIRS]
 R 20
[TANKS]
 T 40 2 0.5 6 14 0
[PIPES]
 A J1 J2 500 150 120
 B J2 T  300 150 110
 C J1 J2 700 150 100
 D J1 J2 900 100 100
 E J2 J3 200 100 100
[PUMPS]
 U R J1 HEAD c
 W R J1 HEAD c
[PATTERNS]
 day 0.8 1.2 1.0
 one 1
[CURVES]
 c 25 30
[TIMES]
 Duration 6:00
[OPTIONS]
 Units LPS
 Demand Multiplier 1.25
"""


def edited(without="", more=""):
    """The file as one would change it for EPANET."""
    return from_text(BASE + "".join(v for k, v in LOGIC.items() if k not in without) + more)


NET, QUASI = edited(), {"model": "quasi-steady"}
MODELS = ["quasi-steady", pytest.param("rigid", marks=pytest.mark.slow)]
TIMES, SPEEDS = np.array([0, 2.5, 4]) * HOUR, np.array([0.9, 0, 1.1])
SCHEDULE = hj.Schedule(TIMES, speed={"U": SPEEDS})
AS_CONTROLS = "[CONTROLS]\n LINK U 0.9 AT TIME 0\n LINK U 0 AT TIME 2.5\n LINK U 1.1 AT TIME 4\n"


@pytest.mark.parametrize("link", "UWCA")
def test_a_link_out_of_service_is_one_that_epanet_has_closed_with_no_controls(link):
    result = hj.simulate(NET.replace(in_service={link: 0}), **QUASI, save=QUANTITIES)
    reference = assert_agrees(edited(link, f"[STATUS]\n {link} CLOSED\n"), result)
    # A step that ended for the link's controls would move the tank by a millimetre or so.
    np.testing.assert_allclose(result.head, reference.head, atol=2e-4)
    assert (
        not column(result, "status", link).any() and not column(result, "switch_time", link).any()
    )
    assert not hj.audit(NET.replace(in_service={link: 0}), result)


def test_an_extra_demand_has_no_pattern_and_no_multiplier():
    net = NET.replace(extra_demand={"J3": 0.005})
    result = hj.simulate(net, **QUASI, save=QUANTITIES)
    assert_agrees(edited(more="[DEMANDS]\n J3 2 day\n J3 4 one\n"), result)
    assert not hj.audit(net, result) and hj.audit(NET, result)


def test_nothing_opens_a_link_that_is_out_of_service():
    net = NET.replace(in_service={"U": 0})
    result = hj.simulate(net, **QUASI, schedule=SCHEDULE, keep_controls=True)
    assert not column(result, "status", "U").any()
    assert column(hj.steady_state(net, status={"U": 1}), "status", "U") == hj.Status.CLOSED


def test_a_fraction_throttles_as_a_status_does():
    half = hj.steady_state(NET.replace(in_service={"A": 0.5}))
    np.testing.assert_allclose(half.flow, hj.steady_state(NET, status={"A": 0.5}).flow)
    assert not hj.audit(NET.replace(in_service={"A": 0.5}), half)
    assert 0 < column(half, "flow", "A") < 0.8 * column(hj.steady_state(NET), "flow", "A")


@pytest.mark.parametrize("value", [-0.01, 1.01, np.nan])
def test_service_beyond_0_and_1_is_invalid(value):
    with pytest.raises(
        hj.SimulationError, match='`in_service` of link "C" must be between 0 and 1'
    ):
        hj.steady_state(NET.replace(in_service={"C": value}))


def test_a_closure_that_cuts_off_a_demand_is_named():
    with pytest.raises(hj.SimulationError, match=r"junction J3 .* pipe E closed"):
        hj.simulate(NET.replace(in_service={"E": 0}), **QUASI)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["quasi-steady", "rigid"])
def test_both_have_derivatives_where_they_change_nothing(model):
    def level(x):
        net = NET.replace(in_service={"A": x[0], "U": x[1]}, extra_demand={"J3": x[2]})
        return hj.simulate(net, model=model, duration=1800.0, report_step=1800.0).head[-1, -1]

    x = np.array([1.0, 1.0, 0.0])
    differences = [(level(x) - level(x - h)) / h.sum() for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(level))(x), differences, rtol=2e-3)


@pytest.mark.slow
def test_the_rigid_model_and_the_analysis_hold_it_shut_too():
    net, shut = NET.replace(in_service={"U": 0}), edited("U", "[STATUS]\n U CLOSED\n")
    np.testing.assert_allclose(hj.simulate(net).head, hj.simulate(shut).head, atol=1e-6)
    ours, theirs = (hj.stability_margin(hj.linearize(n, hj.steady_state(n))) for n in (net, shut))
    assert ours == pytest.approx(float(theirs))


@pytest.mark.slow
def test_both_can_be_fitted_and_service_stays_within_its_bounds():
    truth = NET.replace(in_service={"A": 0.6}, extra_demand={"J3": 0.003})
    frames = hj.simulate(truth, **QUASI, duration=0).to_pandas()
    seen = hj.read_observations(NET, heads=frames["head"], flows=frames["flow"][["A", "B", "E"]])
    unknowns = [
        hj.Parameter("in_service", ids=["A", "B"], prior=np.inf),
        hj.Parameter("extra_demand", ids=["J3"], prior=np.inf),
    ]
    fitted = hj.calibrate(NET, seen, unknowns, progress=False).network.params
    np.testing.assert_allclose(fitted.in_service, truth.params.in_service, atol=2e-3)
    np.testing.assert_allclose(fitted.extra_demand, truth.params.extra_demand, atol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_a_link_that_returns_to_service_is_as_its_controls_have_left_it(model):
    def status_after_an_outage_until(hours):
        run = hj.Stepper(NET.replace(in_service={"C": 0}), hours * HOUR, model=model)
        assert not column(next(run), "status", "C").any()
        run.change(in_service=1)
        return column(next(run), "status", "C").tolist()

    assert status_after_an_outage_until(3) == [0, 1, 1]
    assert status_after_an_outage_until(5) == [1]


def test_a_schedule_beside_the_controls_is_the_file_with_that_links_controls_replaced():
    result = hj.simulate(NET, **QUASI, schedule=SCHEDULE, keep_controls=True)
    reference = assert_agrees(edited("U", AS_CONTROLS), result)
    np.testing.assert_allclose(result.head, reference.head, atol=2e-4)


@pytest.mark.slow
def test_so_it_is_in_the_rigid_model_and_under_jit():
    def heads(schedule, model):
        return hj.simulate(NET, model=model, schedule=schedule, keep_controls=True).head

    for model, run in (("rigid", heads), ("quasi-steady", jax.jit(heads, static_argnums=1))):
        expected = hj.simulate(edited("U", AS_CONTROLS), model=model).head
        np.testing.assert_allclose(run(SCHEDULE, model), expected, atol=1e-4)


@pytest.mark.slow
def test_a_function_can_stand_beside_the_controls():
    def steady_speed(time):
        return {"speed": {"U": 0.9}}

    result = hj.simulate(NET, **QUASI, schedule=steady_speed, keep_controls=True)
    assert_agrees(edited("U", "[STATUS]\n U 0.9\n"), result)


def test_a_steady_state_and_a_stepper_keep_the_controls_too():
    given = {"schedule": SCHEDULE, "keep_controls": True}
    state = hj.steady_state(NET, 3 * HOUR, **given)
    assert column(state, "status", "C") == column(state, "status", "U") == hj.Status.CLOSED
    run = hj.Stepper(NET, 3 * HOUR, **QUASI, keep_controls=True)
    next(run)
    run.change(schedule=hj.Schedule([HOUR], status={"D": [0.0]}))
    second, whole = next(run), hj.simulate(NET, **QUASI)
    assert column(whole, "status", "D")[4:].any() and not column(second, "status", "D").any()
    for link in "CW":
        assert (column(second, "status", link) == column(whole, "status", link)[4:]).all()


def test_a_schedule_warns_of_the_controls_that_it_drops_unless_told_to():
    with pytest.warns(hj.HydraulicWarning, match="pipe C, pipe D and pump W, which") as caught:
        dropped = hj.simulate(NET, **QUASI, schedule=SCHEDULE)
    assert caught[0].filename == __file__
    assert_agrees(edited("UWCD", AS_CONTROLS), dropped)
    with pytest.warns(hj.HydraulicWarning, match="for pipe C, which"):
        hj.steady_state(NET, schedule=SCHEDULE)  # in which rules have no part
    with warnings.catch_warnings(action="error"):
        quiet = hj.simulate(NET, **QUASI, schedule=SCHEDULE, keep_controls=False)
        hj.simulate(NET, **QUASI, schedule=hj.Schedule([0], status={k: [1] for k in LOGIC}))
    np.testing.assert_array_equal(quiet.head, dropped.head)
    with pytest.raises(TypeError, match="True or False"):
        hj.simulate(NET, schedule=SCHEDULE, keep_controls="no")


def test_none_of_these_questions_compiles(compilations):
    hj.simulate(NET, **QUASI)
    compilations.clear()
    hj.simulate(NET.replace(in_service={"C": 0}, extra_demand={"J1": 0.001}), **QUASI)
    hj.simulate(NET.with_options(duration=HOUR, pattern_start=HOUR), **QUASI)
    hj.simulate(NET, **QUASI, schedule=SCHEDULE, keep_controls=True)
    assert not compilations
