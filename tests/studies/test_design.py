"""The best parcels for a budget, against exhaustive searches, closed forms and landscapes drawn by hand."""

import gc
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import shapely
from pyproj import Transformer

import ecotone as e
from builders import by_habitat, cases
from commands import ecotone, written
from ecotone.discretize.volumes.movement import Volumes
from ecotone.model.records import plain

CASES = cases("design")
slow = pytest.mark.slow


def good_and_poor(p, landscape, boundary="reflecting", **more):
    species = e.Species(
        diffusion=by_habitat(("good", "poor"), p["diffusion"]),
        reaction="u * (r - u)",
        edges=[e.Edge(between=("good", "poor"), preference=p["preference"])],
        boundary=boundary if isinstance(boundary, str) else e.Leak(leak=boundary),
        **more,
    )
    parameters = {"r": by_habitat(("good", "poor"), p["growth"])}
    return e.Model(landscape=landscape, species={"u": species}, parameters=parameters, planned=["good", "poor"])


def line(*lengths):
    return e.Line(patches=[e.Patch(habitat=("poor", "good")[i % 2], length=n) for i, n in enumerate(lengths)])


def of_kind(kind, *quick):
    names = [name for name, case in CASES.items() if case["kind"] == kind]
    return pytest.mark.parametrize("name", [n if n in quick else pytest.param(n, marks=slow) for n in names])


def agrees(result, true, key="growth_rate"):
    return result.converged and abs(result[key] - true) <= 3 * result.error[key] + 1e-6 < 3e-3 * abs(true)


@of_kind("line", "line_slow_leak_jump")
def test_the_best_cells_of_a_line(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]
    model = good_and_poor(p, line(p["length"]), p["boundary"])
    result = e.design(model, habitat="good", parcels={"cells": p["length"] / 20}, budget=p["budget"])
    cells = "".join(str(int(index in result.chosen)) for index in range(20))
    assert true["best_cells"] in (cells, cells[::-1]) and agrees(result, true["best_cells_growth"])
    assert not result.exact and result.cost == pytest.approx(p["budget"])


def listed(p):
    (existing,), key = p["existing"], "interval" if len(p["size"]) == 1 else "rectangle"
    if key == "interval":
        landscape = line(*np.diff([0, *existing, *p["size"]]))
    else:
        landscape = e.Plane(size=p["size"], background="poor", shapes=[e.Shape(habitat="good", rectangle=existing)])
    parcels = [{key: each["region"], "cost": each["cost"]} for each in p["parcels"]]
    return good_and_poor(p, landscape), {
        "habitat": "good",
        "parcels": parcels,
        "budget": p["budget"],
        "choose": p["choose"],
    }


@of_kind("parcels", "parcels_plane")
def test_every_permitted_set_is_tried(name):
    (model, keys), true = listed(CASES[name]["parameters"]), CASES[name]["results"]
    result = e.design(model, **keys)
    assert (result.chosen, result.cost) == (true["best"]["set"], true["best"]["cost"])
    assert result.exact and result.tried == true["feasible"] and not result.warnings
    assert agrees(result, true["best"]["growth_rate"]) and agrees(result, true["none"], "growth_rate_before")
    budgets, rates = result.frontier.values()
    assert (budgets[0], rates[0], rates[-1]) == (0, result.growth_rate_before, result.growth_rate)
    assert (np.diff(budgets) > 0).all() and (np.diff(rates) > 0).all()


@of_kind("parcels", "parcels_line_greedy_fails")
def test_the_search_without_proof_finds_those_sets_too(name, monkeypatch):
    monkeypatch.setattr("ecotone.studies.design.compute._ALL_TRIED", 10)
    model, keys = listed(CASES[name]["parameters"])
    result = e.design(model, **keys)
    assert result.chosen == CASES[name]["results"]["best"]["set"] and not result.exact


