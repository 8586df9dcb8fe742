"""`improve_margin` and `hydrojax improve`, on a town that is small enough to enumerate."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from networks import hydrojax

import hydrojax as hj
from hydrojax.studies.design.margin import climbing
from hydrojax.studies.judge.epanet import run_epanet

TOWN = """\
[JUNCTIONS]
 A 10 4
 B 12 6
 C 14 9
[RESERVOIRS]
 R 20
[TANKS]
 T 40 3 0 6 4 0
[PIPES]
 ab A B 400 150 110
 bc B C 300 100 100
 ac A C 700 100 120
 bt B T 500 150 110
[PUMPS]
 U R A HEAD c
[CURVES]
 c 30 30
[OPTIONS]
 Units LPS
"""
SIZES = {0.05: 20.0, 0.2: 60.0}
FACTORS = 0.6, 1.4
QUICK = {"factors": FACTORS, "starts": 2, "progress": False}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    (path := tmp_path_factory.mktemp("improving") / "town.inp").write_text(TOWN)
    return path


@pytest.fixture(scope="module")
def net(path):
    return hj.read_inp(path)


def at_demand(net, factor):
    net = net.replace(demand_multiplier=factor)
    return net, hj.steady_state(net, throw=False)


def worst(net, measure=hj.stability_margin):
    """The margin and the least pressure, by the public functions."""
    points = [at_demand(net, factor) for factor in FACTORS]
    margin = min(float(measure(hj.linearize(*point))) for point in points)
    return margin, min(np.asarray(state.pressure)[:3].min() for _, state in points)


def enumerated(net, measure=hj.stability_margin):
    """The cost, margin and least pressure of every design."""
    rows, lengths = [], np.asarray(net.params.length)
    for sizes in itertools.product([0, *SIZES], repeat=len(lengths)):
        new = net.replace(diameter=np.where(sizes, sizes, np.asarray(net.params.diameter)))
        rows.append((lengths @ [SIZES.get(size, 0) for size in sizes], *worst(new, measure)))
    return np.array(rows).T


@pytest.fixture(scope="module")
def designs(net):
    return enumerated(net)


@pytest.fixture(scope="module")
def found(net):
    return hj.improve_margin(net, SIZES, 55_000, **QUICK)


@pytest.mark.parametrize(("budget", "least"), [(25_000, None), (55_000, None), (90_000, 28.0)])
def test_the_choice_is_the_best_that_enumeration_finds(net, designs, budget, least):
    cost, margin, pressure = designs
    best = margin[(cost <= budget) & (pressure >= (least or 20))].max()
    found = hj.improve_margin(net, SIZES, budget, min_pressure=least, **QUICK)
    assert found.after == pytest.approx(best, rel=1e-6)
    assert found.after > found.before == pytest.approx(margin[0], rel=1e-6)
    assert 0 < found.cost <= budget


@pytest.mark.slow
def test_the_pumps_authority_is_the_best_that_enumeration_finds(net):
    cost, authority, pressure = enumerated(net, hj.pump_authority)
    found = hj.improve_margin(net, SIZES, 55_000, objective="authority", **QUICK)
    assert found.after == pytest.approx(authority[(cost <= 55_000) & (pressure >= 20)].max())


def test_the_margin_after_is_that_of_the_new_network(found):
    assert (found.after, found.margins["least_pressure"].min()) == pytest.approx(
        worst(found.network), rel=1e-6
    )
    assert found.cost == pytest.approx(found.pipes["length"] @ found.pipes["diameter"].map(SIZES))


def test_the_prediction_is_the_margins_slope_towards_the_new_sizes(net, found):
    old, new = np.asarray(net.params.diameter), np.asarray(found.network.params.diameter)
    up, down = (worst(net.replace(diameter=old + t * (new - old)))[0] for t in (1e-4, -1e-4))
    row = found.margins.loc[found.margins["before"].idxmin()]
    assert row["predicted"] - row["before"] == pytest.approx((up - down) / 2e-4, rel=1e-4)


def test_a_seed_repeats_exactly(net, found):
    again = hj.improve_margin(net, SIZES, 55_000, **QUICK)
    assert again.pipes.equals(found.pipes)
    assert (again.solves, again.ended) == (found.solves, "finished")


def test_only_the_chosen_pipes_change_and_they_take_the_catalogues_roughness(net):
    sizes = [(0.05, 20, 140), (0.2, 60, 140)]
    found = hj.improve_margin(net, sizes, 1e6, pipes=["ab", "bc"], narrowing=False, **QUICK)
    assert "ab" in found.pipes.index
    assert set(found.pipes.index) <= {"ab", "bc"}
    assert (found.pipes[["diameter", "roughness"]] == [0.2, 140]).all(axis=None)


def test_a_budget_that_buys_nothing_leaves_the_network_as_it_is(net):
    found = hj.improve_margin(net, SIZES, 100, **QUICK)
    assert (len(found.pipes), found.cost) == (0, 0)
    assert found.after == found.before == found.predicted


def test_a_limit_that_nothing_meets_is_named_with_its_place(net):
    message = "junction C has a pressure of .* at 1.4 times the demand, below its minimum of 60 m"
    with pytest.raises(hj.StudyError, match=message):
        hj.improve_margin(net, SIZES, 25_000, min_pressure={"C": 60}, **QUICK)


def test_ctrl_c_keeps_the_best_so_far(net, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(climbing, "scattered", interrupt)
    with pytest.warns(hj.StudyWarning, match="interrupted"):
        found = hj.improve_margin(net, SIZES, 55_000, **QUICK)
    assert found.ended == "interrupted"
    assert found.after > found.before


def test_a_tank_with_no_reservoir_is_refused_unless_it_is_skipped(net):
    stopped = net.replace(in_service={"U": 0})
    with pytest.raises(hj.StudyError, match=r"no open path to a reservoir.*skip_neutral"):
        hj.improve_margin(stopped, SIZES, 25_000, **QUICK)
    found = hj.improve_margin(stopped, SIZES, 25_000, skip_neutral=True, **QUICK)
    margin = worst(found.network, lambda linear: hj.stability_margin(linear, skip_neutral=True))[0]
    assert found.before < found.after == pytest.approx(margin)


def test_a_network_with_no_operating_point_is_an_error(net):
    with pytest.raises(hj.SimulationError, match=r"at 0\.6 times the demand.* C"):
        hj.improve_margin(net.replace(in_service={"bc": 0, "ac": 0}), SIZES, 25_000, **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "`budget`"),
        ({"budget": np.nan}, "`budget`"),
        ({"objective": "pbh"}, "`objective`"),
        ({"factors": []}, "`factors`"),
        ({"factors": [1, -1]}, "`factors`"),
        ({"pipes": ["U"]}, '"U" is not a pipe'),
        ({"status": {"V": 1}}, '"V" is not a link'),
        ({"starts": 0}, "`starts`"),
        ({"seed": 0.5}, "`seed`"),
        ({"time_limit": 0}, "`time_limit`"),
    ],
)
def test_bad_arguments_are_refused(net, options, message):
    with pytest.raises(hj.StudyError, match=message):
        hj.improve_margin(net, SIZES, **{"budget": 1} | options)


def test_the_command_writes_a_file_that_epanet_finds_within_the_limits(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    Path("sizes.csv").write_text("diameter (mm),cost (per m)\n50,20\n200,60\n")
    words = "--budget 90000 --factors 0.6,1.4 --starts 1 --min-pressure 28 --min-pressure A=45psi"
    files = "--catalogue sizes.csv --out new.inp --report new.html"
    done = hydrojax("improve", path, *words.split(), *files.split())
    assert done.exit_code == 0, done.output
    new = hj.read_inp("new.inp")
    assert f"to {worst(new)[0]:.5g}" in done.output
    pressure = run_epanet(new.replace(demand_multiplier=1.4)).head[0, :3] - [10, 12, 14]
    assert (pressure >= [31.65, 28, 28]).all()
    assert "It is local" in done.output
    assert "The new pipes" in Path("new.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--out sizes.csv", "would overwrite an input"),
        ("--min-pressure low.csv --out low.csv", "would overwrite an input"),
        ("--min-pressure 2024.csv", "not a number, ID=number, or a file"),
        ("--min-pressure 20gpm", '"gpm" is not a unit'),
        ("--min-pressure Z=3", '"Z" is not a junction'),
        ("--status U", "must be like P1=open"),
        ("--factors half", "must be like 0.5,1,1.5"),
    ],
)
def test_the_command_refuses_bad_options(path, monkeypatch, words, message):
    monkeypatch.chdir(path.parent)
    Path("sizes.csv").write_text("0.2,60\n")
    Path("low.csv").write_text("A,20\n")
    done = hydrojax("improve", path, "--catalogue", "sizes.csv", "--budget", 1, *words.split())
    assert done.exit_code == 1
    assert message in done.output


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Net3", "L-TOWN"])
def test_it_gains_more_than_the_budget_spent_down_the_papers_ranking(public, monkeypatch, name):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from margins import compared

    sizes = public.with_name("design") / "modena_sizes.csv"
    _, _, ours, _, ranking, *_ = compared(name, sizes, 0.05, "stability")
    assert ours >= ranking > 0
