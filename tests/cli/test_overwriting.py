"""No file of the user's is lost."""

import shutil

import pytest
from networks import SMALL, hydrojax

import hydrojax as hj
from hydrojax.cli import ledger

# With the other tests of commands, whose compiled programs these share.
pytestmark = pytest.mark.xdist_group("test_commands")
SIMULATE = "simulate", "town.inp", "--model", "quasi-steady", "--out", "."


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "town.inp").write_text(SMALL)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def refusal(folder, *words):
    """Its message, once it is known that no run was started and nothing has changed."""
    before = contents(folder)
    with pytest.MonkeyPatch.context() as patch:
        for work in ("Stepper", "steady_state", "sensitivity", "read_observations"):
            patch.setattr(hj, work, None)
        result = hydrojax(*words)
    assert result.exit_code == 1 and contents(folder) == before
    return result.stderr


def as_first_released(folder):
    """That wrote the same tables, but two fewer, and no ledger."""
    hydrojax(*SIMULATE)
    for name in (ledger.NAME, "velocity.csv", "headloss.csv"):
        (folder / name).unlink()


def with_a_number_changed(path, to="42"):
    lines = path.read_text().splitlines()
    time, _, *rest = lines[3].split(",")
    lines[3] = ",".join([time, to, *rest])
    path.write_bytes("\n".join([*lines, ""]).encode())


def test_a_command_replaces_what_it_wrote_and_leaves_only_its_ledger(here):
    hydrojax(*SIMULATE)
    before = contents(here)
    assert hydrojax(*SIMULATE, "--duration", "2h", "--units", "file").exit_code == 0
    assert contents(here).keys() == before.keys()
    assert (here / "flow.csv").read_text().count("\n") == 4
    assert {name for name in before if not name.endswith(".csv")} == {"town.inp", ledger.NAME}


def test_a_folder_that_was_copied_is_still_ours(here):
    hydrojax(*SIMULATE[:-1], "first")
    shutil.copytree(here / "first", here / "second", copy_function=shutil.copyfile)
    result = hydrojax(*SIMULATE[:-1], "second", "--duration", "1h")
    assert result.exit_code == 0 and not list(here.glob("second/*.old*"))


def test_the_users_own_table_of_the_very_same_shape_needs_force(here):
    hydrojax(*SIMULATE[:-1], "elsewhere")
    shutil.copy(here / "elsewhere" / "pressure.csv", here)
    message = refusal(here, *SIMULATE)
    assert "pressure.csv, which hydrojax has no record of" in message and "--force" in message
    assert hydrojax(*SIMULATE, "--force").exit_code == 0 == hydrojax(*SIMULATE).exit_code


def test_a_table_that_the_user_has_edited_needs_force(here):
    hydrojax(*SIMULATE)
    with_a_number_changed(here / "power.csv")
    assert "file power.csv, changed since hydrojax wrote" in refusal(here, *SIMULATE)


def test_a_table_that_is_saved_while_the_run_goes_on_is_kept(here, monkeypatch):
    step = hj.Stepper.__next__

    def saving(run):
        (here / "flow.csv").write_text("mine")
        return step(run)

    monkeypatch.setattr(hj.Stepper, "__next__", saving)
    (here / "flow.old.csv").write_text("older")
    assert "Kept the earlier flow.csv as flow.old2.csv" in hydrojax(*SIMULATE).stderr
    assert [(here / f"flow.old{n}.csv").read_text() for n in ("", 2)] == ["older", "mine"]


def test_the_first_releases_tables_are_replaced_and_only_those_that_differ_are_kept(here):
    as_first_released(here)
    with_a_number_changed(here / "power.csv")
    edited = (here / "power.csv").read_bytes()
    assert hydrojax(*SIMULATE).exit_code == 0
    assert [path.read_bytes() for path in here.glob("*.old*")] == [edited]


@pytest.mark.parametrize(
    "edit",
    [
        with_a_number_changed,
        lambda path: path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n")),
        lambda path: path.write_bytes(path.read_bytes() + b"checked by Ann\n"),
        lambda path: path.write_bytes(b"\xff\x00"),
    ],
)
def test_an_edit_that_shows_in_the_first_releases_tables_needs_force(here, edit):
    as_first_released(here)
    edit(here / "pressure.csv")
    assert "--force" in refusal(here, *SIMULATE)


@pytest.mark.parametrize(
    "words",
    [
        "simulate town.inp --report report.md",
        "compare town.inp --close P1 --out report.md",
        "sensitivity town.inp --out report.md",
        "sweep town.inp --out report.md",
        "analyze town.inp --report report.md",
        "calibrate town.inp --heads h.csv --out report.md",
        "calibrate town.inp --heads h.csv --table report.md",
        "calibrate town.inp --heads h.csv --report report.md",
        "reproduce --out .",
    ],
)
def test_every_command_refuses_a_file_of_the_users_before_it_starts(here, words):
    (here / "report.md").write_text("# Notes\n")
    assert "file report.md, which hydrojax has no record of" in refusal(here, *words.split())


def test_not_even_force_replaces_an_input(here):
    words = "simulate", "town.inp", "--report", "town.inp", "--force"
    assert "would overwrite an input" in refusal(here, *words)


def test_the_ledger_survives_damage_and_does_not_grow_for_ever(here, monkeypatch):
    monkeypatch.setattr(ledger, "_MOST_STALE", 3)
    (here / ledger.NAME).write_bytes(b'[]\n\xff\n{"version": 1, "fi')
    ledger.record(here / "town.inp")
    for number in range(20):
        (here / "a").write_text(str(number))
        ledger.record(here / "a")
    for path in (here / "a", here / "town.inp"):
        assert ledger.digest(path) in ledger.written_as(path)
    assert len((here / ledger.NAME).read_bytes().splitlines()) < 8
