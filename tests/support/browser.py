"""A real browser, offline, and a map in it as a user handles it."""

import shutil

import numpy as np
import pytest


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import sync_playwright

    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not installed")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path) as browser,
    ):
        yield browser


@pytest.fixture
def visit(chromium):
    """Opens a file. Afterwards, its page must have asked for nothing and raised no error."""
    page, troubles = chromium.new_page(offline=True, viewport={"width": 1100, "height": 1000}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("request", lambda sent: sent.url.startswith("file:") or troubles.append(sent.url))

    def visit(file):
        page.goto(file.as_uri())
        return page

    yield visit
    page.close()
    assert not troubles


class Map:
    """The map in a page, or in a frame."""

    def __init__(self, within):
        self.part = within.locator
        self.canvas = self.part(".stage canvas")
        self.settle()

    def settle(self):
        self.part(".map[aria-busy=false]").wait_for()
        return self

    def find(self, text):
        """This puts the element in the middle."""
        self.part("[name=search]").fill(text)
        self.part("[name=search]").press("Enter")
        return self.settle()

    def choose(self, kind, label):
        self.part(f"select[name={kind}]").select_option(label=label)
        return self.settle()

    def slide(self, row):
        self.part("[name=time]").fill(str(row))
        return self.settle()

    def pixel(self, right=0, down=0):
        box = self.canvas.bounding_box()
        return {"x": box["width"] / 2 + right, "y": box["height"] / 2 + down}

    def click(self, right=0, down=0):
        self.canvas.click(position=self.pixel(right, down))
        return self.settle()

    def tip(self, right=0, down=0):
        self.canvas.hover(position=self.pixel(right, down))
        tip = self.settle().part(".tip")
        return tip.text_content() if tip.is_visible() else None

    @property
    def selected(self):
        return "".join(self.part(".facts h3").all_text_contents())

    @property
    def values(self):
        names, values = (self.part(f".values {tag}").all_text_contents() for tag in ("span", "b"))
        return dict(zip(names, values, strict=True))

    @property
    def notes(self):
        return " ".join(self.part(".notes div").all_text_contents())

    def legend(self, kind):
        """The count of elements in each class."""
        cells = self.part(f".legend.{kind} .row span").all_text_contents()
        return dict(zip(cells[1::3], map(int, cells[2::3]), strict=True))

    def series(self):
        """The chart's line, read against its two axes as they are labelled."""
        path = self.part(".series").get_attribute("d")
        points = [step.split() for step in path[1:].replace("h0", "").split("L")]
        ticks = self.part(".grid").evaluate_all(
            "all => all.map(e => [e.x1, e.y1, e.x2].map(n => n.baseVal.value)"
            ".concat(Number(e.nextSibling.textContent)))"
        )
        across = [(x, value) for x, _, x2, value in ticks if x == x2]
        up = [(y, value) for x, y, x2, value in ticks if x != x2]
        return [
            np.polyval(np.polyfit(*np.transpose(axis), 1), pixels)
            for axis, pixels in zip((across, up), np.array(points, float).T, strict=True)
        ]

    def colours(self, reach=0, right=0, down=0):
        """Red, green, blue and opacity, in a square about a pixel."""
        at, side = self.pixel(right, down), 2 * reach + 1
        square = [int(at["x"]) - reach, int(at["y"]) - reach, side, side]
        script = "(canvas, square) => [...canvas.getContext('2d').getImageData(...square).data]"
        return np.reshape(self.canvas.evaluate(script, square), (side, side, 4))
