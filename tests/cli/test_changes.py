"""Changes from the shell, `compare`, and `--units`."""

import re

import numpy as np
import pandas as pd
import pytest
from networks import SMALL, from_text, hydrojax

from hydrojax.cli.changes import changed
from hydrojax.studies.judge.epanet import run_epanet

pytestmark = pytest.mark.xdist_group("test_commands")
STEADY = "--model", "quasi-steady"
FOOT = 0.3048
PSI = FOOT / 0.4333


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.inp").write_text(SMALL)
    return tmp_path


def edited(*pairs):
    text = SMALL
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


def test_changes_give_what_epanet_does_with_the_file_so_edited():
    settings = "roughness:P2=90", "diameter:P1=4in", "base_demand:J2=4L/s", "duration=3h"
    words = [word for setting in settings for word in ("--set", setting)]
    result = hydrojax("simulate", "a.inp", *STEADY, "--close", "V", *words, "--out", "out")
    assert result.exit_code == 0 and "With V closed, roughness:P2=90" in result.stdout
    text = edited(
        ("150  110", "150 90"),
        ("500  200", "500 101.6"),
        ("12.5 3", "12.5 4"),
        ("6:00", "3:00"),
        (" LINK V 30 AT TIME 2.5", "[STATUS]\n V Closed"),
    )
    theirs = run_epanet(from_text(text))
    np.testing.assert_allclose(pd.read_csv("out/head.csv", index_col=0), theirs.head, atol=2e-3)
    speed = pd.read_csv("out/velocity.csv")["P1 (m/s)"]
    np.testing.assert_allclose(speed, theirs.flow[:, 0] / (np.pi * 0.0508**2), rtol=1e-3)


def test_set_takes_options_lists_units_and_odd_ids():
    settings = (
        *("roughness=0.1mm", "headloss=D-W", "roughness:a:b=c=0.002", "pressure-driven=yes"),
        *("required_pressure=20psi", "patterns:day=1,2,3", "report_step=0:15"),
        *("control_time:2=1:30", "control_threshold:1=10 ft", "pressure_exponent=0.7"),
    )
    net = changed(from_text(SMALL.replace("P1", "a:b=c")), ["U,V"], settings, "si")
    params, options = net.params, net.topology.options
    np.testing.assert_allclose(params.roughness, [2e-3, 1e-4])
    np.testing.assert_array_equal(params.in_service, [1, 1, 0, 0])
    np.testing.assert_array_equal(params.patterns, [[1, 2, 3]])
    assert params.required_pressure == pytest.approx(20 * PSI)
    assert (params.control_time[1], params.control_threshold[0]) == (5400, 10 * FOOT)
    assert options.pressure_driven and options.pressure_exponent == 0.7
    assert net.topology.times.report_step == 900


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--close p1", '"p1" is not a link. Did you mean "P1"?'),
        ("--set roughness", "must be like duration=48h"),
        ("--set rougness=1", 'Did you mean "roughness"?'),
        ("--set demand:J1=1", "base_demand or"),
        ("--set roughness:U=1", '"U", which is not a pipe'),
        ("--set roughness=high", '"high" is not a number'),
        ("--set roughness=1e999", "is not a number"),
        ("--set diameter=0,3", "the decimal mark is a point"),
        ("--set diameter=3psi", '"psi" is not a unit for this'),
        ("--set viscosity:P1=1", "takes no id"),
        ("--set duration:P1=1", "takes no id"),
        ("--set duration=soon", "not a time"),
        ("--set report_step=0", "more than zero"),
        ("--set pressure_driven=maybe", "true or false"),
        ("--set headloss=D-W", "give a new `roughness`"),
        ("--set leak_area=1", "has no leak"),
        ("--set control_threshold=1", "give an id"),
        ("--units US", "is not one of"),
    ],
)
def test_a_change_that_makes_no_sense_is_refused_with_its_cause(words, message):
    result = hydrojax("simulate", "a.inp", *words.split())
    assert result.exit_code != 0 and message in result.stderr


