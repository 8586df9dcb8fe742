"""Finding leaks and shut valves that EPANET simulates, and placing loggers."""

import dataclasses
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from networks import from_text, hydrojax
from scipy import integrate, stats

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.locating.gaussian import Term, fit_scales
from hydrojax.studies.locating.greedy import Choices
from hydrojax.studies.locating.mixtures import Mixtures, normalised
from hydrojax.studies.locating.pipes import distances
from hydrojax.studies.locating.throttles import weigh

DAY, SIDE = 86400.0, 5
LOGGERS = ["02", "04", "11", "13", "20", "22", "24", "31", "33", "40", "42", "44", "99"]


def grid():
    """Streets of 200 m, with ids that look like numbers. Junction 99 is on a dead end."""
    cells = list(itertools.product(range(SIDE), repeat=2))
    junctions = [f"{r}{c} 0 1 day" for r, c in cells]
    pipes = [f"h{r}{c} {r}{c} {r}{c + 1} 200 100 110" for r, c in cells if c + 1 < SIDE]
    pipes += [f"v{r}{c} {r}{c} {r + 1}{c} 200 100 110" for r, c in cells if r + 1 < SIDE]
    sections = {
        "JUNCTIONS": [*junctions, "99 0 1 day"],
        "RESERVOIRS": ["R 60"],
        "PIPES": ["main R 00 200 250 120", "spur 44 99 200 100 110", *pipes],
        "PATTERNS": ["day 0.4 0.5 1.3 1.1 1.0 1.4"],
        "TIMES": ["Duration 24:00", "Pattern Timestep 4:00", "Report Timestep 0:30"],
        "OPTIONS": ["Units LPS"],
        "COORDINATES": ["R -1 0", "99 5 4", *(f"{r}{c} {c} {r}" for r, c in cells)],
    }
    return "".join(f"[{name}]\n" + "\n".join(lines) + "\n" for name, lines in sections.items())


@pytest.fixture(scope="module")
def net():
    return from_text(grid())


def leaking(net, **flows):
    builder = hj.NetworkBuilder(net)
    for pipe in flows:
        builder.split_pipe(pipe, junction=f"at-{pipe}", pipe=f"rest-{pipe}", elevation=0.0)
    return builder.build().replace(extra_demand={f"at-{p}": flow for p, flow in flows.items()})


def logged(true, seed, duration=DAY):
    """EPANET's heads, with 3 % error in each demand and 1 cm of noise."""
    random = np.random.default_rng(seed)
    demand = np.asarray(true.params.base_demand) * random.normal(1, 0.03, len(true.demand_ids))
    run = run_epanet(true.replace(base_demand=demand), duration=duration)
    heads = pd.DataFrame(run.head, pd.Index(run.time, name="time"), true.node_ids)[LOGGERS]
    return heads + random.normal(0, 0.01, heads.shape)


def seen(net, true, seed=1, **options):
    return hj.read_observations(net, heads=logged(true, seed, **options))


@pytest.fixture(scope="module")
def rough(net):
    factors = np.random.default_rng(0).normal(1, 0.03, len(net.pipe_ids))
    return net.replace(roughness=np.asarray(net.params.roughness) * factors)


@pytest.fixture(scope="module")
def before(net, rough):
    return seen(net, rough, 2)


def test_a_leak_is_found_with_its_size_and_every_pipe_is_ranked(net, rough, before):
    found = hj.locate_leak(net, seen(net, leaking(rough, h21=0.003)), before)
    assert found.found and found.faults["pipe"].tolist() == ["h21"]
    assert found.faults.loc[1, "flow"] == pytest.approx(0.003, rel=0.15)
    assert found.search_area[0] == "h21" and len(found.search_area) <= 4
    assert sorted(found.candidates.index) == sorted(net.pipe_ids)
    assert found.candidates["probability"].sum() == pytest.approx(1)
    assert found.candidates.loc["h23", "distance"] == pytest.approx(400)
    assert np.sum(found.network.params.extra_demand) == pytest.approx(0.003, rel=0.15)
    assert "pipe h21" in repr(found)


def test_two_leaks_are_told_apart_and_the_larger_is_first(net, rough, before):
    found = hj.locate_leak(net, seen(net, leaking(rough, h03=0.003, v30=0.005)), before)
    assert found.faults["pipe"].tolist() == found.candidates.index[:2].tolist()
    assert found.candidates.loc[["v30", "h03"], "fault"].tolist() == [1, 2]
    assert {"v30", "h03"} <= set(found.search_area)


