"""Events, releases, overlays, and one study against another."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from rasterio.transform import Affine
from scipy.optimize import brentq

import ecotone as e
from builders import by_habitat, cases
from gis import ORIGIN, UTM, geojson, placed
from honest import holds
from rasters import VOLUMES, on, ragged, saved

ON_EARTH = Affine(30, 0, ORIGIN[0], 0, -30, ORIGIN[1] + 600)
FELLED = cases("kernels")["felled_wood"]


def felled(by):
    p = FELLED["parameters"]

    def coefficients(q):
        affinity = [q["jump"][0] * q["jump"][1], q["jump"][1], 1]
        columns = {"D": q["diffusion"], "h": affinity, "r": q["growth"], "c": q["crowding"]}
        return {key: by_habitat("abc", values) for key, values in columns.items()}

    def patches(habitats):
        return [{"habitat": h, "length": size} for h, size in zip(habitats, p["lengths"], strict=True)]

    change = {"set": coefficients(p["after"])} if by == "set" else {"landscape": {"patches": patches("acc")}}
    event = e.Event(time=p["time"], pulse={"u": {"b": "0.25 * u", "default": "u"}}, **change)
    species = e.Species(diffusion="D", affinity="h", reaction="u * (r - c * u)", initial=p["initial"])
    landscape = e.Line(patches=patches("abc"))
    return e.Model(landscape=landscape, parameters=coefficients(p), species={"u": species}, events=[event])


@pytest.mark.parametrize("by", ["set", "landscape"])
def test_a_felled_wood(by):
    model = felled(by)
    holds(e.simulate(model, times=FELLED["parameters"]["times"]), "total.u", FELLED["results"]["total"])
    rest = e.steady(model)
    holds(rest, "total.u", e.simulate(model, times=[60]).total["u"][0], known_to=1e-4)
    assert "last event" in rest.conclusion


@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_a_later_map_on_another_grid_keeps_those_whose_land_is_left(tmp_path, scheme):
    later = np.ones((15, 12), int)
    later[:, 9:] = 0
    file = saved(tmp_path, later, Affine(50, 0, ORIGIN[0], 0, -40, ORIGIN[1] + 600), UTM, "later.tif")
    first = saved(tmp_path, ragged((20, 20), grain=5), ON_EARTH, UTM)
    model = replace(
        on(first, reaction="-0.3 * u", affinity=None, initial=2), events=[e.Event(time=1, landscape={"file": file})]
    )
    result = e.simulate(model, times=[1, 2], numerics={"scheme": scheme})
    holds(result, "total.u", [2 * 600 * 600 * np.exp(-0.3), 2 * 450 * 600 * np.exp(-0.6)], tolerance=2e-3, known_to=300)
    assert result.mean["u"]["open"][1] is None


def test_releases_come_at_their_times_from_a_table_or_a_layer(tmp_path):
    cover = np.ones((20, 24), int)
    cover[:, 20:] = 0
    points = [shapely.Point(100, 20), shapely.Point(580, 300)]
    rows = [f"{each.x + ORIGIN[0]},{each.y + ORIGIN[1]},{n}" for each, n in zip(points, (3, 5), strict=True)]
    (table := tmp_path / "seen.csv").write_text("\n".join(["x,y,count", *rows]))
    layer = geojson(tmp_path / "seen.geojson", points, "EPSG:4326", count=[3, 5])

    def totals(file, scheme):
        releases = [e.Release(file=file, individuals="count", spread=60), e.Release(file=file, spread=45, time=0.5)]
        model = on(saved(tmp_path, cover, ON_EARTH, UTM), reaction="0.4 * u", release=releases)
        return e.simulate(model, times=[0, 1], numerics={"scheme": scheme, "tolerance": 3e-3})

    for file, scheme in ((table, "volumes"), (layer, "elements")):
        holds(totals(file, scheme), "total.u", [8, 8 * np.exp(0.4) + 2 * np.exp(0.2)], tolerance=3e-3)
    table.write_text(f"{table.read_text()}\n{ORIGIN[0] + 690},{ORIGIN[1] + 300},1")
    with pytest.raises(e.InputError, match=r"seen.csv, row 4: "):
        totals(table, "volumes")


def test_a_region_is_reached_when_any_place_in_it_is():
    """A Gaussian release that spreads and grows, seen at the near edge of the town."""
    patches = [e.Patch(habitat="field", length=12), e.Patch(habitat="town", length=8)]
    species = e.Species(diffusion=0.6, reaction="0.9 * u", release=[e.Release(at=9, individuals=4, spread=0.5)])
    model = e.Model(landscape=e.Line(patches=patches), species={"u": species})
    variance = 0.25 + 2 * 0.6 * 1.7
    level = 4 * np.exp(0.9 * 1.7 - 9 / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    result = e.simulate(model, until=2, probes={"town": "town", "yard": [12, 15]}, arrival=level)
    holds(result, "arrival_times.town.u", 1.7)
    holds(result, "arrival_times.yard.u", 1.7)


def test_a_small_scheme_has_a_change_that_stands_out_of_its_error(tmp_path):
    cover = ragged((100, 110), grain=10)
    row, column = np.argwhere(cover == 1)[2000] // 10 * 10 + 3
    corner = np.array([30 * column, 600 - 30 * (row + 2)])
    scheme = geojson(tmp_path / "scheme.geojson", [shapely.box(*corner, *corner + 60)], "EPSG:4326")
    model = on(saved(tmp_path, cover, ON_EARTH, UTM), diffusion={"wood": 5e3, "open": 9e3})
    before = e.steady(model, numerics={"tolerance": 5e-3})
    overlay = {"overlays": [{"habitat": "open", "file": scheme}]}
    after = e.steady(model, landscape=overlay, versus=before, numerics={"tolerance": 5e-3})
    cover[row : row + 2, column : column + 2] = 2
    burnt = model.changed(landscape=model.landscape.changed(file=saved(tmp_path, cover, ON_EARTH, UTM, "burnt.tif")))
    fine = VOLUMES.changed(cell_size=7.5)
    true = e.steady(burnt, numerics=fine).total["u"] - e.steady(model, numerics=fine).total["u"]
    change, error = after["change"]["total"]["u"], after.error["change"]["total"]["u"]
    assert -2e-3 < true / before.total["u"] < 0
    assert abs(change - true) < 3 * error and error < 0.1 * abs(true)
    assert "falls by" in after.conclusion
    lost = after.fields["change-density"].overview(np.inf)
    assert np.linalg.norm(lost.points[np.argmin(lost.values["u"][0])] - ORIGIN - corner - 30) < 60


@pytest.mark.parametrize(("side", "converged"), [(54, True), (66, True), (40, False)])
def test_the_error_of_a_change_covers_what_whole_cells_add_to_an_overlay(tmp_path, side, converged):
    """Each square takes the same four cells, and removes all who live there."""
    model = on(saved(tmp_path, np.ones((8, 9), int), Affine(30, 0, 0, 0, -30, 240)), initial={"wood": 0.7, "open": 0})
    square = {"habitat": "open", "rectangle": [90 - side / 2, 120 - side / 2, 90 + side / 2, 120 + side / 2]}
    scheme, before = {"overlays": [square]}, e.simulate(model, times=[0])
    after = e.simulate(model, times=[0], landscape=scheme, versus=before)
    (change,), (error,) = after["change"]["total"]["u"], after.error["change"]["total"]["u"]
    assert abs(change + 0.7 * side**2) == pytest.approx(error, rel=0.05)
    assert after.converged == converged and ("`shapes`" in " ".join(after.warnings)) != converged
    # One that both landscapes have is no part of the change.
    doubled = replace(model, species={"u": replace(model.species["u"], initial={"wood": 1.4, "open": 0})})
    both = e.simulate(doubled, times=[0], landscape=scheme, versus=e.simulate(model, times=[0], landscape=scheme))
    assert both.converged and both.error["change"]["total"]["u"][0] < 1e-3 * both["change"]["total"]["u"][0]


def test_an_overlay_on_polygons_is_followed_exactly(tmp_path):
    file = geojson(tmp_path / "land.geojson", [shapely.box(0, 0, 500, 400)], cover=["wood"])
    overlay = e.Overlay(habitat="open", rectangle=placed(shapely.box(300, -50, 700, 120)).bounds)
    landscape = e.Map(file=file, attribute="cover", habitats={"wood": "wood"}, overlays=[overlay])
    species = e.Species(diffusion=1e3, initial={"wood": 1, "open": 0})
    result = e.simulate(e.Model(landscape=landscape, species={"u": species}), times=[0])
    assert result.total["u"][0] == pytest.approx(500 * 400 - 200 * 120, rel=2e-3)


def test_mistakes_in_changes_are_named(tmp_path):
    model = on(saved(tmp_path, ragged((12, 12)), ON_EARTH, UTM), initial=1)
    with pytest.raises(e.InputError, match="misses the map's land"):
        e.steady(model, landscape={"overlays": [{"habitat": "open", "disc": [0, 0, 100]}]})
    with pytest.raises(e.InputError, match=r"versus.*invasion"):
        e.steady(model, versus=e.invasion(model))
    later = {"file": saved(tmp_path, np.full((12, 12), 2), ON_EARTH, UTM, "later.tif")}
    with pytest.raises(e.InputError, match=r"events\[0\].landscape.habitats.wood: none of its classes"):
        e.simulate(replace(model, events=[e.Event(time=1, landscape=later)]), times=[2])
    cleared = replace(model, events=[e.Event(time=1, landscape=later | {"habitats": {"open": 2}})])
    assert e.simulate(cleared, times=[2], numerics={"tolerance": 0.02}).mean["u"].keys() == {"open"}


def outbreak(folder):
    cover = np.full((10, 40), 2)
    cover[2:8, 2:7] = cover[2:8, 30:38] = 1
    landscape = e.Map(file=saved(folder, cover, Affine(100, 0, 0, 0, -100, 1000)), habitats={"wood": 1, "open": 2})
    rates = {"wood": "0.8 * u * (1 - u / 2)", "open": "-2 * u", "culled": "-0.5 * u"}
    species = e.Species(diffusion=2e4, reaction=rates, initial="exp(-((x - 450)^2 + (y - 500)^2) / (2 * 100^2))")
    parcels = [{"rectangle": [200, 200, 700, 800]}, {"rectangle": [3000, 200, 3800, 800]}]
    keys = {"habitat": "culled", "parcels": parcels, "choose": 1, "numerics": {"tolerance": 0.02}}
    return e.Model(landscape=landscape, species={"u": species}, planned=("culled",)), keys


def test_a_cull_goes_where_the_outbreak_is(tmp_path):
    model, keys = outbreak(tmp_path)
    plan = e.design(model, of={"kind": "simulate", "times": [0, 20]}, minimize="total.u.last", **keys)
    assert plan.chosen == [0] and plan.exact and plan.objective < 1e-4 * plan.objective_before
    assert "gives a lower total of u at time 20" in plan.conclusion
    assert "gives a lower growth rate" in e.design(model, goal="minimize", **keys).conclusion


def strip(**study):
    patches = [e.Patch(habitat="field", length=6), e.Patch(habitat="town", length=1)]
    rates = {"default": "u * (1.1 - u)", "cleared": "-3 * u"}
    species = e.Species(diffusion=0.3, reaction=rates, release=[e.Release(at=3, spread=0.3, individuals=0.2)])
    model = e.Model(landscape=e.Line(patches=patches), species={"u": species}, planned=("cleared",))
    return e.design(model, habitat="cleared", numerics={"tolerance": 0.01}, **study)


def test_a_plan_that_keeps_a_pest_out_for_the_whole_run_is_the_best():
    run = {"kind": "simulate", "until": 5, "frames": 2, "probes": {"town": "town"}, "arrival": 0.1}
    parcels = [{"interval": ends} for ends in ([0, 1], [5.8, 5.9], [4, 5.5])]
    plan = strip(of=run, maximize="arrival_times.town.u", parcels=parcels, choose=1)
    assert plan.chosen == [2] and plan.objective is None and 0 < plan.objective_before < 5
    assert "to later than 5" in plan.conclusion


@pytest.mark.slow
def test_among_many_parcels_those_at_the_outbreak_are_found():
    run = {"kind": "simulate", "until": 1, "frames": 2}
    plan = strip(of=run, minimize="total.u.last", parcels={"cells": 0.1}, choose=4)
    assert not plan.exact and all(25 <= each < 35 for each in plan.chosen) and len(plan.chosen) == 4


TWO_HABITATS = e.Line(patches=[e.Patch(habitat="wood", length=2), e.Patch(habitat="field", length=1.3)])


@pytest.mark.parametrize("time", [0, 5])
def test_a_release_grows_up_through_stages_that_start_from_nothing(time):
    release = e.Release(at=1, spread=0.3, individuals=2, time=time)
    species = {
        "egg": e.Species(diffusion=0.3, reaction="-0.7 * egg", release=[release]),
        "larva": e.Species(diffusion=0.2, reaction="0.7 * egg - 0.4 * larva", initial=0),
        "pupa": e.Species(diffusion=0.1, reaction="0.4 * larva - 0.9 * pupa", initial=0),
        "adult": e.Species(diffusion=0.5, reaction="0.9 * pupa", initial=0),
    }
    result = e.simulate(e.Model(landscape=TWO_HABITATS, species=species), times=[time + 3])
    assert result.total["larva"][0] == pytest.approx(2 * 0.7 / 0.3 * (np.exp(-1.2) - np.exp(-2.1)), rel=1e-4)
    assert sum(each[0] for each in result.total.values()) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("petsc", [{}, {"ts_type": "bdf"}])
@pytest.mark.parametrize(("supply", "density"), [("0.2 * t", 6.4), ("where(t > 5, 0.1, 0)", 0.3)])
def test_a_supply_that_sets_in_on_empty_land(supply, density, petsc):
    model = e.Model(landscape=TWO_HABITATS, species={"u": e.Species(diffusion=0.3, reaction=supply, initial=0)})
    result = e.simulate(model, times=[8], numerics={"petsc": petsc})
    assert result.converged
    assert abs(result.total["u"][0] - 3.3 * density) < 3 * result.error["total"]["u"][0]


def test_a_probe_is_null_while_events_leave_it_no_place():
    later = {"patches": [e.Patch(habitat="wood", length=2), e.Patch(habitat="town", length=2.5)]}
    species = {"u": e.Species(diffusion=0, reaction=0.25, initial=0.5)}
    model = e.Model(landscape=TWO_HABITATS, species=species, events=[e.Event(time=1, landscape=later)])
    result = e.simulate(model, times=[1, 5], probes={"gone": "field", "built": "town", "new": 4.4}, arrival=0.9)
    assert result.probes["gone"]["u"] == [pytest.approx(0.75), None]
    assert result.probes["new"]["u"] == [None, pytest.approx(1, rel=1e-2)]
    assert result.arrival_times["gone"]["u"] is None
    assert result.arrival_times["new"]["u"] == pytest.approx(4.6, rel=1e-2)
    with pytest.raises(e.InputError, match=r"probes.far: .* is not in the landscape"):
        e.simulate(model, times=[2], probes={"far": 9})


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
def test_a_region_is_reached_at_its_outline(tmp_path, scheme):
    """A Gaussian ridge spreads along x, so a region is reached when its western edge is."""
    cover = np.ones((6, 60), int)
    cover[2:5, 30:34] = 2
    file = saved(tmp_path, cover, ON_EARTH, UTM)
    polygon = geojson(tmp_path / "town.geojson", [shapely.Polygon([(811, 500), (1000, 450), (950, 570)])])
    species = e.Species(diffusion=2e4, initial=f"exp(-(x - {ORIGIN[0]})^2 / (2 * 200^2))")
    model = e.Model(landscape=e.Map(file=file, habitats={"wood": 1, "town": 2}), species={"u": species})
    probes = {"drawn": {"file": polygon}, "mapped": "town"}
    result = e.simulate(model, times=[4], probes=probes, arrival=0.02, numerics={"scheme": scheme})

    def surplus(time, x):
        variance = 200**2 + 2 * 2e4 * time
        return 200 / variance**0.5 * np.exp(-(x**2) / (2 * variance)) - 0.02

    assert result.converged
    for label, x in {"drawn": 811, "mapped": 900}.items():
        miss = abs(result.arrival_times[label]["u"] - brentq(surplus, 0, 4, args=(x,)))
        assert miss < 3 * result.error["arrival_times"][label]["u"]


def test_the_long_run_starts_from_a_late_release():
    release = e.Release(at=1, spread=0.5, individuals=3, time=1.5)
    species = {"u": e.Species(diffusion=0.3, reaction="4 * u * (1 - u) * (u - 0.3)", release=[release])}
    assert e.steady(e.Model(landscape=TWO_HABITATS, species=species)).total["u"] == pytest.approx(3.3)


def test_a_refusal_in_python_names_what_it_is_about():
    with pytest.raises(e.InputError, match=r"^Event: does nothing"):
        e.Event(time=1)
    with pytest.raises(e.InputError, match=r"^simulate: needs species.u.initial"):
        e.simulate(e.Model(landscape=TWO_HABITATS, species={"u": e.Species(diffusion=0.3)}), until=1)


def test_a_cull_between_the_nodes_counts():
    event = e.Event(time=1, pulse={"u": "u * (abs(x - 1.13) > 0.02)"})
    model = e.Model(landscape=TWO_HABITATS, species={"u": e.Species(diffusion=0.3, initial=1)}, events=[event])
    assert e.simulate(model, times=[2]).total["u"][0] == pytest.approx(3.26, rel=1e-4)


def test_a_release_wraps_round_a_periodic_landscape():
    species = {"u": e.Species(diffusion=0.3, release=[e.Release(at=7, spread=1.2, individuals=3)])}
    model = e.Model(landscape=e.Periodic(patches=TWO_HABITATS.patches), species=species)
    images = np.exp(-((1.9 - 7 + 3.3 * np.arange(-9, 10)) ** 2) / (2 * 1.2**2))
    seen = e.simulate(model, times=[0], probes={"far": 1.9}).probes["far"]["u"][0]
    assert seen == pytest.approx(3 * images.sum() / (1.2 * np.sqrt(2 * np.pi)), rel=1e-3)


def test_a_patch_is_compared_with_the_one_that_was_in_its_place():
    def woods(first):
        lengths = [(first, 0.6), ("field", 2), ("wood", 2), ("field", 1)]
        return {"patches": [e.Patch(habitat=habitat, length=length) for habitat, length in lengths]}

    species = {"u": e.Species(diffusion=0.3, reaction={"wood": "u * (1.1 - u)", "field": "-0.3 * u"})}
    model = e.Model(landscape=TWO_HABITATS, species=species)
    before = e.sources(model, landscape=woods("wood"), regions={"patches": "wood"})
    after = e.sources(model, landscape=woods("field"), regions={"patches": "wood"}, versus=before)
    assert after["change"]["total"] == {"wood_1": pytest.approx(after.total["wood_1"] - before.total["wood_2"])}


def test_a_plane_against_a_line_has_no_map_of_the_change():
    line = e.Model(landscape=TWO_HABITATS, species={"u": e.Species(diffusion=0.3, reaction="u * (1.1 - u)")})
    result = e.steady(replace(line, landscape=e.Plane(size=[3.3, 2], background="wood")), versus=e.steady(line))
    assert result["change"]["total"]["u"] == pytest.approx(1.1 * 3.3) and "change-density" not in result.fields
