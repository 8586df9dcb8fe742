"""Fits on Net1, whose pump follows its tank. Most share one compiled problem."""

import dataclasses
import itertools
import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import HOUR, hydrojax
from scipy.optimize import lsq_linear
from synthetic import coverage, measured, noisy, scaled

import hydrojax as hj
from hydrojax.studies.calibration.optimisers import Box, least_squares, quasi_newton, until_settled
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.unknowns import choose

NET = hj.example("Net1")
PIPES = {
    name: 0 if name in ("10", "11", "12") else 2 if name == "110" else 1 for name in NET.pipe_ids
}
ZONES = dict.fromkeys(NET.demand_ids, 0)
FACTORS = np.array([0.85, 1.2, 1.0, 1.1])
FIT = hj.Parameter("roughness", groups=PIPES), hj.Parameter("base_demand", groups=ZONES)
CLEAN = measured(scaled(NET, PIPES, ZONES, FACTORS), ["10", "23", "31", "2"], ["10"])
NOISE = {"head": 0.05, "flow": 5e-4}


def observed(seed=0):
    return noisy(NET, *CLEAN, *NOISE.values(), np.random.default_rng(seed))


def calibrate(seen, fit=FIT, net=NET, **options):
    return hj.calibrate(net, seen, fit, until=10 * HOUR, progress=False, **options)


def factors(fit):
    return (fit.parameters["value"] / fit.parameters["initial"]).to_numpy()[[0, 1, 3]]


@pytest.fixture(scope="module")
def fit():
    return calibrate(observed())


def test_the_truth_is_recovered_and_predicts_what_was_held_out(fit):
    assert fit.converged
    np.testing.assert_allclose(factors(fit), FACTORS[[0, 1, 3]], rtol=0.02)
    errors = fit.errors.loc["head"]
    assert list(errors["readings"]) == [44, 56]
    assert (errors["rmse"] < [0.06, 0.15]).all() and (errors["initial_rmse"] > 1).all()
    assert fit.history.query("accepted and stage == 'final'")["cost"].is_monotonic_decreasing
    assert "head, held out" in repr(fit)


def test_a_second_fit_compiles_nothing(fit, caplog):
    """Each compiled program holds memory mappings, so a loop of fits would run out of them."""
    with jax.log_compiles():
        again = calibrate(observed(1))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records
    assert (factors(again) != factors(fit)).all()


def test_epanet_gives_the_fitted_values_from_the_fitted_network(fit):
    ours = fit.readings.query("id == '23'")["fitted"]
    np.testing.assert_allclose(
        ours, run_epanet(fit.network).head[:, NET.node_ids.index("23")], atol=2e-3
    )


def test_a_short_wide_pipe_is_reported_as_undetermined(fit):
    assert fit.undetermined == [("roughness", "2")]


@pytest.mark.parametrize("noise", [None, NOISE])
@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_repeated_fits(noise):
    tables = [
        calibrate(observed(seed), noise=noise).parameters.iloc[[0, 1, 3]] for seed in range(16)
    ]
    scatter = np.std([table["value"] for table in tables], axis=0, ddof=1)
    np.testing.assert_allclose(
        np.mean([t["standard_error"] for t in tables], axis=0), scatter, rtol=0.5
    )


def test_bounds_hold_and_a_tight_prior_keeps_the_start():
    bounded = calibrate(observed(), [dataclasses.replace(FIT[0], bounds=(90, 104)), FIT[1]])
    np.testing.assert_allclose(bounded.parameters["value"].iloc[:2], [90, 104])
    assert list(bounded.parameters["at_bound"].iloc[[0, 1, 3]]) == [True, True, False]
    held = calibrate(observed(), [dataclasses.replace(FIT[0], prior=1e-6), FIT[1]])
    np.testing.assert_allclose(held.network.params.roughness, 100, rtol=1e-5)


