"""What a manager needs on a map: roads, releases, targets and names, in the map's own coordinates."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio

import ecotone as e
import synthetic_results as synthetic
from ecotone.output.charts.chart import Label, Trace
from ecotone.output.charts.colours import NOTHING, WATER, as_numbers, habitat_colours
from ecotone.output.charts.fields import linear_scale
from ecotone.output.charts.maps import Maps
from ecotone.output.data import gathering
from ecotone.output.data.backdrop import Backdrop, backdrop_of
from ecotone.output.data.features import features_of, of_marks
from ecotone.output.figures import pictures, style
from ecotone.output.text.report import typeset
from ecotone.results.result import FieldKey

WEST, SOUTH, CELL = 9.0, 50.0, 0.002  # in degrees, so that the mesh has other coordinates than the map
COVER = np.array([list(map(int, row)) for row in ["111122222", "122222232", "122222222", "111122211"]], "uint8")
NUDGES = list(itertools.product((-0.01, 0.01), repeat=2))  # in cells, since a site may lie on a corner
ROUGH = {"tolerance": 0.2}


def at(column, row):
    return [WEST + CELL * column, SOUTH + CELL * row]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The western wood is a C, whose centre lies outside it."""
    folder = tmp_path_factory.mktemp("map")
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(CELL, 0, WEST, 0, -CELL, SOUTH + 4 * CELL)}
    with rasterio.open(folder / "map.tif", "w", height=4, width=9, count=1, dtype="uint8", **place) as file:
        file.write(COVER, 1)
    (folder / "road.geojson").write_text(json.dumps({"type": "LineString", "coordinates": [at(5, 0), at(6, 4)]}))
    (folder / "nests.csv").write_text("lon,lat\n{},{}\n{},{}\n".format(*at(0.5, 0.5), *at(0.5, 3.5)))
    landscape = {
        "kind": "map",
        "file": folder / "map.tif",
        "habitats": {"wood": [1], "farm": [2], "town": [3]},
        "barriers": {"A7": folder / "road.geojson"},
        "overlays": [{"habitat": "town", "rectangle": [*at(2, 1), *at(4, 2)]}],
    }
    species = {
        "diffusion": 900,
        "reaction": {"wood": "u * (0.7 - u)", "default": "-0.9 * u"},
        "barriers": {"A7": {"permeability": 20, "mortality": 0.3}},
        "release": [{"file": folder / "nests.csv", "individuals": 4000, "spread": 90}],
    }
    return e.Model(landscape=landscape, species={"u": species}, units={"length": "m"})


def described(result, key):
    fields = result.fields[key].overview(1000)
    backdrop = backdrop_of(result, key, fields, None)
    return backdrop, Maps(gathering.pixels(fields, 4000), backdrop, 50).of_values("u", 0)


def box(chart, name):
    (trace,) = (mark for mark in chart.marks if isinstance(mark, Trace) and mark.name == name)
    return [end(values) for end in (np.nanmin, np.nanmax) for values in (trace.x, trace.y)]


def labels(chart):
    return {mark.text: [mark.x, mark.y] for mark in chart.marks if isinstance(mark, Label)}


def test_an_arrival_map_has_its_roads_releases_overlays_and_probes(model):
    result = e.simulate(model, until=2, frames=2, arrival=0.01, probes={"hide": at(4.5, 2.5)}, numerics=ROUGH)
    backdrop, chart = described(result, "arrival")
    assert (backdrop.title, chart.title) == ("When each place is reached", "u")
    assert box(chart, "A7") == pytest.approx([*at(5, 0), *at(6, 4)], abs=1e-6)
    assert box(chart, "overlay of town") == pytest.approx([*at(2, 1), *at(4, 2)], abs=1e-6)
    assert box(chart, "release of u") == pytest.approx([*at(0.5, 0.5), *at(0.5, 3.5)], abs=1e-9)
    assert labels(chart) == {"hide": at(4.5, 2.5)} and chart.common_legend["not reached"].colour == NOTHING


def test_a_passage_has_its_start_and_its_target(model):
    result = e.passage(model, from_={"nest": at(8.5, 0.5)}, to="town", death=0.1, numerics=ROUGH)
    _, chart = described(result, "reach")
    assert box(chart, "target") == pytest.approx([*at(2, 1), *at(8, 3)], abs=0.1 * CELL)
    assert labels(chart) == {"nest": at(8.5, 0.5)} and "release of u" not in chart.common_legend


def test_a_regions_name_lies_within_it(model):
    _, chart = described(e.connectivity(model, between={"patches": "wood"}, numerics=ROUGH), "current")
    assert list(labels(chart)) == ["wood_1", "wood_2"]
    for x, y in labels(chart).values():
        nearby = {COVER[3 - int((y - SOUTH) / CELL + dy), int((x - WEST) / CELL + dx)] for dx, dy in NUDGES}
        assert 1 in nearby


def test_sources_name_their_regions_on_every_map(model):
    result = e.sources(model, regions={"patches": "wood"}, numerics=ROUGH)
    for key in ("density", "production", "flow"):
        assert list(labels(described(result, key)[1])) in (["wood_1", "wood_2"], ["wood_2", "wood_1"])


