"""`schedule_pumps` and `hydrojax schedule`, judged by EPANET and by enumeration."""

import re
from itertools import product

import numpy as np
import pytest
from networks import hydrojax
from pumping import town_file, verdict

import hydrojax as hj
from hydrojax.studies.design.scheduling.days import Day, count_starts
from hydrojax.studies.design.scheduling.dealing import dealt
from hydrojax.studies.design.scheduling.terms import terms_of
from hydrojax.studies.design.scheduling.trying import Trials
from hydrojax.studies.design.scheduling.writing import with_day
from hydrojax.studies.judge.epanet import input_errors, own_trouble, run_epanet
from hydrojax.studies.judge.toolkit import loaded

HOURS, BOTH = 3600.0 * np.arange(6), np.arange(2)
HOURLY = {"step": 3600.0, "max_starts": 1, "starts": 2, "progress": False}


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    return hj.read_inp(town_file(tmp_path_factory.mktemp("town")))


@pytest.fixture(scope="module")
def plan(net):
    return hj.schedule_pumps(net, **HOURLY)


@pytest.fixture(scope="module")
def every_day(net):
    """EPANET's verdict on each hourly count of pumps that needs two starts at most."""
    counts = (np.array(c) for c in product(range(3), repeat=6) if 5 <= sum(c) <= 7)
    counts = (c for c in counts if np.maximum(c - np.roll(c, 1), 0).sum() <= 2)
    days = (Day.from_table(HOURS, BOTH, 1.0 * (c[:, None] > BOTH)) for c in counts)
    return [v for v in (verdict(with_day(net, day)[0]) for day in days) if v.tank_is_kept]


def test_an_hourly_plan_is_the_cheapest_that_epanet_finds_by_enumeration(plan, every_day):
    found = verdict(plan.network)
    assert found.tank_is_kept
    assert found.starts == list(plan.starts.values())
    assert max(found.starts) == 1
    assert found.cost == pytest.approx(min(day.cost for day in every_day), rel=1e-6)
    assert (plan.cost, plan.peak_power) == pytest.approx((found.cost, 1e3 * found.peak), rel=1e-3)
    assert set(plan.to_pandas()["start"]) <= set(HOURS)


def test_a_pressure_limit_holds_at_every_step(net, plan, every_day):
    least = verdict(plan.network).pressure + 0.1
    found = verdict(hj.schedule_pumps(net, min_pressure={"B": least}, **HOURLY).network)
    assert found.pressure >= least
    assert found.cost == pytest.approx(min(d.cost for d in every_day if d.pressure >= least))


def test_a_demand_charge_flattens_the_peak(tmp_path, plan, every_day):
    charged = hj.schedule_pumps(hj.read_inp(town_file(tmp_path, charge=5)), **HOURLY)
    assert charged.peak_power < 0.7 * plan.peak_power
    assert charged.cost == pytest.approx(min(d.cost + 5 * d.peak for d in every_day), rel=1e-3)


def test_epanets_report_applies_the_demand_charge_twice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for EPANET's scratch files
    net = hj.read_inp(town_file(tmp_path, charge=5))
    with loaded(net.source) as project:
        for call in (["solveH"], ["saveH"], ["setreport", b"ENERGY YES"], ["report"]):
            project.call(*call)
        project.call("copyreport", b"energy.txt")
    charge = re.search(r"Demand Charge:\s+([\d.]+)", (tmp_path / "energy.txt").read_text())
    assert float(charge[1]) == pytest.approx(5 * 5 * verdict(net).peak, rel=1e-2)


def test_a_file_that_halts_epanet_is_told_from_one_that_does_not(tmp_path):
    path = town_file(tmp_path)
    assert own_trouble(hj.read_inp(path)) == ""
    for unbalanced, halts in (("Stop", True), ("Continue 10", False)):
        options = f"[OPTIONS]\n Trials 1\n Unbalanced {unbalanced}\n[END]"
        (other := tmp_path / "hasty.inp").write_text(path.read_text().replace("[END]", options))
        assert ("not converge at 00:00" in own_trouble(hj.read_inp(other))) == halts


def test_the_files_own_cost_is_epanets(net, plan):
    assert plan.own_cost == pytest.approx(verdict(net).cost, rel=1e-3)