def test_values_outside_their_bounds_are_moved_with_a_warning():
    with pytest.warns(hj.StudyWarning, match="12 of the 12 values of `roughness`"):
        fit = calibrate(observed(), [dataclasses.replace(FIT[0], bounds=(105, 150)), FIT[1]])
    assert fit.network.params.roughness.min() >= 105 - 1e-9


@pytest.mark.parametrize(
    "options", [{"loss": "huber"}, {"loss": "soft-l1"}, {"loss": "cauchy"}, {"weights": {"31": 0}}]
)
def test_a_robust_loss_or_a_weight_overcomes_spikes(options):
    seen = observed()
    seen.values[[2, 5], 2] -= 15
    assert abs(factors(calibrate(seen))[1] / FACTORS[1] - 1) > 0.1
    np.testing.assert_allclose(factors(calibrate(seen, **options)), FACTORS[[0, 1, 3]], rtol=0.03)


def test_a_trial_on_which_the_hydraulics_fail_is_rejected_and_the_fit_goes_on():
    """The readings ask for more demand than the network can meet once its tank is empty."""
    seen = observed()
    seen.values[:, 3] -= 3 * seen.time / HOUR
    start = NET.replace(
        tank_min_level=34.0,
        pump_speed=0.0,
        control_threshold=np.array([0.0, 99.0]),
        demand_multiplier=0.1,
    )
    with pytest.warns(hj.StudyWarning):
        fit = calibrate(seen, net=start, max_trials=25, weights={"head": 0, "flow": 0, "2": 1})
    trials = fit.history
    assert not fit.converged
    assert trials["accepted"][trials["failed"].idxmax() :].any() and trials["failed"].any()
    assert not (trials["failed"] & trials["accepted"]).any()
    assert fit.parameters["value"].iloc[3] > 1.1 * fit.parameters["initial"].iloc[3]
    assert math.isnan(fit.errors.loc[("head", "held out"), "rmse"])


def test_a_tanks_first_level_is_bounded_by_its_limits():
    unknowns = choose(NET, "tank_initial_level", "fit")
    ends = unknowns.values(unknowns.table[["lower", "upper"]].to_numpy()[0])
    np.testing.assert_allclose(ends, [30.48, 45.72])


def test_a_network_that_fails_from_the_start_says_why():
    with pytest.raises(hj.SimulationError, match=r"before it is fitted.*`diameter`"):
        calibrate(observed(), net=NET.replace(diameter=-1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.1}, "One noise cannot serve"),
        ({"noise": {"head": 0}}, "more than zero"),
        ({"weights": {"99": 1}}, "weight for '99'"),
        ({"weights": 0}, "no readings to fit"),
        ({"loss": "absolute"}, "must be one of"),
        ({"fit": hj.Parameter("roughness", bounds=(200, 20))}, "a least and a greater"),
    ],
)
def test_a_fit_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(hj.StudyError, match=message):
        calibrate(observed(), **options)


