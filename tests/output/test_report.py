"""The report in a browser, sent alone: its sliders move, the pointer reads true values, and it fits a phone."""

import math
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import ecotone as e
from commands import written
from output.small_pictures import fewer_pixels

MARKUP = '<img src="x" onerror="alert(1)"><b>%{x}$a$'
WEST, NORTH = 500_000, 5_000_000
PHONE = 390  # pixels across
pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def report(folder, tmp_path_factory):
    """Movement is too slow to matter, so a density is its start times exp(r t), and the best growth rate is a b."""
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
        "figures": {"twins": {"panels": [{"curves": [{"x": x, "y": 1, "style": "points"}]} for x in (1, 500)]}},
        "numerics": {"tolerance": 0.01},
    }
    with pytest.MonkeyPatch.context() as patch:
        fewer_pixels(patch)
        e.run(written(folder, scenario), folder / "out", quiet=True)
    return Path(shutil.copy(folder / "out" / "report.html", tmp_path_factory.mktemp("sent")))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The author's, whose long name a reader must not get."""
    return tmp_path_factory.mktemp("private_" + "x" * 80)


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
    box.evaluate("box => box.closest('details')?.setAttribute('open', '')")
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
    box = explorer(page, 2)
    for step, label in enumerate(["time = 0 years", "time = 1 year", "time = 2 years"]):
        box.locator("input").fill(str(step))
        assert box.locator("output").text_content() == label
        for depth, start, habitat in ((50, 1.7, MARKUP), (350, 0.4, "south")):
            found = under_pointer(box, WEST + 250, NORTH - depth, rf"([\d.]+) <i>voles/ha in {re.escape(habitat)}")
            assert float(found[1]) == pytest.approx(start * math.exp(0.6 * step), rel=0.01)
    assert "density (<i>voles/ha)" in box.text_content() and "easting (m)" in box.text_content()


def test_totals_are_head_counts(page):
    """Each habitat has 12 hectares."""
    true = 12 * (1.7 + 0.4) * math.exp(0.6)
    assert float(
        under_pointer(explorer(page, 1), 1, true, r"time: 1 yearstotal population: ([\d.]+) <i>voles")[1]
    ) == pytest.approx(true, rel=0.01)


def test_sliders_move_through_a_sweep(page):
    box = explorer(page, 3)
    box.locator("input").first.fill("0")
    for step, b in enumerate([1.5, 2.5]):
        box.locator("input").last.fill(str(step))
        assert box.locator("output").all_text_contents() == ["a = 0.2", f"b = {b}"]
        assert re.match(rf"growth rate: {0.2 * b:.1f}\d* .*per year", box.locator(".readout").text_content())
        assert float(under_pointer(box, 0.7, 0.7 * b, r"a: 0\.7growth rate: ([\d.]+) per year")[1]) == pytest.approx(
            0.7 * b
        )
    box.locator("select").select_option(label="growth rate against b")
    assert float(under_pointer(box, 1.5, 0.3, r"b: 1\.5growth rate: ([\d.]+)")[1]) == pytest.approx(0.3)


def test_text_stays_text_and_counters_come_last(page):
    assert page.locator("h1").text_content() == MARKUP and not page.locator("h1 *, img[src=x]").count()
    before, after = page.locator("body").text_content().split("solver, in growth")
    assert "unknowns" in after and "unknowns" not in before


def test_every_figure_and_table_can_be_saved(page, folder):
    def saved(name):
        with page.expect_download() as download:
            page.locator(f'a[download="{name}"]').click()
        assert download.value.suggested_filename == name
        return download.value.path().read_bytes()

    files = ["landscape.pdf", "figures/twins.pdf", "growth/series.pdf", "growth/series.csv", "rates/sweep.csv"]
    for file in [*files, "growth/results.csv", "growth/density-u.tif"]:
        assert saved(file.removeprefix("figures/").replace("/", "-")) == (folder / "out" / file).read_bytes()
    assert saved("parameters.csv").decode().split() == ["parameter,value,unit", "a,0.3,", "b,2.0,"]
    assert page.locator("img.still").count() == page.locator('figure a[download$=".pdf"]').count() == 5


