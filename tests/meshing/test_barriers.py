"""Layers of lines as barriers, on polygons and on rasters, against closed forms."""

import json
from math import hypot, pi, sqrt

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from scipy.optimize import brentq
from scipy.special import j0, j1

import ecotone as e
from ecotone.errors import InputError
from ecotone.meshing import build
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.maps import polygons

CORNER = np.array([5e5, 55e5])
LENGTH, WIDTH, ROAD = 1500, 600, 600
D, P = 2e4, 7.0
ACROSS = [[ROAD, -100], [ROAD, 250], [ROAD, WIDTH + 100]]


def box(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]]


def layer(path, kind, shapes, crs=32633):
    to_file = Transformer.from_crs(32633, crs, always_xy=True).transform
    features = []
    for index, shape in enumerate(shapes):
        points = np.column_stack(to_file(*(CORNER + shape).T)).tolist()
        geometry = {"type": kind, "coordinates": [points] if kind == "Polygon" else points}
        features.append({"type": "Feature", "properties": {"cover": index + 1}, "geometry": geometry})
    named = {"crs": {"type": "name", "properties": {"name": f"EPSG:{crs}"}}} if crs != 4326 else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **named}))
    return path


def land(folder, form, lines, edge=900, size=(LENGTH, WIDTH), cell=50, crs=32633):
    """Habitat a up to x = edge, and b beyond."""
    barriers = {"road": layer(folder / "roads.geojson", "LineString", lines, crs)}
    if form == "polygons":
        file = layer(folder / "land.geojson", "Polygon", [box(0, 0, edge, size[1]), box(edge, 0, *size)])
        return e.Map(file=file, attribute="cover", habitats={"a": 1, "b": 2}, barriers=barriers)
    classes = np.tile(1 + (np.arange(size[0] // cell) * cell >= edge), (1, size[1] // cell, 1))
    grid = {"transform": rasterio.Affine(cell, 0, CORNER[0], 0, -cell, CORNER[1] + size[1]), "crs": 32633}
    with rasterio.open(folder / "land.tif", "w", "GTiff", *classes.shape[::-1], dtype="uint8", **grid) as file:
        file.write(classes.astype("uint8"))
    return e.Map(file=folder / "land.tif", habitats={"a": 1, "b": 2}, barriers=barriers)


def model(landscape, **species):
    species = {"diffusion": D, "barriers": {"road": P}} | species
    return e.Model(landscape=landscape, species={"u": e.Species(**species)})


def slowest_decay(model):
    found = e.modes(model, count=2)
    assert found.converged
    return max(found.decay_rates)


def across_a_road(permeability, jump=1.0):
    """u = cos(k x) and B cos(k (L - x)) on the two sides, with the same flux P (u_a - jump u_b) on both."""

    def mismatch(k):
        return D * k - permeability * (1 / np.tan(k * ROAD) + jump / np.tan(k * (LENGTH - ROAD)))

    return D * brentq(mismatch, 1e-9, pi / (LENGTH - ROAD) - 1e-9) ** 2


FORMS = pytest.mark.parametrize("form", ["polygons", "raster"])


@FORMS
@pytest.mark.parametrize(
    ("lines", "crs"),
    [([ACROSS], 32633), ([ACROSS], 4326), ([[[ROAD, 0.2], [ROAD, WIDTH]], ACROSS[1:]], 32633)],
    ids=["plain", "in degrees", "drawn twice and stopping short"],
)
def test_a_road_across_one_habitat(tmp_path, form, lines, crs):
    assert slowest_decay(model(land(tmp_path, form, lines, crs=crs))) == pytest.approx(across_a_road(P), rel=1e-3)


@FORMS
def test_a_road_along_an_edge_with_a_jump_and_a_barrier_of_its_own(tmp_path, form):
    landscape = land(tmp_path, form, [ACROSS], edge=ROAD)
    found = slowest_decay(model(landscape, affinity={"a": 3, "b": 1}))
    assert found == pytest.approx(across_a_road(P, 3), rel=1e-3)
    found = slowest_decay(model(landscape, edges=[e.Edge(between=("a", "b"), jump=3, permeability=11)]))
    assert found == pytest.approx(across_a_road(1 / (1 / P + 1 / 11), 3), rel=1e-3)


@FORMS
def test_each_species_has_its_own_permeability(tmp_path, form):
    start = f"where(x < {CORNER[0] + ROAD}, 1, 0)"
    barriers = {"free": {}, "slow": {"road": "2 * half"}, "shut": {"road": 0}}
    species = {name: e.Species(diffusion=D, initial=start, barriers=own) for name, own in barriers.items()}
    three = e.Model(landscape=land(tmp_path, form, [ACROSS], edge=ROAD), species=species, parameters={"half": P / 2})
    run = e.simulate(three, times=[40, 50])
    for name, rate in (("free", D * (pi / LENGTH) ** 2), ("slow", across_a_road(P))):
        early, late = ROAD / LENGTH - np.array(run.mean[name]["b"])
        assert np.log(early / late) / 10 == pytest.approx(rate, rel=1e-2)
        assert run.total[name] == pytest.approx([ROAD * WIDTH] * 2, rel=1e-9)
    assert max(run.mean["shut"]["b"]) < 1e-12


@FORMS
@pytest.mark.parametrize("ends", [[[0, 0], [1200, 1200]], [[0, 300], [1200, 900]], [[450, 0], [750, 1200]]])
def test_a_slanting_road_lets_through_what_its_length_does(tmp_path, form, ends):
    """Each half of the square is well mixed behind so tight a barrier."""
    landscape = land(tmp_path, form, [ends], size=(1200, 1200), cell=20)
    length, tight = hypot(*np.subtract(*ends)), 0.01
    found = slowest_decay(model(landscape, barriers={"road": tight}))
    # The cells' centres span 59 of the raster's 60 cells.
    assert found == pytest.approx(tight * length * 4 / 1200**2, rel=1e-3 if form == "polygons" else 0.02)


def test_a_ring_fence_round_the_only_source(tmp_path):
    """Outside it all die at once, so it leaks as a disc with the condition D u' = -P u."""
    angles = np.linspace(0, 2 * pi, 129)
    ring = np.column_stack([450 + 200 * np.cos(angles), 300 + 200 * np.sin(angles)])
    ring[-1] = ring[0]
    file = layer(tmp_path / "pen.geojson", "Polygon", [ring, box(0, 0, 900, 600)])
    landscape = e.Map(file=file, attribute="cover", habitats={"pen": 1, "out": 2}, barriers={"road": file})
    found = e.invasion(model(landscape, diffusion={"pen": D, "out": 1e9}, reaction={"pen": "u", "out": "-1e4 * u"}))
    k = brentq(lambda k: D * k * j1(200 * k) - P * j0(200 * k), 1e-9, 2.4 / 200)
    assert found.growth_rate == pytest.approx(1 - D * k**2, rel=1e-3)


@FORMS
def test_a_dead_end_is_the_mirror_of_a_half_absorbing_side(tmp_path, form):
    """A closed wall halfway across the middle: the slowest mode is odd, so it vanishes in the opening."""
    landscape = land(tmp_path, form, [[[750, -10], [750, 300]]])
    (tmp_path / "half.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {750, 0, 0}; Point(3) = {750, 300, 0}; Point(4) = {750, 600, 0};"
        "Point(5) = {0, 600, 0}; For i In {1:5}\nLine(i) = {i, i % 5 + 1};\nEndFor\nCurve Loop(1) = {1:5};"
        'Plane Surface(1) = {1}; Physical Surface("a") = {1}; Physical Curve("gap") = {3};'
    )
    half = model(e.Mesh(file=tmp_path / "half.geo"), barriers={}, boundary={"gap": "absorbing"})
    loose = {"tolerance": 5e-3}
    found = max(e.modes(model(landscape, barriers={"road": 0}), count=2, numerics=loose).decay_rates)
    assert found == pytest.approx(e.modes(half, count=1, numerics=loose).decay_rates[0], rel=1e-2)


def test_every_stretch_of_a_road_network_is_in_the_mesh(tmp_path):
    lines = [[[-50, 100], [1600, 500]], [[300, 50], [400, 550]], [[1000, 100], [1200, 150], [1300, 50]]]
    coarse_mesh = build.coarse_mesh(land(tmp_path, "polygons", lines), Fineness((200, 200)))
    sides = np.diff(coarse_mesh.points[coarse_mesh.cells[:, [[1, 2], [0, 2], [0, 1]]]], axis=2)[:, :, 0]
    true = 1500 * hypot(1, 400 / 1650) + hypot(100, 500) + hypot(200, 50) + 100 * sqrt(2)
    assert (np.linalg.norm(sides, axis=2) * coarse_mesh.barriers["road"]).sum() / 2 == pytest.approx(true, rel=1e-5)


@FORMS
def test_a_road_that_misses_the_map_is_refused_unless_a_window_explains_it(tmp_path, form):
    landscape = land(tmp_path, form, [[[9000, 0], [9000, 500]]])
    with pytest.raises(InputError, match=r"barriers\.road: roads\.geojson lies wholly outside"):
        e.modes(model(landscape), count=2)
    found = e.modes(model(landscape.changed(window=(-1e7, -1e7, 1e7, 1e7))), count=2)
    assert any("road lies wholly outside" in warning for warning in found.warnings)
    assert max(found.decay_rates) == pytest.approx(D * (pi / LENGTH) ** 2, rel=1e-3)


def test_mistakes_are_placed(tmp_path):
    landscape = land(tmp_path, "raster", [ACROSS])
    attempts = {
        r"barriers\.raod: .*Did you mean 'road'": lambda: model(landscape, barriers={"raod": 1}),
        r"barriers\.road: is '1 - 2' = -1": lambda: model(landscape, barriers={"road": "1 - 2"}),
        r"barriers\.road: is not a barrier of this": lambda: model(e.Plane(size=[1, 1], background="a")),
        r"barriers\.road: there is no file": lambda: model(
            e.Map(file=landscape.file, other="a", barriers={"road": "x"})
        ),
        "cannot follow the barriers": lambda: e.reduce(model(landscape), reduction="compartments"),
    }
    for words, barrier in (
        (": land.tif is no file of lines", landscape.file),
        (".layer: the file has no layer 'rail'", {"file": tmp_path / "roads.geojson", "layer": "rail"}),
    ):
        wrong = e.Map(file=landscape.file, other="a", barriers={"road": barrier})
        attempts[rf"barriers\.road{words}"] = lambda wrong=wrong: e.modes(model(wrong))
    for words, attempt in attempts.items():
        with pytest.raises(InputError, match=words):
            attempt()


def test_a_road_with_a_dead_end_on_a_map_of_many_edges(tmp_path, monkeypatch):
    """The spur runs along the flow, and so changes nothing."""
    monkeypatch.setattr(polygons, "MANY_EDGES", 1)
    monkeypatch.setattr(polygons, "MOST_GRADED_CORNERS", 0)
    landscape = land(tmp_path, "polygons", [ACROSS, [[ROAD, 250], [1100, 250]]])
    assert slowest_decay(model(landscape)) == pytest.approx(across_a_road(P), rel=1e-3)
