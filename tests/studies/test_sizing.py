"""`size_pipes` and `hydrojax size`, against enumeration and EPANET."""

import itertools

import numpy as np
import pandas as pd
import pytest
from networks import from_text, hydrojax

import hydrojax as hj
from hydrojax.studies.design.searching import Search
from hydrojax.studies.judge.epanet import run_epanet

INCH, FOOT, GPM = 0.0254, 0.3048, 6.30901964e-5
# A main and one loop, in US units, so that every design can be solved by bisection.
RING = """\
[JUNCTIONS]
 1 20 150
 2 35 300
 3 10 400
[RESERVOIRS]
 R 170
[PIPES]
 main R 1 2500 12 90
 a 1 2 1800 4 90
 b 2 3 1300 6 90
 c 1 3 3100 4 90
[OPTIONS]
 Accuracy 0.000001
[COORDINATES]
 R 0 0
 1 1 0
 2 2 1
 3 2 -1
"""
LENGTH = np.array([2500, 1800, 1300, 3100]) * FOOT
ELEVATION, DEMAND = np.array([20, 35, 10]) * FOOT, np.array([150, 300, 400]) * GPM
OWN = np.array([12, 4, 6, 4]) * INCH
SIZES = {3 * INCH: 20.0, 4 * INCH: 26.0, 6 * INCH: 41.0, 8 * INCH: 60.0, 12 * INCH: 104.0}
# Every test has limits of each kind and five options for a pipe, so that all share their programs.
LOOSE = {"min_pressure": 25.0, "max_pressure": 99.0, "max_velocity": 9.0}


def solved(diameter, roughness, demand=DEMAND, shut=None):
    """Pressures and speeds by Hazen and Williams, with a row for each design."""
    resistance = 10.6668 * LENGTH / roughness**1.852 / np.maximum(diameter, 1e-5) ** 4.871
    resistance = resistance * np.where(np.arange(4) == shut, 1e20, 1.0)
    low, high = np.zeros(len(diameter)), np.full(len(diameter), demand[1:].sum())
    for _ in range(70):
        a = (low + high) / 2
        flow = np.column_stack([0 * a + demand.sum(), a, a - demand[1], demand[1:].sum() - a])
        loss = resistance * flow * np.abs(flow) ** 0.852
        too_much = loss[:, 1] + loss[:, 2] > loss[:, 3]
        low, high = np.where(too_much, low, a), np.where(too_much, a, high)
    main, by_a, by_b, by_c = loss.T
    second = np.where(resistance[:, 1] > 1e15, by_c - by_b, by_a)
    third = np.where(resistance[:, 3] > 1e15, by_a + by_b, by_c)
    pressure = 170 * FOOT - np.column_stack([main, main + second, main + third]) - ELEVATION
    return pressure, np.abs(flow) / (np.pi / 4 * np.maximum(diameter, 1e-3) ** 2)


def cheapest(options=None, loads=({},), **limits):
    """By enumeration. Each pipe's `options` are triples of diameter, price and roughness."""
    options = options or [[(size, price, 90) for size, price in SIZES.items()]] * 4
    diameter, price, roughness = np.moveaxis(list(itertools.product(*options)), 2, 0)
    feasible = True
    for load in loads:
        own = LOOSE | limits | load
        pressure, speed = solved(diameter, roughness, own.get("demand", DEMAND), own.get("shut"))
        feasible &= (pressure >= own["min_pressure"]).all(axis=1)
        feasible &= (pressure <= own["max_pressure"]).all(axis=1)
        feasible &= (speed <= own["max_velocity"]).all(axis=1)
    return pytest.approx((price @ LENGTH)[feasible].min())


def size(net, catalogue=SIZES, **options):
    return hj.size_pipes(net, catalogue, **LOOSE | {"starts": 2, "progress": False} | options)


def pressures_in_epanet(net, **options):
    run = run_epanet(net, every_step=True, **options)
    assert run.unbalanced_at is None
    return run.head[:, net.topology.junctions] - np.asarray(net.params.elevation)


@pytest.fixture(scope="module")
def ring():
    return from_text(RING)


