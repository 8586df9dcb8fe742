"""Catalogues of sizes, and limits by element."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import SMALL, from_text

import hydrojax as hj
from hydrojax.tables.catalogue import read_catalogue
from hydrojax.tables.limits import read_limits

NET = from_text(SMALL)
US = from_text(SMALL.replace("LPS", "GPM"))
DARCY = NET.with_options(headloss="D-W", roughness=1e-4)
NUMBERED = from_text(SMALL.replace("J1", "1").replace("J2", "2"))
PSI = 0.3048 / 0.4333


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    path = tmp_path_factory.mktemp("tables") / "table.csv"
    return save


@pytest.mark.parametrize(
    "text",
    [
        "diameter (mm),cost (per m)\n152.4,25\n304.8,1250",
        "Cost [$/ft],Size [in]\n381,12\n7.62,6",
        "diameter_in,cost_per_100_ft\n6,762\n12,38100",
        "Prices, 2024\n\nDurchmesser;Preis\nmm;EUR/m\n152,4;25\n304,8;1.250,00\nAll prices net",
        'size,price per metre\n6",$25\n12 in,"$1,250.00"',
        "code,DN,inner diameter (mm),cost (USD/km)\nA,160,152.4,25000\nB,315,304.8,1250000",
        "0.1524,25\n0.3048,1250\n0.3048,1250",
    ],
)
def test_a_catalogue_is_the_same_however_it_is_written(saved, text):
    catalogue = read_catalogue(saved(text), NET)
    assert catalogue.diameter == pytest.approx([0.1524, 0.3048])
    assert catalogue.cost == pytest.approx([25, 1250])
    assert catalogue.roughness is None


@pytest.mark.parametrize(
    "sizes",
    [
        {0.2: 5.0, 0.1: 3.0},
        [(0.1, 3), (0.2, 5)],
        np.array([[0.1, 3], [0.2, 5]]),
        pd.Series({0.1: 3, 0.2: 5}),
        {"diameter": [0.1, 0.2], "cost": [3, 5]},
        pd.DataFrame({"cost (per m)": [5, 3], "diameter (mm)": [200, 100]}, index=[7, 2]),
        pd.DataFrame({"cost": [3, 5]}, index=pd.Index([100, 200], name="diameter (mm)")),
    ],
)
def test_a_catalogue_from_python_is_in_si_unless_it_says(sizes):
    catalogue = read_catalogue(sizes, US)
    assert (list(catalogue.diameter), list(catalogue.cost)) == ([0.1, 0.2], [3, 5])


def test_a_sheets_numbers_are_never_in_doubt(tmp_path):
    frame = pd.DataFrame({"diameter (mm)": ["100,5", 200], "cost (per m)": [1.234, 5]})
    frame.to_excel(tmp_path / "sizes.xlsx", index=False)
    catalogue = read_catalogue(tmp_path / "sizes.xlsx", NET)
    assert (list(catalogue.diameter), list(catalogue.cost)) == ([0.1005, 0.2], [1.234, 5])


def test_roughness_is_read_as_the_networks_law_has_it(saved):
    assert read_catalogue(saved("size (mm),cost,C\n100,3,130"), NET).roughness == [130]
    heights = saved("size (mm),cost,roughness (mm)\n100,3,0.05")
    assert read_catalogue(heights, DARCY).roughness == pytest.approx([5e-5])
    with pytest.raises(hj.TableError, match="Hazen-Williams C"):
        read_catalogue(heights, NET)
    with pytest.raises(hj.TableError, match="small height"):
        read_catalogue([(0.1, 3, 130)], DARCY)


def test_no_pipe_is_a_size_only_where_it_is_asked_for(saved):
    path = saved("diameter (in),cost (per ft),roughness\n0,0,\n36,93.5,100")
    assert list(read_catalogue(path, US, none=True).diameter) == [0, 0.9144]
    with pytest.raises(hj.TableError, match=":2: the diameter must be above 0"):
        read_catalogue(path, US)


def test_a_price_with_no_length_beside_inches_is_warned_of(saved):
    with pytest.warns(hj.StudyWarning, match="each metre"):
        assert read_catalogue(saved("diameter (in),cost\n6,25"), NET).cost == [25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("diameter,cost\n4,3\n6,5", ':3: the diameter "6" has no unit'),
        ("diameter,cost\n100,3", ':2: the diameter "100" has no unit'),
        ("diameter (furlong),cost\n1,3", ':1: "furlong" is not a unit'),
        ("diameter (mm),cost (per kg)\n100,3", 'for each "kg"'),
        ("diameter (mm),cost\nlOO,3\n200,5", ':2: the diameter is "lOO"'),
        ("diameter (mm),cost\n100,\n200,5", ":2: the cost is missing"),
        ("diameter (mm),cost\n100,3\n200", ":3: the cost is missing"),
        ("diameter (mm),cost\n100,3\n200 mm", ":3: the cost is missing"),
        ("diameter (mm),cost\n100,-3", "must not be negative"),
        ("diameter (mm),cost\n100,3k", '"3k" is not a number'),
        ("diameter (mm),cost\n100,3\n100,4", ":3: .* listed twice"),
        ('diameter (mm),cost\n100,"1,234"', "decimals or thousands. Write it"),
        ("diameter (mm),cost\n100,27,7\n200,38,5", ':2: "7" is in a column with no heading'),
        ("size (mm),pipe cost,laying cost\n100,3,4", '"pipe cost" or "laying cost"'),
        ("diameter (mm),cost", "no rows"),
    ],
)
def test_a_faulty_catalogue_is_refused_with_the_place(saved, text, message):
    with pytest.raises(hj.TableError, match=message):
        read_catalogue(saved(text), NET)


@settings(max_examples=40)
@given(
    st.dictionaries(st.integers(10, 3000), st.integers(0, 10**6), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_catalogue_survives_a_spreadsheet(saved, sizes, marks, encoding):
    rows = [f"{size}{marks[0]}{c // 100}{marks[1]}{c % 100:02}" for size, c in sizes.items()]
    text = "\r\n".join([f"diameter (mm){marks[0]}cost (€/m)", *rows])
    catalogue = read_catalogue(saved(text, encoding), NET)
    assert catalogue.diameter * 1000 == pytest.approx(sorted(sizes))
    assert catalogue.cost * 100 == pytest.approx([sizes[size] for size in sorted(sizes)])


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*',,;\n\n "-.01', "J1", "mm", "(", ")", "cost", "size", "/"])))
def test_any_text_is_read_or_refused_in_words(saved, words):
    for read in (read_catalogue, lambda path, net: read_limits(path, net, "min_pressure")):
        try:
            assert read(saved("".join(words)), NET) is not None
        except hj.TableError as error:
            assert "table.csv" in str(error)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        (None, [np.nan, np.nan]),
        (20, [20, 20]),
        ({2: 30}, [np.nan, 30]),
        ([{"2": 30}, 20], [20, 30]),
        ([20, {"1": None}], [np.nan, 20]),
        ([{"1": 5}, {"1": 6}], [6, np.nan]),
        (np.array([3.0, 4.0]), [3, 4]),
        (pd.Series({2: 30.0, 1: 10.0}), [10, 30]),
        (pd.DataFrame({"node": [2], "pressure (psi)": [40]}), [np.nan, 40 * PSI]),
    ],
)
def test_limits_by_id_take_the_place_of_a_number(limits, expected):
    assert read_limits(limits, NUMBERED, "min_pressure") == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("id,pressure\n1.0,20.0", "min_pressure", [20, np.nan]),
        ("1,20\n2,30", "min_pressure", [20, 30]),
        ("Limits\njunction;pressure (psi)\n2;40,5\n1;n/a", "min_pressure", [np.nan, 40.5 * PSI]),
        ("id,min (m),max (ft),note\n1,20,100,school", "min_pressure", [20, np.nan]),
        ("id,min (m),max (ft),note\n1,20,100,school", "max_pressure", [30.48, np.nan]),
        ("junction,junction pressure\n1,20 m", "min_pressure", [20, np.nan]),
        ("pressure (m),node\n1,2", "min_pressure", [np.nan, 1]),
        ("pipe,velocity (ft/s)\nP2,5", "max_velocity", [np.nan, 1.524]),
    ],
)
def test_a_file_of_limits_is_read_with_its_units(saved, text, name, expected):
    assert read_limits(saved(text), NUMBERED, name) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "net", "message"),
    [
        ("id,pressure\nJ1,30", US, r'no unit.*"pressure \(psi\)"'),
        ("j1,30\nJ2,20", NET, ':1: "j1" is not a junction.*Did you mean "J1"'),
        ("id,pressure\nJ1,high", NET, ':2: "J1" has "high"'),
        ("id,pressure\nJ1,30\nJ1,31", NET, ":3: .*different limit"),
        ("id,pressure\nJ1,30,5", NET, "no heading"),
        ("id,max pressure\nJ1,30", NET, "no minimum pressure"),
        ("id,head (m)\nJ1,30", NET, "these are heads"),
        ("id,pressure (gpm)\nJ1,30", NET, '"gpm" is not a unit'),
    ],
)
def test_a_faulty_file_of_limits_is_refused_with_the_place(saved, text, net, message):
    with pytest.raises(hj.TableError, match=message):
        read_limits(saved(text), net, "min_pressure")


@pytest.mark.parametrize("limits", [[1, 2, 3], {"T": 3}, {"J1": "x"}, np.nan, np.inf])
def test_limits_that_mean_nothing_are_refused(limits):
    with pytest.raises(hj.TableError, match="`min_pressure`"):
        read_limits(limits, NET, "min_pressure")
