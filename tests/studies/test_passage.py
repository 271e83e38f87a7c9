"""One individual's fate, resistances and reproduction numbers, against closed forms and an independent solver."""

import json
import math

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.transform import Affine

import ecotone as e
from builders import amphibian
from commands import written
from ecotone.model.records import plain
from passages import CASES, electrodes, mover, patchy, raster
from rasters import saved

TWO = {"wood": {"diffusion": 0.5, "affinity": 6}, "field": {"diffusion": 2, "affinity": 0.7}}
K_WOOD, K_FIELD = 3, 1.4
SCHEMES = pytest.mark.parametrize("scheme", ["elements", "volumes"])


def line(*patches):
    return e.Line(patches=[{"habitat": habitat, "length": length} for habitat, length in patches])


def close(true):
    return pytest.approx(true, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("case", "on_raster"),
    [(case, False) for case in CASES if "reach" in CASES[case]["results"]]
    + [(case, True) for case in CASES if CASES[case]["kind"] == "line"],
)
def test_reference_passages(case, on_raster, tmp_path):
    (model, releases, side), true = patchy(case, on_raster and tmp_path), CASES[case]["results"]
    numerics = {"scheme": "volumes" if on_raster else "auto"}
    found = e.passage(model, from_=releases, to="target", death="death", numerics=numerics)
    for key in ("reach", "leave", "die", "time_to_reach"):
        assert list(found[key].values()) == close(true[key])
    for habitat, times in true["lifetime"].items():
        assert [row.get(habitat, 0) + (habitat == "wood") * row["target"] for row in found.lifetime.values()] == close(
            times
        )
    growth = e.invasion(model, births={"u": "birth * u"}, numerics=numerics)
    assert [growth.reproduction_number, growth.growth_rate] == close([true["R0"], true["growth_rate"]])
    circuit = e.connectivity(model, between=["target", side], numerics=numerics)
    assert circuit.resistance["target"][side] == close(true["resistance"])
    assert found.converged and growth.converged and circuit.converged


@pytest.mark.parametrize(
    ("case", "scheme"),
    [("eccentric", "auto"), *((c, s) for c in ("checkerboard", "pixels_corridor") for s in ("elements", "volumes"))],
)
def test_reference_resistances(case, scheme, tmp_path):
    model, (a, b) = electrodes(case, tmp_path if scheme == "volumes" or case == "pixels_corridor" else None)
    found = e.connectivity(model, between=[a, b], numerics={"scheme": scheme})
    assert found.converged and found.resistance[a][b] == found.resistance[b][a] == close(
        CASES[case]["results"]["resistance"]
    )


@SCHEMES
def test_a_side_as_the_target_and_a_window_as_the_release(scheme, tmp_path):
    """Between two absorbing ends, h = x / L and the conditional time is (L² - x²) / 6D."""
    model = mover(
        raster(tmp_path, np.ones((8, 80)), ["field"], (0.05, 0.1)),
        {"field": TWO["field"]},
        boundary={"left": "absorbing", "right": "absorbing"},
    )
    starts = {"far": [1.3, 0.4], "near": [3.99, 0.4], "spread": [1, 0, 2, 0.8]}
    found = e.passage(model, from_=starts, to="right", numerics={"scheme": scheme})
    assert list(found.reach.values()) == close([1.3 / 4, 3.99 / 4, 1.5 / 4])
    assert found.leave["far"] == close(2.7 / 4) and found.die["far"] == 0
    assert [found.time_to_reach[n] for n in ("far", "spread")] == close([(16 - 1.3**2) / 12, (16 - 2.5) / 12])
    assert found.lifetime["far"]["field"] == close(1.3 * 2.7 / 4)


