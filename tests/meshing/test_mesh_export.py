"""gmsh builds lines and corridors; `ecotone mesh` writes any mesh; and the scripts in meshes/ draw what they say."""

import functools

import numpy as np
import pytest
from typer.testing import CliRunner

import ecotone as e
from commands import ROOT, written
from ecotone.cli.commands import app
from ecotone.cli.export import export_mesh
from ecotone.errors import InputError
from ecotone.meshing import build
from ecotone.meshing.core.areas import habitat_areas
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.shapes import transfinite
from ecotone.scenario.reading import load

PATCHES = [{"habitat": "good", "length": 1.5}, {"habitat": "poor", "length": 1}]
CORRIDOR = {"kind": "corridor", "width": 0.3, "length": 1.2, "areas": [1, 2]}
WALLS = {"left": {"leak": 1.5}, "top": {"leak": 0.4}}
LANDSCAPES = {
    "line": ({"kind": "line", "patches": PATCHES, "repeat": 3}, {"left": "absorbing", "right": {"leak": 0.4}}),
    "periodic": ({"kind": "periodic", "patches": PATCHES}, "reflecting"),
    "corridor": (CORRIDOR, WALLS),
    "corridor-discs": (CORRIDOR | {"shape": "disc"}, WALLS),
    "plane": (
        {"kind": "plane", "size": [2, 1], "background": "poor", "shapes": [{"habitat": "good", "disc": [1, 0.4, 0.3]}]},
        WALLS,
    ),
}


def scenario(folder, landscape, boundary="reflecting", **more):
    first = "corridor" if "areas" in landscape else "good"
    species = {
        "diffusion": {first: 0.3, "default": 0.7},
        "affinity": {first: 2.5, "default": 1},
        "reaction": {first: "2 * u", "default": "-0.4 * u"},
        "boundary": boundary,
    }
    data = {"landscape": landscape, "species": {"u": species}, "studies": {"growth": {"kind": "invasion"}}}
    return written(folder, data | more)


def rate_on(model, landscape=None):
    found = e.invasion(model if landscape is None else model.changed(landscape=landscape), numerics={"tolerance": 1e-4})
    assert found.converged
    return found.growth_rate


@pytest.fixture(scope="module")
def built_in_rate(tmp_path_factory):
    """The growth rate on one of the LANDSCAPES, found once."""
    folder = tmp_path_factory.mktemp("built-in")
    return functools.cache(lambda name: rate_on(load(scenario(folder, *LANDSCAPES[name])).model))


@pytest.mark.parametrize("name", ["line", "periodic", "corridor", "corridor-discs"])
def test_each_script_is_its_built_in_landscape(tmp_path, built_in_rate, name):
    model = load(scenario(tmp_path, *LANDSCAPES[name])).model
    assert rate_on(model, e.Mesh(file=ROOT / "meshes" / f"{name}.geo")) == pytest.approx(built_in_rate(name), abs=1e-4)


@pytest.mark.parametrize("numerics", [{}, {"cell_size": 0.05}], ids=["default", "fixed size"])
@pytest.mark.parametrize("name", ["line", "corridor", "corridor-discs", "plane"])
def test_a_written_mesh_reads_back(tmp_path, built_in_rate, name, numerics):
    loaded, back = load(scenario(tmp_path, *LANDSCAPES[name], numerics=numerics)), tmp_path / "land.msh"
    export_mesh(loaded, back)
    survey, own = build.survey(e.Mesh(file=back)), loaded.model.geometry
    assert (survey.habitats, survey.sides) == (own.habitat_names, own.side_names)
    fixed = {"cell_size": 100, "degree": 3}
    found = e.invasion(loaded.model.changed(landscape=e.Mesh(file=back)), numerics=fixed)
    assert found.growth_rate == pytest.approx(built_in_rate(name), abs=2e-3)


def test_the_command_writes_a_map(tmp_path):
    done = CliRunner().invoke(app, ["mesh", "woodland", "--out", str(tmp_path / "new" / "wood.msh")])
    assert done.exit_code == 0 and "quadrilaterals" in done.stdout, done.output
    meshes = (
        build.coarse_mesh(landscape, Fineness((1e9,) * len(build.survey(landscape).habitats)))
        for landscape in (load("woodland").model.geometry, e.Mesh(file=tmp_path / "new" / "wood.msh"))
    )
    before, after = map(habitat_areas, meshes)
    assert after == pytest.approx(before)


def test_what_cannot_be_written_is_said(tmp_path):
    periodic = load(scenario(tmp_path, *LANDSCAPES["periodic"]))
    assert "one tile" in export_mesh(periodic, tmp_path / "tile.msh")[1][0]
    with pytest.raises(InputError, match=r"ends in \.msh"):
        export_mesh(periodic, tmp_path / "scenario.toml")
    with pytest.raises(InputError, match="own landscape"):
        export_mesh(load(scenario(tmp_path, {"kind": "mesh", "file": "tile.msh"})), tmp_path / "tile.msh")
    with pytest.raises(InputError, match="has no mesh"):
        export_mesh(load("nguyen2010"), tmp_path / "none.msh")


@pytest.mark.parametrize("name", ["line", "periodic", "corridor"])
def test_gmsh_builds_the_cells_of_the_graded_grid(tmp_path, name):
    import gmsh

    landscape = load(scenario(tmp_path, *LANDSCAPES[name])).model.geometry
    fineness = Fineness((0.2, 0.11, 0.3)[: len(landscape.habitat_names)], layers=2, steps=((0.37,),))
    assert build.mesher(landscape) == "gmsh"
    ours = build.coarse_mesh(landscape, fineness)
    gmsh.initialize(interruptible=False)
    try:
        # A program that is using gmsh itself can still study these landscapes.
        assert build.mesher(landscape) == "grid"
        plain = build.coarse_mesh(landscape, fineness)
    finally:
        gmsh.finalize()
    for part in ("points", "cells", "habitat"):
        np.testing.assert_array_equal(getattr(ours, part), getattr(plain, part))


def test_a_sweep_of_lengths_shares_meshes(tmp_path):
    line = {"kind": "periodic", "patches": [{"habitat": "good", "length": "L"}, PATCHES[1]]}
    model = load(scenario(tmp_path, line, parameters={"L": 1})).model
    transfinite._kept.cache_clear()
    e.invasion(model, sweep={"L": {"from": 1, "to": 1.5, "points": 20}})
    assert 1 <= transfinite._kept.cache_info().misses <= 3


def test_the_mesher_is_named():
    names = {"nguyen2010": "none", "woodland": "grid", "reserve": "gmsh", "corridor": "gmsh"}
    assert {name: build.mesher(load(name).model.geometry) for name in names} == names
    assert build.mesher(e.Plane(size=[1, 1], background="a")) == "grid"
