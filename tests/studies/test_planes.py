"""Periodic tiles, maps, and sensitivities."""

import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ecotone as e
from builders import cases, good_and_matrix, periodic, tile
from ecotone.meshing.build import survey
from ecotone.scenario.inspection import description, inspect

CASES = cases("plane")
REAL_MAPS = Path(__file__).parents[3] / "shared" / "landscapes"
WOODLAND = Path(__file__).parents[2] / "meshes" / "woodland.asc"
SQUIRREL = {"affinity": [3, 1], "diffusion": [20000, 60000], "growth": [0.5, -0.8]}


@pytest.mark.parametrize("name", ["mosaic_tile", "hedgerow_tile"])
def test_tiles(name):
    case = CASES[name]
    for key in (key for key in case["value"] if key.startswith("speed_")):
        result = e.invasion(tile(case["parameters"]), direction=float(key[6:]), envelope=1)
        assert result.converged
        for found, reference in (("growth_rate", "growth_rate"), ("speed", key)):
            miss = abs(result[found] - case["value"][reference])
            assert miss <= min(1e-3 * result[found], 3 * result.error[found] + case["error"][reference])


def test_a_point_release_in_anisotropic_diffusion_spreads_as_an_ellipse():
    species = e.Species(diffusion=[[1.8, 0.5], [0.5, 0.7]], reaction="1.3 * u * (1 - u)")
    model = e.Model(landscape=e.Plane(size=(1, 1), background="a", periodic=True), species={"u": species})
    outline = e.invasion(model, envelope=24).envelope
    points = np.c_[outline["x"], outline["y"]]
    assert np.einsum("pi,ij,pj->p", points, np.linalg.inv(species.diffusion), points) == pytest.approx(
        4 * 1.3, rel=2e-3
    )
    assert e.front(model, direction=17).measured_speed == pytest.approx(
        e.invasion(model, direction=17, envelope=1).speed, rel=1e-3
    )


@pytest.mark.parametrize("direction", [0, 135])
def test_a_front_through_tiles_is_pulled_at_the_linear_speed(direction):
    numerics = {"tolerance": 5e-3, "cell_size": 1, "degree": 2}
    result = e.front(tile(CASES["mosaic_tile"]["parameters"]), direction=direction, numerics=numerics)
    assert result.type == "pulled"
    assert result.measured_speed == pytest.approx(CASES["mosaic_tile"]["value"][f"speed_{direction % 90}"], rel=5e-3)


@pytest.mark.skipif(not REAL_MAPS.is_dir(), reason="the real maps are not here")
def test_frederick_window(tmp_path):
    p, true = CASES["frederick_window"]["parameters"], CASES["frederick_window"]["value"]
    # The file's own system puts it in Africa, where its cells would be 4% from square.
    place = {"file": REAL_MAPS / p["file"], "window": p["window"], "crs": "EPSG:5070"}
    model = good_and_matrix(p, e.Map(habitats={"good": p["classes"]}, other="matrix", **place))
    scenario = e.Scenario(
        **{key: getattr(model, key) for key in ("landscape", "species", "parameters")},
        studies={"rare": {"kind": "invasion"}},
    )
    summary = e.run(scenario, tmp_path, plots=False, quiet=True)
    assert list(summary["landscape"]["area"].values()) == true["area"]
    assert summary["studies"]["rare"]["growth_rate"] == pytest.approx(true["growth_rate"], rel=1e-3)
    assert (tmp_path / "rare" / "eigenfunction-u.tif").exists()


def write_grid(path, rows, cell=1.0):
    head = f"ncols {len(rows[0])}\nnrows {len(rows)}\nxllcorner 0\nyllcorner 0\ncellsize {cell}\nNODATA_value -9999\n"
    path.write_text(head + "\n".join(" ".join(map(str, row)) for row in rows))
    return path


def test_a_raster_as_a_coefficient_is_the_same_as_habitats(tmp_path):
    growth = np.where(np.random.default_rng(3).random((6, 8)) < 0.4, 1.25, -0.5)
    file = write_grid(tmp_path / "growth.asc", growth)
    species = {"u": e.Species(diffusion="1 - r / 2", reaction="u * (r - u * exp(r))")}
    by_class = e.Map(file=file, habitats={"good": {"from": 0}}, other="poor")
    first = e.steady(e.Model(landscape=by_class, species=species, parameters={"r": {"good": 1.25, "poor": -0.5}}))
    second = e.steady(
        e.Model(landscape=e.Map(file=file, other="all"), species=species, parameters={"r": e.Raster(raster=file)})
    )
    assert second.converged and second.total["u"] == pytest.approx(first.total["u"], rel=1e-3)