def test_the_commute_time_is_the_resistance_times_the_affinity_between():
    model = mover(line(("wood", 1.5), ("field", 2.5)), TWO)
    there, back = (e.passage(model, from_={"a": x}, to=side) for x, side in ((0, "right"), (4, "left")))
    resistance = e.connectivity(model, between=["left", "right"]).resistance["left"]["right"]
    assert resistance == close(1.5 / K_WOOD + 2.5 / K_FIELD)
    assert there.time_to_reach["a"] + back.time_to_reach["a"] == close(resistance * (1.5 * 6 + 2.5 * 0.7))
    assert there.reach["a"] == close(1) and there.lifetime["a"] == {"wood": None, "field": None}


def test_a_window_as_the_target_and_a_sweep_of_death():
    model = e.Model(landscape=line(("field", 5)), parameters={"m": 1, "nest": 3.1}, species={"u": {"diffusion": 2}})
    found = e.passage(model, from_={"a": "nest", "in": 0.5}, to=[0.2, 0.77], death="m / 2", sweep={"m": [0.4, 3]})
    for point, pace in zip(found["sweep"], np.sqrt([0.1, 0.75]), strict=True):
        assert point["reach"] == close({"a": math.cosh(1.9 * pace) / math.cosh(4.23 * pace), "in": 1})
        assert point["lifetime"]["a"]["field"] == close(1 / (2 * pace**2)) and point["time_to_reach"]["in"] == close(0)
    assert not found.warnings and found.to_xarray()["reach"].dims == ("m", "release")


def test_a_network_with_one_way_routes_and_a_trap():
    routes = [("a", "b", 2), ("b", "a", 0.5), ("b", "goal", 1.5), ("a", "trap", 0.3)]
    patches = [
        e.NetworkPatch(habitat=name, size=size) for name, size in (("a", 2), ("b", 0.4), ("goal", 3), ("trap", 5))
    ]
    species = e.Species(migration=[e.Migration(from_=a, to=b, rate=rate) for a, b, rate in routes])
    model = e.Model(landscape=e.Network(patches=patches), species={"u": species})
    found = e.passage(model, from_={"x": "a", "y": "goal"}, to="goal", death={"a": 0.2, "goal": 4, "default": 0})
    generator = np.array([[2.5, -2], [-0.5, 2]])
    reach = np.linalg.solve(generator, [0, 1.5])
    assert found.reach["x"] == close(reach[0]) and found.leave["x"] == 0
    assert found.die["x"] == close(np.linalg.solve(generator, [0.2, 0])[0])
    assert found.time_to_reach["x"] == close(np.linalg.solve(generator, reach)[0] / reach[0])
    assert found.lifetime["x"]["a"] is None and found.lifetime["y"]["goal"] == close(1 / 4)


@SCHEMES
def test_patches_in_series_behind_a_fence_and_on_an_island(scheme, tmp_path):
    row = np.repeat([1, 2, 1, 2, 1, 0, 2, 1, 0, 2], [2, 5, 3, 4, 2, 1, 2, 2, 1, 2])
    fence = [e.Edge(between=("wood", "field"), permeability=0.05)]
    model, numerics = mover(raster(tmp_path, [row] * 6, TWO), TWO, edges=fence), {"scheme": scheme}
    gaps = (np.array([5, 4]) / K_FIELD + 2 / (0.05 * 6)) / 6
    for others, across in (("conductors", 0), ("habitat", 3 / K_WOOD / 6)):
        found = e.connectivity(model, between={"patches": "wood"}, others=others, numerics=numerics)
        *joined, island = found.resistance["wood_1"].values()
        assert joined == close([0, gaps[0], gaps.sum() + across]) and island is None
    assert found.regions["area"] == close([12, 18, 12, 12]) and found.regions["x"] == close([1, 8.5, 15, 20])
    stranded = e.passage(model, from_={"a": [23, 3], "b": [5, 3]}, to=[0, 0, 2, 6], numerics=numerics)
    assert stranded.reach == close({"a": 0, "b": 1}) and stranded.time_to_reach["a"] is None
    assert stranded.leave == stranded.die == {"a": 0, "b": 0}


