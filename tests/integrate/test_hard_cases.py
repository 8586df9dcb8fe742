"""Cases that users have reported against other solvers, in both models."""

from functools import cache

import diffrax
import jax
import numpy as np
import pytest
from networks import HOUR, column

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet

PIPE = {"length": 1000, "diameter": 0.2, "roughness": 120}


def psv_only_way(b):
    b.add_reservoir("r1", head=50).add_junction("a1").add_junction("b1")
    b.add_junction("tap", demand=0.04).add_pipe("in1", "r1", "a1", **PIPE)
    b.add_valve("only", "a1", "b1", kind="PSV", diameter=0.2, setting=48)
    return b.add_pipe("out1", "b1", "tap", **PIPE)


def psv_then_prv(b):
    b.add_reservoir("high", head=100).add_reservoir("low", head=20)
    for name in ("a2", "b2", "c2", "d2"):
        b.add_junction(name)
    b.add_pipe("in2", "high", "a2", **PIPE).add_pipe("mid2", "b2", "c2", **PIPE | {"length": 100})
    b.add_valve("sustain", "a2", "b2", kind="PSV", diameter=0.2, setting=80)
    b.add_valve("reduce", "c2", "d2", kind="PRV", diameter=0.2, setting=30)
    return b.add_pipe("out2", "d2", "low", **PIPE)


def dead_end(b):
    b.add_reservoir("r3", head=64).add_junction("a3").add_junction("b3").add_junction("end")
    b.add_pipe("in3", "r3", "a3", **PIPE)
    b.add_valve("shut", "a3", "b3", kind="TCV", diameter=0.3, setting=1, status="closed")
    return b.add_pipe("stagnant", "b3", "end", length=0.5, diameter=1.5, roughness=140)


def emptying(b):
    b.add_tank("small", elevation=50, level=1.0004, max_level=5, diameter=4)
    b.add_reservoir("r4", head=45).add_junction("a4", demand=0.01).add_junction("b4")
    b.add_pipe("wide", "small", "a4", length=1, diameter=1, roughness=140)
    return b.add_pipe("out4", "a4", "b4", **PIPE).add_pipe("back4", "b4", "r4", **PIPE)


def filling(b):
    b.add_reservoir("r5", head=60).add_junction("a5", demand=0.005).add_pipe(
        "in5", "r5", "a5", **PIPE
    )
    for name, overflow in (("closed", False), ("spilling", True)):
        b.add_tank(name, elevation=40, level=4, max_level=5, diameter=6, overflow=overflow)
        b.add_pipe(f"to-{name}", "a5", name, **PIPE)
    return b


def weak_devices(b):
    b.add_reservoir("sump", head=0).add_reservoir("top", head=40).add_junction("a6").add_junction(
        "b6"
    )
    b.add_pump("weak", "sump", "a6", curve=[(0.02, 20)]).add_pipe("out6", "a6", "top", **PIPE)
    b.add_junction("c6").add_pipe("in6", "top", "b6", **PIPE).add_pipe(
        "back6", "c6", "sump", **PIPE
    )
    b.add_valve("greedy", "b6", "c6", kind="FCV", diameter=0.2, setting=1.0)
    return b.add_junction("summit", elevation=45, demand=0.001).add_pipe(
        "up", "top", "summit", **PIPE
    )


def downhill(b):
    """The curves reach no head at 0.04 m3/s. Only the long pipe keeps the flow below that."""
    b.add_reservoir("hill", head=30).add_reservoir("vale", head=0)
    for name, length in (("overrun", 1000), ("braked", 5000)):
        b.add_junction(f"{name}7").add_pump(name, "hill", f"{name}7", curve=[(0.02, 20)])
        b.add_pipe(f"from-{name}", f"{name}7", "vale", **PIPE | {"length": length})
    return b


def builder():
    return hj.NetworkBuilder(duration=2 * HOUR, report_step=300, hydraulic_step=300)


@cache
def all_cases():
    """The cases share nothing, so one network and one compiled program serve them all."""
    b = builder()
    for add in (psv_only_way, psv_then_prv, dead_end, emptying, filling, weak_devices, downhill):
        add(b)
    return b.build()


@pytest.fixture(scope="module", params=["quasi-steady", "rigid"])
def model(request):
    return request.param


@pytest.fixture(scope="module")
def result(model):
    return hj.simulate(all_cases(), model=model, throw=False)


def test_a_psv_that_is_the_only_way_to_a_demand_stands_open(result):
    assert result.ok
    np.testing.assert_allclose(column(result, "flow", "only"), 0.04, rtol=1e-6)
    np.testing.assert_allclose(
        column(result, "head", "b1"), column(result, "head", "a1"), atol=1e-5
    )
    assert (column(result, "status", "only") == hj.Status.OPEN).all()
    assert (column(result, "pressure", "tap") > 30).all()


