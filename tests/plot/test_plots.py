"""Figures draw the numbers that they are given, with their units. Summaries are short."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from networks import HOUR, SMALL, column, from_text

import hydrojax as hj
from hydrojax.analysis.modes import Modes
from hydrojax.analysis.response import Response
from hydrojax.plot.layout import positions

NET = hj.example("Net1")


@pytest.fixture(scope="module")
def result():
    saved = "head", "pressure", "flow", "status", "switch_time"
    return hj.simulate(NET, model="quasi-steady", save=saved)


def test_the_map_colours_nodes_and_links_in_the_files_units_and_marks_devices(result, ax):
    options = {"nodes": "pressure", "links": "flow", "time": 6.1 * HOUR, "units": "file"}
    assert hj.plot.network_map(NET, result, **options, ax=ax) is ax
    _, links, nodes, *_ = ax.collections
    np.testing.assert_allclose(nodes.get_array(), result.pressure[6, :9] * 0.4333 / 0.3048)
    np.testing.assert_allclose(links.get_array(), np.abs(result.flow[6]) * 15850.3, rtol=1e-5)
    assert [bar.get_ylabel() for bar in ax.figure.axes[1:]] == ["flow (gpm)", "pressure (psi)"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "reservoir",
        "tank",
        "pump",
    ]


def test_the_map_takes_values_by_id_and_keeps_ids_as_text(ax):
    net = from_text(SMALL.replace("J2", r"$\nope$"))
    hj.plot.network_map(net, nodes={"T": 2.0}, links=np.array([1.0, 2.0]), ids=True, ax=ax)
    assert list(ax.collections[2].get_array()) == [2]
    ax.figure.savefig(io.BytesIO())  # as mathematics, that id would raise
    with pytest.raises(ValueError, match='"X" is not a node'):
        hj.plot.network_map(net, nodes={"X": 1.0}, ax=ax)


@pytest.mark.parametrize("kept", [0, 20])
def test_nodes_without_coordinates_are_placed_apart_and_near_their_neighbours(kept):
    head, tail = hj.example("Net3").source.text.split("[COORDINATES]")
    rows = tail.split("[VERTICES]")[0].strip().splitlines()[1::4][:kept]
    topology = from_text(head + "\n".join(["[COORDINATES]", *rows])).topology
    points, given = positions(topology), np.isfinite(topology.coordinates)
    np.testing.assert_array_equal(points[given], topology.coordinates[given])
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    assert np.sort(apart, axis=1)[:, 1].min() > 1e-4 * apart.max()
    assert apart[topology.start, topology.end].mean() < 0.3 * apart.mean()


def test_a_series_marks_each_switch_at_its_exact_time(result, ax):
    level, *marks = hj.plot.time_series(result, "level", ax=ax).get_lines()
    np.testing.assert_allclose(level.get_ydata(), column(result, "pressure", "2"))
    np.testing.assert_allclose([mark.get_xdata()[0] for mark in marks], [12.543, 22.692], atol=2e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (h)", "level (m)")
    with pytest.raises(ValueError, match='"energy" was not saved'):
        hj.plot.time_series(result, "energy", ax=ax)


def test_epanets_circles_lie_on_our_line(result, ax):
    ours, theirs, _ = hj.plot.epanet_comparison(NET, result, "head", "2", ax=ax).get_lines()
    assert 0 < np.abs(ours.get_ydata() - theirs.get_ydata()).max() < 0.01


def test_the_figures_of_the_analysis_draw_their_numbers():
    spectrum, decay, margins = Figure().subplots(3)
    hj.plot.spectrum(Modes(np.array([-1e-5, -0.1 + 2j]), pd.DataFrame()), ax=spectrum)
    assert list(spectrum.get_lines()[0].get_ydata()) == [0, 2, -2]
    time = np.arange(4) * HOUR
    hj.plot.energy_decay(Response(time, None, None, 8 / 2 ** np.arange(4), None), ax=decay)
    np.testing.assert_array_equal(decay.get_lines()[0].get_xydata()[-1], [3, 1 / 8])
    hj.plot.demand_margins(pd.DataFrame({"demand": [2, 1], "pbh": [5, 7]}), "pbh", ax=margins)
    assert margins.get_lines()[0].get_xydata().tolist() == [[1, 7], [2, 5]]


def test_networks_and_results_print_short_summaries_with_text_kept_as_text(result):
    assert "9 junctions, 1 reservoir, 1 tank, 12 pipes, 1 pump" in repr(NET)
    assert repr(result).startswith("Result of 25 reports, 00:00 to 24:00")
    assert "75.1 to 94.2 m" in repr(result) and repr(result.final).startswith("State at 24:00")
    assert max(len(repr(x).splitlines()) for x in (NET, result, result.final)) <= 8
    page = from_text(SMALL.replace("A small town", "<b>A & B</b>"))._repr_html_()
    assert "&lt;b&gt;A &amp; B&lt;/b&gt;" in page
    failed = hj.simulate(
        NET.replace(length=0.0),
        model="quasi-steady",
        save=("head", "pressure", "flow", "status", "switch_time"),
        throw=False,
    )
    assert "failed run" in repr(failed) and "`length`" in repr(failed)
    assert "batch of 2, of which 1 failed" in repr(
        jax.tree.map(lambda *x: np.stack(x), result, failed)
    )
    jax.eval_shape(lambda result: "without values" in repr(result) or pytest.fail("traced"), result)


def test_results_and_batches_convert_to_xarray(result):
    data = result.to_xarray()
    assert data["head"].sel(node="2", time=6 * HOUR) == column(result, "head", "2")[6]
    assert data["flow"].attrs["units"] == "m3/s" and "energy" not in data
    batch = jax.tree.map(lambda x: np.stack([x, x]), result).to_xarray()
    assert batch["flow"].dims == ("member", "time", "link")
    assert result.final.to_xarray()["power"].dims == ("pump",)
