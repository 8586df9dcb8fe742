"""`--report`, in a real browser."""

import math

import pytest
from browser import Map, chromium, visit  # noqa: F401
from networks import SMALL, from_text, hydrojax

from hydrojax.studies.judge.epanet import run_epanet

ID, TITLE = "<b>x</b>&%{y}", "</title></script><script>document.title='run'</script><i>Old town</i>"
TANK = "<i>$T$</i>&lt"
TEXT = SMALL.replace("J2", ID).replace(" T ", f" {TANK} ").replace("A small town", TITLE)


def test_the_report_shows_the_run_and_the_files_words_stay_text(visit, tmp_path):
    (tmp_path / "town.inp").write_text(TEXT)
    words = "simulate", tmp_path / "town.inp", "--model", "quasi-steady", "--report"
    assert hydrojax(*words, tmp_path / "town.inp").exit_code == 1
    assert hydrojax(*words, tmp_path / "run.html").exit_code == 0
    shown = Map(page := visit(tmp_path / "run.html"))
    assert page.title() == "Simulation of town.inp"
    assert page.locator("p").first.text_content() == TITLE
    assert "Tank level (m)" in page.locator("pre").text_content()
    assert page.locator("#figure-1 .legendtext").text_content() == TANK

    epanet = run_epanet(from_text(TEXT))
    pressure = epanet.head[:, 1] - 12.5
    assert shown.find(ID).tip() == f"junction {ID}\npressure (m): {pressure[0]:.4g}"
    assert shown.slide(6).tip() == f"junction {ID}\npressure (m): {pressure[-1]:.4g}"
    assert "direction of flow" in shown.part(".key").text_content()
    speed = abs(epanet.flow[-1, 1]) / (math.pi / 4 * 0.15**2)
    shown.choose("link", "velocity (m/s)").find("P2")
    assert float(shown.values["velocity (m/s)"]) == pytest.approx(speed, rel=5e-3)


@pytest.mark.slow
def test_the_analysis_shows_heads_falling_after_a_rise_in_demand(visit, tmp_path):
    done = hydrojax("analyze", "Net1", "--json", "--report", tmp_path / "modes.html")
    assert done.exit_code == 0 and done.stdout.startswith("{") and done.stdout.endswith("}\n")
    shown = Map(page := visit(tmp_path / "modes.html"))
    assert "PBH controllability" in page.locator("pre").text_content()
    page.locator("[name=time]").press("End")
    assert float(shown.find("tank 2").values["change in head (m)"]) < 0