@pytest.fixture(scope="module")
def plain(ring):
    return size(ring)


def test_the_design_is_the_cheapest_and_holds_in_epanet(plain):
    assert plain.cost == cheapest()
    assert plain.pipes["cost"].sum() == pytest.approx(plain.cost)
    pressure = pressures_in_epanet(plain.network)[0]
    assert pressure.min() >= 25
    assert plain.junctions["least_pressure"].to_numpy() == pytest.approx(pressure, abs=1e-4)
    assert plain.cases.loc["normal", "tightest"] == plain.network.junction_ids[pressure.argmin()]


def test_a_seed_repeats_the_search_whatever_diameters_the_file_has(ring, plain):
    again = size(ring.replace(diameter=1e-7))
    pd.testing.assert_frame_equal(again.pipes, plain.pipes)
    assert again.solves == plain.solves


@pytest.mark.parametrize("limits", [{"max_velocity": 1.0}, {"max_pressure": [99.0, 28.0, 99.0]}])
def test_ceilings_hold_too(ring, plain, limits):
    found = size(ring, **limits)
    assert found.cost == cheapest(**limits)
    assert found.cost > plain.cost


def test_pipes_that_are_not_chosen_stay_as_they_are(ring):
    options = [[(own, 0, 90)] for own in OWN]
    options[1] = options[3] = [(diameter, price, 90) for diameter, price in SIZES.items()]
    found = size(ring, pipes=["c", "a"])
    assert found.cost == cheapest(options)
    assert list(found.pipes.index) == ["a", "c"]
    assert np.asarray(found.network.params.diameter)[[0, 2]] == pytest.approx(OWN[[0, 2]])


def test_in_renewal_a_kept_pipe_is_free_and_a_new_one_is_smooth(ring):
    new = [(diameter, price, 140) for diameter, price in list(SIZES.items())[1:]]
    found = size(ring, new, renewal=True)
    assert found.cost == cheapest([[(own, 0, 90), *new] for own in OWN])
    assert 0 < found.pipes["kept"].sum() < 4
    assert list(found.network.params.roughness) == [90 if k else 140 for k in found.pipes["kept"]]
    assert size(ring, new, renewal=True, min_pressure=-70.0).cost == 0


@pytest.mark.slow
def test_in_renewal_a_ceiling_on_velocity_is_met_by_narrowing_a_few_pipes():
    net = hj.example("Net3").with_options(duration=86400.0)
    prices = {4: 20, 6: 28, 8: 38, 10: 50, 12: 64, 14: 80, 18: 115, 24: 170}
    sizes = [(inches * INCH, price / FOOT, 130) for inches, price in prices.items()]
    least = [24.6, {"10": None, "20": 0, "40": 0, "50": 0}]
    sizing = hj.size_pipes(net, sizes, min_pressure=least, max_velocity=6 * FOOT, renewal=True)
    before, after = (np.asarray(own.params.diameter) for own in (net, sizing.network))
    assert 0 < np.sum(before != after) <= 10 and (after < before).any()
    run = run_epanet(sizing.network, every_step=True, accuracy=1e-5)
    assert (np.abs(run.flow[:, net.topology.pipes]) / (np.pi / 4 * after**2)).max() <= 6 * FOOT


def test_a_size_of_zero_lays_no_pipe(ring):
    sizes = {0.0: 0.0} | dict(list(SIZES.items())[1:])
    found = size(ring, sizes)
    assert found.cost == cheapest(
        [[(diameter, price, 90) for diameter, price in sizes.items()]] * 4
    )
    assert (found.pipes["diameter"] == 0).sum() == 1
    assert pressures_in_epanet(found.network).min() >= 25


def test_one_design_serves_a_fire_and_a_pipe_out_of_service(ring):
    cases = {
        "fire": {"extra_demand": {"2": 0.05}, "min_pressure": 14},
        "burst": {"in_service": {"a": 0}, "min_pressure": 18},
    }
    fire = {"demand": DEMAND + np.array([0, 0.05, 0]), "min_pressure": 14}
    found = size(ring, cases=cases)
    assert found.cost == cheapest(loads=[{}, fire, {"shut": 1, "min_pressure": 18}])
    assert list(found.cases.index) == ["normal", "fire", "burst"]
    assert not np.any(found.network.params.extra_demand)