@pytest.mark.parametrize("search", [hj.locate_leak, hj.locate_closure])
def test_readings_with_no_fault_show_none(net, rough, before, search):
    for reference in (before, None):
        found = search(net, seen(net, rough), reference)
        assert not found.found and found.probability < 0.5
        assert found.faults.empty and not found.search_area and found.network is net


def test_a_leak_that_was_repaired_since_the_reference_is_no_new_one(net, rough, before):
    with pytest.warns(hj.StudyWarning, match="reference shows a leak of about .* near pipe"):
        found = hj.locate_leak(net, before, seen(net, leaking(rough, h21=0.003)))
    assert not found.found


@pytest.mark.slow
@pytest.mark.parametrize("leaks", [{"207": 0.02}, {"253": 0.02, "149": 0.015}])
def test_leaks_that_show_mostly_by_draining_a_tank_have_their_true_size(leaks):
    net = hj.example("Net3").with_options(duration=DAY, report_step=900.0)
    loggers = ["15", "101", "109", "123", "147", "153", "171", "199", "219", "237", "255"]
    random, days = np.random.default_rng(0), []
    for true in (net.replace(extra_demand=leaks), net):
        run = run_epanet(true)
        heads = pd.DataFrame(run.head, run.time, net.node_ids)[loggers]
        days.append(hj.read_observations(net, heads=heads + random.normal(0, 0.03, heads.shape)))
    found = hj.locate_leak(net, *days)
    assert found.faults["flow"].tolist() == pytest.approx(list(leaks.values()), rel=0.2)


def test_a_leak_is_found_with_no_reference(net, rough):
    assert "v23" in hj.locate_leak(net, seen(net, leaking(rough, v23=0.005))).search_area


def test_gaps_and_a_shorter_reference_with_fewer_loggers_do_no_harm(net, rough):
    heads = logged(leaking(rough, h21=0.003), 1)
    heads.iloc[5:30, 2] = heads.iloc[::3, 5] = np.nan
    reference = logged(rough, 2).iloc[10:30, 1:]
    after, before = (hj.read_observations(net, heads=table) for table in (heads, reference))
    assert "h21" in hj.locate_leak(net, after, before).search_area[:3]


def test_one_reading_from_a_steady_model_is_enough(net):
    steady = net.with_options(duration=0.0)
    found = hj.locate_leak(steady, seen(steady, leaking(steady, v23=0.01), duration=0.0))
    assert "v23" in found.search_area


def test_a_shut_pipe_is_found(net, rough):
    found = hj.locate_closure(net, seen(net, rough.replace(in_service={"v11": 0})))
    assert found.faults.loc[1, ["link", "in_service"]].tolist() == ["v11", 0]
    assert found.network.params.in_service[net.link_ids.index("v11")] == 0


def test_a_throttled_pipe_is_found_with_about_its_loss(net, rough):
    true = rough.replace(minor_loss={"spur": 2000.0})
    found = hj.locate_closure(net, seen(net, true))
    assert found.faults.loc[1, "link"] == "spur"
    # The pipe carries 1 L/s on average, and `in_service` adds 10 (1 - x) / x m for each m/s.
    level, speed = found.faults.loc[1, "in_service"], 1e-3 / (np.pi * 0.05**2)
    assert 10 * (1 - level) / level * speed == pytest.approx(2000 * speed**2 / 19.62, rel=0.35)


def test_a_closure_that_cuts_off_a_demand_is_found(net, rough):
    heads = logged(rough.replace(base_demand={"99": 0.0}), 1).assign(**{"99": 0.0})
    found = hj.locate_closure(net, hj.read_observations(net, heads=heads))
    assert found.faults.loc[1, ["link", "in_service"]].tolist() == ["spur", 0]


def test_readings_that_nothing_explains_bring_a_warning(net, rough, before):
    heads = logged(rough, 1) + np.random.default_rng(0).normal(0, 2, len(LOGGERS))
    with pytest.warns(hj.StudyWarning, match="errors in the loggers' zeros"):
        hj.locate_leak(net, hj.read_observations(net, heads=heads), before, max_leaks=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_leaks": 4}, "must be 1, 2 or 3"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"noise": 0.0}, "more than zero"),
        ({"noise": {"flow": 1.0}}, "has no readings"),
    ],
)
def test_bad_options_are_refused(net, before, options, message):
    with pytest.raises(hj.StudyError, match=message):
        hj.locate_leak(net, before, **options)


