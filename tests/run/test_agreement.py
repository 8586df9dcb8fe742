"""The quasi-steady model beside EPANET, on networks that are always at hand."""

import numpy as np
import pytest
from networks import DAY, SMALL, assert_agrees, column, from_text, town

import hydrojax as hj
from hydrojax.inp.examples import example_path
from hydrojax.studies.judge import audit
from hydrojax.studies.judge.audit import AUDITED
from hydrojax.studies.judge.comparison import compare
from hydrojax.studies.judge.epanet import run_epanet


def quasi_steady(net, **options):
    return hj.simulate(net, model="quasi-steady", **options)


def test_net3_agrees_with_epanet_in_every_quantity():
    net = hj.example("Net3")
    result = quasi_steady(net)
    reference = assert_agrees(net, result)
    np.testing.assert_array_equal(result.status, reference.status)
    np.testing.assert_allclose(result.demand, reference.demand, atol=1e-4)
    np.testing.assert_allclose(result.power, reference.power[:, net.topology.pumps], rtol=1e-4)
    frames = result.to_pandas()
    assert frames["pressure"].loc[0.0, "1"] == pytest.approx(13.1 * 0.3048)
    assert list(frames["flow"].columns) == list(net.link_ids)


def test_the_comparison_and_the_audit_notice_a_wrong_answer():
    net = hj.example("Net3")
    wrong = quasi_steady(net.replace(roughness=1.01 * net.params.roughness))
    reference = run_epanet(net)
    assert not compare(wrong, reference).agrees
    instant = audit.epanets(net, reference, 3)
    assert audit.violations(net, instant, 3 * 3600.0) == []
    instant.head = np.asarray(wrong.head[3])
    assert {v.equation for v in audit.violations(net, instant, 3 * 3600.0)} >= {"head loss"}


def test_every_kind_of_device_agrees_with_epanet_and_passes_the_audit():
    # EPANET has no tank demand, and gets constant power wrong in metric units (see below).
    net = town().replace(tank_demand=0.0)
    result = quasi_steady(net, save=AUDITED)
    assert_agrees(net.replace(pump_power=0.7457 * net.params.pump_power), result, accuracy=1e-5)
    for row, time in enumerate(np.asarray(result.time)):
        assert audit.violations(net, audit.ours(result, row), time, 1e-4, 1e-6) == []


def test_epanet_gives_a_metric_constant_power_pump_a_third_too_much_power():
    """It converts kilowatts to horsepower twice. Ours delivers what the file says."""
    net = from_text(SMALL.replace("HEAD c", "POWER 5"))

    def kilowatts(head, flow):
        return 9.802 * flow[2] * (head[0] - head[2])

    theirs, ours = run_epanet(net), hj.steady_state(net)
    assert kilowatts(theirs.head[0], theirs.flow[0]) == pytest.approx(5 / 0.7457, rel=1e-3)
    assert kilowatts(ours.head, ours.flow) == pytest.approx(5, rel=1e-3)


