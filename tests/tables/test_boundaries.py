"""Measured boundaries, judged by what EPANET makes of the file that is written."""

import re
import warnings
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import DAY, HOUR, SMALL, from_text, hydrojax

import hydrojax as hj
from hydrojax.cli.loggers import Loggers
from hydrojax.studies.judge.epanet import input_errors, run_epanet
from hydrojax.tables.observations import lined_up

DISTRICT = """\
[JUNCTIONS]
 A  0
 B  0  2
 C  0  3  late
 D  0  1
 W  0  -0.5 late
 E  0  4
[RESERVOIRS]
 R  60  late
[PIPES]
 main    R  A  100  300  120
 in      A  B  300  200  120
 back    C  A  900  100  120
 BC      B  C  300  150  120
 CD      C  D  300  150  120
 DW      D  W  300  150  120
 out     D  E  300  150  120
 divide  A  E  300  150  120  0  Closed
[DEMANDS]
 D  1  late
 D  2
[PATTERNS]
 1     0.5  1.5
 late  1.0  1.1  0.9
[TIMES]
 Pattern Timestep 2:00
 Pattern Start 3:00
[OPTIONS]
 Units LPS
 Demand Multiplier 1.5
"""
NET = from_text(DISTRICT)
RULES = """\
[RULES]
RULE alone
IF TANK T LEVEL ABOVE 1
THEN PUMP U STATUS IS CLOSED
RULE both
IF SYSTEM TIME >= 1
THEN PUMP U STATUS IS CLOSED
AND VALVE V SETTING IS 70
RULE either
IF SYSTEM TIME < 3
THEN PUMP U SETTING IS 0.5
ELSE VALVE V SETTING IS 90
PRIORITY 2
"""
pytestmark = pytest.mark.filterwarnings("ignore:Filled")


def log(times, **columns):
    return pd.DataFrame(columns, pd.Index(np.array(times, float), name="time"))


def by_epanet(net, step=HOUR):
    """A frame by time for each quantity."""
    assert not input_errors(net)
    run = run_epanet(net, report_step=step)
    names = dict.fromkeys(("head", "demand"), net.node_ids)
    names |= dict.fromkeys(("flow", "status", "setting"), net.link_ids)
    return {key: pd.DataFrame(getattr(run, key), run.time, ids) for key, ids in names.items()}


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_each_value_holds_until_the_next_and_other_patterns_keep_their_meaning(units):
    net = from_text(DISTRICT.replace("LPS", units)).replace(
        patterns={"1": [0.4, 1.6]}, diameter=0.1
    )
    heads = log([0, 1200, 9 * HOUR], R=[50, 52, 51])
    demands = log([600, 4200, 4800], A=[0.002, -0.001, 0], D=[0.004, np.nan, 0.005], E=0.0)
    measured = hj.read_boundaries(net, source_heads=heads, demands=demands).network
    now, then = by_epanet(measured, 600), by_epanet(net.with_options(duration=9 * HOUR), 600)
    time = now["head"].index
    assert time[-1] == 9 * HOUR
    for found, given_ in ((now["head"], heads), (now["demand"], demands)):
        held = given_.reindex(time).ffill().bfill()
        np.testing.assert_allclose(found[given_.columns], held, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        now["demand"][["B", "C", "W"]], then["demand"][["B", "C", "W"]], 1e-6
    )


@settings(max_examples=10)
@given(
    st.lists(st.integers(0, 200), min_size=1, max_size=6, unique=True), st.sampled_from([7, 900])
)
def test_a_reading_is_in_force_at_its_own_time(ticks, seconds):
    times = np.sort(ticks) * seconds
    values = 40 + np.arange(len(times))
    net = hj.read_boundaries(NET, source_heads=log(times, R=values)).network
    topology, params = net.topology, net.params
    pattern = topology.reservoir_pattern[0]
    period = times // int(topology.times.pattern_step) % topology.pattern_length[pattern]
    np.testing.assert_allclose(
        params.reservoir_head * np.asarray(params.patterns)[pattern, period], values
    )


def test_times_a_few_seconds_astray_do_not_make_steps_of_a_second():
    times = 900 * np.arange(96) + np.arange(96) % 7
    found = hj.read_boundaries(NET, source_heads=log(times, R=50 + np.sin(times)))
    assert found.network.topology.times.pattern_step == 900
    assert "multiples of 60 s" in " ".join(found.changes)