def test_the_curve_has_the_cheapest_cost_at_each_pressure(ring):
    curve = size(ring, curve=[35, 15, 60]).curve
    assert list(curve["cost"][:2]) == [cheapest(min_pressure=p) for p in (15, 35)]
    assert np.isnan(curve.loc[60, "cost"])
    assert "junction 2" in curve.loc[60, "failure"]


def test_a_limit_that_cannot_be_met_is_named_with_its_place(ring):
    cases = {"fire": {"min_pressure": [20, {"3": 60}]}}
    wanted = r'junction 3 has a pressure of 4.* in load case "fire", below its minimum of 60 m'
    with pytest.raises(hj.StudyError, match=wanted):
        size(ring, cases=cases)


@pytest.mark.slow
def test_a_case_that_cuts_off_a_demand_is_named(ring):
    with pytest.raises(hj.StudyError, match=r'"burst" cannot be solved.*junctions 1, 2 and 3'):
        size(ring, cases={"burst": {"in_service": {"main": 0}}})


def test_ctrl_c_keeps_a_feasible_design(ring, plain, monkeypatch):
    def count(search, solves=1):
        if search.best is not None and not pressed:
            pressed.append(True)
            raise KeyboardInterrupt

    pressed = []
    monkeypatch.setattr(Search, "count", count)
    with pytest.warns(hj.StudyWarning, match="interrupted"):
        found = size(ring, curve=[30])
    assert (found.ended, found.cost >= plain.cost) == ("interrupted", True)
    assert pressures_in_epanet(found.network).min() >= 25
    assert "interrupted" in found.curve.loc[30, "failure"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict.fromkeys(LOOSE), "Give a `min_pressure`"),
        ({"pipes": ["mian"]}, 'Did you mean "main"'),
        ({"time": 0, "duration": 3600}, "not both"),
        ({"tanks_recover": True}, "only recover in a run"),
        ({"cases": {"x": {"extra_demnd": 1}}}, '"x".*Did you mean "extra_demand"'),
        ({"cases": {"x": {"extra_demand": {"9": 1}}}}, '"x".*"9"'),
        ({"cases": {"x": {"diameter": 1}}}, "same in every case"),
        ({"curve": 20}, "list of pressures"),
        ({"starts": 0}, "1 or more"),
    ],
)
def test_bad_arguments_are_refused(ring, options, message):
    with pytest.raises(hj.StudyError, match=message):
        size(ring, **options)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.inp").write_text(RING)
    rows = "".join(f"{size / INCH:g},{price}\n" for size, price in SIZES.items())
    (tmp_path / "sizes.csv").write_text(f"diameter (in),cost (per m)\n{rows}")
    limits = "--min-pressure 25 --max-pressure 99 --max-velocity 9 --starts 2"
    words = f"size ring.inp --catalogue sizes.csv {limits}".split()
    return lambda *more: hydrojax(*words, *more)