def test_clock_and_pressure_controls_pattern_start_and_rounded_units():
    net = from_text(
        """
        [JUNCTIONS]
        A 0 2 p
        B 10 1.5
        C 0 1 p
        [RESERVOIRS]
        R 100 tide
        [TANKS]
        T 150 10 0 40 30
        [PIPES]
        1 A B 3000 8 0.012 2
        2 B T 900 6 0.012
        3 A C 5000 4 0.013
        boost B C 2000 4 0.013 0 CLOSED
        [PUMPS]
        U R A HEAD c
        [CURVES]
        c 1 110
        c 4 95
        c 9 40
        [PATTERNS]
        p 1 2.2 0.4 1.5 0.7
        tide 1 1.1
        [CONTROLS]
        LINK U 1.15 AT CLOCKTIME 11:20 PM
        LINK U 0.95 AT CLOCKTIME 3:05 AM
        LINK boost OPEN IF NODE C BELOW 30
        LINK boost CLOSED IF NODE C ABOVE 78
        LINK U CLOSED AT TIME 1 DISABLED
        [ENERGY]
        GLOBAL PRICE 0.1
        GLOBAL PATTERN tide
        PUMP U EFFIC e
        [CURVES]
        e 1 50
        e 6 80
        [TIMES]
        DURATION 30
        HYDRAULIC TIMESTEP 0:40
        PATTERN TIMESTEP 2
        PATTERN START 0:30
        START CLOCKTIME 9 PM
        [OPTIONS]
        UNITS AFD
        HEADLOSS C-M
        SPECIFIC GRAVITY 1.05
        """
    )
    result = quasi_steady(net)
    reference = assert_agrees(net, result)
    np.testing.assert_allclose(result.head, reference.head, atol=1e-3)
    assert np.abs(np.diff(column(result, "status", "boost"))).sum() >= 2

    steps = run_epanet(net, every_step=True)
    energy = steps.power[:-1, -1] * np.diff(steps.time)
    price = 0.1 * np.where((steps.time[:-1] + 1800) // 7200 % 2, 1.1, 1.0)
    assert result.energy[-1, 0] == pytest.approx(energy.sum(), rel=1e-3)
    assert result.cost[-1, 0] == pytest.approx(energy @ price / 3.6e6, rel=1e-3)


RULES = """
RULE level
IF TANK 2 LEVEL ABOVE 128
AND SYSTEM CLOCKTIME < 9 AM
THEN PUMP 9 SETTING IS 0.9
AND PIPE 111 STATUS IS CLOSED
ELSE PIPE 111 STATUS IS OPEN
PRIORITY 1

RULE binds
IF SYSTEM TIME = 2:10
OR SYSTEM TIME = 14:25
AND JUNCTION 32 PRESSURE > 500
OR LINK 10 FLOW >= 100
THEN PIPE 122 STATUS IS CLOSED

RULE outranks
IF TANK 2 FILLTIME < 5
AND PUMP 9 STATUS IS OPEN
THEN PUMP 9 STATUS IS CLOSED
AND PIPE 122 STATUS IS OPEN
PRIORITY 5

RULE drain
IF TANK 2 DRAINTIME <= 3
AND PUMP 9 SETTING < 0.5
THEN PUMP 9 STATUS IS OPEN
PRIORITY 9

RULE demand
IF SYSTEM DEMAND > 1700
AND NODE 22 DEMAND > 300
AND RESERVOIR 9 HEAD = 800
AND PIPE 113 STATUS NOT CLOSED
THEN PIPE 113 STATUS IS CLOSED

RULE late
IF SYSTEM CLOCKTIME = 8:40 PM
THEN PIPE 113 STATUS IS OPEN

RULE off
IF SYSTEM TIME > 1
THEN PIPE 12 STATUS IS CLOSED
DISABLED
"""


def test_rules_act_when_epanets_do():
    text = example_path("Net1").read_text().replace("[RULES]", f"[RULES]{RULES}")
    net = from_text(text.replace("[TIMES]", "[TIMES]\nRULE TIMESTEP 0:07"))
    result = quasi_steady(net, duration=2 * DAY, save=("head", "flow", "status", "switch_time"))
    reference = assert_agrees(net, result, duration=2 * DAY)
    np.testing.assert_array_equal(result.status, reference.status)
    for link, switches in (("111", True), ("113", True), ("122", True), ("9", True), ("12", False)):
        assert (column(result, "status", link) == 0).any() == switches
    assert set(np.unique(column(result, "switch_time", "113"))[1:]) <= set(reference.switches)


@pytest.mark.slow
def test_a_rule_on_system_demand_counts_no_negative_category():
    """Net1 asks for 1,100 gpm at first. Junction 22's are now 500 and -300, and not 200."""
    rule = "RULE r\nIF SYSTEM DEMAND > 1300\nAND SYSTEM TIME < 1\nTHEN PIPE 113 STATUS IS CLOSED"
    text = example_path("Net1").read_text().replace("[RULES]", f"[RULES]\n{rule}")
    net = from_text(text.replace("[DEMANDS]", "[DEMANDS]\n22 500\n22 -300"))
    result = quasi_steady(net, duration=7200.0)
    assert_agrees(net, result, duration=7200.0)
    assert column(result, "status", "113").tolist() == [1, 0, 0]


def test_a_steady_state_has_the_demands_and_the_timed_controls_of_its_time():
    net = hj.example("Net3")
    reference = run_epanet(net, duration=5 * 3600)
    levels = reference.head[3, net.topology.tanks] - net.params.tank_elevation
    state = hj.steady_state(net.replace(tank_initial_level=levels), time=3 * 3600.0)
    np.testing.assert_allclose(state.head, reference.head[3], atol=1e-4)
    assert state.to_pandas()["status"]["10"] == hj.Status.OPEN
    assert hj.steady_state(net, 16 * 3600.0).to_pandas()["status"]["10"] == hj.Status.CLOSED