def test_epanet_gives_that_demand_an_impossible_answer():
    net = psv_only_way(builder()).build()
    run = run_epanet(net, duration=0, accuracy=1e-3)
    delivered = run.flow[0, net.link_ids.index("in1")]
    assert delivered < 0.039 or run.head[0].min() < -1e4


@pytest.mark.parametrize(("reduced_to", "active"), [(30.0, "reduce"), (60.0, "sustain")])
def test_a_psv_feeding_a_prv_satisfies_both(model, reduced_to, active):
    net = all_cases()
    setting = net.params.valve_setting.at[net.valve_ids.index("reduce")].set(reduced_to)
    result = hj.simulate(net.replace(valve_setting=setting), model=model, throw=False)
    a, b, c, d = (column(result, "head", name) for name in ("a2", "b2", "c2", "d2"))
    assert (a >= 80 - 1e-5).all() and (d <= reduced_to + 1e-5).all()
    assert (a >= b).all() and (c >= d).all()
    held, setting, idle = (d, reduced_to, a - b) if active == "reduce" else (a, 80, c - d)
    np.testing.assert_allclose(held, setting, atol=1e-5)
    np.testing.assert_allclose(idle, 0, atol=1e-5)
    assert (column(result, "status", active) == hj.Status.ACTIVE).all()


def test_a_dead_end_behind_a_closed_valve_keeps_the_upstream_head(result):
    np.testing.assert_allclose(column(result, "head", "end"), 64, atol=1e-6)


def test_epanet_loses_that_head_to_rounding():
    net = dead_end(builder()).build()
    assert (
        abs(run_epanet(net, duration=0, accuracy=1e-3).head[0, net.node_ids.index("end")] - 64) > 1
    )


def test_an_empty_tank_gives_no_more_water(result):
    level, flow = column(result, "pressure", "small"), column(result, "flow", "wide")
    assert flow[0] > 0.02
    np.testing.assert_allclose(level[2:], 0, atol=1e-7)
    np.testing.assert_allclose(flow[2:], 0, atol=1e-7)


def test_a_full_tank_takes_no_more_and_does_not_flicker(result):
    level, flow = column(result, "pressure", "closed"), column(result, "flow", "to-closed")
    full = np.argmax(level > 5 - 1e-7)
    assert 0 < full < 10
    np.testing.assert_allclose(level[full:], 5, atol=1e-7)
    np.testing.assert_allclose(flow[full:], 0, atol=1e-7)


def test_an_overflowing_tank_stays_full_and_keeps_taking_water(result):
    np.testing.assert_allclose(column(result, "pressure", "spilling")[10:], 5, atol=1e-4)
    assert (column(result, "flow", "to-spilling")[10:] > 0.03).all()


def test_troubles_that_do_not_stop_a_run_are_warnings(model, result):
    with pytest.warns(hj.HydraulicWarning) as caught:
        hj.simulate(all_cases(), model=model)
    assert [str(warning.message) for warning in caught] == result.warnings
    for start in ("Negative pressure at junction summit", "Pump weak", "FCV greedy", "PSV only"):
        assert sum(warning.startswith(start) for warning in result.warnings) == 1
    np.testing.assert_allclose(column(result, "flow", "weak"), 0, atol=1e-7)


def test_only_a_pump_driven_past_its_curve_is_said_to_be(result):
    assert (column(result, "flow", "overrun") > 0.04).all()
    assert (abs(column(result, "flow", "braked") - 0.03) < 0.01).all()
    beyond = [warning for warning in result.warnings if "beyond the end of the curve" in warning]
    assert len(beyond) == 1 and beyond[0].startswith("Pump overrun ran")


def test_a_tank_demand_lowers_the_level_and_fails_the_run_if_it_cannot_be_met(model):
    net = all_cases()
    result = hj.simulate(net.replace(tank_demand=np.array([0.02, 0, 0])), model=model, throw=False)
    assert result.failure.reason == hj.Reason.TANK_DRY
    assert "tank small ran dry" in result.failure.explain()
    # It holds 12.6 m3, and the network draws about 0.04 m3/s more.
    assert 190 < result.failure.time < 260


@pytest.mark.slow_if(model="rigid")
def test_the_time_at_which_a_tank_fills_is_differentiated(model):
    net, spilling = all_cases(), all_cases().node_ids.index("spilling")

    @jax.jit
    def level_and_slope(top):
        def level(top):
            # When `closed` fills, `spilling` gets all the water, and here it never overflows.
            changed = net.replace(
                tank_max_level=net.params.tank_max_level.at[1:].set(top * np.array([1, 4]))
            )
            return hj.simulate(changed, model=model, adjoint=diffrax.ForwardMode()).head[
                -1, spilling
            ]

        return jax.jvp(level, (top,), (1.0,))

    difference = (level_and_slope(5 + 1e-5)[0] - level_and_slope(5 - 1e-5)[0]) / 2e-5
    assert abs(difference) > 0.01
    assert level_and_slope(5.0)[1] == pytest.approx(float(difference), rel=1e-5)