def test_a_named_side_is_drawn_if_it_loses_individuals():
    model = e.load("reserve").model
    (road,) = features_of(model, None, None, 2)
    assert (road.role, road.name) == ("side", "road")
    assert [end(np.vstack(road.lines), axis=0).tolist() for end in (np.min, np.max)] == [[0, 0], [10, 0]]
    closed = e.Model(landscape=model.landscape, species={"u": {"diffusion": 1, "reaction": "u"}})
    assert features_of(closed, None, None, 2) == []


def test_a_hole_in_a_map_is_in_the_legend():
    legends = [e.load(name).plot().legends[0].get_texts() for name in ("scheme", "corridor")]
    assert ["no data" in [text.get_text() for text in texts] for texts in legends] == [True, False]


def test_a_finding_names_the_place_that_matters():
    """Between a wall and a lethal end, the eigenfunction is highest at the wall."""
    patches = [{"habitat": "heath", "length": 1.5}, {"habitat": "bog", "length": 2.2}]
    species = {"diffusion": 0.7, "reaction": "r * u", "boundary": {"left": "absorbing"}}
    strip = e.Model(landscape={"kind": "line", "patches": patches}, species={"u": species}, parameters={"r": 0.4})
    found = e.sensitivity(strip)
    assert found.best_place == {"habitat": "bog", "x": pytest.approx(3.7, abs=0.08)}
    assert f"helps most in bog, near x = {found.best_place['x']:g}." in found.conclusion
    level = e.sensitivity(replace(strip, species={"u": species | {"boundary": "reflecting"}}))
    assert "helps most" not in level.conclusion


def test_names_do_not_overlap_or_leave_the_map():
    places = {f"wood_{n}": (1.0 + 0.09 * (n % 3), 0.5 + 0.06 * (n // 3)) for n in range(6)} | {"corner": (2.0, 1.0)}
    pixels = gathering.pixels(synthetic.plane(times=(0.0,)), 2000)
    figure = pictures.draw_snapshots(pixels, Backdrop(features=of_marks(places)))
    style.fix_layout(figure)
    boxes, frame = [text.get_window_extent() for text in figure.axes[0].texts], figure.axes[0].bbox
    assert len(boxes) >= 6 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(frame.contains(*corner) for each in boxes for corner in each.corners())


def test_only_water_is_blue():
    names = ["a", "b", "Built-up areas", "river meadow", "lakes", *(f"class {n}" for n in range(20))]
    colours = dict(zip(names, habitat_colours(names), strict=True))
    assert len(set(colours.values())) == len(names) and len(set(as_numbers(colours["Built-up areas"]))) == 1
    assert colours.pop("lakes") == WATER
    assert not any(blue > green > red + 0.1 for red, green, blue in map(as_numbers, colours.values()))


@pytest.mark.parametrize(
    ("key", "shift", "kind", "limits"),
    [("change-density", 0, "signed", (-3, 3)), ("gain", 2, "signed", (-1, 1)), ("density", 0, "linear", (0, 3))],
)
def test_a_signed_field_is_centred_on_zero(key, shift, kind, limits):
    """The values run from 1 to 3 before the shift, so a change is signed though it is all of one sign."""
    plane = synthetic.plane(times=(0.0,))
    fields = replace(plane, values={"u": 1 + plane.points[:, :1].T - shift})
    scale = described(synthetic.Result("steady", {"versus": "today"}, fields={key: fields}), key)[1].surfaces[0].scale
    assert (scale.kind, (scale.low, scale.high)) == (kind, pytest.approx(limits))


def test_a_river_is_drawn_with_its_branches():
    (axes,) = e.load("drift-paradox").plot().axes
    assert {"mouth", "upper fork"} <= {text.get_text() for text in axes.texts}


def test_roads_releases_kernels_and_chance_are_typeset():
    species = {"barriers": {"A7": {"permeability": "P", "mortality": 0.3}}, "release": [{"file": "a.csv", "spread": 9}]}
    rows = dict(typeset({"species": {"u": species}})["species"][0]["conditions"])
    assert rows["Barrier A7"].striptags().startswith("has the permeability P, and kills the share 0.3 of those")
    assert rows["Release"] == "1 individual at each point of a.csv, at time 0, with the spread 9"
    kernels = {"seeds": {"shape": "student", "scale": 30, "degrees": 4}}
    assert typeset({"kernels": kernels})["kernels"] == [
        ("seeds", "student, with the scale 30 and 4 degrees of freedom")
    ]
    ((_, law),) = typeset({"random": {"rain": {"values": [1, 3], "chances": [0.2, 0.8], "every": 2}}})["random"]
    assert law == "one of [1, 3], with the chances [0.2, 0.8], drawn every 2"


@pytest.mark.parametrize("peak", [0.03, 0.21, 0.9])
def test_the_colours_of_a_chance_end_at_its_peak(peak):
    scale = linear_scale(peak / 2, peak, Backdrop(key=FieldKey(scale="chance")))
    assert (scale.kind, scale.low, scale.high) == ("linear", 0, peak)
