"""The report in a browser: its sliders move, the pointer reads true values, and it needs nothing from outside."""

import math
import os
import re
import shutil

import numpy as np
import pytest
import rasterio

import ecotone as e
from commands import written
from output.small_pictures import fewer_pixels

MARKUP = '<img src="x" onerror="alert(1)"><b>%{x}$a$'
WEST, NORTH = 500_000, 5_000_000
pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Movement is too slow to matter, so a density is its start times exp(r t), and the best growth rate is a b."""
    folder = tmp_path_factory.mktemp("report")
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(100, 0, WEST, 0, -100, NORTH), "dtype": "uint8"}
    with rasterio.open(folder / "map.tif", "w", height=4, width=6, count=1, **place) as file:
        file.write(np.repeat([[1], [1], [2], [2]], 6, axis=1).astype("uint8"), 1)
    scenario = {
        "title": MARKUP,
        "units": {"length": "m", "time": "year", "density": "<i>voles/ha"},
        "parameters": {"a": 0.3, "b": 2},
        "landscape": {"kind": "map", "file": "map.tif", "habitats": {MARKUP: [1], "south": [2]}},
        "species": {"u": {"diffusion": 1.5, "reaction": "a * b * u", "initial": {MARKUP: 1.7, "south": 0.4}}},
        "studies": {
            "growth": {"kind": "simulate", "times": [0, 1, 2], "title": MARKUP},
            "rates": {
                "kind": "invasion",
                "sweep": {"a": [0.2, 0.3, 0.7], "b": [1.5, 2.5]},
                "numerics": {"cell_size": 100},
            },
        },
        "numerics": {"tolerance": 0.01},
    }
    with pytest.MonkeyPatch.context() as patch:
        fewer_pixels(patch)
        e.run(written(folder, scenario), folder / "out", quiet=True)
    return folder / "out" / "report.html"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("ECOTONE_SKIP_NOTHING") else pytest.skip)("needs chromium on the PATH")
    with sync_playwright() as playwright:
        yield (started := playwright.chromium.launch(executable_path=chromium))
        started.close()


@pytest.fixture(scope="module")
def opened(browser, report):
    page, faults = browser.new_page(viewport={"width": 1100, "height": 900}), []
    page.set_default_timeout(90_000)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    own = (report.as_uri(), "data:", "blob:")
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    page.goto(report.as_uri())
    return page, faults


@pytest.fixture
def page(opened):
    page, faults = opened
    yield page
    assert faults == []


def explorer(page, index):
    box = page.locator(".explorer").nth(index)
    box.scroll_into_view_if_needed()
    box.and_(page.locator(".ready")).wait_for()
    return box


def under_pointer(box, x, y, pattern):
    """The label that appears when the pointer is at these values of the axes."""
    box.locator(".chart").scroll_into_view_if_needed()
    left, top = box.locator(".chart").evaluate(
        """(chart, [x, y]) => {
            const { xaxis, yaxis } = chart._fullLayout, corner = chart.getBoundingClientRect();
            return [corner.x + xaxis._offset + xaxis.d2p(x), corner.y + yaxis._offset + yaxis.d2p(y)];
        }""",
        [x, y],
    )
    box.page.mouse.move(0, 0)
    box.page.mouse.move(left, top, steps=2)
    return re.search(pattern, box.locator(".hovertext", has_text=re.compile(pattern)).text_content())


@pytest.mark.slow
def test_a_slider_moves_a_map_through_time(page):
    box = explorer(page, 1)
    for step, label in enumerate(["time = 0 years", "time = 1 year", "time = 2 years"]):
        box.locator("input").fill(str(step))
        assert box.locator("output").text_content() == label
        for depth, start, habitat in ((50, 1.7, MARKUP), (350, 0.4, "south")):
            found = under_pointer(box, WEST + 250, NORTH - depth, rf"([\d.]+) in {re.escape(habitat)}")
            assert float(found[1]) == pytest.approx(start * math.exp(0.6 * step), rel=0.01)
    assert "density (<i>voles/ha)" in box.text_content() and "easting (m)" in box.text_content()


def test_totals_are_head_counts(page):
    """Each habitat has 12 hectares."""
    true = 12 * (1.7 + 0.4) * math.exp(0.6)
    assert float(under_pointer(explorer(page, 0), 1, true, r"1, ([\d.]+)")[1]) == pytest.approx(true, rel=0.01)


def test_sliders_move_through_a_sweep(page):
    box = explorer(page, 2)
    box.locator("input").first.fill("0")
    for step, b in enumerate([1.5, 2.5]):
        box.locator("input").last.fill(str(step))
        assert box.locator("output").all_text_contents() == ["a = 0.2", f"b = {b}"]
        assert re.match(rf"growth rate: {0.2 * b:.1f}\d* .*per year", box.locator(".readout").text_content())
        assert float(under_pointer(box, 0.7, 0.7 * b, r"0\.7, ([\d.]+)")[1]) == pytest.approx(0.7 * b)
    box.locator("select").select_option(label="growth rate against b")
    assert float(under_pointer(box, 1.5, 0.3, r"1\.5, ([\d.]+)")[1]) == pytest.approx(0.3)


def test_text_stays_text_and_counters_come_last(page):
    assert page.locator("h1").text_content() == MARKUP and not page.locator("h1 *, img[src=x]").count()
    before, after = page.locator("body").text_content().split("solver, in growth")
    assert "unknowns" in after and "unknowns" not in before
