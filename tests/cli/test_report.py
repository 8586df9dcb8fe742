"""`--report`, in a real browser."""

import re
import shutil

import pytest
from networks import SMALL, from_text, hydrojax

from hydrojax.studies.judge.epanet import run_epanet

ID, TITLE = "<b>x</b>&%{y}", "</title></script><script>document.title='run'</script><i>Old town</i>"
TEXT = SMALL.replace("J2", ID).replace("A small town", TITLE)
MAP = "document.getElementById('figure-0')"


@pytest.fixture
def visit():
    """Opens a page offline. Afterwards, it must have asked for nothing and raised no error."""
    from playwright.sync_api import sync_playwright

    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not installed")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path) as browser,
    ):
        page, troubles = (
            browser.new_page(offline=True, viewport={"width": 1100, "height": 1000}),
            [],
        )
        page.on("pageerror", lambda error: troubles.append(error))
        page.on(
            "console", lambda message: message.type == "error" and troubles.append(message.text)
        )
        page.on("request", lambda sent: sent.url.startswith("file:") or troubles.append(sent.url))

        def visit(file):
            page.goto(file.as_uri())
            page.wait_for_selector("#figure-0 .slider-rail-touch-rect")
            return page

        yield visit
        assert not troubles


def hovered(page, node):
    box = (
        page.locator("#figure-0 .scatterlayer .trace")
        .last.locator(".point")
        .nth(node)
        .bounding_box()
    )
    page.mouse.move(0, 0)
    page.wait_for_selector("#figure-0 .hovertext", state="detached")
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    return page.locator("#figure-0 .hovertext").text_content()


def slide_to_the_end(page):
    rail = page.locator("#figure-0 .slider-rail-touch-rect").bounding_box()
    page.mouse.click(rail["x"] + rail["width"] - 3, rail["y"] + rail["height"] / 2)
    page.wait_for_function(f"() => {MAP}.layout.sliders[0].active > 0")


def test_the_map_hovers_slides_and_zooms_and_the_files_words_stay_text(visit, tmp_path):
    (tmp_path / "town.inp").write_text(TEXT)
    words = "simulate", tmp_path / "town.inp", "--model", "quasi-steady", "--report"
    assert hydrojax(*words, tmp_path / "town.inp").exit_code == 1
    assert hydrojax(*words, tmp_path / "run.html").exit_code == 0
    page = visit(tmp_path / "run.html")
    assert page.title() == "Simulation of town.inp"
    assert page.locator("p").first.text_content() == TITLE
    assert "Tank level (m)" in page.locator("pre").text_content()

    pressure = run_epanet(from_text(TEXT)).head[:, 1] - 12.5
    assert hovered(page, 1) == f"node {ID}pressure (m): {pressure[0]:.4g}"
    slide_to_the_end(page)
    assert hovered(page, 1) == f"node {ID}pressure (m): {pressure[-1]:.4g}"

    span = f"({MAP}.layout.xaxis.range[1] - {MAP}.layout.xaxis.range[0])"
    before = page.evaluate(span)
    page.mouse.wheel(0, -500)
    page.wait_for_function(f"() => {span} < 0.99 * {before}")


@pytest.mark.slow
def test_the_analysis_shows_heads_falling_after_a_rise_in_demand(visit, tmp_path):
    done = hydrojax("analyze", "Net1", "--json", "--report", tmp_path / "modes.html")
    assert done.exit_code == 0 and done.stdout.startswith("{") and done.stdout.endswith("}\n")
    page = visit(tmp_path / "modes.html")
    assert "PBH controllability" in page.locator("pre").text_content()
    slide_to_the_end(page)
    assert re.fullmatch(r"node 2change in head \(m\): [-\u2212]\d\.\d+", hovered(page, 10))