@of_kind("rectangle")
def test_free_designs_in_a_rectangle(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]
    model, budget = good_and_poor(p, e.Plane(size=p["size"], background="poor")), p["fraction"] * np.prod(p["size"])
    result = e.design(model, habitat="good", parcels={"cells": p["cell"]}, budget=budget)
    assert result.converged and result.cost <= budget + 1e-9
    assert (
        0.995 * true["finer_estimate"]
        < result.growth_rate
        < true["finer_estimate"] + 3 * result.error["growth_rate"] + 2e-4
    )


@of_kind("disc")
def test_free_designs_in_a_disc(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]["concentric"]
    model = good_and_poor(p, e.Plane(shapes=[e.Shape(habitat="poor", disc=(0, 0, p["radius"]))]), "absorbing")
    result = e.design(model, habitat="good", parcels={"cells": 0.2}, budget=p["fraction"] * np.pi * p["radius"] ** 2)
    assert result.converged and 0.995 * true < result.growth_rate < true + 3 * result.error["growth_rate"]


UNEVEN = {"diffusion": [0.7, 1.6], "growth": [1.2, -0.6], "preference": 0.65}


def test_a_disc_within_a_curved_rim_has_the_rate_of_bessel_functions():
    p, true = CASES["disc_preference"]["parameters"], CASES["disc_preference"]["results"]["concentric"]
    model = good_and_poor(p, e.Plane(shapes=[e.Shape(habitat="poor", disc=(0, 0, p["radius"]))]), "absorbing")
    parcels = [{"rectangle": [2.5, -3, 4.9, 3]}, {"disc": [0, 0, p["radius"] * p["fraction"] ** 0.5]}]
    result = e.design(model, habitat="good", parcels=parcels, choose=1)
    assert result.chosen == [1] and agrees(result, true) and "is converted of parcel 0" in result.warnings[0]


@pytest.mark.parametrize("periodic", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("old", [{"disc": [2, 1.5, 0.9]}, {"rectangle": [1, 1, 2.5, 2]}])
def test_cut_cells_give_the_rate_of_the_same_shape_drawn_in(old, periodic):
    """The parcel crosses an edge, and runs along a side of the landscape."""
    new, boundary = {"polygon": [[0, 0.3], [2.2, 1.2], [1.6, 2.7], [0, 1.9]]}, "reflecting" if periodic else 0.8

    def with_shapes(*shapes):
        drawn = [e.Shape(habitat="good", **shape) for shape in shapes]
        return good_and_poor(UNEVEN, e.Plane(size=(4, 3), background="poor", shapes=drawn, periodic=periodic), boundary)

    true = e.invasion(with_shapes(old, new), envelope=1 if periodic else None, numerics={"tolerance": 1e-5}).growth_rate
    assert agrees(e.design(with_shapes(old), habitat="good", parcels=[new], budget=1), true)


@pytest.mark.parametrize("goal", ["maximize", "minimize"])
def test_among_a_resident_and_with_stages(goal):
    def model(chosen):
        patches = [e.Patch(habitat="good" if i in chosen else "poor", length=1 + i / 4) for i in range(4)]
        species = {
            "young": e.Species(diffusion=0.3, reaction="b * adult - young * (1.1 + 0.6 * rival)", boundary="absorbing"),
            "adult": e.Species(diffusion=0.8, reaction="0.7 * young - m * adult", affinity={"good": 2, "poor": 1}),
            "rival": e.Species(diffusion=0.5, reaction="rival * (b - rival)"),
        }
        parameters = {"b": {"good": 2.5, "poor": 0.9}, "m": {"good": 0.9, "poor": 0.3}}
        return e.Model(
            landscape=e.Line(patches=patches), species=species, parameters=parameters, planned=["good", "poor"]
        )

    who, plans = {"invader": "adult", "residents": ["rival"]}, [(), *itertools.combinations(range(4), 1)]
    rates = {plan: e.invasion(model(plan), **who).growth_rate for plan in plans}
    best = (max if goal == "maximize" else min)(rates, key=rates.get)
    parcels = [{"interval": ends} for ends in itertools.pairwise([0, 1, 2.25, 3.75, 5.5])]
    result = e.design(model(()), habitat="good", parcels=parcels, choose=1, goal=goal, **who)
    assert result.chosen == list(best) and agrees(result, rates[best])


def test_a_pest_is_fought_in_all_its_refuges():
    """Each of three patches would keep the pest alone, so the effort must be spread."""
    model = good_and_poor(UNEVEN, line(3, 3, 4, 2.5, 4, 3, 3), "absorbing")
    result = e.design(model, habitat="poor", parcels={"cells": 0.5}, budget=2.5, goal="minimize")
    shares = np.histogram(result.plan["x0"], [0, 8, 14, 23])[0]
    assert not result.exact and shares.min() >= 1 and result.growth_rate < 0.9 * result.growth_rate_before


WEST, NORTH, CRS = 500_000, 5_000_000, "EPSG:32632"
METRES = {"diffusion": [700, 1600], "growth": [1.2, -0.6], "preference": 0.65}


def raster_map(path, cover):
    place = {"crs": CRS, "transform": rasterio.Affine(10, 0, WEST, 0, -10, NORTH), "nodata": 9, "dtype": "uint8"}
    with rasterio.open(path, "w", height=len(cover), width=cover.shape[1], count=1, **place) as file:
        file.write(cover.astype("uint8"), 1)
    return e.Map(file=path, habitats={"good": [1]}, other="poor")


def layer(path, shapes, crs=CRS, **columns):
    features = [
        {
            "type": "Feature",
            "geometry": shapely.geometry.mapping(shape),
            "properties": {k: v[i] for k, v in columns.items()},
        }
        for i, shape in enumerate(shapes)
    ]
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **named}))
    return path