def test_the_command_writes_the_same_fit_and_leaves_its_inputs_alone(fit, tmp_path):
    frames = observed().to_pandas()
    (frames["head"] / 0.3048).add_suffix(" (ft)").to_csv(tmp_path / "h.csv", sep=";", decimal=",")
    (frames["flow"] * 1e3).to_csv(tmp_path / "q.csv")
    pd.Series(PIPES, name="group").rename_axis("pipe").to_csv(tmp_path / "pipes.csv")
    pd.Series(ZONES, name="zone").rename_axis("junction").to_csv(tmp_path / "zones.csv")
    files = {"--heads": "h", "--flows": "q", "--groups": "pipes"}
    words = ["calibrate", "Net1", "--fit=roughness", "--fit=base_demand", "--until=10h"]
    words += [f"{option}={tmp_path / name}.csv" for option, name in files.items()]
    words += ["--unit", "flow=L/s", "--groups", tmp_path / "zones.csv"]
    refused = hydrojax(*words, "--table", tmp_path / "h.csv")
    assert refused.exit_code == 1 and "would overwrite an input" in refused.stderr
    outputs = {"--out": "fit.inp", "--table": "fit.csv", "--report": "fit.html"}
    done = hydrojax(*words, *itertools.chain(*((k, tmp_path / v) for k, v in outputs.items())))
    assert done.exit_code == 0 and "do not determine 1 of the 4: roughness 2." in done.stdout
    written = hj.read_inp(tmp_path / "fit.inp").params
    np.testing.assert_allclose(written.roughness, fit.network.params.roughness, rtol=1e-5)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "fit.csv")["value"], fit.parameters["value"], rtol=1e-5
    )
    assert "error at sensor" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_the_figures_show_the_fit_and_its_errors(fit, ax):
    lines = hj.plot.calibration_fit(fit, "23", "head", units="file", ax=ax).get_lines()
    np.testing.assert_allclose(lines[2].get_ydata(), observed().values[:, 1] / 0.3048)
    assert ax.get_ylabel() == "head (ft)"
    dots = hj.plot.residual_map(fit, "head", ax=ax.figure.add_subplot()).collections[1].get_array()
    assert dots.mean() == pytest.approx(fit.errors.loc[("head", "fitted"), "bias"])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_both_optimisers_find_the_bounded_minimum_of_a_linear_problem(seed, squares):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(9, 4)), 3 * rng.normal(size=9)
    box = Box(
        np.array([-0.3, -0.2, -np.inf, -np.inf]),
        np.array([0.4, np.inf, 0.1, np.inf]),
        np.full(4, 2.0),
    )
    if squares:
        trials = least_squares(lambda z: (matrix @ z - target, matrix), box, np.zeros(4))
    else:
        trials = quasi_newton(
            lambda z: (np.sum((matrix @ z - target) ** 2) / 2, matrix.T @ (matrix @ z - target)),
            box,
            np.zeros(4),
        )
    found = [trial.z for trial, _ in until_settled(trials, 1e-12, 300) if trial.accepted][-1]
    stacked = np.vstack([matrix, np.eye(4) / 2]), np.append(target, np.zeros(4))
    np.testing.assert_allclose(found, lsq_linear(*stacked, box[:2], "bvls").x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "quasi-newton"}, {"model": "rigid"}])
def test_quasi_newton_and_the_rigid_model_find_the_same_fit(fit, options):
    np.testing.assert_allclose(factors(calibrate(observed(), **options)), factors(fit), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sensors", "repeats"), [("Net3", 12, 40), ("L-TOWN", 33, 20)])
def test_intervals_cover_grouped_roughness_and_demand_at_about_their_stated_rate(
    name, sensors, repeats
):
    covered, errors = coverage(name, sensors, repeats)
    print(f"{covered.sum()} of {covered.size} covered. RMS errors:", np.sqrt((errors**2).mean(0)))
    assert 0.89 <= covered.mean() <= 0.99
    assert np.sqrt(np.mean(errors**2)) < 0.02


@pytest.mark.claim
def test_a_day_of_field_data_predicts_the_next_seven(tmp_path):
    if not (field := Path(__file__).parents[3] / "shared" / "field" / "stkl").is_dir():
        pytest.skip("the field data are not in ../shared/field")
    words = (
        "--fit",
        "roughness",
        "--bounds",
        20,
        200,
        "--until",
        "23h",
        "--out",
        tmp_path / "fit.inp",
    )
    assert (
        hydrojax("calibrate", field / "stkl.inp", "--heads", field / "heads.csv", *words).exit_code
        == 0
    )
    net, heads = hj.read_inp(tmp_path / "fit.inp"), pd.read_csv(field / "heads.csv", index_col=0)
    squares = (
        run_epanet(net).head[:, [net.node_ids.index(n) for n in heads]] - heads.to_numpy()
    ) ** 2
    print(f"mean squared errors: {squares[:24].mean():.5f} and {squares[24:].mean():.5f}")
    assert squares[:24].mean() <= 0.0590 and squares[24:].mean() <= 0.125
