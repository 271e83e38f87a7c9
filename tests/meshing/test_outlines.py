"""Triangles for discs and polygons, against areas known in closed form."""

import subprocess
import sys
from dataclasses import replace
from math import acos, pi, sqrt

import numpy as np
import pytest
from scipy.spatial import KDTree

from ecotone.errors import InputError
from ecotone.meshing.core.cells import triangle_jacobians
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.shapes.outlines import deform_outline, mesh_outline
from ecotone.model.landscapes.planes import Corridor, Plane

CORRIDOR = Corridor(width=0.2, length=1.3, areas=(2.0, 2.0), shape="disc")


def areas(coarse_mesh):
    jacobians = triangle_jacobians(coarse_mesh.points, coarse_mesh.cells)
    assert jacobians.min() > 0
    # The rule of the three midpoints is exact for a quadratic Jacobian.
    return np.bincount(coarse_mesh.habitat, jacobians[:, -3:].sum(axis=1) / 6, len(coarse_mesh.habitats))


def assert_closed(coarse_mesh):
    """Every face has a neighbour or lies on a named side."""
    assert ((coarse_mesh.topology.twin >= 0) != (coarse_mesh.topology.side >= 0)).all()


def edge_lengths(coarse_mesh):
    corners = coarse_mesh.points[coarse_mesh.cells[:, :3]]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def plane(*shapes, size=(3, 2), **keys):
    return Plane(size=size, background="matrix", shapes=[{"habitat": "wood", **shape} for shape in shapes], **keys)


def cap(radius, distance):
    return radius**2 * acos(distance / radius) - distance * sqrt(radius**2 - distance**2)


@pytest.mark.parametrize(("width", "sizes"), [(0.2, (2.0, 2.0)), (0.003, (0.7, 3.0)), (1.1, (1.0, 1.5))])
def test_disc_corridor_has_the_given_areas(width, sizes):
    coarse_mesh = mesh_outline(replace(CORRIDOR, width=width, areas=sizes), Fineness((0.3, 0.2, 0.3), layers=2))
    assert areas(coarse_mesh) == pytest.approx([sizes[0], width * 1.3, sizes[1]], rel=3e-6)
    assert_closed(coarse_mesh)
    assert coarse_mesh.points[coarse_mesh.sides["top"], 1] == pytest.approx(width / 2)
    assert coarse_mesh.points[coarse_mesh.sides["left"], 0].max() == pytest.approx(-0.65)


def test_equal_discs_are_mirror_images():
    coarse_mesh = mesh_outline(CORRIDOR, Fineness((0.3, 0.2, 0.3), layers=2))
    for points in (coarse_mesh.points, deform_outline(coarse_mesh, CORRIDOR, replace(CORRIDOR, width=0.5))):
        centres = points[coarse_mesh.cells].mean(axis=1)
        assert KDTree(centres).query(centres * [-1, 1])[0].max() < 1e-12


def test_cells_shrink_at_corners_and_with_split():
    graded = mesh_outline(CORRIDOR, Fineness((0.2,) * 3, layers=3))
    assert 0.5 < edge_lengths(graded).min() / (0.2 / 64) < 1.6
    assert edge_lengths(mesh_outline(CORRIDOR, Fineness((0.1,) * 3, layers=3, uniform=True))).min() > 0.04
    finer = mesh_outline(CORRIDOR, Fineness((0.2,) * 3, split=2, layers=3))
    assert finer.split == 1
    assert 3 < len(finer.cells) / len(graded.cells) < 5
    assert edge_lengths(finer).max() < 0.14


PLANES = {
    "disc": ([{"disc": (1.2, 0.9, 0.6)}], pi * 0.36),
    "disc over one side": ([{"disc": (0.2, 0.9, 0.6)}], pi * 0.36 - cap(0.6, 0.2)),
    "disc on a corner": ([{"disc": (0, 0, 0.7)}], pi * 0.49 / 4),
    "disc touching two sides": ([{"disc": (1.3, 1, 1)}], pi),
    "disc all but touching": ([{"disc": (1.3, 1, 0.9995)}], pi * 0.9995**2),
    "discs touching": ([{"disc": (1, 1, 0.5)}, {"disc": (1.8, 1, 0.3)}], pi * 0.34),
    "discs overlapping": ([{"disc": (1, 1, 0.5)}, {"disc": (1.6, 1, 0.5)}], pi / 2 - 2 * cap(0.5, 0.3)),
    "thin ring": ([{"disc": (1, 1, 0.8)}, {"disc": (1, 1.001, 0.797), "habitat": "matrix"}], pi * (0.64 - 0.797**2)),
    "same disc twice": ([{"disc": (1, 1, 0.5)}] * 2, pi / 4),
    "disc off the tile": ([{"disc": (9, 9, 1)}], 0),
    "disc over all": ([{"disc": (1, 1, 9)}], 6),
    "triangle": ([{"polygon": [(0, 0.3), (2, 0.5), (0, 1.4), (0, 0.3)]}], 1.1),
    "shared sides": ([{"rectangle": (-1, 0, 1, 1)}, {"polygon": [(1, 0.5), (2, 0.5), (1, 1.5)]}], 1.5),
}