def block(row, column, rows, columns):
    return shapely.box(WEST + 10 * column, NORTH - 10 * (row + rows), WEST + 10 * (column + columns), NORTH - 10 * row)


def ragged():
    cover = np.zeros((22, 31), dtype=int)
    cover[3:8, 4:9], cover[12:19, 20:24], cover[:3, 26:] = 1, 1, 9
    return cover


@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_parcels_from_a_layer_in_degrees_repaint_a_raster(tmp_path, scheme):
    cover, boxes = ragged(), [(2, 9, 6, 4), (11, 15, 8, 6), (0, 22, 5, 6)]
    to_degrees = Transformer.from_crs(CRS, "OGC:CRS84").transform
    shapes = [shapely.transform(block(*box), to_degrees, interleaved=False) for box in boxes]
    parcels = {"file": layer(tmp_path / "lots.geojson", shapes, None, price=[2, 3, 2.5]), "cost": "price"}
    model, numerics = good_and_poor(METRES, raster_map(tmp_path / "old.tif", cover)), {"scheme": scheme}
    result = e.design(model, habitat="good", parcels=parcels, budget=4, numerics=numerics)
    cover[11:19, 15:21] = 1
    true = e.invasion(good_and_poor(METRES, raster_map(tmp_path / "new.tif", cover)), numerics=numerics)
    assert (result.chosen, result.cost, result.tried) == ([1], 3, 4)
    assert result.growth_rate == pytest.approx(true.growth_rate, rel=1e-6)
    (feature,) = json.loads(result.layer)["features"]
    assert shapely.hausdorff_distance(shapely.geometry.shape(feature["geometry"]), shapes[1]) < 1e-8


def test_the_plans_on_a_raster_are_freed_without_the_garbage_collector(tmp_path):
    model = good_and_poor(METRES, raster_map(tmp_path / "cover.tif", ragged()))
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is Volumes for each in gc.get_objects())
        result = e.design(model, habitat="good", parcels={"cells": 50}, choose=1, numerics={"scheme": "volumes"})
        left = sum(type(each) is Volumes for each in gc.get_objects()) - before
    finally:
        gc.enable()
    assert result.tried > 30 and left < 10


