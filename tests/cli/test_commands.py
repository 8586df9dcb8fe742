import json
import os
import re
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest
from networks import SMALL, hydrojax

import hydrojax as hj
from hydrojax.backend.tracing import collector_paused
from hydrojax.cli.app import app
from hydrojax.cli.console import parse_time
from hydrojax.studies.judge.epanet import run_epanet


@pytest.fixture
def file(tmp_path):
    (tmp_path / "models").mkdir()
    path = tmp_path / "models" / "town.inp"
    path.write_text(SMALL.replace("J2", "=[red]é"), encoding="utf-8")
    return path


@pytest.mark.slow
def test_simulate_summarises_an_example():
    result = hydrojax("simulate", "Net1")
    assert result.exit_code == 0
    assert "9 junctions, 1 reservoir, 1 tank, 12 pipes, 1 pump" in result.stdout
    assert re.search(r"lowest +32 +22:00 +7\d\.\d\d", result.stdout)
    assert re.search(r"12:3\d:\d\d +pump 9 +closed", result.stdout)
    assert re.search(r"2 +36\.58 ", result.stdout)


@pytest.mark.slow
def test_sensitivity_writes_its_matrix(tmp_path):
    words = "sensitivity", "Net1", "--at", "22,32,2", "--to", "roughness", "--to", "base_demand"
    result = hydrojax(*words, "--out", tmp_path / "matrix.csv")
    assert result.exit_code == 0 and "3 outputs by 21 parameters" in result.stdout
    written = pd.read_csv(tmp_path / "matrix.csv", index_col=["quantity", "id", "unit"])
    expected = hj.sensitivity(hj.example("Net1"), {"pressure": ["22", "32", "2"]}, words[5::2])
    np.testing.assert_allclose(written, expected, rtol=1e-9)
    assert written.columns[0] == "roughness 10"


