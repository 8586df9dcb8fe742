"""The map, in a real browser. Its numbers are held against EPANET's."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from browser import Map, chromium, visit  # noqa: F401
from networks import HOUR, SMALL, from_text

import hydrojax as hj
from hydrojax.plot.layers import class_breaks
from hydrojax.studies.judge.comparison import furthest_reference
from hydrojax.studies.judge.epanet import run_epanet

# P2 goes east from J2, and then north to the tank. Half way along, it is still going east.
PLACES = " J2 4 2\n R 0 0\n T 10 3\n[VERTICES]\n P2 10 2\n V 3 0\n[END]"
TEXT = SMALL.replace("[END]", PLACES)
NET = from_text(TEXT)


@pytest.fixture(scope="module")
def result():
    return hj.simulate(NET, model="quasi-steady")


@pytest.fixture
def opened(visit, tmp_path):
    def opened(*arguments, **options):
        hj.plot.interactive_map(*arguments, **options).save(tmp_path / "map.html")
        return Map(visit(tmp_path / "map.html"))

    return opened


def assert_searches_clicks_and_chooses(opened, net, junction, pipe):
    shown, epanet = opened(net, hj.simulate(net, model="quasi-steady")), furthest_reference(net)
    node, link = net.node_ids.index(junction), net.link_ids.index(pipe)
    pressure = epanet.head[:, net.topology.junctions] - np.asarray(net.params.elevation)

    assert shown.find(junction).selected == f"junction {junction}"
    assert shown.click(60, -200).selected != f"junction {junction}"
    assert shown.slide(5).click().selected == f"junction {junction}"
    assert float(shown.values["pressure (m)"]) == pytest.approx(pressure[5, node], abs=0.02)
    hours, values = shown.series()
    np.testing.assert_allclose(hours[: len(pressure)], epanet.time / HOUR, atol=0.02)
    np.testing.assert_allclose(values[:20], pressure[:20, node], atol=0.05)

    before = shown.colours()
    shown.choose("node", "head (m)")
    assert shown.part(".legend.node h3").text_content() == "head (m)"
    assert (shown.colours() != before).any()
    np.testing.assert_allclose(shown.series()[1][:20], epanet.head[:20, node], atol=0.05)
    label, count = next(iter(shown.legend("node").items()))
    margins = float(label.removesuffix(" and over")) + np.array([0.02, -0.02])
    fewest, most = (epanet.head[5] >= margins[:, None]).sum(axis=1)
    assert fewest <= count <= most

    shown.find(f"pipe {pipe}").click(60, -200)
    assert shown.click().selected == f"pipe {pipe}"
    speed = np.abs(epanet.flow[5, link]) / (np.pi / 4 * float(net.params.diameter[link]) ** 2)
    name, value = shown.choose("link", "velocity (m/s)").tip().split("\nvelocity (m/s): ")
    assert name == f"pipe {pipe}" and float(value) == pytest.approx(speed, rel=0.01)
    assert sum(shown.legend("link").values()) == len(net.link_ids) and not shown.notes
    return shown


def test_net3_is_searched_clicked_and_coloured_by_the_chosen_quantity(opened):
    shown = assert_searches_clicks_and_chooses(opened, hj.example("Net3"), "123", "173")
    shown.part("[name=search]").fill("10")  # both a junction and a pump
    assert shown.part("[role=option]").all_text_contents()[:2] == ["junction 10", "pump 10"]
    shown.part("[role=option]").nth(1).click()
    assert shown.slide(0).values["status"] == "closed" and shown.values["flow (m³/s)"] == "0"
    assert shown.slide(1).values["status"] == "open"
    assert shown.find("no such").part(".search li").text_content().startswith("No node or link")


@pytest.mark.slow
def test_so_is_a_network_of_15000_links(opened, public, tmp_path):
    net = hj.read_inp(public / "BWSN_Network_2.inp")
    assert_searches_clicks_and_chooses(opened, net, "JUNCTION-5000", "LINK-7000")
    assert (tmp_path / "map.html").stat().st_size < 12e6


def test_a_pipe_follows_its_vertices_and_its_arrow_turns_with_the_flow(opened, result):
    def heading(sign):
        shown = opened(NET, dataclasses.replace(result, flow=sign * np.asarray(result.flow)))
        assert shown.find("P2").tip(100, 0).startswith("pipe P2")  # a straight P2 would be rising
        shown.click(0, 200).tip(0, 200)
        ink = shown.colours(reach=10)[..., 3].sum(axis=0)
        return "east" if ink[:10].sum() > ink[11:].sum() else "west"  # its tail is the wider end

    assert run_epanet(NET).flow[0, 1] > 0
    assert (heading(1), heading(-1)) == ("east", "west")


def test_links_between_the_same_nodes_can_each_be_clicked(opened):
    shown = opened(from_text(TEXT.replace(" V 3 0\n", "")))
    for name in ("pipe P1", "TCV V"):
        assert shown.find(name).click(0, 200).click().selected == name


def test_dragging_pans_and_the_wheel_zooms_about_the_pointer(opened):
    shown = opened(NET).find("J2")
    mouse, box = shown.canvas.page.mouse, shown.canvas.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    mouse.move(x, y + 100), mouse.down(), mouse.move(x - 300, y + 150, steps=3), mouse.up()
    assert shown.tip(-300, 50) == shown.selected == "junction J2"
    assert shown.tip(0, 50) == "pipe P2" and shown.tip(-300, 50)
    mouse.wheel(0, 500)
    shown.canvas.page.wait_for_selector(".tip", state="hidden")
    assert shown.tip(-300, 50) == "junction J2" and shown.tip(0, 50) is None


def test_a_studys_frame_is_shown_with_its_units_and_with_marked_pipes(opened):
    columns = {"flow": [0.3, 0.1], "limited_by": ["J1", "J1"], "passes": [True, False]}
    columns |= {"failure": ["", ""], "worst": ["R", ""]}
    frame = pd.DataFrame(columns, pd.Index(["J2", "J1"], name="junction"))
    frame.attrs["units"] = {"flow": "m3/s"}
    shown = opened(NET, frame, nodes="passes", marked=["P2"], marked_label="<search> area")
    assert shown.legend("node") == {"yes": 1, "no": 1, "no value": 2}
    wanted = {"flow (m³/s)": "0.1", "limited_by": "J1", "passes": "no", "elevation (m)": "10"}
    assert shown.find("J1").values == wanted and not shown.part("[name=time]").is_visible()
    assert shown.choose("node", "worst").legend("node") == {"R": 1, "no value": 3}
    shown.choose("node", "flow (m³/s)").part(".legend.node summary").click()
    shown.part(".legend.node input").fill("0.3")
    shown.part(".legend.node input").press("Enter")
    assert shown.legend("node") == {"0.3 and over": 1, "under 0.3": 1, "no value": 2}
    assert shown.part(".key button").text_content() == "<search> area"
    for pipe, opacity in (("P1", 0), ("P2", 255)):
        shown.find(pipe).click(0, -200)
        assert shown.colours(down=4)[0, 0, 3] == opacity


def test_two_maps_in_a_notebook_keep_apart_and_keep_text_as_text(visit, result, tmp_path):
    name, title = "</script><b>'&amp$data", '</title></iframe>"<!--<script>$body &lt;'
    odd = from_text(SMALL.replace("J2", name))
    words = pd.Series({name: title}, name=title)
    maps = (
        hj.plot.interactive_map(odd, nodes=words, title=title),
        hj.plot.interactive_map(NET, result, time=2 * HOUR, units="file"),
    )
    cells = '<meta charset="utf-8">' + "".join(each._repr_html_() for each in maps)
    (tmp_path / "notebook.html").write_text(cells, "utf-8")
    page = visit(tmp_path / "notebook.html")
    first, second = (Map(page.locator("iframe").nth(i).content_frame) for i in (0, 1))
    assert first.part("h1").text_content() == first.part(".node h3").text_content() == title
    assert first.find(name).tip() == f"junction {name}\n{title}: {title}"
    assert "not to scale" in first.notes and not second.notes and not second.selected
    flow = float(second.find("P2").values["flow (L/s)"])
    assert flow == pytest.approx(1e3 * run_epanet(NET).flow[2, 1], rel=2e-3)
    assert first.selected == f"junction {name}"


def test_a_map_says_what_it_thins_or_guesses(opened, result):
    net = from_text(TEXT.replace(" R 0 0\n", ""))
    shown = opened(net, result, time=HOUR, max_reports=5)
    assert "4 of the 7 reports, one in 3" in shown.notes and "coordinates: node R" in shown.notes
    assert shown.part("output").text_content() == "01:00"
    hours, levels = shown.find("T").series()
    np.testing.assert_allclose(hours, [0, 1, 3, 6], atol=0.01)
    np.testing.assert_allclose(levels, run_epanet(NET).head[[0, 1, 3, 6], 3] - 40, atol=0.01)


def test_a_failed_run_is_shown_up_to_its_failure_and_says_so(opened):
    net = NET.replace(base_demand=0.04, in_service={"U": 0})
    failed = hj.simulate(net, model="quasi-steady", report_step=600.0, throw=False)
    shown = opened(net, failed)
    assert shown.notes.startswith("The run failed") and "tank T is empty" in shown.notes
    # 118 m3 above its least level, at 72 L/s, last 27 minutes.
    np.testing.assert_allclose(shown.find("T").series()[0], [0, 10, 20], atol=0.1)


def test_unknown_names_are_refused(result):
    with pytest.raises(ValueError, match='Did you mean "pressure"'):
        hj.plot.interactive_map(NET, result, nodes="presure")
    with pytest.raises(ValueError, match='"J1" is not a link'):
        hj.plot.interactive_map(NET, marked="J1")
    with pytest.raises(ValueError, match="`nodes` or as `links`"):
        hj.plot.interactive_map(hj.example("Net1"), pd.DataFrame({"x": [1.0]}, ["10"]))


def test_classes_are_round_and_spread_over_the_values():
    assert class_breaks(np.linspace(20, 80, 99)) == [30, 40, 50, 60, 70]
    assert class_breaks(np.geomspace(1e-6, 2, 99)) == [1e-4, 1e-3, 0.01, 0.1, 1]
    assert class_breaks(np.append(np.linspace(20, 80, 999), -1))[0] == 0
    assert class_breaks(np.array([-3.5, 1, np.nan]), centred=True) == [-3, -2, -1, 1, 2, 3]
    assert class_breaks(np.array([7, 7, np.inf])) == []