@pytest.mark.parametrize("others", ["conductors", "habitat"])
@pytest.mark.parametrize(("affinity", "walls"), [(6, 3), (600, 3), (0.006, 3), (6, 0)])
@pytest.mark.slow
def test_iterations_add_little_to_the_error_of_near_and_far_resistances(affinity, walls, others, tmp_path):
    """Two windows lie a cell apart on a ragged map. A third is behind walls that hardly conduct, or that have doors."""
    cover = np.random.default_rng(3).integers(1, 3, (90 if walls else 400, 120))
    if walls:
        cover[:, [50, 51, 80, 81, 82, 83]] = walls
    else:
        cover[:200, 41:95:4] = cover[201:, 41:95:4] = 0
    habitats = TWO | {"wood": {"diffusion": 0.5, "affinity": affinity}, "wall": {"diffusion": 0.3, "affinity": 1e-4}}
    habitats = dict(list(habitats.items())[: cover.max()])
    model = mover(raster(tmp_path, cover, habitats), habitats)
    between = {"a": [5, 5, 20, 80], "b": [21, 5, 36, 80], "c": [100, 10, 110, 20]}
    cells = {"scheme": "volumes", "cell_size": 1}
    loose, tight = (
        e.connectivity(model, between=between, others=others, numerics=cells | {"tolerance": tolerance}).resistance
        for tolerance in (0.05, 1e-8)
    )
    assert tight["a"]["c"] > 1e3 * tight["a"]["b"]
    for name, row in tight.items():
        assert loose[name] == pytest.approx(row, rel=5e-4)


@pytest.mark.parametrize("contrast", [100, 1e4])
def test_the_estimate_holds_the_error_at_the_corner_of_a_chessboard(contrast, tmp_path):
    """Its conductivity is the geometric mean, and nearly all of the current passes through one point."""
    habitats = {"wood": {"diffusion": 0.5, "affinity": 3 * contrast}, "field": {"diffusion": 2, "affinity": 0.75}}
    model = mover(raster(tmp_path, np.kron([[1, 2], [2, 1]], np.ones((8, 8))), habitats), habitats)
    found = e.connectivity(model, between=["left", "right"], numerics={"max_unknowns": 1e5})
    error = abs(found.resistance["left"]["right"] - 1 / 1.5 / contrast**0.5)
    assert error < 3 * found.error["resistance"]["left"]["right"] < 0.05 * found.resistance["left"]["right"]
    meshed = e.connectivity(model, between=["left", "right"], numerics={"scheme": "elements", "tolerance": 0.5})
    assert [any("touch at corners" in text for text in each.warnings) for each in (found, meshed)] == [False, True]


def test_a_ragged_map_and_its_dual_have_inverse_resistances(tmp_path):
    cover = np.random.default_rng(5).integers(1, 3, (20, 20))
    product = 1
    for contrast, between in ((1e3, ["left", "right"]), (1e-3, ["top", "bottom"])):
        habitats = {"wood": {"diffusion": contrast, "affinity": 1}, "field": {"diffusion": 1, "affinity": 1}}
        found = e.connectivity(
            mover(raster(tmp_path, cover, habitats), habitats), between=between, numerics={"tolerance": 0.05}
        )
        assert found.converged
        product *= found.resistance[between[0]][between[1]]
    assert product == pytest.approx(1, rel=0.1)


def test_births_under_the_wrong_stage_are_pointed_out():
    stages = {"young": {"reaction": "3.4 * adult - 0.9 * young"}, "adult": {"reaction": "0.4 * young - 0.3 * adult"}}
    model = e.Model(landscape=e.Network(patches=[e.NetworkPatch(habitat="a")]), species=stages)
    right, wrong = (e.invasion(model, invader="adult", births={name: "3.4 * adult"}) for name in stages)
    assert right.reproduction_number == close(3.4 * 0.4 / 0.9 / 0.3) and not right.warnings
    assert "write it as births.young" in wrong.warnings[0]