def test_the_command_writes_the_network_its_tables_and_a_page(command, tmp_path):
    cases = (
        "--fire",
        "2=50L/s",
        "--case-pressure",
        "14",
        "--case",
        "in_service:a=0; min_pressure=18",
    )
    files = "--out new.inp --table pipes.csv --curve 30 --curve-out curve.csv --report page.html"
    ran = command(*cases, *files.split(), "--units", "file")
    assert ran.exit_code == 0, ran.output
    fire = {"demand": DEMAND + np.array([0, 0.05, 0]), "min_pressure": 14}
    loads = [{}, fire, {"shut": 1, "min_pressure": 18}]
    table, written = pd.read_csv("pipes.csv"), hj.read_inp("new.inp")
    assert table["cost"].sum() == cheapest(loads=loads)
    assert table["diameter (in)"].to_numpy() * INCH == pytest.approx(written.params.diameter)
    assert pressures_in_epanet(written.replace(extra_demand={"2": 0.05})).min() >= 14
    assert pd.read_csv("curve.csv")["cost"][0] == cheapest(loads=loads, min_pressure=30)
    assert "The pipes, by diameter" in (tmp_path / "page.html").read_text()
    assert "It is local" in ran.output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--out sizes.csv", "would overwrite an input"),
        ("--fire 50L/s", "must be like J7=60L/s"),
        ("--fire 2=1000", "is 1000 m3/s. Give the flow's unit"),
        ("--outage z", '"z" is not a link'),
        ("--case-pressure 14", "needs a load case"),
        ("--case pressure_driven=true", "for all the cases"),
        ("--case demand=2", "Did you mean"),
        ("--curve-out curve.csv", "needs the pressures"),
        ("--min-pressure 2=70 --out new.inp", "below its minimum of 70 m"),
    ],
)
def test_the_command_says_what_is_wrong_and_writes_nothing(command, tmp_path, words, message):
    ran = command(*words.split())
    assert ran.exit_code != 0
    assert message in " ".join(ran.output.split())
    assert {path.name for path in tmp_path.iterdir()} == {"ring.inp", "sizes.csv"}


@pytest.mark.slow
@pytest.mark.parametrize("tanks_recover", [False, True])
def test_over_a_run_the_limits_hold_at_every_step_of_epanet(tanks_recover):
    net = hj.example("Net1").replace(demand_multiplier=1.2).with_options(duration=12 * 3600.0)
    limits = {"min_pressure": 50.0, "max_pressure": 110.0, "max_velocity": 2.0}
    sizes = SIZES | {16 * INCH: 160.0}
    found = size(net, sizes, tanks_recover=tanks_recover, **limits)
    run, pressure = run_epanet(found.network), pressures_in_epanet(found.network)
    assert 50 <= pressure.min() < pressure.max() <= 110
    assert found.junctions["least_pressure"].to_numpy() == pytest.approx(pressure.min(0), abs=0.01)
    fall = max(run.head[0, -1] - run.head[-1, -1], 0.0)
    assert found.cases.loc["normal", "tank_fall"] == pytest.approx(fall, abs=0.01)
    assert (fall == 0) == tanks_recover


@pytest.mark.claim
@pytest.mark.parametrize(("name", "record"), [("two_loop", 419_000), ("hanoi", 6_081_128)])
def test_the_published_records_are_reached(public, name, record):
    folder = public.with_name("design")
    net = hj.read_inp(folder / f"{name}.inp")
    found = hj.size_pipes(net, folder / f"{name}_sizes.csv", min_pressure=30, progress=False)
    assert found.cost <= record
    assert pressures_in_epanet(found.network).min() >= 30


@pytest.mark.claim
@pytest.mark.parametrize(
    ("file", "name", "record"), [("Balerma", "balerma", 1_923_426), ("MOD", "modena", 2_539_438)]
)
def test_large_problems_cost_less_than_their_records(public, file, name, record):
    folder, net = public.with_name("design"), hj.read_inp(public / f"{file}.inp")
    sizes, ceilings = folder / f"{name}_sizes.csv", folder / "modena_max_pressure.csv"
    more = {"max_pressure": ceilings, "max_velocity": 2} if name == "modena" else {}
    sized = hj.size_pipes(net.replace(diameter=1e-3), sizes, min_pressure=20, **more).network
    price, diameter = pd.read_csv(sizes, index_col=0).iloc[:, 0], np.asarray(sized.params.diameter)
    assert price[np.round(1e3 * diameter, 3)].to_numpy() @ np.asarray(net.params.length) <= record
    pressure = pressures_in_epanet(sized, accuracy=1e-4)
    assert pressure.min() >= 20
    if more:
        most = pd.read_csv(ceilings, dtype={"junction": str}, index_col=0).iloc[:, 0]
        assert (pressure <= most[list(net.junction_ids)].to_numpy()).all()
        assert (np.abs(run_epanet(sized).flow) / (np.pi / 4 * diameter**2)).max() <= 2