def test_a_parcel_in_a_corridor_gives_the_rate_of_the_same_shapes():
    def model(landscape):
        species = e.Species(diffusion=0.6, reaction={"left": "u * (1.2 - u)", "default": "-0.2 * u"})
        return e.Model(landscape=landscape, species={"u": species})

    corridor, parcel = e.Corridor(width=0.4, length=1, areas=(4, 4)), (-0.5, -0.2, 0, 0.2)
    result = e.design(model(corridor), habitat="left", parcels=[{"rectangle": parcel}], choose=1)
    boxes = [("left", (-2.5, -1, -0.5, 1)), ("rest", (-0.5, -0.2, 0.5, 0.2)), ("rest", (0.5, -1, 2.5, 1))]
    shapes = [e.Shape(habitat=habitat, rectangle=box) for habitat, box in (*boxes, ("left", parcel))]
    assert result.growth_rate == pytest.approx(e.invasion(model(e.Plane(shapes=shapes))).growth_rate, rel=1e-3)
    assert result.growth_rate > 1.01 * result.growth_rate_before


def test_parcels_cut_a_map_of_polygons_and_keep_its_barrier(tmp_path):
    def model(*good):
        file = layer(tmp_path / f"cover{len(good)}.geojson", [block(0, 0, 20, 30), *good], kind=[0] + [1] * len(good))
        road = layer(tmp_path / "road.geojson", [shapely.LineString([(WEST + 130, NORTH), (WEST + 160, NORTH - 200)])])
        landscape = e.Map(file=file, attribute="kind", habitats={"good": [1]}, other="poor", barriers={"road": road})
        return good_and_poor(METRES, landscape, 5.0, barriers={"road": 3})

    old, new = block(4, 5, 6, 6), block(6, 11, 9, 9)
    result = e.design(model(old), habitat="good", parcels={"file": layer(tmp_path / "lots.geojson", [new])}, choose=1)
    assert agrees(result, e.invasion(model(old, new), numerics={"tolerance": 1e-4}).growth_rate)


@pytest.mark.slow
def test_two_ranks_choose_as_one_and_the_plan_is_drawn(tmp_path):
    """The scenario has no restored land yet, and need not say that it plans any."""
    data = plain(good_and_poor(METRES, raster_map(tmp_path / "map.tif", ragged())))
    data["landscape"] |= {"habitats": {"old": [1]}}
    data["parameters"]["r"] |= {"old": 0.9}
    data["species"]["u"] |= {"diffusion": 900, "edges": [], "affinity": {"good": 2, "default": 1}}
    del data["planned"]
    study = {"kind": "design", "habitat": "good", "parcels": {"cells": 40}, "budget": 7000}
    file = written(tmp_path, data | {"studies": {"plan": study}, "numerics": {"scheme": "volumes", "tolerance": 0.01}})
    runs = [
        ecotone("run", file, "--json", "--out", tmp_path / str(n), *["--no-plots"] * (n == 1), ranks=n) for n in (1, 2)
    ]
    one, two = (json.loads(run.stdout)["studies"]["plan"] for run in runs)
    assert one["chosen"] == two["chosen"] and one["tried"] == two["tried"] and 5000 < one["cost"] <= 7000
    assert (
        one["growth_rate"] == pytest.approx(two["growth_rate"], rel=1e-9)
        and one["growth_rate"] > one["growth_rate_before"]
    )
    assert all((tmp_path / "2" / "plan" / name).is_file() for name in ("plan.png", "results.png", "plan.geojson"))