@pytest.mark.parametrize("keys", [{}, {"periodic": True}, {"repeat": (3, 2)}], ids=["once", "periodic", "repeated"])
@pytest.mark.parametrize("name", PLANES)
def test_plane_has_exact_areas_and_no_cracks(name, keys):
    shapes, wood = PLANES[name]
    coarse_mesh = mesh_outline(plane(*shapes, **keys), Fineness((0.5, 0.3), layers=1))
    assert areas(coarse_mesh) / (6 if "repeat" in keys else 1) == pytest.approx([6 - wood, wood], abs=1e-5)
    assert_closed(coarse_mesh)


def test_geometry_is_of_second_order_only_with_curves():
    assert mesh_outline(plane(*PLANES["triangle"][0]), Fineness((1, 1))).cells.shape[1] == 3
    coarse_mesh = mesh_outline(plane({"disc": (1, 1, 0.5)}), Fineness((9, 9), split=2))
    assert coarse_mesh.cells.shape[1] == 6
    assert len(coarse_mesh.topology.cut_faces) >= 2 * 64


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_units_do_not_matter(scale):
    landscape = plane({"disc": (0.2 * scale, scale, 0.5 * scale)}, size=(3 * scale, 2 * scale), periodic=True)
    coarse_mesh = mesh_outline(landscape, Fineness((0.4 * scale,) * 2, layers=2))
    assert areas(coarse_mesh)[1] / scale**2 == pytest.approx(pi / 4 - cap(0.5, 0.2), rel=1e-5)
    assert_closed(coarse_mesh)


def test_meshing_is_silent_and_repeatable(capfd):
    first, _, second = (mesh_outline(CORRIDOR, Fineness((size,) * 3, layers=1)) for size in (0.3, 0.2, 0.3))
    assert np.array_equal(first.points, second.points)
    assert np.array_equal(first.cells, second.cells)
    assert capfd.readouterr() == ("", "")


def test_signal_handlers_survive_gmsh_even_as_it_starts():
    program = """
import gmsh, os, signal
from ecotone.meshing.gmsh_session import gmsh_session
signal.signal(signal.SIGTERM, lambda *_: print("caught"))
start, options = gmsh.initialize, os.environ.get("PETSC_OPTIONS")
gmsh.initialize = lambda **keys: (start(**keys), signal.raise_signal(signal.SIGTERM))
with gmsh_session((), ""):
    signal.raise_signal(signal.SIGTERM)
signal.raise_signal(signal.SIGTERM)
print(os.environ.get("PETSC_OPTIONS") == options)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert result.stdout.split() == ["caught", "caught", "caught", "True"]


def test_large_splits_are_left_to_the_ranks():
    coarse_mesh = mesh_outline(plane(*PLANES["triangle"][0]), Fineness((0.2, 0.2), split=101))
    assert coarse_mesh.split == 101


def test_refusals():
    with pytest.raises(InputError, match=r"shapes\[0\].polygon: crosses"):
        mesh_outline(plane({"polygon": [(0, 0), (1, 1), (1, 0), (0, 1)]}), Fineness((1, 1)))
    with pytest.raises(InputError, match="cell_size"):
        mesh_outline(CORRIDOR, Fineness((1e-7,) * 3))


@pytest.mark.parametrize("reference", [0.02, 0.39])
@pytest.mark.parametrize("factor", [0.25, 1, 4])
def test_corridor_deforms_from_a_quarter_to_four_times_its_width(reference, factor):
    start = replace(CORRIDOR, width=reference)
    coarse_mesh = mesh_outline(start, Fineness((0.25,) * 3, layers=3)).in_curve_order()
    points = deform_outline(coarse_mesh, start, replace(start, width=reference * factor))
    assert areas(coarse_mesh.moved(points, None)) == pytest.approx([2, 1.3 * reference * factor, 2], rel=1e-5)
    if factor == 1:
        assert points == pytest.approx(coarse_mesh.points, abs=1e-10)


@pytest.mark.parametrize("keys", [{"periodic": True}, {"repeat": (2, 2)}])
def test_plane_deforms_smoothly_with_matching_sides(keys):
    def landscape(radius):
        return plane({"disc": (0.2, 0.9, radius)}, {"disc": (2, 1, radius)}, size=(2.5 + radius, 2), **keys)

    coarse_mesh = mesh_outline(landscape(0.5), Fineness((0.3, 0.3), layers=1))
    before, points, after = (deform_outline(coarse_mesh, landscape(0.5), landscape(r)) for r in (0.599, 0.6, 0.601))
    assert abs(before - 2 * points + after).max() < 1e-5
    moved = replace(coarse_mesh, points=points, period=coarse_mesh.period and (3.1, 2))
    wood = 2 * pi * 0.36 - cap(0.6, 0.2)
    assert areas(moved) / (4 if "repeat" in keys else 1) == pytest.approx([6.2 - wood, wood], rel=1e-5)
    assert_closed(moved)
    with pytest.raises(InputError, match="layout"):
        deform_outline(coarse_mesh, landscape(0.5), landscape(0.15))