def test_gaps_are_listed_with_their_rules():
    demands = log(HOUR * np.array([1, 2, 3, 4, 7, 8]), A=[1, np.nan, 1, 2, 3, 4]) / 1000
    with pytest.warns(hj.StudyWarning) as caught:
        gaps = hj.read_boundaries(NET, demands=demands, duration=12 * HOUR).gaps
    assert (gaps[["start", "end"]] / HOUR).to_numpy().tolist() == [[0, 1], [1, 3], [4, 7], [8, 12]]
    assert list(gaps["rule"]) == ["first value held back", *["last value held"] * 3]
    assert "3 gaps in the demands" in str(caught[1].message)


def test_a_value_from_before_the_start_holds_at_the_start():
    heads = pd.Series([41, 42, 43], pd.date_range("2024-03-04", periods=3, freq="2h"), name="R")
    found = hj.read_boundaries(NET, source_heads=heads, start="2024-03-04T03:00")
    np.testing.assert_allclose(by_epanet(found.network)["head"]["R"], [42, 43])
    assert found.gaps.empty


def test_a_sources_pressure_needs_its_loggers_elevation():
    gauge = log([0], **{"R (bar)": [2.0]})
    net = hj.read_boundaries(NET, source_heads=gauge, elevations={"R": 30}).network
    assert by_epanet(net)["head"]["R"][0] == pytest.approx(50.4, abs=0.01)
    with pytest.raises(hj.TableError, match="needs its logger's elevation"):
        hj.read_boundaries(NET, source_heads=gauge)
    with pytest.raises(hj.TableError, match="could be a pressure or a head"):
        hj.read_boundaries(NET, source_heads=log([0], R=[20]), elevations={"R": 30})


def test_meters_scale_their_zones_demands_in_proportion():
    times = HOUR * np.arange(6)
    meters = log(times, **{"in": 20 + np.arange(6), "back": -4, "out": 7 - np.arange(6)}) / 1000
    net = hj.read_boundaries(NET, inflows=meters, demands=log([0], B=[0.003])).network
    now, then = by_epanet(net), by_epanet(NET.with_options(duration=5 * HOUR))["demand"]
    flow, demand = now["flow"], now["demand"]
    np.testing.assert_allclose(flow["in"] - flow["back"], meters["in"] - meters["back"], 1e-4)
    np.testing.assert_allclose(flow["out"], meters["out"], 1e-4)
    np.testing.assert_allclose(demand["B"], 0.003, 1e-5)
    np.testing.assert_allclose(demand["W"], then["W"], 1e-5)
    np.testing.assert_allclose(demand["C"] / then["C"], demand["D"] / then["D"], 1e-5)


@pytest.mark.parametrize(
    ("net", "meters", "message"),
    [
        (NET, {"in": 0.01}, "water can go round it"),
        (NET, {"out": -0.01}, "10 L/s more leaves the zone of meter out"),
        (NET.replace(base_demand=0.0), {"main": 0.01}, "has no demands to scale"),
        (from_text(SMALL), {"U": 0.01}, "to reservoir R, and the other to tank T"),
    ],
)
def test_meters_that_cannot_scale_a_zone_say_why(net, meters, message):
    with pytest.raises(hj.TableError, match=message):
        hj.read_boundaries(net, inflows=log([0], **meters))


def test_what_a_zones_balance_cannot_hold_is_warned_of():
    leaky = from_text(DISTRICT + "[EMITTERS]\n E 0.1\n")
    with pytest.warns(hj.StudyWarning) as caught:
        hj.read_boundaries(leaky, inflows=log([0, HOUR], out=[0.01, -0.001]))
    assert "come on top" in str(caught[0].message) and "first at 01:00" in str(caught[1].message)


@pytest.mark.filterwarnings("error::hydrojax.InpWarning")
def test_a_pumps_log_replaces_its_controls_and_pattern_and_its_part_in_rules():
    text = SMALL.replace("HEAD c", "HEAD c PATTERN day").replace("[TIMES]", RULES + "[TIMES]")
    net = from_text(text.replace(" LINK V 30 AT TIME 2.5\n", "")).replace(rule_setting={"3": 75})
    states = log([0, 3599, 7300, 4 * HOUR], U=["ON", 0.9, "off", True])
    found = hj.read_boundaries(net, pump_states=states)
    run = by_epanet(found.network)
    np.testing.assert_allclose(run["setting"]["U"], [1, 0.9, 0.9, 0, 1])
    np.testing.assert_allclose(run["setting"]["V"], [12, 75, 75, 90, 90])
    assert len(found.changes) == 6 and 'Left out rule "alone".' in found.changes
    assert found.gaps.empty