def test_useless_readings_are_refused(net, before):
    pressures = tuple(sensor._replace(quantity="pressure") for sensor in before.sensors)
    with pytest.raises(hj.StudyError, match="shares no logger"):
        hj.locate_leak(net, before, dataclasses.replace(before, sensors=pressures))
    with pytest.raises(hj.StudyError, match="only gaps"):
        hj.locate_closure(net, dataclasses.replace(before, values=before.values * np.nan))


def test_scales_are_those_that_made_the_residuals():
    rows = slice(0, 200), slice(200, 400)
    terms = [Term(name, [(own, np.eye(200))]) for name, own in zip("ab", rows, strict=True)]
    residuals = np.random.default_rng(0).normal(0, np.repeat([5.0, 0.5], 200))
    expected = [(np.sum(residuals[own] ** 2) + 1) / 201 for own in rows]
    assert list(fit_scales(terms, residuals, {}).scales.values()) == pytest.approx(expected)


def test_odds_for_a_leak_and_for_a_closure_agree_with_quadrature():
    random = np.random.default_rng(0)
    columns, residuals = random.normal(size=(6, 3)), random.normal(size=6)

    def ratio(amount, column):
        return np.exp(amount * column @ residuals - amount**2 * column @ column / 2)

    odds = Mixtures(residuals, columns, np.full(3, 1 / 3)).beside([]).odds
    for column, found in zip(columns.T, odds, strict=True):
        leak = integrate.quad(lambda x, c: ratio(x, c) * stats.halfnorm.pdf(x), 0, 20, (column,))
        assert np.exp(found) == pytest.approx(leak[0] / 3)
        closure = (ratio(1.0, column) + integrate.quad(ratio, 0, 1, (column,))[0]) / 2
        assert np.exp(weigh(residuals, {0.0: column})[0]) == pytest.approx(closure)


def test_sampling_two_leaks_agrees_with_enumeration():
    columns = np.random.default_rng(1).normal(size=(5, 8))
    mixtures = Mixtures(2 * (columns[:, 0] + columns[:, 1]), columns, np.full(8, 1 / 8))
    joint = normalised(np.array([mixtures.beside([site]).odds for site in range(8)]))
    sampled = mixtures.probabilities(mixtures.best((), 2)).sum(axis=0)
    assert sampled == pytest.approx(joint.sum(axis=0) + joint.sum(axis=1), abs=0.15)


def test_new_loggers_go_to_free_sites_and_their_gains_add_up(net):
    frame = hj.place_sensors(net, 3, existing=LOGGERS[:2], sites=LOGGERS)
    assert len(set(frame.index) & set(LOGGERS[2:])) == 3 and (frame["gain"] > 0).all()
    assert frame["distance"].tolist() == pytest.approx(
        frame.attrs["before"] - frame["gain"].cumsum()
    )
    # Both of those in place are in the top row, so the best is in the bottom half.
    assert frame.index[0][0] in "349"


def test_a_pair_is_chosen_where_one_logger_alone_tells_nothing():
    """Sites 0 and 1 share a great error, and only their difference shows the second effect."""
    errors = np.eye(4) + 1e4 * np.outer([1, 1, 0, 0], [1, 1, 0, 0])
    effects = np.array([[0.0, 9.0], [0.0, 0.0], [1.0, 0.0], [0.9, 0.0]])

    def aim(known):
        return lambda added: -np.log1p(np.sum(np.vstack([known, added]) ** 2, axis=0)).sum()

    choices = Choices(errors, effects, np.arange(4)[:, None], np.zeros(0, int), aim)
    assert sorted(choices.best(2, progress=False)) == [0, 1]


