"""Consoles that lack letters, and pipes that nobody reads."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from networks import SMALL, hydrojax
from typer.testing import CliRunner

from hydrojax.cli.app import app
from hydrojax.cli.printout import Printout
from hydrojax.progress import progress_bar

PAGES = ["cp1252", "cp437", "ascii"]
TOWN = SMALL.replace("J2", "Źródło").replace(" T ", " Wieża ")
STEADY = "--model", "quasi-steady"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "Łódź.inp").write_text(TOWN, encoding="utf-8")
    return tmp_path / "Łódź.inp"


def command(*words, page="utf-8", **streams):
    """Run it in a process of its own."""
    return subprocess.run(
        [sys.executable, "-c", "from hydrojax.cli.app import main; main()", *map(str, words)],
        env=os.environ | {"PYTHONIOENCODING": page},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


@pytest.fixture
def unread_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


@pytest.mark.parametrize("page", PAGES)
def test_a_summary_escapes_what_the_console_lacks_and_the_files_keep_it(file, page):
    words = ["simulate", file, *STEADY, "--out", file.parent, "--report", file.parent / "r.html"]
    result = CliRunner(charset=page).invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0
    lines = result.stdout.splitlines()
    row = next(n for n, line in enumerate(lines) if line.startswith(r"Wie\u017ca "))
    assert len(lines[row]) == len(lines[row - 2])  # the columns stay straight
    assert "Źródło (m)" in (file.parent / "head.csv").read_text("utf-8-sig")
    assert "\nWieża " in (file.parent / "r.html").read_text("utf-8")


def test_every_file_is_there_before_the_summary_is_printed(file, monkeypatch):
    seen = []
    monkeypatch.setattr(
        Printout, "show", lambda out: (seen.extend(file.parent.iterdir()), out.clear())
    )
    result = hydrojax(
        "simulate", file, *STEADY, "--out", file.parent, "--report", file.parent / "r"
    )
    assert not result.stdout and {"head.csv", "r"} <= {path.name for path in seen}


def test_an_id_with_a_byte_that_is_no_letter_reaches_every_file(file):
    file.write_bytes(TOWN.encode().replace(b"J1", b"J\xff"))
    result = hydrojax(
        "simulate", file, *STEADY, "--out", file.parent, "--report", file.parent / "r"
    )
    assert result.exit_code == 0
    assert r"J\udcff (m)" in (file.parent / "head.csv").read_text("utf-8-sig")


@pytest.mark.parametrize("page", PAGES)
def test_help_survives_a_narrow_console_in_any_code_page(page, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")  # so that words are cut, with an ellipsis
    result = command("calibrate", "--help", page=page)
    assert result.returncode == 0 and b"Example" in result.stdout


def test_a_mistake_is_reported_in_any_code_page():
    result = command("simulate", "Net1", "--duration", "pół", page="ascii")
    assert result.returncode == 2 and rb'"p\xf3\u0142" is not a time' in result.stderr


def test_a_pipe_that_nobody_reads_ends_the_command_quietly(unread_pipe):
    result = command("--help", stdout=unread_pipe)
    assert (result.returncode, result.stderr) == (1, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_output_that_cannot_be_stored_is_an_error():
    with Path("/dev/full").open("wb") as full:
        result = command("--help", stdout=full)
    assert result.returncode == 1 and result.stderr.startswith(b"Error: standard output: ")


def test_a_progress_bar_needs_no_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress_bar("Running", "steps", 2, shown=True) as bar:
        bar.update()
    assert bar.disable


@pytest.mark.slow
def test_the_files_are_written_though_nobody_reads_either_stream(file, unread_pipe):
    words = "simulate", file, *STEADY, "--out", file.parent, "--report", file.parent / "r.html"
    command(*words, stdout=unread_pipe, stderr=unread_pipe)
    assert (file.parent / "head.csv").exists() and (file.parent / "r.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "validate",
        "analyze --report r.html",
        "sensitivity --out out.csv",
        "sweep --scenarios 4 --out out.csv",
        "calibrate --heads heads.csv --max-trials 2 --out fit.inp --table out.csv --report r.html",
    ],
)
def test_every_command_runs_on_an_ascii_console(file, words, monkeypatch):
    monkeypatch.chdir(file.parent)
    Path("heads.csv").write_text("time (h),Źródło (m)\n0,44\n1,44.2\n2,44.5\n", encoding="utf-8")
    name, *options = words.split()
    result = command(name, file, *options, page="ascii")
    assert result.returncode == 0 and result.stdout.isascii(), result.stderr.decode()
    assert all(Path(word).exists() for word in options if "." in word)


@pytest.mark.slow
def test_json_is_whole_on_an_ascii_console(file):
    words = ["analyze", str(file), "--json", "--report", str(file.parent / "r.html")]
    assert json.loads(CliRunner(charset="ascii").invoke(app, words).stdout)["network"] == file.name


@pytest.mark.slow
def test_the_shared_polish_town_runs_in_a_western_code_page(cases, tmp_path):
    result = command("simulate", cases / "polish_ids.inp", "--out", tmp_path, page="cp1252")
    assert result.returncode == 0 and rb"\u0141\u0105ka" in result.stdout
    assert "Łąka (m)" in (tmp_path / "head.csv").read_text("utf-8-sig")
