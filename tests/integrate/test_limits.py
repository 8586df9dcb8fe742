"""Tanks at their limits, shortages, and ramps that must not make one.

The districts share nothing, so one network and one program for each model serve them all.
"""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from networks import HOUR, column

import hydrojax as hj
from hydrojax.run.alerts import Alerts
from hydrojax.studies.judge.audit import AUDITED

PIPE = {"length": 400, "diameter": 0.1, "roughness": 120}
WIDE = PIPE | {"diameter": 0.25}
MODELS = [
    pytest.param(m, marks=pytest.mark.xdist_group(f"limits-{m}")) for m in ("quasi-steady", "rigid")
]


def through(head):
    """Hazen and Williams, for `PIPE`."""
    return 120 * (head * 0.1**4.871 / 10.667 / 400) ** (1 / 1.852)


def cistern(b, name, level, demand):
    """A reservoir 10 m above a tank's floor fills it, and the tank alone feeds a tap."""
    b.add_reservoir(f"{name}-source", head=40).add_junction(
        f"{name}-tap", demand=demand, pattern="use"
    )
    b.add_tank(name, elevation=30, level=level, max_level=2, diameter=3)
    b.add_pipe(f"{name}-in", f"{name}-source", name, **PIPE)
    b.add_pipe(f"{name}-out", name, f"{name}-tap", **WIDE)


def pumped(b, name, pattern=None, **pump):
    b.add_reservoir(f"{name}-well", head=0).add_junction(f"{name}-works")
    b.add_junction(f"{name}-tap", demand=0.01, pattern=pattern)
    b.add_pump(name, f"{name}-well", f"{name}-works", **pump)


@cache
def districts():
    b = hj.NetworkBuilder(duration=4 * HOUR, report_step=600, hydraulic_step=600)
    b.add_pattern("use", [1, 1, 1, 0.2, 0.2]).add_pattern("hours", [1, 0, 1, 1, 1])
    cistern(b, "rising", level=0, demand=0.0095)
    cistern(b, "full", level=1.9, demand=0.004)
    cistern(b, "drying", level=1, demand=0.005)

    pumped(b, "timed", "hours", curve=[(0.012, 30)])
    b.add_pipe("timed-main", "timed-works", "timed-tap", **WIDE)
    b.add_rule(
        "RULE off\nIF SYSTEM TIME >= 1\nAND SYSTEM TIME < 2\nTHEN PUMP timed STATUS IS CLOSED"
    )
    b.add_rule("ELSE PUMP timed STATUS IS OPEN")
    pumped(b, "night", "hours", power=3000)
    b.add_pipe("night-main", "night-works", "night-tap", **WIDE)

    pumped(b, "ruled", "hours", power=3000)
    b.add_pipe("ruled-main", "ruled-works", "ruled-tap", **WIDE)
    b.add_rule(
        "RULE halt\nIF SYSTEM TIME >= 1\nAND SYSTEM TIME < 2\nTHEN PUMP ruled STATUS IS CLOSED"
    )
    b.add_rule("ELSE PUMP ruled STATUS IS OPEN")

    # The pump is called for only as the tank empties, and its long main is slow to get going.
    pumped(b, "late", curve=[(0.02, 35)], status="closed")
    b.add_tank("late-tank", elevation=30, level=0.5, max_level=9, diameter=5)
    b.add_pipe("late-main", "late-works", "late-tank", **WIDE | {"length": 3000})
    b.add_pipe("late-out", "late-tank", "late-tap", **WIDE)
    return b.add_control("LINK late OPEN IF NODE late-tank BELOW 0.001").build()


def parched(net, demand=0.02):
    """The tap of `drying` asks for more than its inlet brings, for three hours."""
    place = net.node_ids.index("drying-tap")
    return net.replace(base_demand=jax.numpy.asarray(net.params.base_demand).at[place].set(demand))


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return request.param


