import numpy as np
import pandas as pd
import pytest
from networks import DAY, HOUR, assert_agrees, from_text, town

import hydrojax as hj
from hydrojax.studies.judge.audit.water import created_water
from hydrojax.studies.judge.epanet import run_epanet
from hydrojax.studies.judge.trials import bisected_fire_flows, unmet_volumes

# A loop with a hill, a dead end, a junction that is too high already, and a metered spur.
TEXT = """\
[JUNCTIONS]
 main  10 4 day
 ring  12 3 day
 hill  35 1 day
 end   8  2 day
 peak  50 0.1
 idle  40 0
 meter 5  1
[RESERVOIRS]
 R 60
[PIPES]
 feed  R    main 800 250 120
 north main ring 600 150 110
 south main ring 900 100 110
 climb ring hill 200 150 100
 spur  ring end  500 70  100
 top   hill peak 100 80  100
 stub  hill idle 100 150 100
[VALVES]
 FCV main meter 100 FCV 12
[PATTERNS]
 day 1 2.5 0.6
[TIMES]
 Duration 3:00
[OPTIONS]
 Units LPS
"""
NET, QUIET = from_text(TEXT), {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::hydrojax.HydraulicWarning")


@pytest.fixture(scope="module")
def hydrants():
    return hj.fire_flow(NET, **QUIET)


def test_fire_flows_are_those_of_bisection_on_epanet(hydrants):
    assert tuple(hydrants.index) == NET.junction_ids
    expected = list(bisected_fire_flows(NET, NET.junction_ids, tolerance=1e-5))
    np.testing.assert_allclose(hydrants["flow"], expected, rtol=1e-3)


def test_the_limit_is_the_junction_itself_or_a_customer_that_had_enough(hydrants):
    assert hydrants["limited_by"].tolist() == [*["hill"] * 3, "end", "peak", "idle", "meter"]
    assert hydrants.loc["peak", "flow"] == 0 and hydrants.loc["peak", "static_pressure"] < 14
    assert hydrants.loc["meter", "flow"] == pytest.approx(0.011, rel=1e-3)


def test_another_time_pressure_network_or_choice_compiles_nothing(hydrants, compilations):
    net = NET.replace(in_service={"south": 0}, extra_demand={"ring": 0.002})
    found = hj.fire_flow(net, HOUR, 10.0, junctions=["ring", "main"], **QUIET)
    assert not compilations
    expected = bisected_fire_flows(net.with_options(pattern_start=HOUR), found.index, 10.0, 1e-5)
    np.testing.assert_allclose(found["flow"], list(expected), rtol=1e-3)


def test_a_junction_that_no_water_reaches_has_no_fire_flow():
    net = NET.replace(in_service={"stub": 0})
    assert hj.fire_flow(net, junctions="idle", **QUIET).loc["idle", "flow"] == 0


def test_a_required_flow_says_which_fail(hydrants):
    every = hj.fire_flow(NET, required_flow=0.015, units="file", **QUIET)
    assert every["fails"].tolist() == (hydrants["flow"] < 0.015).tolist()
    assert every.loc["meter", "fails"] and not every.loc["main", "fails"]
    np.testing.assert_allclose(every["flow"], 1e3 * hydrants["flow"])
    assert every.attrs["units"]["flow"] == "L/s" and (every["required_flow"] == 15).all()
    some = hj.fire_flow(NET, required_flow=pd.Series({"main": 1.0, "end": 0.001}), **QUIET)
    assert some["fails"].to_dict() == {"main": True, "end": False}


def test_a_study_resumes_from_its_folder_but_not_from_another_networks(hydrants, tmp_path):
    hj.fire_flow(NET, folder=tmp_path, **QUIET)
    pd.testing.assert_frame_equal(hj.fire_flow(NET, folder=tmp_path, **QUIET), hydrants)
    with pytest.raises(hj.StudyError, match="different inputs"):
        hj.fire_flow(NET.replace(roughness={"top": 99}), folder=tmp_path, **QUIET)


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (hj.fire_flow, {"junctions": ["hil"]}, '"hil" is not a junction. Did you mean "hill"'),
        (hj.fire_flow, {"junctions": []}, "no junction to study"),
        (hj.fire_flow, {"junctions": "end", "required_flow": {"main": 1}}, "no value for junction"),
        (hj.fire_flow, {"required_flow": -1}, "must not be negative"),
        (hj.fire_flow, {"min_pressure": np.nan}, "finite number"),
        (hj.fire_flow, {"units": "GPM"}, '"si" or "file"'),
        (hj.fire_flow, {"foldr": "x"}, 'Did you mean "folder"'),
        (hj.fire_flow, {"min_presure": 3}, 'Did you mean "min_pressure"'),
        (hj.criticality, {"pipes": "nort"}, 'Did you mean "north"'),
        (hj.criticality, {"duration": 0}, "more than zero"),
    ],
)
def test_a_bad_question_is_refused(study, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study(NET, **options)


@pytest.fixture(scope="module")
def closures():
    return hj.criticality(NET, required_pressure=20, **QUIET)


def test_unmet_volumes_are_epanets_beyond_the_intact_networks(closures):
    driven = NET.with_options(pressure_driven=True, required_pressure=20)
    intact, *closed = unmet_volumes(driven, [None, *NET.pipe_ids])
    assert intact > 0.1 and closures.attrs["intact_unmet"] == pytest.approx(intact, rel=1e-3)
    # With the feed closed there is no source at all, and EPANET does not converge.
    expected = np.subtract(closed, intact)[1:]
    np.testing.assert_allclose(closures["unmet"][1:], expected, rtol=1e-3, atol=2e-3)


def test_a_closure_that_cuts_off_a_district_is_a_result(closures):
    assert closures.loc["spur", "unmet"] == pytest.approx(0.002 * 4.1 * HOUR, rel=1e-2)
    affected = closures["junctions_affected"]
    assert affected[["feed", "climb", "spur", "stub"]].tolist() == [6, 2, 1, 0]
    assert closures["worst_junction"][["feed", "spur", "stub"]].tolist() == ["main", "end", ""]
    assert not closures["failure"].any()


def test_a_closure_that_cannot_be_run_is_told_of_and_compiles_nothing(closures, compilations):
    well = NET.replace(extra_demand={"idle": -0.001})
    with pytest.warns(hj.StudyWarning, match="no answer for pipe stub"):
        found = hj.criticality(well, pipes=["stub", "FCV"], required_pressure=5, **QUIET)
    assert not compilations
    assert found.loc["stub"].isna()[["unmet", "junctions_affected"]].all()
    assert "junction idle puts in water" in found.loc["stub", "failure"]
    assert found.loc["FCV", "unmet"] == pytest.approx(0.001 * 3 * HOUR, rel=1e-3)


@pytest.mark.slow
def test_a_control_that_the_fire_sets_off_ends_the_search_at_its_jump():
    net = from_text(TEXT + "[CONTROLS]\n LINK north CLOSED IF NODE ring BELOW 42\n")
    found = hj.fire_flow(net, junctions=["ring", "hill", "main"], **QUIET)
    expected = list(bisected_fire_flows(net, found.index, tolerance=1e-5))
    np.testing.assert_allclose(found["flow"], expected, rtol=2e-3)
    assert found.loc["ring", "flow"] < 0.8 * hj.fire_flow(NET, **QUIET).loc["ring", "flow"]


@pytest.mark.slow
def test_with_every_kind_of_device_a_fire_flow_is_where_the_steady_state_reaches_the_limit():
    net = town()
    found, junctions = hj.fire_flow(net, min_pressure=12, **QUIET), net.topology.junctions
    customers = np.asarray(hj.steady_state(net, throw=False).pressure)[junctions] >= 12
    assert (found["flow"] > 0).sum() == customers.sum() > 10
    for junction, flow in found["flow"][customers].items():
        for factor in (0.998, 1.002):
            state = hj.steady_state(
                net.replace(extra_demand={junction: factor * flow}), throw=False
            )
            assert (state.pressure[junctions][customers].min() >= 12) == (factor < 1), junction


@pytest.mark.slow
def test_both_run_on_dask(hydrants, closures):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        pd.testing.assert_frame_equal(hj.fire_flow(NET, client=client, **QUIET), hydrants)
        found = hj.criticality(NET, required_pressure=20, client=client, **QUIET)
    pd.testing.assert_frame_equal(found, closures)


@pytest.mark.slow
def test_criticality_with_inertia_comes_to_much_the_same(closures):
    found = hj.criticality(NET, required_pressure=20, model="rigid", **QUIET)
    np.testing.assert_allclose(found["unmet"], closures["unmet"], rtol=0.02, atol=0.02)


def spread(ids, count):
    return [ids[i] for i in np.linspace(0, len(ids) - 1, count).astype(int)]


@pytest.mark.claim
@pytest.mark.parametrize("name", ["Net3", "ky4", "L-TOWN"])
def test_fire_flows_of_public_networks_are_those_of_bisection_on_epanet(public, name):
    net = hj.read_inp(public / f"{name}.inp")
    found = hj.fire_flow(net, junctions=spread(net.junction_ids, 50), **QUIET)
    expected = list(bisected_fire_flows(net, found.index, tolerance=1e-4))
    np.testing.assert_allclose(found["flow"], expected, rtol=5e-3)


@pytest.mark.claim
@pytest.mark.parametrize("name", ["Net3", "ky4", "L-TOWN"])
def test_unmet_volumes_of_public_networks_are_epanets(public, name):
    net = hj.read_inp(public / f"{name}.inp")
    net = net.with_options(pressure_driven=True, required_pressure=28, duration=DAY)
    found = hj.criticality(net, pipes=spread(net.pipe_ids, 50), **QUIET)
    intact, *closed = unmet_volumes(net, [None, *found.index])
    expected = np.maximum(np.subtract(closed, intact), 0)
    close = np.isclose(found["unmet"], expected, rtol=0.01, atol=0.01)
    assert (expected[close] > 1).sum() >= 3 and not found["failure"].any()
    # Elsewhere EPANET must have failed to converge, or have drawn water from an empty tank.
    for pipe in found.index[~close & ~np.isnan(expected)]:
        closed = net.replace(in_service={pipe: 0})
        assert list(created_water(closed, run_epanet(closed, every_step=True))), pipe


@pytest.mark.claim
@pytest.mark.parametrize(
    ("name", "pipes", "ends"),
    [("Net3", ["116", "330"], ("15", "153")), ("L-TOWN", ["p227"], ("n50", "n111"))],
)
def test_changes_agree_with_epanet_on_the_written_file(
    public, tmp_path, compilations, name, pipes, ends
):
    def check(net):
        result = hj.simulate(net, model="quasi-steady", duration=DAY)
        hj.write_inp(net, tmp_path / "changed.inp")
        assert np.abs(result.head - before.head).max() > 0.01
        return hj.read_inp(tmp_path / "changed.inp"), result

    net = hj.read_inp(public / f"{name}.inp")
    before = hj.simulate(net, model="quasi-steady", duration=DAY)
    changed = [net.replace(in_service={pipe: 0}) for pipe in pipes]
    changed.append(net.replace(extra_demand={ends[0]: 0.01}))
    compilations.clear()
    for each in changed:
        hj.simulate(each, model="quasi-steady", duration=DAY)
    assert not compilations
    main = {"length": 900, "diameter": 0.2, "roughness": 120}
    for each in (*changed, hj.NetworkBuilder(net).add_pipe("new", *ends, **main).build()):
        assert_agrees(*check(each), duration=DAY)


def test_a_demand_that_is_cut_off_before_the_fire_gets_advice_that_can_be_taken():
    with pytest.raises(hj.SimulationError, match=r"junction end .* option pressure_driven"):
        hj.fire_flow(from_text(TEXT).replace(in_service={"spur": 0}))