@pytest.mark.parametrize(("between", "edges"), [(-9999, []), (3, [("a", "c"), ("b", "c")])], ids=["nodata", "fences"])
def test_cells_that_touch_at_a_corner_are_not_joined(tmp_path, between, edges):
    file = write_grid(tmp_path / "corner.asc", [[1, between], [between, 2]])
    species = e.Species(
        diffusion=0.7, initial={"a": 1, "default": 0}, edges=[e.Edge(between=pair, permeability=0) for pair in edges]
    )
    model = e.Model(landscape=e.Map(file=file, habitats={"a": [1], "b": [2]}, other="c"), species={"u": species})
    mean = e.simulate(model, times=[5]).mean["u"]
    assert mean["a"] == pytest.approx([1]) and mean["b"] == pytest.approx([0], abs=1e-12)


def test_arrival_times_follow_the_front(tmp_path):
    species = e.Species(
        diffusion=0.7, reaction="u * (1 - u) * (u - 0.2)", initial="1 / (1 + exp((x - 10) / sqrt(1.4)))"
    )
    model = e.Model(
        landscape=e.Map(file=write_grid(tmp_path / "strip.asc", [[1] * 40] * 2), other="all"), species={"u": species}
    )
    result = e.simulate(model, times=[40], arrival=0.5, probes={"behind": [3, 1], "on": [21.3, 1], "far": [30, 1]})
    arrival = result.fields["arrival"]
    x, times, speed = arrival.points[:, 0], arrival.values["u"][0], math.sqrt(1.4) * 0.3
    assert times[x < 24] == pytest.approx(np.maximum(x[x < 24] - 10, 0) / speed, abs=0.02)
    assert np.isnan(times[x > 24.5]).all()
    expected = {"behind": {"u": 0}, "on": {"u": pytest.approx(11.3 / speed, rel=1e-3)}, "far": {"u": None}}
    assert result.arrival_times == expected
    assert result.to_xarray().arrival_times.sel(probe="on", species="u") == result.arrival_times["on"]["u"]


@pytest.mark.slow
def test_probes_on_a_projected_map_are_in_longitude_and_latitude(tmp_path):
    file = tmp_path / "degrees.asc"
    file.write_text("ncols 4\nnrows 2\nxllcorner -2.4\nyllcorner 53.4\ncellsize 0.01\n1 2 2 2\n2 2 2 2")
    landscape = e.Map(file=file, crs="EPSG:4326", habitats={"north-west": [1]}, other="rest")
    fence = e.Edge(between=("north-west", "rest"), permeability=0)
    species = e.Species(diffusion=700, initial={"north-west": 3, "rest": 0.5}, edges=[fence])
    model = e.Model(landscape=landscape, species={"u": species})
    places = {"in": [-2.395, 53.415], "out": [-2.365, 53.405], "a third in": [-2.395, 53.412, -2.38, 53.418]}
    found = {name: probe["u"][0] for name, probe in e.simulate(model, times=[1], probes=places).probes.items()}
    assert found == pytest.approx({"in": 3, "out": 0.5, "a third in": (3 + 2 * 0.5) / 3}, rel=1e-3)
    for wrong in ([53.415, -2.395], [100, 200]):
        with pytest.raises(e.InputError, match=r"spans \[-2.4, 53.4\] to \[-2.36, 53.42\] in the file's own"):
            e.simulate(model, times=[1], probes={"wrong": wrong})
    scenario = e.Scenario(
        landscape=landscape, species=model.species, studies={"run": {"kind": "simulate", "until": 1, "probes": places}}
    )
    # A hundredth of a degree is 665 m east and 1113 m north there.
    (line,) = [line for line in description(scenario, inspect(model)) if "the probe in " in line]
    assert [float(part.split("= ")[1]) for part in line.split(", ")] == pytest.approx([-1.5 * 665, 1113 / 2], rel=2e-3)


def test_a_finer_level_starts_from_the_coarser_steady_state_and_finds_the_same(monkeypatch):
    model = good_and_matrix(SQUIRREL, e.Map(file=WOODLAND, habitats={"good": [1]}, other="matrix"))
    crowded = replace(model.species["u"], reaction={"good": "u * (0.5 - 1.3 * u)", "matrix": "-0.8 * u"})
    model, options = replace(model, species={"u": crowded}), {"numerics": {"tolerance": 0.03}}
    carried = e.steady(model, **options)
    monkeypatch.setattr("ecotone.dynamics.attractors.steady.transferred", lambda *_: None)
    assert carried.total == pytest.approx(e.steady(model, **options).total, rel=1e-8)