@pytest.mark.parametrize("parcel", [{"interval": [0.4, 1.3]}, {"rectangle": [0.4, 0, 1.3, 1]}])
def test_a_parcel_on_a_mesh_file(tmp_path, parcel):
    """A strip across a rectangle has the rate of a line."""
    script = 'Rectangle(1) = {0, 0, 0, 3, 1}; Physical Surface("poor") = {1};'
    if "interval" in parcel:
        script = 'Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Line(1) = {1, 2}; Physical Curve("poor") = {1};'
    (tmp_path / "land.geo").write_text('SetFactory("OpenCASCADE");\n' + script.replace("; ", ";\n") + "\n")
    model = good_and_poor(UNEVEN, e.Mesh(file=tmp_path / "land.geo"))
    true = e.invasion(good_and_poor(UNEVEN, line(0.4, 0.9, 1.7))).growth_rate
    assert agrees(e.design(model, habitat="good", parcels=[parcel], budget=1), true)


def test_a_budget_that_buys_nothing_gives_the_empty_plan():
    parcels = [{"interval": [1, 2], "cost": 3}]
    result = e.design(good_and_poor(UNEVEN, line(5)), habitat="good", parcels=parcels, budget=2)
    assert (result.chosen, result.cost, result.exact) == ([], 0, True) and "buys nothing" in result.warnings[0]
    assert result.growth_rate == result.growth_rate_before == pytest.approx(-0.6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parcels": [{"interval": [0, 2]}, {"interval": [1, 3]}]}, r"parcels\[1\]: overlaps parcel 0, in 50%"),
        ({"parcels": [{"interval": [4, 6]}]}, r"parcels\[0\]: reaches outside the landscape"),
        ({"parcels": [{"interval": [1, 2], "cost": -1}]}, r"parcels\[0\].cost: is -1, but must be zero or more"),
        ({"parcels": [{"disc": [1, 1, 1]}]}, "give an `interval`"),
        ({"parcels": [{"interval": [2, 1]}]}, "is empty; write the lower"),
        ({"parcels": {"cells": 1e-7}}, "parcels.cells: makes 50,000,000 cells"),
        ({"parcels": {"file": "none.gpkg"}}, "parcels.file: there is no file"),
        ({"budget": None}, "budget: is missing"),
        ({"habitat": "god"}, "habitat: is 'god', but then parameters.r"),
        ({"habitat": "poor"}, "covers all the land already"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(e.InputError, match=message):
        e.design(good_and_poor(UNEVEN, line(5)), **{"habitat": "good", "parcels": {"cells": 1}, "budget": 2} | keys)


@pytest.mark.parametrize(
    ("second", "price", "column", "message"),
    [
        (block(1, 1, 3, 3), 1, "price", r"parcels\[1\]: overlaps parcel 0"),
        (block(5, 5, 3, 3), -2, "price", "parcels.cost: is -2 for feature 1"),
        (block(5, 5, 3, 3), None, "price", "parcels.cost: is nan for feature 1"),
        (block(5, 5, 3, 3), 1, "prize", "no column 'prize'. Did you mean 'price'"),
    ],
)
def test_mistakes_in_a_layer(tmp_path, second, price, column, message):
    parcels = {"file": layer(tmp_path / "lots.geojson", [block(0, 0, 3, 3), second], price=[1, price]), "cost": column}
    with pytest.raises(e.InputError, match=message):
        e.design(
            good_and_poor(METRES, raster_map(tmp_path / "map.tif", ragged())), habitat="good", parcels=parcels, budget=2
        )


def stream(chosen, lengths, **movement):
    patches = [e.Patch(habitat="good" if i in chosen else "poor", length=each) for i, each in enumerate(lengths)]
    return good_and_poor(UNEVEN, e.Line(patches=patches), 2.5, **movement)


CURRENTS = {
    "drift": {"drift": 0.9},
    "pools": {"drift": {"good": 0.3, "poor": 1.7}},
    "taxis": {"taxis": [e.Taxis(toward="-(x - 2)^2", strength=0.15)]},
}


@pytest.mark.parametrize("name", CURRENTS)
def test_a_current_moves_the_best_parcel(name):
    lengths = [1.5] * 5
    rates = [e.invasion(stream([i], lengths, **CURRENTS[name])).growth_rate for i in range(5)]
    result = e.design(stream([], lengths, **CURRENTS[name]), habitat="good", parcels={"cells": 1.5}, choose=1)
    assert result.exact and agrees(result, max(rates)) and agrees(result, rates[result.chosen[0]])


@slow
@pytest.mark.parametrize("goal", ["maximize", "minimize"])
@pytest.mark.parametrize("name", CURRENTS)
def test_the_guided_search_in_a_current_matches_trying_all_sets(name, goal, monkeypatch):
    start, habitat = ([], "good") if goal == "maximize" else ([0], "poor")
    keys = {"habitat": habitat, "parcels": {"cells": 0.5}, "choose": 3, "goal": goal}
    best = e.design(model := stream(start, [8], **CURRENTS[name]), **keys)
    monkeypatch.setattr("ecotone.studies.design.compute._ALL_TRIED", 1)
    monkeypatch.setattr("ecotone.studies.design.compute._TRIALS", (60, 60))
    found = e.design(model, **keys)
    assert best.exact and not found.exact and found.tried < best.tried / 4 and agrees(found, best.growth_rate)


@slow
def test_a_wind_over_a_raster(tmp_path):
    def model(name, cover):
        return good_and_poor(METRES, raster_map(tmp_path / name, cover), 30.0, drift=[25, -10])

    cover, numerics = ragged(), {"scheme": "volumes"}
    result = e.design(model("old.tif", cover), habitat="good", parcels={"cells": 50}, choose=3, numerics=numerics)
    for x0, y0, x1, y1 in zip(*(result.plan[key] for key in ("x0", "y0", "x1", "y1")), strict=True):
        part = cover[
            round((NORTH - y1) / 10) : round((NORTH - y0) / 10), round((x0 - WEST) / 10) : round((x1 - WEST) / 10)
        ]
        part[part == 0] = 1
    assert agrees(result, e.invasion(model("new.tif", cover), numerics=numerics).growth_rate)
    assert len(result.chosen) == 3 and result.growth_rate > result.growth_rate_before


def test_a_river_is_refused_with_the_reason():
    river = e.River(reaches=[{"from": "spring", "to": "sea", "length": 5, "habitat": "poor"}])
    with pytest.raises(e.InputError, match="a river has none"):
        e.design(good_and_poor(UNEVEN, river), habitat="good", parcels={"cells": 1}, budget=2)


def with_seasons(model):
    """Good habitat is for breeding in, and is the worse place to winter."""
    summer = e.Season(duration=0.4, pulse={"u": {"good": "3 * u", "poor": "1.1 * u"}})
    return replace(model, seasons=[summer, e.Season(duration=0.9, set={"r": {"good": -0.7, "poor": -0.2}})])


@pytest.mark.parametrize("movement", [{}, pytest.param(CURRENTS["pools"], marks=slow)])
def test_a_plan_through_the_seasons(movement):
    lengths = [1.5] * 4
    rates = [e.invasion(with_seasons(stream([i], lengths, **movement))).growth_rate for i in range(4)]
    result = e.design(with_seasons(stream([], lengths, **movement)), habitat="good", parcels={"cells": 1.5}, choose=1)
    assert result.exact and agrees(result, max(rates)) and agrees(result, rates[result.chosen[0]])


def test_a_parcel_that_is_converted_already_gains_nothing_and_divides_by_nothing():
    rates = {"diffusion": [0.7, 1.9], "preference": 0.5, "growth": [1.2, -0.4]}
    parcels = [{"interval": [start, start + 1]} for start in range(4)]
    result = e.design(good_and_poor(rates, line(2, 1, 1)), habitat="good", parcels=parcels, choose=1)
    assert list(result.chosen) == [3]