@pytest.fixture(scope="module")
def result(model):
    result = hj.simulate(districts(), model=model, throw=False)
    assert result.ok, result.failure.explain()
    return result


@pytest.fixture(scope="module")
def short(model):
    save = (*AUDITED, "demand", "pressure")
    return hj.simulate(
        parched(districts()), model=model, shortage="continue", save=save, throw=False
    )


def test_a_tank_that_starts_empty_passes_water_on_and_fills(result):
    np.testing.assert_allclose(column(result, "flow", "rising-out")[:18], 0.0095, rtol=1e-6)
    assert column(result, "flow", "rising-in")[0] == pytest.approx(through(10), rel=1e-3)
    assert column(result, "pressure", "rising")[1] == pytest.approx(
        600 * (through(10) - 0.0095) / 7.07, rel=0.05
    )


@pytest.mark.xdist_group("limits-rigid")
def test_a_full_tank_takes_just_what_it_gives_and_does_not_pulse():
    result = hj.simulate(districts(), throw=False)
    np.testing.assert_array_equal(column(result, "head", "full")[1:], 32)
    np.testing.assert_allclose(
        *(column(result, "flow", f"full-{end}")[1:] for end in ("in", "out")), atol=1e-9
    )
    assert result.steps < 1500


@pytest.mark.parametrize("name", ["timed", "night", "ruled"])
def test_a_demand_that_comes_and_goes_with_its_pump_is_met(result, name):
    asked = np.where((result.time >= HOUR) & (result.time < 2 * HOUR), 0, 0.01)
    np.testing.assert_allclose(column(result, "flow", f"{name}-main"), asked, atol=1e-7)
    np.testing.assert_allclose(column(result, "head", f"{name}-tap")[asked > 0], 32, atol=2)


def test_a_rule_closes_a_pump_that_would_have_stalled(result):
    (stalled,) = (warning for warning in result.warnings if "anywhere to deliver" in warning)
    assert stalled.startswith("Pump night closed")


def test_a_pump_that_starts_as_its_tank_empties_is_in_time(result):
    np.testing.assert_allclose(column(result, "flow", "late-out"), 0.01, rtol=1e-6)
    assert column(result, "pressure", "late-tank").min() >= 0
    assert column(result, "pressure", "late-tank")[-1] > 3


def test_a_tank_that_runs_dry_is_given_as_the_cause(model):
    result = hj.simulate(parched(districts()), model=model, throw=False)
    assert result.failure.reason == hj.Reason.CUT_OFF
    assert result.failure.explain().endswith(
        "tank drying is empty, and junction drying-tap has no other supply. "
        'To go on without that water, use shortage="continue".'
    )


def test_in_a_shortage_the_tap_gets_what_reaches_the_tank(short):
    got, level = column(short, "demand", "drying-tap"), column(short, "pressure", "drying")
    np.testing.assert_allclose(got[3:18], through(10), rtol=1e-3)
    np.testing.assert_allclose(got[18:], 0.004, rtol=1e-9)
    assert (level[3:18] == 0).all() and level[20] > 1


def test_a_shortage_tells_who_from_when_and_how_much(short):
    tap = districts().node_ids.index("drying-tap")
    since, lacking = float(short.short_since[tap]), 0.02 - through(10)
    # 7.07 m3 go at the difference between the demand and what comes in, half a metre higher.
    assert since == pytest.approx(7.07 / (0.02 - through(9.5)), rel=0.03)
    assert short.unmet[tap] == pytest.approx(lacking * (3 * HOUR - since), rel=0.01)
    assert np.count_nonzero(short.unmet) == np.count_nonzero(short.short_since >= 0) == 1
    assert short.warnings[0].startswith("Junction drying-tap ran short of water, first at 00:1")
    assert f"{short.unmet[tap]:.1f} m3" in short.warnings[0]


