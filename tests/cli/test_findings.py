"""`fire-flow`, `criticality`, and GeoJSON from the shell."""

import json
import re

import pandas as pd
import pytest
from networks import SMALL, from_text, hydrojax

from hydrojax.studies.judge.epanet import run_epanet

pytestmark = pytest.mark.xdist_group("test_commands")
# Two pipes in a row, in US units, so that there are closed forms.
STREET = """\
[JUNCTIONS]
 A 0 0
 B 0 100
[RESERVOIRS]
 R 150
[PIPES]
 first R A 1000 8 100
 second A B 1000 6 100
[TIMES]
 Duration 2:00
[COORDINATES]
 R 0 0
 A 1 0
 B 2 0
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "street.inp").write_text(STREET)
    (tmp_path / "town.inp").write_text(SMALL)
    return tmp_path


def properties(path):
    features = json.loads(path.read_text())["features"]
    return {feature["properties"]["id"]: feature["properties"] for feature in features}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fire-flow --at A,R", '"R" is not a junction'),
        ("fire-flow --min-pressure 20gpm", '"gpm" is not a unit for this'),
        ("fire-flow --required-flow C=1", '"C" is not a junction'),
        ("fire-flow --required-flow 1 --required-flow 2", "twice for all junctions"),
        ("fire-flow --required-flow=-1", "must not be negative"),
        ("fire-flow --geojson g --crs Mercator", "such as EPSG:27700"),
        ("fire-flow --out g --geojson g", "are the same file"),
        ("fire-flow --out town.inp", "no record of writing"),
        ("criticality --report town.inp", "no record of writing"),
        ("criticality --pipes frist", 'Did you mean "first"'),
        ("criticality --minimum-pressure 5", "Give a --required-pressure"),
        ("criticality --crs 27700", "--crs needs --geojson"),
        ("simulate --geojson town.inp", "no record of writing"),
        ("simulate --geojson-time 1h", "needs --geojson"),
        ("simulate --geojson g --geojson-time 3h", "after the end of the run, 02:00"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_compiled(words, message, compilations):
    command, *options = words.split()
    result = hydrojax(command, "street.inp", *options)
    assert result.exit_code == 1 and message in result.stderr and not compilations


def test_simulate_writes_the_chosen_report_as_geojson(here, monkeypatch):
    monkeypatch.setattr("hydrojax.cli.simulate._STRETCH_LINKS", 1)
    words = "simulate town.inp --model quasi-steady --units file --geojson g --geojson-time 3:10"
    assert hydrojax(*words.split()).exit_code == 0
    pump = properties(here / "g")["U"]
    assert pump["time"] == 3 * 3600
    assert pump["flow"] == pytest.approx(1e3 * run_epanet(from_text(SMALL)).flow[3, 2], rel=1e-4)

    before = (here / "g").read_bytes()
    stopped = hydrojax(*words.split(), "--duration", "2d")
    assert stopped.exit_code == 1 and "g is not written" in stopped.stdout
    assert (here / "g").read_bytes() == before


def test_compare_draws_its_differences(here):
    assert hydrojax("compare", "town.inp", "--close", "P1", "--report", "r.html").exit_code == 0
    assert "change in pressure (m)" in (here / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_fire_flow_gives_the_flow_of_hazen_and_williams(here):
    words = "fire-flow street.inp --min-pressure 20psi --required-flow 1000gpm --units file"
    words += " --required-flow A=10L/s --out f.csv --geojson f.json --report f.html --store kept"
    done = hydrojax(*words.split())
    assert done.exit_code == 0 and "keeping 20 psi" in done.stdout
    resistance = sum(4.727 * 1000 / 100**1.852 / (inches / 12) ** 4.871 for inches in (8, 6))
    expected = 448.831 * ((150 - 20 / 0.4333) / resistance) ** (1 / 1.852) - 100
    table = pd.read_csv("f.csv", index_col="junction")
    assert table.loc["B", "flow (GPM)"] == pytest.approx(expected, rel=2e-3)
    assert list(table["fails"]) == [0, 1] and list(table["limited_by"]) == ["B", "B"]
    assert table.loc["A", "required_flow (GPM)"] == pytest.approx(158.503, rel=1e-5)
    assert re.search(r"Most short.*\n.*\nB +B .* 1000 ", done.stdout)
    assert properties(here / "f.json")["B"]["flow"] == pytest.approx(expected, rel=2e-3)

    assert hydrojax(*words.split()).stdout == done.stdout
    assert "different inputs" in hydrojax(*words.split(), "--time", "1h").stderr


@pytest.mark.slow
def test_criticality_gives_the_demand_that_is_cut_off(here):
    words = "criticality street.inp --set extra_demand:A=50gpm --required-pressure 20psi"
    done = hydrojax(*f"{words} --units file --out c.csv --geojson c.json --report c.html".split())
    assert done.exit_code == 0 and "2 closures, each for 02:00" in done.stdout
    table, cubic_feet = pd.read_csv("c.csv", index_col="pipe"), 120 * 231 / 12**3
    assert list(table["unmet (ft3)"]) == pytest.approx([150 * cubic_feet, 100 * cubic_feet], 1e-3)
    assert list(table["junctions_affected"]) == [2, 1]
    assert re.search(r"first +B +2,40\d\.\d +2\n", done.stdout)
    assert properties(here / "c.json")["second"]["worst_junction"] == "B"