@SCHEMES
def test_polygons_as_regions_and_maps_as_geotiffs(scheme, tmp_path):
    """Three bands across a strip of height 6: each gap carries the unit currents of two pairs."""
    bands = {"west": (0, 2), "middle": (9, 11), "east": (16, 20)}
    features = [
        {"type": "Feature", "properties": {"site": name}, "geometry": shapely.box(a, 0, b, 6).__geo_interface__}
        for name, (a, b) in bands.items()
    ]
    (tmp_path / "sites.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    polygons = {"file": "sites.geojson", "attribute": "site"}
    studies = {
        "links": {"kind": "connectivity", "between": polygons},
        "trip": {"kind": "passage", "from": {"a": [5, 3]}, "to": polygons | {"values": ["east"]}},
    }
    model = mover(
        raster(tmp_path, np.ones((6, 20)), ["field"]), {"field": TWO["field"]}, boundary={"left": "absorbing"}
    )
    file = written(tmp_path, plain(model) | {"studies": studies, "numerics": {"scheme": scheme}})
    found = e.run(file, tmp_path / "out", quiet=True, plots=False)["studies"]
    assert found["links"]["resistance"]["west"] == close(
        {"west": 0, "middle": 7 / 6 / K_FIELD, "east": 12 / 6 / K_FIELD}
    )
    maps = {}
    for name in ("links/current", "trip/reach", "trip/time_to_reach"):
        with rasterio.open(next((tmp_path / "out").glob(f"{name}*.tif"))) as opened:
            maps[name] = opened.read(1)[2]
    assert maps["links/current"][[3, 6, 13]] == close(2 / 6)
    assert maps["trip/reach"] == close(((np.arange(20) + 0.5) / 16).clip(max=1))
    assert maps["trip/time_to_reach"][7] == pytest.approx((16**2 - 7.5**2) / 12, rel=1e-2)


def test_the_reproduction_number_of_a_life_cycle_among_residents():
    reactions = {"R": "R * (2.5 - R)", "J": "1.7 * R * A - (0.2 + 0.9) * J", "A": "0.9 * J - 0.6 * A"}
    species = {name: {"diffusion": 0.3 + n, "reaction": text} for n, (name, text) in enumerate(reactions.items())}
    model = e.Model(landscape=line(("pond", 2)), species=species)
    found = e.invasion(model, invader="A", residents=["R"], births={"J": "1.7 * R * A"})
    assert found.reproduction_number == close(1.7 * 2.5 * 0.9 / 1.1 / 0.6)
    patchy_stages = amphibian()
    number = e.invasion(patchy_stages, invader="J", births={"J": "birth * A"}).reproduction_number
    assert abs(e.invasion(patchy_stages, invader="J", set={"birth.pond": 6.1 / number}).growth_rate) < 1e-4


def test_reproduction_numbers_below_one_and_without_end():
    model = e.Model(
        landscape=line(("a", 2)), parameters={"m": 7}, species={"u": {"diffusion": 3, "reaction": "u * (0.2 - m)"}}
    )
    assert e.invasion(model, births={"u": "0.2 * u"}).reproduction_number == close(0.2 / 7)
    immortal = e.invasion(model, births={"u": "0.2 * u"}, set={"m": 0})
    assert immortal.reproduction_number is None and "infinite" in immortal.warnings[0]


@pytest.mark.parametrize(
    ("study", "keys", "message"),
    [
        (e.passage, {"from_": {"a": 9}, "to": "wood"}, r"from\.a.*not in the landscape"),
        (e.passage, {"from_": {"a": 3}, "to": "wod"}, "Did you mean 'wood'"),
        (e.passage, {"from_": {"a": 3}, "to": [2, 1]}, "is empty"),
        (e.passage, {"from_": {"a": 3}, "to": [7, 8]}, "outside the landscape"),
        (e.passage, {"from_": {"a": 3}, "to": "wood", "death": "1 - x"}, "death.*zero or more"),
        (e.passage, {"from_": {"a": 3}, "to": "wood", "death": "u"}, "depends on a species"),
        (e.connectivity, {"between": ["wood", "field"]}, "wood and field overlap or touch"),
        (e.connectivity, {"between": ["wood"]}, "at least two"),
        (e.connectivity, {"between": {"patches": "wood"}}, "gives 1 of the two"),
        (e.invasion, {"births": {"u": "2"}}, "not zero where the invader is absent"),
        (e.invasion, {"births": {"u": "-u"}}, "must rise with u"),
    ],
)
def test_refusals(study, keys, message):
    with pytest.raises(e.InputError, match=message):
        study(mover(line(("wood", 1.5), ("field", 2.5)), TWO), **keys)


@SCHEMES
@pytest.mark.parametrize(
    "between", [["left", "top"], {"a": [1, 1, 2, 2], "b": [2, 2, 3, 3]}, [[1, 1, 2, 2], [2, 1, 3, 2]]]
)
def test_regions_that_touch_are_refused(scheme, between, tmp_path):
    model = mover(raster(tmp_path, np.ones((5, 5)), ["field"]), {"field": TWO["field"]})
    with pytest.raises(e.InputError, match="overlap or touch"):
        e.connectivity(model, between=between, numerics={"scheme": scheme})


def open_land(folder, cells, **movement):
    file = saved(folder, np.ones((cells, cells), int), Affine(3000 / cells, 0, 0, 0, -3000 / cells, 3000))
    return e.Model(landscape=e.Map(file=file, other="land"), species={"u": e.Species(**movement)})


@pytest.mark.parametrize(("edge", "drift"), [(1214, 0), (1222.3, 60), (1200, 0)])
def test_a_target_that_cuts_cells_is_reached_where_its_outline_is(tmp_path, edge, drift):
    """Along x, the chance is a sum of two exponentials, and level at the wall."""
    strip = open_land(tmp_path, 100, diffusion=1e4, drift=(drift, 0))
    strip = strip.changed(landscape=strip.landscape.changed(window=(0, 1440, 1500, 1560)))
    numerics = {"scheme": "volumes"}
    found = e.passage(strip, from_={"nest": [1000, 1500]}, to=[edge, 0, 3000, 3000], death=1, numerics=numerics)
    a, b = np.roots([1e4, drift, -1])
    here, there = (b * np.exp(a * x) - a * np.exp(b * x) for x in (1000, edge))
    assert found.converged
    assert abs(found.reach["nest"] - here / there) < found.error["reach"]["nest"] < 1e-3 * here / there


@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_the_error_of_round_regions_on_square_cells_is_removed_or_reported(tmp_path, scheme):
    middle = shapely.Point(1507, 1488)
    shapes = middle.buffer(317, 128), shapely.box(0, 0, 3000, 3000) - middle.buffer(1200, 128)
    features = [{"type": "Feature", "properties": {}, "geometry": shape.__geo_interface__} for shape in shapes]
    (file := tmp_path / "rings.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    found = e.connectivity(open_land(tmp_path, 40, diffusion=3), between={"file": file}, numerics={"scheme": scheme})
    assert abs(found.resistance["1"]["2"] - np.log(1200 / 317) / 6 / np.pi) < 3 * found.error["resistance"]["1"]["2"]
    assert found.converged == (scheme == "volumes")
    assert found.converged or "cuts through cells" in found.warnings[-1]


def test_a_small_raster_follows_an_outline_unasked(tmp_path):
    model = open_land(tmp_path, 20, diffusion=3)
    found = e.connectivity(model, between={"west": "left", "east": [1214, 0, 3000, 3000]})
    assert found.resistance["west"]["east"] == pytest.approx(1214 / 3000 / 3, rel=1e-5)