def test_the_reader_gets_no_folders(report, folder):
    text = report.read_text("utf-8")
    assert "<td>map.tif</td>" in text and folder.name not in text


def test_a_zoom_stays_with_its_chart(page):
    """The two panels have the same title and labels, and far apart points."""
    box = explorer(page, 0)
    chart, limits = box.locator(".chart"), "chart => chart._fullLayout.xaxis.range"
    chart.scroll_into_view_if_needed()
    area, whole = box.locator(".nsewdrag").bounding_box(), chart.evaluate(limits)
    page.mouse.move(area["x"] + 100, area["y"] + 50)
    page.mouse.down()
    page.mouse.move(area["x"] + 400, area["y"] + 200, steps=3)
    page.mouse.up()
    until(chart, f"chart._fullLayout.xaxis.range[1] < {whole[1]}")
    box.locator("select").select_option(index=1)
    assert under_pointer(box, 500, 1, "500") and chart.evaluate(limits) == pytest.approx([475, 525])


def until(chart, condition):
    """Playwright's own way to wait evaluates text, which the page's policy forbids."""
    waiting = f"(done) => {{ const look = () => ({condition} ? done() : requestAnimationFrame(look)); look(); }}"
    chart.evaluate(f"chart => new Promise((done, fail) => {{ setTimeout(fail, 90_000); ({waiting})(done); }})")


@pytest.fixture(scope="module")
def phone(browser, report):
    page = browser.new_page(viewport={"width": PHONE, "height": 844}, has_touch=True, is_mobile=True)
    page.set_default_timeout(90_000)
    page.goto(report.as_uri())
    return page


def swipe(element, across, up):
    """With one finger, from its middle. Returns how far the page was scrolled before."""
    element.evaluate("element => element.scrollIntoView({ block: 'center' })")
    area, session = element.bounding_box(), element.page.context.new_cdp_session(element.page)
    before = element.page.evaluate("scrollY")
    for kind, share in zip(["touchStart", *["touchMove"] * 6], np.linspace(0, 1, 7), strict=True):
        point = {"x": PHONE / 2 + across * share, "y": area["y"] + area["height"] / 2 - up * share}
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    return before


def test_a_phone_scrolls_only_down_and_gives_a_map_its_width(phone):
    boxes = [explorer(phone, index) for index in range(phone.locator(".explorer").count())]
    phone.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = true))")
    assert phone.evaluate("[innerWidth, document.documentElement.scrollWidth]") == [PHONE, PHONE]
    assert not phone.locator(".key:visible").count() and phone.locator(".key").count()
    assert boxes[2].locator(".heatmaplayer image").bounding_box()["width"] > 0.9 * PHONE


def test_panels_stand_side_by_side_on_a_desk_and_stack_on_a_phone(page, phone):
    wide, tall = (each.get_by_alt_text("twins").bounding_box() for each in (page, phone))
    assert wide["width"] > 2 * wide["height"] and tall["height"] > 1.3 * tall["width"]


def test_a_tap_opens_a_wide_figure(phone):
    image = phone.get_by_alt_text("twins")
    image.evaluate("image => (image.style.width = '1260px')")  # as at the usual resolution
    assert image.bounding_box()["width"] < PHONE
    image.tap()
    assert image.bounding_box()["width"] > 2 * PHONE == 2 * phone.evaluate("document.documentElement.scrollWidth")


def test_a_swipe_zooms_only_if_the_reader_asks_and_otherwise_scrolls(phone):
    box = explorer(phone, 1)
    chart, limits = box.locator(".chart"), "chart => chart._fullLayout.yaxis.range"
    whole, zooms = chart.evaluate(limits), box.get_by_label("drag to zoom")
    assert not zooms.is_checked()
    zooms.check()
    swipe(chart, 80, 80)
    until(chart, f"chart._fullLayout.yaxis.range[0] > {whole[0]}")
    zooms.uncheck()
    until(chart, f"scrollY > {swipe(chart, 0, 120) + 60}")
    assert chart.evaluate(limits) == whole
