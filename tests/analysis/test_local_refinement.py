"""Refining where the error is: the meshes, the answers and their estimates, and checkpoints from before it."""

import json
import tarfile

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jv, k0, k1

import ecotone as e
from commands import ROOT, ecotone, summary, written
from ecotone.discretize.elements import adaptation
from ecotone.meshing import build
from ecotone.meshing.core import subdivision
from ecotone.meshing.core.areas import habitat_areas
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.core.subdivision import refined
from ecotone.meshing.maps import polygons
from ecotone.scenario.reading import load

D_IN, D_OUT, AFFINITY, DEATH = 2e4, 6e4, 3, 0.8


@pytest.fixture
def local_steps(monkeypatch):
    """The numbers of cells before and after each local refinement."""
    steps = []

    def counted(coarse_mesh, halvings):
        result = refined(coarse_mesh, halvings)
        steps.append((len(coarse_mesh.cells), len(result.cells)))
        return result

    monkeypatch.setattr(adaptation, "refined", counted)
    return steps


def rate_of_a_disc(radius, growth):
    """J0 inside and K0 outside, with the same flux, and densities in the ratio of the affinities."""

    def mismatch(rate):
        k, q = np.sqrt((growth - rate) / D_IN), np.sqrt((rate + DEATH) / D_OUT)
        return AFFINITY * D_IN * k * j1(k * radius) * k0(q * radius) - D_OUT * q * k1(q * radius) * j0(k * radius)

    return brentq(mismatch, max(growth - D_IN * (2.4048 / radius) ** 2, 1e-9 - DEATH), growth - 1e-12)