def test_patches_of_a_line_exchange_at_the_rate_of_their_mean_escape_times():
    patches = [e.Patch(habitat="a", length=1.2), e.Patch(habitat="b", length=0.9)]
    species = e.Species(diffusion={"a": 0.7, "b": 1.8}, edges=[e.Edge(between=("a", "b"), jump=2.5, permeability=0.6)])
    result = e.reduce(e.Model(landscape=e.Line(patches=patches), species={"u": species}), reduction="compartments")
    conductance = 1 / (1.2 / (3 * 0.7 * 2.5) + 0.9 / (3 * 1.8) + 1 / (0.6 * 2.5))
    assert [route["rate"] for route in result.migration["u"]] == pytest.approx(
        [conductance / 3, conductance / 0.9], rel=1e-8
    )


def test_a_map_as_a_network_of_its_patches():
    model = good_and_matrix(
        SQUIRREL | {"diffusion": [2e6, 6e6], "growth": [0.5, -0.1]},
        e.Map(file=WOODLAND, habitats={"good": [1]}, other="matrix"),
    )
    result = e.invasion(model, reduction="compartments", compare=True, numerics={"tolerance": 1e-2})
    assert (
        result.converged and result.agrees and result.growth_rate == pytest.approx(result.full["growth_rate"], rel=0.05)
    )


def finite_difference(model, name, value, **options):
    rates = [e.invasion(model, set={name: value * (1 + step)}, **options).growth_rate for step in (-1e-3, 1e-3)]
    return (rates[1] - rates[0]) / (2e-3 * value)


def test_sensitivities_among_residents_with_drift():
    model = periodic(cases("periodic")["three-patches-drift"]["parameters"])
    edges = [e.Edge(between=("a", "b"), preference="alpha"), e.Edge(between=("b", "c"), jump=2.5, permeability="fence")]
    invader = e.Species(diffusion={"a": "D", "default": 1.4}, reaction="w * (0.9 - harm * u)", edges=edges)
    values = {"alpha": 0.7, "fence": 1.6, "D": 0.8, "harm": 1.1}
    model = e.Model(
        landscape=model.landscape, species={**model.species, "w": invader}, parameters={**model.parameters, **values}
    )
    options = {"invader": "w", "residents": ["u"]}
    result = e.sensitivity(model, **options)
    for name, value in (values | {"L1": 1.0, "L3": 2.0, "r_u.b": -1.0, "a_u.c": 2.0}).items():
        true = finite_difference(model, name, value, numerics={"tolerance": 1e-8}, **options)
        assert result.derivatives[name] == pytest.approx(true, rel=1e-4)
    for name, value in values.items():
        assert result.scaled_derivatives[name] == pytest.approx(value * result.derivatives[name])


@pytest.mark.slow
def test_sensitivities_on_a_tile_with_a_disc():
    plane = e.Plane(
        size=(4, 3), background="matrix", shapes=[e.Shape(habitat="good", disc=(2, 1.5, "R"))], periodic=True
    )
    model = tile(CASES["mosaic_tile"]["parameters"])
    model = e.Model(landscape=plane, species=model.species, parameters={**model.parameters, "R": 0.9})
    result = e.sensitivity(model, numerics={"tolerance": 1e-4})
    options = {"numerics": {"tolerance": 1e-5}, "envelope": 1}
    for name, value in {"R": 0.9, "h.good": 3, "D.matrix": 2}.items():
        assert result.derivatives[name] == pytest.approx(finite_difference(model, name, value, **options), rel=1e-4)
    # Growth added everywhere raises the rate by as much, so the map's integral in good habitat is r.good's.
    assert result.derivatives["r.good"] + result.derivatives["r.matrix"] == pytest.approx(1, rel=1e-8)
    field = result.fields["sensitivity"]
    corners, values = field.points[field.cells], field.values["u"][0][field.cells].mean(axis=1)
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert (areas * values)[field.habitat == 1].sum() == pytest.approx(result.derivatives["r.good"], rel=1e-2)


def test_an_open_range_of_values_survives_being_sent_to_another_rank():
    landscape = pickle.loads(pickle.dumps(e.Map(file=WOODLAND, habitats={"good": {"from": 2}}, other="matrix")))
    assert good_and_matrix(SQUIRREL, landscape).geometry.habitats["good"].to == math.inf


@pytest.mark.parametrize(("centres", "notes"), [([0.9], 1), ([0.9, -0.1], 0), ([0.5], 0)])
def test_a_shape_that_is_cut_off_at_a_side_of_the_tile_gets_a_note(centres, notes):
    shapes = [e.Shape(habitat="b", disc=(x, 0.5, 0.2)) for x in centres]
    assert len(survey(e.Plane(size=(1, 1), background="a", shapes=shapes, periodic=True)).notes) == notes