def test_the_plan_says_what_it_supersedes(plan):
    assert plan.superseded == (
        'the control "LINK 1 OPEN IF NODE T BELOW 9"',
        'the control "LINK 1 CLOSED IF NODE T ABOVE 14"',
        'the speed pattern "off" of pump 2',
    )


def test_a_limit_that_cannot_be_met_is_named(net):
    with pytest.raises(hj.StudyError, match=r"junction B has a pressure of .* at 0.* needs 60"):
        hj.schedule_pumps(net, min_pressure={"B": 60}, **HOURLY)


def test_ctrl_c_keeps_the_best_so_far(net, monkeypatch):
    offer = Trials.offer

    def interrupting(trials, day):
        if (tried := offer(trials, day)).feasible:
            raise KeyboardInterrupt
        return tried

    monkeypatch.setattr(Trials, "offer", interrupting)
    with pytest.warns(hj.StudyWarning, match="interrupted"):
        plan = hj.schedule_pumps(net, **HOURLY)
    assert plan.ended == "interrupted"
    assert verdict(plan.network).tank_is_kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pumps": ["main"]}, '"main" is not a pump'),
        ({"max_starts": 0}, "`max_starts` must be a whole number"),
        ({"max_starts": {"1": 2}}, "no number for pump 2"),
        ({"step": 10}, "`step` must be whole seconds, 300 or more"),
        ({"variable_speed": {"1": (1.0, 0.5)}}, "a least and a greatest speed"),
        ({"variable_speed": {"1": (0.5, 1)}, "pumps": "2"}, "not to be scheduled"),
        ({"variable_speed": {"1": (70, 100)}}, "100 times the speed of its curve"),
        ({"end_level": {"T": 99}}, "Tank T cannot end at 99"),
        ({"min_pressure": 30, "max_pressure": 20}, "not below its maximum"),
    ],
)
def test_bad_arguments_are_refused(net, options, message):
    with pytest.raises(hj.StudyError, match=message):
        hj.schedule_pumps(net, **options)


def test_equal_pumps_take_over_from_each_other_to_share_their_starts(net):
    counts = np.array([2, 1, 2, 1, 2, 1])
    layered = Day.from_table(HOURS, BOTH, 1.0 * (counts[:, None] > BOTH))
    day = dealt(terms_of(net, None, 2, None, None, None), layered)
    assert day.table(HOURS, BOTH).sum(axis=1).tolist() == counts.tolist()
    assert sorted(count_starts(day.switches(pump)) for pump in BOTH) == [1, 2]


RULES = """
RULE whole
IF TANK T LEVEL ABOVE 2
THEN PUMP 1 STATUS IS CLOSED
RULE shared
IF SYSTEM TIME >= 1
THEN PUMP 1 STATUS IS CLOSED
AND PIPE twin STATUS IS CLOSED
ELSE PUMP 1 STATUS IS CLOSED
PRIORITY 1
RULE otherwise
IF SYSTEM TIME < 4
THEN PUMP 1 SETTING IS 0.5
ELSE PUMP 1 STATUS IS CLOSED
AND PIPE twin STATUS IS OPEN
AND PUMP 2 SETTING IS 0.9
PRIORITY 2
"""


def test_rules_go_on_commanding_the_other_links(tmp_path):
    net = hj.read_inp(town_file(tmp_path, RULES))
    net = net.replace(rule_setting=np.where(net.params.rule_setting == 0.9, 0.95, 0.0))
    network, superseded = with_day(net, Day.of([(0, [(0.0, 1.0), (7200.0, 0.9), (18000.0, 0.0)])]))
    assert superseded[2:] == (
        'rule "whole"',
        'what rule "shared" does to 1, but not the rest of it',
        'what rule "otherwise" does to 1, but not the rest of it',
    )
    assert not input_errors(network)
    run = run_epanet(network, report_step=1800.0)
    assert run.setting[1::2, 3] == pytest.approx([1, 1, 0.9, 0.9, 0.9, 0])
    assert (run.status[1::2, 2] > 0).tolist() == [True, False, False, False, True, True]
    assert float(network.params.rule_setting[-1]) == 0.95


