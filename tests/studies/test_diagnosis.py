"""Fits to a district in which something other than the fitted roughness is wrong."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from faults import LOGGERS, district, logged
from networks import HOUR, hydrojax

import hydrojax as hj

NET = district()
SEEN = logged(NET.replace(roughness=90.0))
ALL_PIPES = dict.fromkeys(NET.pipe_ids, "all")


def calibrate(seen=SEEN, net=NET, **options):
    fit = hj.Parameter("roughness", groups=ALL_PIPES)
    return hj.calibrate(net, seen, fit, progress=False, **options)


def flattened(net, *patterns):
    values = np.array(net.params.patterns)
    values[list(patterns)] = values[list(patterns)].mean(axis=1, keepdims=True)
    return net.replace(patterns=values)


def shifted(**changes):
    values = SEEN.values.copy()
    for name, change in changes.items():
        values[:, LOGGERS.index(name.removeprefix("at"))] += change
    return dataclasses.replace(SEEN, values=values)


def diagnosed(seen, net=NET, **options):
    with pytest.warns(hj.StudyWarning, match="times the noise"):
        return calibrate(seen, net, **options).diagnosis


def test_a_good_fit_has_no_diagnosis_and_no_offsets():
    fit = calibrate()
    assert fit.diagnosis is None and fit.offsets is None


@pytest.mark.parametrize(
    ("seen", "net", "cause", "boundaries"),
    [
        (SEEN, flattened(NET, 0), "demands", True),
        (SEEN, flattened(NET, 1), "source heads", True),
        (SEEN, flattened(NET, 0, 1), "source heads and demands", True),
        (SEEN, NET.replace(reservoir_head=73.0), "source level", True),
        (shifted(at22=2.0, at02=-1.5), NET, "offsets", False),
        (logged(NET.replace(in_service={"10-20": 0})), NET, "head loss", False),
        (shifted(at22=3 * np.sin(SEEN.time / 4000)), NET, "logger", False),
        (shifted(at22=30.0 * (SEEN.time == 20 * HOUR)), NET, "readings", False),
    ],
)
def test_a_known_cause_is_named(seen, net, cause, boundaries):
    found = diagnosed(seen, net)
    assert (found.cause, found.boundaries) == (cause, boundaries), found.explained


def test_no_cause_is_named_for_noise_that_is_greater_than_was_said():
    found = diagnosed(SEEN, noise=0.002)
    assert found.ratio == pytest.approx(10, rel=0.1)
    assert found.cause == "" and (found.explained.dropna() < 0.1).all()


def test_the_loggers_and_hours_that_carry_the_error_are_named():
    found = diagnosed(shifted(at22=8.0 * (SEEN.time // HOUR == 20)))
    assert found.loggers["head", "22"] > 0.99 and found.hours[20] > 0.99
    assert "1 of 8 loggers: head 22" in str(found) and "20:00 to 21:00" in str(found)


@pytest.mark.parametrize(
    "method", ["least-squares", pytest.param("quasi-newton", marks=pytest.mark.slow)]
)
def test_offsets_are_recovered_beside_the_roughness_and_stay_out_of_the_network(method):
    fit = calibrate(shifted(at22=2.0, at02=-1.5), offsets=["02", "22"], method=method)
    np.testing.assert_allclose(fit.offsets["value"]["head"][["02", "22"]], [-1.5, 2], atol=0.01)
    # That of a mean, and a little more for what the roughness leaves in doubt.
    np.testing.assert_allclose(fit.offsets["standard_error"], 0.02 / np.sqrt(96), rtol=0.15)
    assert fit.parameters["value"].tolist() == pytest.approx([90], rel=1e-3)
    assert fit.errors["rmse"].item() == pytest.approx(0.02, rel=0.1)
    np.testing.assert_array_equal(fit.network.params.elevation, NET.params.elevation)
    assert "offsets" in repr(fit) and fit.correlation.shape == (3, 3)


def test_a_tight_prior_holds_an_offset_back_as_it_would_a_mean():
    priors = {"02": 1.0, "22": 0.1 / np.sqrt(96)}  # as much weight as the 96 readings
    fit = calibrate(shifted(at22=0.2), offsets=priors)
    assert fit.offsets["value"]["head", "22"] == pytest.approx(0.1, abs=0.01)


def test_an_offset_for_no_logger_is_refused():
    with pytest.raises(hj.StudyError, match="offset for '99', which has no readings"):
        calibrate(offsets=["99"])


@pytest.fixture
def words(tmp_path):
    hj.write_inp(NET, tmp_path / "town.inp")
    seen = shifted(at22=2.0, at02=-1.5, at31=9.0 * (SEEN.time == 20 * HOUR))
    seen.to_pandas()["head"].to_csv(tmp_path / "h.csv")
    pd.Series(ALL_PIPES, name="group").rename_axis("pipe").to_csv(tmp_path / "g.csv")
    return (
        "calibrate",
        tmp_path / "town.inp",
        f"--heads={tmp_path}/h.csv",
        f"--groups={tmp_path}/g.csv",
    )


def test_the_command_shows_findings_and_a_diagnosis_and_drops_nothing(words, tmp_path):
    done = hydrojax(*words, "--report", tmp_path / "fit.html")
    assert "head 31: spike at 20:00" in done.stderr and "Nothing is left out" in done.stderr
    for text in (done.stdout, (tmp_path / "fit.html").read_text(encoding="utf-8")):
        assert all(part in text for part in ("3 findings", " 768 ", "times the noise"))


def test_the_command_leaves_out_what_it_is_told_to_and_fits_offsets(words, tmp_path):
    done = hydrojax(*words, "--leave-out=spike", "--offsets=02,22", "--table", tmp_path / "t.csv")
    assert "Readings left out: 1." in done.stdout and "times the noise" not in done.stdout
    table = pd.read_csv(tmp_path / "t.csv")
    assert table["parameter"].tolist() == ["roughness", "head offset", "head offset"]
    np.testing.assert_allclose(table["value"], [90, -1.5, 2], rtol=0.01)


@pytest.mark.slow
def test_a_field_district_without_its_patterns_is_put_down_to_its_boundaries(public):
    field = public.with_name("field") / "stkl"
    net = hj.read_inp(field / "stkl.inp")
    seen = hj.read_observations(net, heads=field / "heads.csv")
    flat, roughness = (
        flattened(net, *range(len(net.pattern_ids))),
        hj.Parameter("roughness", bounds=(20, 200)),
    )
    with pytest.warns(hj.StudyWarning, match="boundaries are the likely cause"):
        fit = hj.calibrate(flat, seen, roughness, until=23 * HOUR, confidence=None, progress=False)
    assert "demands" in fit.diagnosis.cause and fit.diagnosis.explained["demands"] > 0.9


@pytest.mark.slow
def test_the_sources_are_not_blamed_for_a_tank_that_is_out_of_step():
    net = hj.example("Net1")
    seen = logged(net, net.junction_ids, levels=["2"])
    pipes = hj.Parameter("roughness", groups=dict.fromkeys(net.pipe_ids, "all"))
    with pytest.warns(hj.StudyWarning):
        fit = hj.calibrate(net.replace(tank_initial_level=39.0), seen, pipes, progress=False)
    assert fit.diagnosis.cause == "tanks" and not fit.diagnosis.boundaries