@pytest.mark.parametrize(
    ("kind", "heading", "cell", "setting"),
    [("PRV", "V (m)", 7.0344, 10), ("FCV", "V (L/s)", 6.309, 100), ("TCV", "V", 8, 8)],
)
def test_a_valves_setting_is_in_the_unit_of_its_kind(kind, heading, cell, setting):
    net = from_text(SMALL.replace("TCV", kind).replace("LPS", "GPM"))
    net = net.replace(diameter=0.05, valve_diameter=0.05)
    states = log([0, HOUR, 3 * HOUR], **{heading: ["closed", cell, cell], "P1": [1, "open", 0]})
    run = by_epanet(hj.read_boundaries(net, valve_settings=states).network)
    np.testing.assert_allclose(run["setting"]["V"][1:], setting, 1e-4)
    assert (run["status"]["V"][0], list(run["status"]["P1"])) == (0, [1, 1, 1, 0])


@pytest.mark.parametrize(
    ("quantity", "text", "message"),
    [
        ("pump_states", "time,U\n0,85\n", ':2: "U" has "85", but takes on, off, or a speed'),
        ("pump_states", "time,U\n0,tripped\n", "nor one of on, open"),
        ("pump_states", "time,u\n0,on\n", '"u" is not a pump of the network. Did you mean "U"?'),
        ("valve_settings", "time,V (bar)\n0,2\n", '"bar" is not a unit of loss coefficient'),
        ("valve_settings", "time,P1\n0,0.5\n", "but takes open or closed"),
        ("source_heads", "time,J1\n0,44\n", '"J1" is not a reservoir'),
        ("demands", "time,J1\n0,2\n", "--unit demand=L/s"),
        ("demands", "time (d),J1 (L/s)\n0,2\n0.001,3\n9000,2\n", "multipliers are the most"),
    ],
)
def test_what_cannot_be_a_boundary_is_named(tmp_path, quantity, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(hj.TableError, match=re.escape(message)):
        hj.read_boundaries(from_text(SMALL), **{quantity: tmp_path / "log.csv"})


def test_new_measurements_replace_those_in_a_written_file(tmp_path):
    def measured(net, head):
        heads, states = log([0, HOUR], R=[head, 25]), log([0, HOUR], U=[1, head / 30])
        hj.write_inp(
            hj.read_boundaries(net, source_heads=heads, pump_states=states).network,
            tmp_path / "a.inp",
        )
        return hj.read_inp(tmp_path / "a.inp")

    first = measured(from_text(SMALL), 21)
    second = measured(first, 27)
    assert len(second.pattern_ids) == 2 and len(second.topology.controls.link) == 3
    run = by_epanet(second)
    np.testing.assert_allclose([run["head"]["R"], run["setting"]["U"]], [[27, 25], [1, 0.9]])


def dated(first, count, **columns):
    return pd.DataFrame(columns, pd.date_range(first, periods=count, freq="h", name="time"))


def test_observations_line_up_with_boundaries_that_were_read_apart():
    heads = dated("2024-03-30", 72, R=50.0).drop(pd.Timestamp("2024-03-31 01:00"))
    net = hj.read_boundaries(NET, source_heads=heads, timezone="Europe/London").network
    later = dated("2024-04-01 06:00", 2, B=40.0)
    apart = hj.read_observations(NET, heads=later, timezone="Europe/London")
    for seen in (lined_up(net, apart), hj.read_observations(net, heads=later)):
        assert list(seen.time / HOUR) == [53, 54]
    with pytest.raises(hj.StudyError, match="only one has a time zone"):
        lined_up(net, hj.read_observations(NET, heads=later))
    with pytest.raises(hj.StudyError, match="begin 24:00 before the boundaries"):
        lined_up(net, hj.read_observations(NET, heads=dated("2024-03-29", 1, B=1), timezone="UTC"))
    with pytest.warns(hj.StudyWarning, match="end at 71:00, and then begin again"):
        lined_up(net, hj.read_observations(net, heads=dated("2024-04-02", 1, B=1)))


def test_a_reference_period_is_a_run_of_its_own_unless_boundaries_join_the_two(tmp_path):
    tables = {"after": ("2024-03-08", "B"), "before": ("2024-03-04", "B")}
    for name, (first, id) in (tables | {"inlet": ("2024-03-04", "R")}).items():
        dated(first, 3, **{id: 50.0}).to_csv(tmp_path / name)

    def read(**options):
        loggers = Loggers(heads=[tmp_path / "after"], **options)
        net, seen, before = loggers.read(NET, [str(tmp_path / "before")])
        return seen.time[0], before.time[0], before.start, net.topology.times.duration

    assert read() == (0, 0, datetime(2024, 3, 4), 0)
    assert read(start="2024-03-07T12:00") == (DAY / 2, DAY / 2, datetime(2024, 3, 3, 12), 0)
    joined = read(source_heads=[tmp_path / "inlet"])
    assert joined == (4 * DAY, 0, datetime(2024, 3, 4), 4 * DAY + 2 * HOUR)


def test_simulate_takes_boundaries_and_agrees_with_epanet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "town.inp": SMALL,
        "a.csv": "time (h),FM-1 (L/s),Battery\n0,4,3.6\n4.25,,3.6\n",
        "b.csv": "time (h),FM-1 (L/s)\n5.5,9\n8,2\n",
        "pump.csv": "time,U\n0:00,off\n0:47,on\n",
        "map.csv": "FM-1,J2\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    words = (
        "simulate town.inp --model quasi-steady --demands a.csv --demands b.csv --columns map.csv"
    )
    done = hydrojax(*words.split(), "--pump-states", "pump.csv", "--out", "results")
    for part in ('"Battery"', "Filled 1 gap", "Left out the control", "lasts 08:00"):
        assert done.exit_code == 0 and part in done.output
    with warnings.catch_warnings(action="ignore"):
        tables = {"demands": ["a.csv", "b.csv"], "pump_states": "pump.csv", "columns": "map.csv"}
        net = hj.read_boundaries(from_text(SMALL), **tables).network
    np.testing.assert_allclose(
        pd.read_csv("results/head.csv", index_col=0), run_epanet(net).head, atol=1e-3
    )
    assert (
        "--timezone is for logger files" in hydrojax("simulate", "Net1", "--timezone", "UTC").output
    )


