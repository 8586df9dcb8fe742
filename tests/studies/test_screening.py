"""Faults put into EPANET's readings of a district whose model is not calibrated."""

import dataclasses
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from faults import LOGGERS, district, logged, spoiled
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import DAY, HOUR, hydrojax

import hydrojax as hj
from hydrojax.studies.screening.checking import faults, modelled
from hydrojax.studies.screening.record import Record

NET = district()
TRUTH = NET.replace(roughness=np.random.default_rng(1).uniform(70, 110, len(NET.pipe_ids)))
SEEN = logged(TRUTH, [*LOGGERS, "low"], ["main"])
SEEN.values[:, 8] = 30.0  # the PRV holds it, and the logger is too coarse to show noise
TIME, AT = SEEN.time, LOGGERS.index("22")


def check(values=SEEN.values, net=NET, **options):
    return hj.check_observations(net, dataclasses.replace(SEEN, values=values), **options)


def added(change, sensor=AT):
    values = SEEN.values.copy()
    values[:, sensor] += change
    return values


def late(sensors, rows=2):
    values = SEEN.values.copy()
    values[rows:, sensors], values[:rows, sensors] = values[:-rows, sensors], np.nan
    return values


def held(rows, value=None, sensor=AT):
    values = SEEN.values.copy()
    values[rows, sensor] = values[rows, sensor][0] if value is None else value
    return values


def with_gaps(values):
    return np.where(np.random.default_rng(0).random(values.shape) < 0.3, np.nan, values)


def staggered(values):
    """Each logger keeps times of its own."""
    return np.where(np.indices(values.shape).sum(axis=0) % 2, np.nan, values)


@pytest.mark.parametrize(
    ("values", "net"),
    [
        (SEEN.values, NET),
        (SEEN.values, NET.replace(reservoir_head=75.0)),
        (SEEN.values, NET.replace(patterns=1.0)),
        (np.column_stack([np.round(SEEN.values[:, :9] * 2) / 2, SEEN.values[:, 9]]), NET),
        (with_gaps(SEEN.values), NET),
        (staggered(SEEN.values), NET),
        (added(np.outer(TIME >= 20 * HOUR, np.linspace(3, 5, 8)), slice(8)), NET),
        (added(np.outer(TIME == 20 * HOUR, [-1, -2, -3, -9, -3, -6, -4, -3]), slice(8)), NET),
    ],
    ids=[
        "rough",
        "metres off",
        "no patterns",
        "coarse",
        "gaps",
        "staggered",
        "pump starts",
        "hydrant",
    ],
)
def test_sound_loggers_are_not_flagged(values, net):
    found = check(values, net)
    assert found.empty, found
    assert " ".join(found) == "quantity id kind start end size unit remedy"


@pytest.mark.parametrize("thin", [np.array, with_gaps])
@pytest.mark.parametrize(
    ("values", "kind", "hours", "size"),
    [
        (held(slice(10, 23)), "stuck", (5, 11), SEEN.values[10, AT]),
        (held(slice(10, 23), 0.0), "stuck", (5, 11), 0.0),
        (held(slice(None), 66.0), "stuck", (0, 47.5), 66.0),
        (added(4.0 * (TIME == 20 * HOUR)), "spike", (20, 20), 4.0),
        (late(AT), "clock", (1, 47.5), HOUR),
        (late(AT, 7), "clock", (3.5, 47.5), 3.5 * HOUR),
        (added(-1.5 * np.maximum(TIME / DAY - 1, 0)), "drift", (24, 47.5), -1.5),
        (added(1.0 * (TIME >= 30 * HOUR)), "jump", (30, 47.5), 1.0),
        (added(2.0), "offset", (0, 47.5), 2.0),
    ],
)
def test_a_fault_is_one_finding_with_its_time_and_size(values, kind, hours, size, thin):
    (found,) = check(thin(values)).itertuples()
    assert (found.quantity, found.id, found.kind) == ("head", "22", kind)
    assert found.size == pytest.approx(size, rel=0.1)
    np.testing.assert_allclose([found.start / HOUR, found.end / HOUR], hours, atol=2)


def test_a_flow_meter_is_checked_too():
    values = held(slice(10, 23), sensor=9)
    values[60, 9] += 0.03
    found = check(values)
    assert found[["id", "kind"]].to_numpy().tolist() == [["main", "stuck"], ["main", "spike"]]
    assert found["size"][1] == pytest.approx(0.03, rel=0.1)


@pytest.mark.slow
def test_a_tank_and_a_pump_at_rest_are_sound_and_sizes_come_in_the_files_units():
    net = hj.example("Net1")
    times = {"duration": 3 * DAY, "report_step": 900}
    seen = logged(net.replace(roughness=90.0), ["10", "12", "23", "31"], ["9"], ["2"], **times)
    assert hj.check_observations(net, seen).empty
    seen.values[20:40, -1] = seen.values[20, -1]
    (found,) = hj.check_observations(net, seen, units="file").itertuples()
    assert (found.quantity, found.kind, found.unit) == ("level", "stuck", "ft")
    assert found.size == pytest.approx(seen.values[20, -1] / 0.3048)