def test_units_change_what_is_shown_and_not_what_is_typed():
    words = "simulate", "a.inp", *STEADY, "--set", "extra_demand:J2=0.002", "--out"
    assert "Note" not in hydrojax(*words, "si").stderr
    result = hydrojax(*words, "own", "--units", "file")
    assert "taken as 0.002 m3/s. For the file's unit, write 0.002L/s" in result.stderr
    np.testing.assert_allclose(pd.read_csv("own/demand.csv")["J2 (L/s)"], 5.0)
    np.testing.assert_allclose(pd.read_csv("si/demand.csv")["J2 (m3/s)"], 0.005)
    kwh, joules = pd.read_csv("own/energy.csv")["U (kWh)"], pd.read_csv("si/energy.csv")["U (J)"]
    np.testing.assert_allclose(kwh * 3.6e6, joules)
    assert "flow (L/s)" in hydrojax("validate", "a.inp", "--units", "file").stdout


@pytest.mark.slow
def test_a_us_model_is_summed_up_in_its_own_units():
    """The figures of EPANET's report."""
    printed = hydrojax("simulate", "Net1", *STEADY, "--units", "file").stdout
    assert re.search(r"time +psi\n.*\nlowest +32 +22:00 +106\.8\d", printed)
    assert re.search(r"Tank level \(ft\).*\n.*\n2 +120\.00 ", printed)


@pytest.mark.slow
def test_a_shortage_and_a_new_setting_are_told_in_the_files_units(here):
    text = edited(("LPS", "GPM"), ("TCV", "PRV"), (" P1  J1  J2 ", " P1  J1  T "))
    (here / "us.inp").write_text(
        text.replace("[RESERVOIRS]", " J3 0 10\n[RESERVOIRS]").replace(
            "[PUMPS]", " P3 J2 J3 9 9 99\n[PUMPS]"
        )
    )
    words = "simulate us.inp --close P3 --shortage continue --units file"
    printed = hydrojax(*words.split(), *STEADY).stdout
    # 10 GPM for six hours.
    assert re.search(r"481\.\d ft3 went unmet", printed)
    assert re.search(r"unmet ft3.*J3 +00:00 +481\.", printed, re.DOTALL)
    assert re.search(r"02:30 +PRV V .*set to 30\b", printed)


def test_compare_gives_the_differences_between_epanets_two_runs(here):
    """B has its junctions in another order, a pipe drawn the other way, and other times."""
    other = edited(
        (" J2  12.5 3\n", ""),
        (" J1  10 ", " J2  12.5 6\n J1  10 "),
        (" P2  J2  T ", " P2  T  J2 "),
        (" V ", " W "),
        ("Duration 6:00", "Duration 5:00\n Report Timestep 2:00"),
    )
    (here / "b.inp").write_text(other)
    result = hydrojax("compare", "a.inp", "b.inp", "--out", "d.csv", "--units", "file")
    assert result.exit_code == 0
    for said in ("3 reports up to 04:00", "Only in A: link V.", "Only in B: link W.", "shorter"):
        assert said in result.stdout
    assert "Drawn the other way in B: link P2." in result.stdout
    a, b = run_epanet(from_text(SMALL)), run_epanet(from_text(other))
    table = pd.read_csv("d.csv", index_col=["quantity", "id"])
    for row, unit, gap in (
        (("pressure", "J2"), "m", b.head[:, 0] - a.head[:5:2, 1]),
        (("level", "T"), "m", b.head[:, 3] - a.head[:5:2, 3]),
        (("flow", "P2"), "L/s", 1e3 * (-b.flow[:, 1] - a.flow[:5:2, 1])),
    ):
        worst, found = np.abs(gap).argmax(), table.loc[row]
        assert (found["unit"], found["time (s)"]) == (unit, b.time[worst])
        assert found["difference"] == pytest.approx(gap[worst], abs=2e-3)
        assert found["mean difference"] == pytest.approx(gap.mean(), abs=2e-3)
    assert ("flow", "V") not in table.index


def test_compare_takes_a_change_in_place_of_a_second_file():
    assert "No pressure, level, flow or status" in hydrojax("compare", "a.inp", "a.inp").stdout
    assert re.search(
        r"P1 +00:00 +open +closed", hydrojax("compare", "a.inp", "--close", "P1").stdout
    )
    for words, message in (
        ("", "Give a second file"),
        ("Net1", "no node's id in common"),
        ("--set report_step=7h", "Give a --report-step"),
        ("--close P1,P2,V --out d.csv", "B, a.inp, stopped."),
    ):
        result = hydrojax("compare", "a.inp", *words.split())
        assert result.exit_code == 1 and message in result.stderr


def test_a_time_that_is_given_in_two_ways_is_refused():
    result = hydrojax("simulate", "a.inp", "--set", "duration=48h", "--duration", "2h")
    assert result.exit_code and "--set duration=48h and --duration clash" in result.output