@pytest.mark.slow
def test_a_district_fits_as_well_with_its_boundaries_in_logger_files(public, tmp_path):
    if not (field := public.with_name("field") / "stkl").is_dir():
        pytest.skip("the field data are not in ../shared/field")
    run = by_epanet(net := hj.read_inp(field / "stkl.inp"))
    run["head"][list(net.reservoir_ids)].to_csv(tmp_path / "inlet.csv", index_label="time")
    demands = 1000 * run["demand"][list(net.junction_ids)].add_suffix(" (L/s)")
    demands.loc[:, demands.any()].to_csv(tmp_path / "demands.csv", index_label="time")
    text = re.sub(r"\[(PATTERNS|TIMES)\][^\[]*", "", (field / "stkl.inp").read_text())
    (tmp_path / "bare.inp").write_text(re.sub(r" 1 (d_\d+|source)\n", " 0\n", text))
    bare = hj.read_inp(tmp_path / "bare.inp")
    assert not (bare.pattern_ids or bare.params.base_demand.any() or bare.topology.times.duration)

    done = hydrojax(
        *("calibrate", tmp_path / "bare.inp", "--heads", field / "heads.csv"),
        *("--source-heads", tmp_path / "inlet.csv", "--demands", tmp_path / "demands.csv"),
        *("--bounds", 20, 200, "--until", "23h", "--out", tmp_path / "fitted.inp"),
    )
    assert done.exit_code == 0, done.output
    heads = pd.read_csv(field / "heads.csv", index_col=0)
    fitted = by_epanet(hj.read_inp(tmp_path / "fitted.inp"))["head"]
    squares = (fitted[heads.columns].to_numpy() - heads.to_numpy()) ** 2
    print(f"mean squared errors: {squares[:24].mean():.5f} and {squares[24:].mean():.5f}")
    assert squares[:24].mean() < 0.05845 and squares[24:].mean() < 0.12275