def test_loggers_that_share_a_wrong_clock_are_each_named_unless_all_do():
    assert check(late([5, 6, 7]))["id"].tolist() == ["30", "31", "32"]
    (found,) = check(late(slice(None))).itertuples()
    assert (found.id, found.kind, found.size) == ("", "clock", HOUR)


def test_without_a_run_the_loggers_are_still_compared_with_each_other():
    values = late(1)
    values[40, AT] += 4
    with pytest.warns(hj.StudyWarning, match="only with each other.*`diameter`"):
        found = check(values, NET.replace(diameter=-1.0))
    assert found[["id", "kind"]].to_numpy().tolist() == [["02", "clock"], ["22", "spike"]]
    assert "diameter" in found.attrs["failure"]


def test_only_the_flagged_readings_are_left_out_and_only_on_request():
    seen = dataclasses.replace(SEEN, values=held(slice(10, 23)))
    kept = seen.without(hj.check_observations(NET, seen))
    assert np.argwhere(np.isnan(kept.values)).tolist() == [[row, AT] for row in range(10, 23)]
    assert np.isfinite(seen.values).all()


@settings(max_examples=25)
@given(st.integers(1, 96), st.integers(1, 10), st.floats(0, 1), st.integers(-1, 3), st.booleans())
def test_any_scrap_of_a_record_is_checked_without_a_fuss(rows, sensors, gaps, digits, has_model):
    rng = np.random.default_rng(rows)
    times, chosen = np.sort(rng.choice(96, rows, False)), rng.choice(10, sensors, False)
    model = SEEN.values[times][:, chosen]
    values = np.where(rng.random(model.shape) < gaps, np.nan, model.round(digits))
    seen = hj.Observations(tuple(SEEN.sensors[s] for s in chosen), TIME[times], values)
    with warnings.catch_warnings(action="error"):
        found = faults(Record(seen, model * (1.0 if has_model else np.nan)), NET.topology)
    assert all(f.start <= f.end and np.isfinite(f.size) for f in found)


def test_the_command_prints_and_writes_the_findings(tmp_path):
    hj.write_inp(NET, tmp_path / "town.inp")
    dataclasses.replace(SEEN, values=late(AT)).to_pandas()["head"].to_csv(tmp_path / "h.csv")
    words = "check", tmp_path / "town.inp", "--heads", tmp_path / "h.csv"
    assert "would overwrite an input" in hydrojax(*words, "--out", tmp_path / "h.csv").stderr
    done = hydrojax(*words, "--out", tmp_path / "f.csv", "--report", tmp_path / "f.html")
    assert done.exit_code == 0 and "1 finding" in done.stdout and "01:00 late" in done.stdout
    table = pd.read_csv(tmp_path / "f.csv")
    assert table[["id", "kind", "size"]].to_numpy().tolist() == [[22, "clock", 3600]]
    assert "01:00 late" in (tmp_path / "f.html").read_text(encoding="utf-8")


SIZES = [("stuck", 6), ("spike", 1), ("spike", 3), ("clock", 1), ("drift", 1), ("jump", 1)]
SIZES += [("offset", 0.5), ("offset", 2)]


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["stkl", "ltown-leaks"])
def test_field_records_raise_no_alarm_and_most_faults_put_into_them_are_found(public, folder):
    field = public.with_name("field") / folder
    net = hj.read_inp(field / "stkl.inp" if folder == "stkl" else public / "L-TOWN.inp")
    files = sorted(field.glob("heads.csv" if folder == "stkl" else "*.csv"))
    records = [hj.read_observations(net, heads=file) for file in files]
    model, hits = modelled(net, records[0], {"model": "quasi-steady"})[0], Counter()
    assert not any(faults(Record(seen, model), net.topology) for seen in records)
    for seed in range(24):
        rng, seen = np.random.default_rng(seed), records[seed % len(records)]
        for kind, size in SIZES:
            sensor = rng.integers(len(seen.sensors))
            found = faults(Record(spoiled(seen, sensor, kind, size, rng), model), net.topology)
            hits[kind, size] += any(f[:2] == (sensor, kind) for f in found)
            hits["other kinds"] += sum(f.sensor == sensor and f.kind != kind for f in found)
            hits["sound loggers"] += sum(f.sensor != sensor for f in found)
    print(folder, dict(hits))
    assert sum(hits[fault] for fault in SIZES) >= 0.8 * 24 * len(SIZES)
    assert hits["sound loggers"] <= 5


def test_an_error_of_datum_that_all_loggers_share_brings_a_warning():
    with pytest.warns(hj.StudyWarning, match="m above the model's. Check their unit and datum"):
        check(SEEN.values + 100 * np.array([sensor.quantity != "flow" for sensor in SEEN.sensors]))
