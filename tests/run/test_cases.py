"""The shared small inputs for runs, each with the answer that their README gives."""

import numpy as np
import pytest
from networks import HOUR, assert_agrees, column

import hydrojax as hj
from hydrojax.studies.judge.audit import AUDITED
from hydrojax.studies.judge.comparison import compare, furthest_reference

pytestmark = pytest.mark.slow
BOTH = pytest.mark.parametrize("model", ["quasi-steady", "rigid"])


@pytest.fixture
def run(cases):
    def run(name, model, **options):
        net = hj.read_inp(cases / f"{name}.inp")
        return net, hj.simulate(net, model=model, throw=False, **options)

    return run


@BOTH
def test_tank_starts_empty(run, model):
    _, result = run("tank_starts_empty", model)
    assert result.ok and column(result, "pressure", "T")[1] > 1.6
    np.testing.assert_allclose(column(result, "flow", "P"), 0.06, rtol=1e-6)


def test_pump_starts_near_empty(run):
    """The rigid pump starts and stops half a ramp late in each cycle."""
    options = {"duration": 2 * HOUR, "report_step": 600.0}
    _, rigid = run("pump_starts_near_empty", "rigid", **options)
    _, fine = run("pump_starts_near_empty", "quasi-steady", hydraulic_step=10.0, **options)
    np.testing.assert_allclose(*(column(r, "head", "T") for r in (rigid, fine)), atol=0.05)


@BOTH
def test_supply_hours(run, model):
    _, result = run("supply_hours", model)
    expected = [0.01, 0.01, 0, 0, 0.01, 0.01, 0.01]
    np.testing.assert_allclose(column(result, "flow", "M"), expected, atol=1e-7)
    assert not result.warnings


@BOTH
def test_booster_at_night(run, model):
    _, result = run("booster_at_night", model)
    expected = 0.01 * np.array([1, 0.5, 0.1, 0, 0, 1, 1])
    np.testing.assert_allclose(column(result, "flow", "U"), expected, atol=1e-7)
    np.testing.assert_array_equal(result.power[3:5], 0)


def test_household_tanks(run):
    net, steady = run("household_tanks", "quasi-steady")
    comparison = compare(steady, furthest_reference(net))
    assert comparison.agrees and comparison.compared_until == steady.time[-1], comparison
    tanks = net.topology.tanks
    rigid = run("household_tanks", "rigid")[1]
    np.testing.assert_allclose(rigid.head[:, tanks], steady.head[:, tanks], atol=0.01)


def test_speed_pattern_and_rule(run):
    rigid, steady = (run("speed_pattern_and_rule", model)[1] for model in ("rigid", "quasi-steady"))
    assert rigid.final.head[-1] == pytest.approx(float(steady.final.head[-1]), abs=0.02)
    assert rigid.warnings == steady.warnings and "pattern undoes a rule" in rigid.warnings[0]


def test_twin_tanks(run):
    _, swung = run("twin_tanks", "quasi-steady")
    assert swung.ok and "tanks T1 and T2" in swung.warnings[0]
    assert "hydraulic_step=10 " in swung.warnings[0]
    for _, calm in (
        run("twin_tanks", "quasi-steady", hydraulic_step=10.0),
        run("twin_tanks", "rigid"),
    ):
        np.testing.assert_allclose(calm.final.head[1:], 32.545, atol=0.01)
        assert not calm.warnings


@BOTH
def test_tank_runs_dry(run, model):
    assert "tank T is empty, and junction J has" in run("tank_runs_dry", model)[1].failure.explain()
    net, result = run("tank_runs_dry", model, shortage="continue", save=(*AUDITED, "demand"))
    day = np.asarray(net.params.patterns[0])
    np.testing.assert_allclose(column(result, "demand", "K")[:24], 0.005 * day, rtol=1e-9)
    got, brought = column(result, "demand", "J")[9:22], column(result, "flow", "N")[9:22]
    np.testing.assert_allclose(got, brought, atol=1e-7)
    assert (got < 0.01 * day[9:22]).all()
    assert model == "rigid" or hj.audit(net, result) == []


@BOTH
def test_throttle_status(run, model):
    net, result = run("throttle_status", model)
    np.testing.assert_array_equal(column(result, "status", "U")[1:4], [1, 1, 0])
    assert column(result, "status", "V")[3] == hj.Status.OPEN
    assert model == "rigid" or assert_agrees(net, result)