def test_a_shortage_leaves_the_other_districts_as_they_were(result, short):
    for tank in ("rising", "late-tank"):
        np.testing.assert_allclose(
            *(column(r, "head", tank)[:2] for r in (short, result)), atol=1e-3
        )
    for pipe in ("timed-main", "night-main", "late-out", "full-out"):
        np.testing.assert_allclose(*(column(r, "flow", pipe) for r in (short, result)), atol=1e-7)


def test_a_shortage_passes_the_audit_only_as_what_it_is(short):
    """The rigid model's water is accelerating on the hour, and while the level moves."""
    net = parched(districts())
    found = [v for v in hj.audit(net, short) if v.element.startswith("drying")]
    assert [v for v in found if 1800 <= v.time < 3 * HOUR] == []
    unowned = dataclasses.replace(short, _alerts=Alerts.none(net.topology))
    assert ("drying-tap", "mass balance") in {
        (v.element, v.equation) for v in hj.audit(net, unowned)
    }


def test_a_stepper_carries_the_unmet_volume_through_a_change(model, short):
    run = hj.Stepper(
        parched(districts()), HOUR, model=model, shortage="continue", throw=False, save=AUDITED
    )
    for stretch in run:  # noqa: B007
        run.change(demand_multiplier=1.0)
    np.testing.assert_allclose(stretch.unmet, short.unmet, rtol=1e-3)
    np.testing.assert_array_equal(stretch.short_since, short.short_since)


def test_a_run_that_starts_in_a_shortage_starts_with_what_was_delivered(model):
    options = {"model": model, "shortage": "continue", "throw": False, "save": (*AUDITED, "demand")}
    first = hj.simulate(parched(districts()), duration=1800.0, **options).final
    second = hj.simulate(parched(districts()), duration=600.0, initial=first, **options)
    np.testing.assert_allclose(second.demand[0], first.demand, atol=1e-4)
    np.testing.assert_allclose(column(second, "demand", "drying-tap"), through(10), rtol=1e-3)


def test_water_with_no_way_out_is_not_blamed_on_an_empty_tank_elsewhere(model):
    net = districts()
    demand = np.array(net.params.base_demand)
    demand[net.node_ids.index("full-tap")] = -0.03
    changed = net.replace(base_demand=demand, tank_initial_level=np.array([0, 2, 1, 0.5]))
    cause = hj.simulate(changed, model=model, throw=False).failure.explain()
    assert cause.startswith(
        "At 00:00, tank full is full, and junction full-tap has no other outlet"
    )


def test_a_wrong_word_for_shortage_is_refused():
    with pytest.raises(ValueError, match='`shortage` must be "stop" or "continue"'):
        hj.simulate(districts(), shortage="ignore")


@pytest.mark.slow
@pytest.mark.claim_if(model="quasi-steady")
def test_derivatives_hold_through_reaching_and_leaving_a_limit(model):
    net = districts()
    tank, tap = net.node_ids.index("drying"), net.node_ids.index("drying-tap")

    @jax.jit
    def outputs(x):
        changed = parched(net, 0.02 * x[0]).replace(
            roughness=net.params.roughness * x[1], tank_area=net.params.tank_area * x[2]
        )
        result = hj.simulate(changed, model=model, shortage="continue", throw=False)
        throttled = result.head[10, net.node_ids.index("drying-tap")]
        return jax.numpy.array([result.head[19, tank], result.unmet[tap], 100 * throttled])

    at = np.ones(3)
    differences = (
        np.array([outputs(at + step) - outputs(at - step) for step in 1e-6 * np.eye(3)]).T / 2e-6
    )
    forward, reverse = jax.jit(jax.jacfwd(outputs))(at), jax.jit(jax.jacrev(outputs))(at)
    assert (abs(differences[1]) > 1).all() and abs(differences[0, 1]) > 0.1
    np.testing.assert_allclose(forward, reverse, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(forward, differences, rtol=1e-3, atol=1e-3)