def test_the_logger_for_calibration_is_where_a_pipes_loss_shows(net):
    fit = hj.Parameter("roughness", ids=["spur"], prior=0.2)
    frame = hj.place_sensors(net, 1, sites=LOGGERS, aim="calibration", fit=fit, noise=0.01)
    assert frame.index.tolist() == ["99"]
    # Hazen and Williams, at the demands of three typical hours.
    loss = 10.667 * 200 * (1e-3 * np.array([0.4, 1.4]) / 110) ** 1.852 / 0.1**4.871
    low, high = np.log2(1 + 3 * (1.852 * loss * 0.2 / 0.01) ** 2) / 2
    assert low < frame["information"].iloc[0] < high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "1 or more"),
        ({"count": 2, "sites": ["11", "12"], "existing": "11"}, "only 1 free"),
        ({"count": 1, "sites": ["R"]}, "not a junction"),
        ({"count": 1, "existing": [("flow", "11")]}, "not a link"),
        ({"count": 1, "fit": "roughness"}, "only with"),
    ],
)
def test_bad_placements_are_refused(net, options, message):
    with pytest.raises(hj.StudyError, match=message):
        hj.place_sensors(net, **options)


def typed(line):
    return hydrojax(*line.split())


def test_the_commands_write_tables_maps_and_reports(rough, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.inp").write_text(grid())
    (tmp_path / "sites.txt").write_text("\n".join(LOGGERS))
    logged(leaking(rough, h21=0.003), 1).to_csv("after.csv")
    logged(rough, 2).to_csv("before.csv")
    logged(rough.replace(in_service={"v11": 0}), 1).to_csv("shut.csv")
    after = "locate grid.inp --heads after.csv --reference before.csv"
    done = typed(f"{after} --units file --out pipes.csv --report page.html --geojson map.json")
    assert done.exit_code == 0 and "Pipe h21" in done.stdout
    best = pd.read_csv("pipes.csv").iloc[0]
    assert best.iloc[0] == "h21" and best["flow (L/s)"] == pytest.approx(3, rel=0.15)
    assert "search area" in (tmp_path / "page.html").read_text("utf-8")
    features = json.loads((tmp_path / "map.json").read_text())["features"]
    assert "h21" in [f["properties"]["id"] for f in features if f["properties"].get("in_area")]
    assert "Link v11: shut" in typed("locate grid.inp --heads shut.csv --closure").stdout
    assert "show no leak" in typed("locate grid.inp --heads before.csv").stdout
    swapped = typed("locate grid.inp --heads before.csv --reference after.csv --report back.html")
    assert "The reference shows a leak" in swapped.stderr
    assert "The reference shows a leak" in (tmp_path / "back.html").read_text("utf-8")
    assert "there is no file absent.txt" in typed("place grid.inp --sites absent.txt").stderr
    assert "overwrite an input" in typed(f"{after} --out before.csv").stderr

    words = "--count 2 --existing 02,04 --sites sites.txt --out new.csv --report new.html"
    assert typed(f"place grid.inp {words}").exit_code == 0
    assert pd.read_csv("new.csv").columns.tolist() == ["junction", "distance (m)", "gain (m)"]


@pytest.mark.slow
def test_levels_flows_and_pressures_find_a_leak_while_a_pump_is_out_of_step():
    net, random = hj.example("Net1"), np.random.default_rng(0)
    true = net.replace(
        extra_demand={"31": 0.008}, tank_initial_level=net.params.tank_initial_level + 1
    )
    run = run_epanet(true, duration=2 * DAY)
    heads = pd.DataFrame(run.head, run.time, net.node_ids) + random.normal(0, 0.02, run.head.shape)
    pressures = heads[list(net.junction_ids)] - np.asarray(net.params.elevation)
    observations = hj.read_observations(
        net,
        pressures=pressures[["11", "13", "22", "23", "32"]],
        levels=heads[["2"]] - np.asarray(net.params.tank_elevation),
        flows=pd.DataFrame(run.flow, run.time, net.link_ids)[["9", "111"]],
    )
    found = hj.locate_leak(net, observations)
    assert found.candidates.index[0] in ("31", "121") and len(found.faults) == 1
    assert found.faults.loc[1, "flow"] == pytest.approx(0.008, rel=0.3)


@pytest.mark.claim
def test_the_four_leaks_of_l_town_are_within_300_m_and_150_m_on_average(public):
    net, folder = hj.read_inp(public / "L-TOWN.inp"), public.with_name("field") / "ltown-leaks"
    places, misses = net.topology.link_places, []
    for pipe in ("p158", "p232", "p461", "p628"):
        days = (folder / f"{pipe}_{day}.csv" for day in ("after", "before"))
        found = hj.locate_leak(net, *(hj.read_observations(net, heads=day) for day in days))
        assert found.found
        misses.append(
            distances(net, np.array([places[pipe]]))[0, places[found.candidates.index[0]]]
        )
    assert max(misses) <= 300 and np.mean(misses) <= 150