def woods(folder, radius, rich=None):
    """Round woods far apart, of which one is the widest. `rich` is the radius and the growth rate of a special one."""
    discs = [(2000 + 4000 * (n % 6), 2000 + 4000 * (n // 6), radius * (1 - 0.015 * n), "wood") for n in range(24)]
    if rich:
        discs[15] = (*discs[15][:2], rich[0], "rich")
    features = []
    for x, y, size, cover in discs:
        count = 16 if cover == "rich" else 96
        # The polygon has the disc's area.
        size *= np.sqrt(2 * np.pi / count / np.sin(2 * np.pi / count))
        ring = complex(x, y) + size * np.exp(2j * np.pi * (np.arange(count + 1) % count) / count)
        geometry = {"type": "Polygon", "coordinates": [np.column_stack([5e5 + ring.real, 55e5 + ring.imag]).tolist()]}
        features.append({"type": "Feature", "properties": {"cover": cover}, "geometry": geometry})
    crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
    (folder / "woods.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features, "crs": crs}))
    growth = {"wood": 0.5, "field": -DEATH} | ({"rich": rich[1]} if rich else {})
    habitats = {name: name for name in growth if name != "field"}
    species = {"diffusion": {"field": D_OUT, "default": D_IN}, "affinity": {"field": 1, "default": AFFINITY}}
    return {
        "parameters": {"r": growth},
        "landscape": {"kind": "map", "file": "woods.geojson", "habitats": habitats, "other": "field", "margin": 9000},
        "species": {"u": species | {"reaction": "u * (r - u)"}},
        "studies": {"growth": {"kind": "invasion"}},
    }


@pytest.mark.parametrize("radius", [1000, 1500])
@pytest.mark.slow
def test_a_map_of_many_edges_is_refined_round_its_best_patch(tmp_path, local_steps, radius):
    found = e.invasion(load(written(tmp_path, woods(tmp_path, radius))).model)
    true = rate_of_a_disc(radius, 0.5)
    assert found.converged and abs(found.growth_rate - true) <= min(3 * found.error["growth_rate"], 1e-3 * true)
    assert local_steps and all(after < 2 * before for before, after in local_steps)


@pytest.mark.slow
def test_a_small_rich_patch_that_just_leads_is_not_overlooked(tmp_path):
    true = rate_of_a_disc(1000, 0.5) + 0.003
    rich = 120, brentq(lambda growth: rate_of_a_disc(120, growth) - true, 1, 8)
    found = e.invasion(load(written(tmp_path, woods(tmp_path, 1000, rich))).model, numerics={"tolerance": 3e-3})
    # Sixteen corners cost the rich patch a little of its lead.
    assert found.converged and found.growth_rate == pytest.approx(true, abs=2e-3)


@pytest.mark.slow
def test_two_ranks_refine_as_one_does(tmp_path):
    path = written(tmp_path, woods(tmp_path, 1500) | {"numerics": {"distribute": True}})
    done = ecotone("run", path, "--out", tmp_path / "out", "--no-plots", ranks=2)
    assert done.returncode == 0, done.stderr
    two, one = summary(tmp_path / "out")["studies"]["growth"], e.invasion(load(path).model)
    assert two["growth_rate"] == pytest.approx(one.growth_rate, rel=1e-8)
    assert two["error"]["growth_rate"] == pytest.approx(one.error["growth_rate"], rel=1e-5)


@pytest.mark.slow
def test_the_point_where_a_lethal_wall_ends(tmp_path, local_steps):
    """In a sector of 300 degrees with one lethal and one closed side, u = J_0.3(k r) sin(0.3 angle)."""
    (tmp_path / "sector.geo").write_text(
        """Point(1) = {0, 0, 0};
        For i In {0:2}
          Point(2 + i) = {2 * Cos(5 * Pi / 6 * i), 2 * Sin(5 * Pi / 6 * i), 0};
        EndFor
        Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Circle(3) = {3, 1, 4}; Line(4) = {4, 1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
        Physical Surface("a") = {1}; Physical Curve("fence") = {4};
        Mesh.MeshSizeMax = 0.09;"""
    )
    species = e.Species(diffusion=0.3, reaction="1.7 * u", boundary={"fence": "reflecting", "default": "absorbing"})
    model = e.Model(landscape=e.Mesh(file=tmp_path / "sector.geo"), species={"u": species})
    found = e.invasion(model, numerics={"tolerance": 1e-4})
    true = 1.7 - 0.3 * (brentq(lambda z: jv(0.3, z), 2, 3.5) / 2) ** 2
    assert found.converged and abs(found.growth_rate - true) <= min(3 * found.error["growth_rate"], 1e-4 * true)
    assert local_steps and all(after < 2 * before for before, after in local_steps)


@pytest.mark.parametrize("marked", [slice(None, None, 5), slice(200, 201)], ids=["many", "one"])
def test_refinement_keeps_curves_habitats_and_sides(monkeypatch, marked):
    monkeypatch.setattr(subdivision, "_FIRST_RINGS", 1)  # too few, so that it must look further
    coarse = build.coarse_mesh(e.Corridor(width=0.3, length=1, areas=[1, 2], shape="disc"), Fineness((0.2,) * 3))
    halvings = np.zeros(len(coarse.cells), dtype=int)
    halvings[marked] = 2
    fine = refined(coarse, halvings)
    assert habitat_areas(fine) == pytest.approx(habitat_areas(coarse), rel=1e-11)
    assert len(fine.cells) >= len(coarse.cells) + 15 * np.count_nonzero(halvings)

    def walls(coarse_mesh):
        assert (coarse_mesh.topology.side[coarse_mesh.topology.twin < 0] >= 0).all()
        return [abs(np.diff(coarse_mesh.points[coarse_mesh.sides[name], 0])).sum() for name in ("top", "bottom")]

    assert walls(fine) == pytest.approx([1, 1]) == walls(coarse)


@pytest.mark.parametrize("name", ["polygons", "corridor", "raster"])
def test_a_released_checkpoint_resumes(tmp_path, monkeypatch, capfd, name):
    """Each was stopped early on its last level, and `whole.json` is that release's uninterrupted answer."""
    monkeypatch.setattr(polygons, "MANY_EDGES", 1)  # large maps, too, keep their meshes for simulations
    monkeypatch.setattr("ecotone.discretize.volumes.schemes.FEWEST_CELLS", 1)  # and a large raster goes on by elements
    with tarfile.open(ROOT / "tests" / "stored" / "format-1" / f"{name}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    resumed = e.run(tmp_path / "scenario.toml", tmp_path / "stopped", resume=True, plots=False)["studies"]["run"]
    assert "run: resuming from" in capfd.readouterr().err and resumed["converged"]
    for habitat, means in json.loads((tmp_path / "whole.json").read_text())["u"].items():
        assert resumed["mean"]["u"][habitat] == pytest.approx(means, rel=1e-6)
