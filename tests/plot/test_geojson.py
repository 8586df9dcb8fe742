"""GeoJSON holds the file's geometry and EPANET's numbers, in a form that any reader takes."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from networks import HOUR, SMALL, from_text

import hydrojax as hj
from hydrojax.studies.judge.epanet import run_epanet

PLACES = " J2 4 2\n R 0 0\n T 4 6\n[VERTICES]\n P1 2 3 ; a bend\n V 3 1\n P1 3 3.5\n[END]"
TEXT = SMALL.replace("[END]", PLACES).replace("J1", "001").replace("J2", "1e3")
NET, SIZES = from_text(TEXT), {"length": 10, "diameter": 0.1, "roughness": 100}


@pytest.fixture(scope="module")
def result():
    return hj.simulate(NET, model="quasi-steady")


@pytest.fixture
def written(tmp_path):
    """Writes a file, and gives its members, with the features by id."""

    def written(net, *result, **options):
        hj.plot.write_geojson(net, tmp_path / "town.geojson", *result, **options)
        data = json.loads((tmp_path / "town.geojson").read_bytes(), parse_constant=pytest.fail)
        return data | {
            feature["properties"]["id"]: feature["properties"] | {"shape": feature["geometry"]}
            for feature in data["features"]
        }

    return written


def test_nodes_are_points_and_links_are_lines_through_their_vertices(written):
    data = written(NET)
    assert data["001"]["shape"] == {"type": "Point", "coordinates": [1.5, 2]}
    assert data["P1"]["shape"]["coordinates"] == [[1.5, 2], [2, 3], [3, 3.5], [4, 2]]
    assert data["P2"]["shape"] == {"type": "LineString", "coordinates": [[4, 2], [4, 6]]}
    assert [data["V"][name] for name in ("type", "start", "end")] == ["TCV", "001", "1e3"]
    assert len(data["features"]) == 8 and "crs" not in data


def test_the_values_are_epanets_at_the_chosen_time_in_either_units(written, result):
    epanet, si = run_epanet(NET), written(NET, result, time=3.1 * HOUR)
    assert si["1e3"]["time"] == 3 * HOUR
    assert si["1e3"]["pressure"] == pytest.approx(epanet.head[3, 1] - 12.5, abs=1e-3)
    assert (si["V"]["status"], si["P1"]["power"]) == ("active", None) and si["U"]["power"] > 0
    own = written(NET, result, time=3 * HOUR, units="file")
    assert own["P2"]["flow"] == pytest.approx(1e3 * epanet.flow[3, 1], rel=1e-3)
    assert (own["P2"]["diameter"], own["units"]["links"]["flow"]) == (150, "L/s")
    assert written(NET, result.final)["T"]["head"] == pytest.approx(epanet.head[-1, 3], abs=1e-3)


def test_a_studys_frame_keeps_its_words_counts_and_gaps(written):
    columns = {"flow": [0.5, np.nan], "limited_by": ["001", None], "n": [3, 0], "ok": [True, False]}
    frame = pd.DataFrame(columns, pd.Index(["1e3", "001"], name="junction"))
    data = written(NET, frame, links=pd.Series({"P2": 7.5}, name="length"))
    assert json.dumps([data["1e3"][name] for name in columns]) == '[0.5, "001", 3, true]'
    assert [data["001"][name] for name in columns] == [None, None, 0, False]
    assert data["T"]["n"] is None
    assert (data["P2"]["length"], data["P2"]["length_given"]) == (300, 7.5)
    with pytest.warns(UserWarning, match="no infinity"):
        assert written(NET, nodes={"T": np.inf})["T"]["value"] is None


def test_elements_without_coordinates_stay_and_are_named(written):
    with pytest.warns(hj.InpWarning, match="node T, so the geometry is null, as for link P2"):
        data = written(from_text(TEXT.replace(" T 4 6\n", "")))
    assert data["T"]["shape"] is data["P2"]["shape"] is None and data["P2"]["length"] == 300


def test_a_bad_vertex_is_skipped_with_its_line(written):
    with pytest.warns(hj.InpWarning, match=r'town.inp:\d+: .*"W".* Vertices skipped: 1'):
        data = written(from_text(TEXT.replace(" V 3 1", " W 3 1")))
    assert len(data["P1"]["shape"]["coordinates"]) == 4


def test_an_edited_network_keeps_the_bends_of_its_other_links(written):
    data = written(hj.NetworkBuilder(NET).add_pipe("N", "R", "T", **SIZES).build())
    assert [len(data[name]["shape"]["coordinates"]) for name in ("P1", "N", "V")] == [4, 2, 3]


@pytest.mark.parametrize("crs", [27700, "27700", "epsg:27700", "urn:ogc:def:crs:EPSG::27700"])
def test_a_crs_is_named_as_gdal_reads_it(written, crs):
    assert written(NET, crs=crs)["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::27700"


def test_what_cannot_be_written_is_refused_and_leaves_no_file(written, result, tmp_path):
    for options, message in (
        ({"result": result, "time": 7 * HOUR}, "reports are from 00:00 to 06:00"),
        ({"result": jax.tree.map(lambda x: np.stack([x, x]), result)}, "batch"),
        ({"time": 0.0}, "not a run"),
        ({"nodes": {"1e4": 1.0}}, '"1e4" is not a node'),
        ({"nodes": pd.Series({1: 1.0})}, "Ids are text"),
        ({"links": pd.Series([1, 2], ["P1", "P1"])}, 'more than one row for link "P1"'),
        ({"crs": "British grid"}, "EPSG:27700"),
        ({"units": "US"}, "`units`"),
    ):
        with pytest.raises(ValueError, match=message):
            written(NET, **options)
    with pytest.raises(ValueError, match="another network"):
        written(from_text(SMALL), result)
    with pytest.raises(hj.SimulationError, match="`length`"):
        written(NET, hj.simulate(NET.replace(length=0.0), model="quasi-steady", throw=False))
    assert not list(tmp_path.iterdir())


def test_the_networks_own_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "town.inp").write_text(TEXT)
    with pytest.raises(ValueError, match="own file"):
        hj.plot.write_geojson(hj.read_inp(path), path)
    assert path.read_text() == TEXT


def test_the_static_map_follows_the_same_vertices(ax):
    lines, *_, valve = hj.plot.network_map(NET, ax=ax).collections
    assert lines.get_segments()[0].tolist() == [[1.5, 2], [2, 3], [3, 3.5], [4, 2]]
    x, y = valve.get_offsets()[0]
    assert x < 3 and y == pytest.approx(2 - (x - 1.5) / 1.5)  # on its first leg