@pytest.mark.parametrize(
    "command", [command.callback.__name__.replace("_", "-") for command in app.registered_commands]
)
def test_every_command_has_an_example_in_its_help(command):
    assert f"Example: hydrojax {command} " in hydrojax(command, "--help").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("calibrate Net1", "Give observations"),
        ("calibrate Net1 --heads none.csv", "none.csv: No such file"),
        ("calibrate Net1 --heads h.csv", '"22" has no unit'),
        ("calibrate Net1 --heads h.csv --unit ft", "must be like flow=L/s"),
        ("calibrate Net1 --heads h.csv --unit head=ft --fit roughness:20", "like roughness:20:200"),
        ("calibrate Net1 --heads h.csv --unit head=ft --fit demand", 'mean "base_demand"'),
        ("calibrate Net1 --heads h.csv --unit head=ft --until 1s", "no readings to fit"),
        ("calibrate Net1 --heads h.csv --unit head=ft --out no/fit.inp", "no such folder"),
        ("sensitivity Net1 --at 99", '"99" is not a node'),
        ("sensitivity Net1 --model rigid", "Give a --duration"),
        ("sweep Net1 --demand lots", "not a percentage"),
        ("sweep Net1 --out .", "is a folder"),
        ("analyze Net1 --report no/page.html", "no such folder"),
    ],
)
def test_a_mistake_in_a_study_gets_a_message_and_a_failing_exit(
    words, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h.csv").write_text("time,22\n60,970\n")
    result = hydrojax(*words.split())
    assert result.exit_code != 0 and message in result.stderr


def test_simulate_writes_tables_with_units_and_leaves_the_input_alone(file, tmp_path):
    before = file.read_bytes()
    result = hydrojax("simulate", file, "--model", "quasi-steady", "--out", tmp_path / "a" / "b")
    assert result.exit_code == 0
    assert "=[red]é" in result.stdout
    heads = pd.read_csv(tmp_path / "a" / "b" / "head.csv", index_col="time (s)")
    assert list(heads.columns) == ["J1 (m)", "'=[red]é (m)", "R (m)", "T (m)"]
    np.testing.assert_allclose(heads, run_epanet(hj.read_inp(file)).head, atol=1e-3)
    assert "U (m3/s)" in pd.read_csv(tmp_path / "a" / "b" / "flow.csv")
    assert list(file.parent.iterdir()) == [file]
    assert file.read_bytes() == before


def test_the_summary_and_tables_are_the_same_in_stretches(file, tmp_path, monkeypatch):
    words = "simulate", file, "--model", "quasi-steady", "--duration", "49.5h", "--out", tmp_path
    file.write_text(SMALL.replace("[TIMES]", " LINK U OPEN IF NODE T BELOW 2\n[TIMES]"))

    def outputs():
        printed = hydrojax(*words).stdout
        return printed, {path.name: path.read_bytes() for path in tmp_path.glob("*.csv")}

    whole = outputs()
    assert "closed" in whole[0] and whole[1]["flow.csv"].count(b"\n") == 51
    for links_and_rows in (1, 30):
        monkeypatch.setattr("hydrojax.cli.simulate._STRETCH_LINKS", links_and_rows)
        assert outputs() == whole


def test_the_command_lets_go_of_each_stretch(file, monkeypatch):
    """The command seldom collects garbage, so a cycle would keep a long run whole."""
    seen, alive, step = [], [], hj.Stepper.__next__

    def watched(run):
        seen.append(weakref.ref(result := step(run)))
        alive.append(sum(reference() is not None for reference in seen))
        return result

    monkeypatch.setattr(hj.Stepper, "__next__", watched)
    monkeypatch.setattr("hydrojax.cli.simulate._STRETCH_LINKS", 1)
    with collector_paused():
        assert hydrojax("simulate", file, "--model", "quasi-steady").exit_code == 0
    assert len(alive) == 6 and max(alive) <= 2


def test_a_run_that_stops_is_shown_and_written_as_incomplete(file, tmp_path, monkeypatch):
    monkeypatch.setattr("hydrojax.cli.simulate._STRETCH_LINKS", 1)
    words, out = ("simulate", file, "--model", "quasi-steady"), tmp_path / "out"
    closing = "".join(f" LINK {link} CLOSED AT TIME 30\n" for link in ("P1", "P2", "V"))
    file.write_text(SMALL.replace("[TIMES]", closing + "[TIMES]"))
    hydrojax(*words, "--out", out)
    before = {path: path.read_bytes() for path in out.iterdir()}
    result = hydrojax(*words, "--duration", "5d", "--out", out)
    assert result.exit_code == 1 and "At 15:52:30, tank T is empty" in result.stderr
    assert "--shortage continue" in result.stderr
    assert "incomplete: the run stopped at 15:52:30, and this shows it up to 15:00" in result.stdout
    assert "Tank level" in result.stdout and "nan" not in result.stdout.lower()
    assert {path: path.read_bytes() for path in before} == before
    rows = (out / "head.incomplete.csv").read_text().splitlines()
    assert len(rows) == 17 and rows[:8] == (out / "head.csv").read_text().splitlines()

    judged = hydrojax("validate", file, "--duration", "5d")
    assert (
        judged.exit_code == 1 and "incomplete" in judged.stdout and "up to 15:00" in judged.stdout
    )


def test_a_run_can_go_on_through_a_shortage(file):
    words = "simulate", file, "--model", "quasi-steady", "--duration", "20h"
    result = hydrojax(*words, "--shortage", "continue", "--hydraulic-step", "30min")
    assert result.exit_code == 0 and "Junctions J1 and =[red]é ran short" in result.stdout
    # The second asks for 3 L/s, for the four hours or so that are left.
    assert re.search(r"Short of water.*é +15:\d\d:\d\d +4\d\.\d", result.stdout, re.DOTALL)
    assert (
        "needs --model quasi-steady" in hydrojax("simulate", file, "--hydraulic-step", "9").stderr
    )


def test_validate_gives_the_largest_errors_and_its_verdict(file):
    result = hydrojax("validate", file)
    assert result.exit_code == 0
    assert re.search(r"head \(m\) +node \S+ +\d\d:\d\d +\d\.\d\de-\d\d", result.stdout)
    assert "agrees with EPANET" in result.stdout
    assert list(file.parent.iterdir()) == [file]

    file.write_text(SMALL.replace("HEAD c", "POWER 5"))  # which EPANET gets wrong
    result = hydrojax("validate", file)
    assert result.exit_code == 1
    assert "disagree from the start" in result.stdout


def test_analyze_prints_margins_modes_pipes_and_assumptions(file):
    found = json.loads(hydrojax("analyze", file, "--time", "1h", "--json").stdout)
    net = hj.read_inp(file)
    margin = float(hj.stability_margin(hj.linearize(net, hj.steady_state(net, 3600.0))))
    assert found["margins"]["stability"] == pytest.approx(margin)
    assert found["modes"][0]["leaders"][0]["id"] == "T"
    assert found["modes"][0]["period"] is None
    assert found["critical_pipes"]["by_margin"][0]["id"] == "P2"
    assert [finding["ids"] for finding in found["failed_assumptions"]] == [["T"]]

    text = hydrojax("analyze", file, "--time", "1h").stdout
    assert f"{margin:.4g}" in text
    assert "tank T would come to rest above the top" in text


@pytest.mark.slow
def test_reproduce_writes_the_report_and_its_figures(tmp_path):
    assert hydrojax("reproduce", "--out", tmp_path).exit_code == 0
    report = (tmp_path / "report.md").read_text()
    assert "| 6, 4, 2 | 6, 4, 2 |" in report
    assert len(list(tmp_path.glob("*.png"))) == report.count(".png") == 7


def test_a_users_mistake_gets_a_message_and_a_failing_exit_code(file):
    for arguments, message in (
        (["absent.inp"], "absent.inp: cannot be read"),
        (["Nett3"], 'Did you mean "Net3"'),
        ([file, "--duration", "soon"], "not a time"),
        ([file, "--report-step", "0"], "more than zero"),
        ([file, "--out", file], "must be a folder"),
    ):
        result = hydrojax("simulate", *arguments)
        assert result.exit_code != 0
        assert message in result.stderr
    file.write_text(SMALL.replace("500", "5,0"))
    assert "town.inp:12:" in hydrojax("simulate", file).stderr


def test_times_take_units():
    spelled = ("24h", "90min", "2d", "6:30", "1:00:30", "45", "1.5 h")
    assert [parse_time(text) for text in spelled] == [86400, 5400, 172800, 23400, 3630, 45, 5400]


def python(code):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    return done.stdout + done.stderr


def test_help_does_not_import_jax():
    output = python(
        "import sys; from hydrojax.cli.app import app;"
        "app(['simulate', '--help'], standalone_mode=False); print('jax' in sys.modules)"
    )
    assert "Example" in output
    assert output.endswith("False\n")


@pytest.mark.parametrize("imports", ["hydrojax, jax", "jax, hydrojax"])
def test_importing_the_package_turns_on_64_bit_mode(imports):
    assert "float64" in python(f"import {imports}; print(jax.numpy.ones(1).dtype)")