def test_the_written_file_costs_in_epanet_what_was_printed(tmp_path):
    out, report = tmp_path / "scheduled.inp", tmp_path / "day.html"
    options = "--step", "1h", "--max-starts", 1, "--starts", 2, "--min-pressure", "B=35psi"
    done = hydrojax("schedule", town_file(tmp_path), *options, "--out", out, "--report", report)
    assert done.exit_code == 0, done.output
    found = verdict(hj.read_inp(out))
    printed = done.output.partition("The plan")[2].split()[0]
    assert float(printed) == pytest.approx(found.cost, abs=0.02)
    assert found.tank_is_kept
    assert 'the control "LINK 1 OPEN IF NODE T BELOW 9"' in done.output
    assert ";superseded: LINK 1 OPEN IF NODE T BELOW 9" in out.read_text()
    assert all(f"<h2>{name}</h2>" in report.read_text("utf-8") for name in ("Tanks", "Tariff"))


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("--max-starts", "1=two", "not a whole number"),
        ("--max-starts", "3=1", '"3" is not a pump'),
        ("--variable-speed", "1", "P1=0.7:1"),
        ("--variable-speed", "1=0.7", "1=0.7:1"),
        ("--end-level", "T=high", "not a number"),
        ("--pumps", "1,main", '"main" is not a pump'),
    ],
)
def test_a_bad_option_is_refused_and_nothing_is_written(tmp_path, option, text, message):
    done = hydrojax("schedule", town_file(tmp_path), option, text, "--out", tmp_path / "new.inp")
    assert done.exit_code != 0
    assert message in " ".join(done.output.split())
    assert not (tmp_path / "new.inp").exists()


@pytest.mark.claim
def test_free_times_are_cheaper_than_whole_hours(net, plan):
    found = verdict(hj.schedule_pumps(net, **HOURLY | {"step": None}).network)
    assert found.cost < 0.99 * plan.cost
    assert found.tank_is_kept
    assert max(found.starts) == 1


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 3600.0])
def test_a_variable_speed_is_cheaper_and_stays_in_its_range(net, plan, step):
    varied = hj.schedule_pumps(net, variable_speed={"1": (0.8, 1.1)}, **HOURLY | {"step": step})
    found, speeds = verdict(varied.network), set(varied.schedule.speed["1"].tolist()) - {0.0}
    assert found.cost < 0.99 * plan.cost
    assert found.tank_is_kept
    assert max(found.starts) == 1
    assert 0.8 <= min(speeds) < max(speeds) <= 1.1


@pytest.mark.slow
def test_pumps_that_are_not_chosen_keep_their_controls(net):
    plan = hj.schedule_pumps(net, pumps="2", end_level={"T": 3.5}, **HOURLY)
    assert plan.superseded == ('the speed pattern "off" of pump 2',)
    assert plan.cost == pytest.approx(verdict(plan.network).cost, rel=1e-3)
    assert run_epanet(plan.network).head[-1, -1] >= 120 * 0.3048 + 3.5


@pytest.mark.slow
def test_a_tank_that_starts_full_ends_full(net):
    full = net.replace(tank_initial_level=net.params.tank_max_level)
    head = run_epanet(hj.schedule_pumps(full, **HOURLY).network).head[:, -1]
    assert head[-1] == pytest.approx(head[0], abs=1e-4)


@pytest.mark.claim
def test_anytown_with_one_start_is_within_a_hundredth_of_its_record(public):
    net = hj.read_inp(public.parent / "design" / "anytown_modified.inp")
    least = {"55": 42, "90": 51, "170": 30}
    with pytest.warns(hj.HydraulicWarning, match="swings"):
        plan = hj.schedule_pumps(net, min_pressure=least, max_starts=1, step=3600, starts=2)
    run = run_epanet(plan.network, every_step=True)
    price = np.repeat([18.14, 35.28, 80.97, 18.14], [7, 10, 4, 3])[
        run.time[:-1].astype(int) // 3600
    ]
    assert (
        np.sum(run.power[:-1, -3:].sum(axis=1) * price * np.diff(run.time)) / 3.6e8 < 1.01 * 3900.25
    )
    level, running = run.head[:, -3:], run.setting[:-1, -3:] > 0
    assert 66.531 < level.min() < level.max() < 71.529
    assert (level[-1] >= level[0]).all()
    assert (running & ~np.roll(running, 1, axis=0)).sum(axis=0).max() == 1
    for junction, limit in least.items():
        place = net.junction_ids.index(junction)
        assert run.head[:, place].min() - net.params.elevation[place] >= limit
