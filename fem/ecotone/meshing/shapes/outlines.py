"""Triangles for landscapes with curved or slanting outlines: disc corridors, and planes with discs or polygons."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ecotone.errors import InputError
from ecotone.meshing.core.cells import TURNED_TRIANGLE, coincident, on_box, outer_edges, without_unused
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.gmsh_session import remeshed_split
from ecotone.meshing.shapes.deformation import deformation_of
from ecotone.meshing.shapes.drawing import OUTSIDE, Drawing
from ecotone.meshing.shapes.overlay import draw_tile
from ecotone.meshing.shapes.triangles import Triangles, expected_cells, triangulate
from ecotone.model.landscapes.planes import RIM, Corridor, Plane
from ecotone.model.limits import require_room_for_cells

LEFT, CORRIDOR, RIGHT = range(3)


def mesh_outline(landscape: Corridor | Plane, fineness: Fineness) -> CoarseMesh:
    """Mesh with triangles that follow every habitat edge, and are of second order if any edge is curved."""
    drawing = _draw(landscape)
    cells = expected_cells(drawing, fineness) * math.prod(landscape.copies)
    require_room_for_cells(cells, "Raise numerics.cell_size, or make the landscape smaller.")
    meshed = replace(fineness, split=remeshed_split(cells, fineness.split))
    if isinstance(landscape, Corridor):
        triangles = _mesh_corridor(landscape, meshed)
        sides = _corridor_sides(triangles, float(landscape.length))
    else:
        triangles = _repeat(triangulate(drawing, meshed), landscape)
        edges = outer_edges(triangles.cells)
        sides = {} if landscape.periodic else {name: edges[on] for name, on in on_box(triangles.points, edges).items()}
        sides = {RIM: edges} if landscape.background is None else sides
    split = fineness.split // meshed.split
    return CoarseMesh("triangle", *triangles, landscape.habitat_names, sides, landscape.period, split)


def deform_outline(coarse_mesh: CoarseMesh, reference: Corridor | Plane, landscape: Corridor | Plane) -> np.ndarray:
    """Return the points that fit a coarse mesh made from `reference` to the same shapes with other numbers.

    They depend smoothly on those numbers. The first call for a coarse mesh factorises a matrix, and the rest reuse it.
    """
    if landscape.copies != reference.copies:
        raise InputError.at(("landscape", "repeat"), "changes with the parameter, so one mesh cannot follow it.")
    deformation = deformation_of(coarse_mesh, reference, lambda: (_draw(reference), *_tiling(reference)))
    return deformation.onto(_draw(landscape), _tiling(landscape)[0])


def _draw(landscape: Corridor | Plane) -> Drawing:
    return _draw_corridor(landscape) if isinstance(landscape, Corridor) else draw_tile(landscape)


def _tiling(landscape: Corridor | Plane) -> tuple[np.ndarray, tuple[int, ...]]:
    return np.array(landscape.tile[2:]) if landscape.outline == "box" else np.ones(2), landscape.copies


def _disc_sweep(area: float, width: float) -> float:
    """The angle of the arc that encloses an area with a chord of this width: area = R² (angle - sin angle) / 2."""

    def excess(half_mouth: float) -> float:
        return width**2 * (np.pi - half_mouth + np.sin(2 * half_mouth) / 2) - 4 * area * np.sin(half_mouth) ** 2

    return 2 * (np.pi - brentq(excess, 0, np.pi / 2, xtol=1e-300, rtol=1e-15, maxiter=2000))


def _draw_corridor(corridor: Corridor, *, half: bool = False) -> Drawing:
    """Draw the discs and the corridor, or only what lies to the right of x = 0."""
    width, length = float(corridor.width), float(corridor.length)
    if min(width, length) < 1e-6 * max(length, *(float(area) ** 0.5 for area in corridor.areas)):
        raise InputError.at(
            ("landscape", "width" if width < length else "length"),
            "is under a millionth of the landscape's size, which is too small to mesh. Make it larger.",
        )
    left, right = (_disc_sweep(float(area), width) for area in corridor.areas)
    behind = 0 if half else -length / 2
    vertices = np.array([behind, length / 2, length / 2, behind]) + 0.5j * width * np.array([-1, -1, 1, 1])
    edges = [
        (0, 1, 0, CORRIDOR, OUTSIDE),
        (3, 2, 0, OUTSIDE, CORRIDOR),
        (1, 2, 0, CORRIDOR, RIGHT),
        (1, 2, right, RIGHT, OUTSIDE),
        (3, 0, 0, CORRIDOR, OUTSIDE if half else LEFT),
        *([] if half else [(3, 0, left, LEFT, OUTSIDE)]),
    ]
    table = np.array(edges)
    twin = np.array([1, 0, *range(2, len(edges))])
    singular = np.array([not half, True, True, not half])
    return Drawing(vertices, table[:, :2].astype(int), table[:, 2], table[:, 3:].astype(np.int32), twin, singular)


def _mesh_corridor(corridor: Corridor, fineness: Fineness) -> Triangles:
    if corridor.areas[0] != corridor.areas[1]:
        return triangulate(_draw_corridor(corridor), fineness)
    # Any asymmetry of the mesh would unfold a pitchfork into a fold, so one half is mirrored.
    size = min(fineness.sizes[LEFT], fineness.sizes[RIGHT])
    fineness = replace(fineness, sizes=(size, fineness.sizes[CORRIDOR], size))
    points, cells, habitat = triangulate(_draw_corridor(corridor, half=True), fineness)
    image = np.arange(len(points)) + np.where(points[:, 0] == 0, 0, len(points))
    mirrored = image[cells[:, TURNED_TRIANGLE[6]]]
    points, cells = without_unused(np.vstack([points, points * [-1, 1]]), np.vstack([cells, mirrored]))
    return Triangles(points, cells, np.concatenate([habitat, RIGHT - habitat]))


def _corridor_sides(triangles: Triangles, length: float) -> dict[str, np.ndarray]:
    edges = outer_edges(triangles.cells)
    x, y = triangles.points[edges].mean(axis=1).T
    wall = abs(x) < length / 2
    chosen = {"left": x < -length / 2, "right": x > length / 2, "bottom": wall & (y < 0), "top": wall & (y > 0)}
    return {name: edges[on] for name, on in chosen.items()}


def _repeat(tile: Triangles, plane: Plane) -> Triangles:
    size, repeat = _tiling(plane)
    if repeat == (1, 1):
        return tile
    shifts = np.indices(repeat).reshape(2, -1).T * size
    require_room_for_cells(len(shifts) * len(tile.cells), "Lower `repeat`, or use periodic = true.")
    points = (shifts[:, None] + tile.points).reshape(-1, 2)
    cells = (len(tile.points) * np.arange(len(shifts))[:, None, None] + tile.cells).reshape(-1, tile.cells.shape[1])
    seams = np.flatnonzero(np.tile(((tile.points == 0) | (tile.points == size)).any(axis=1), len(shifts)))
    numbers = np.arange(len(points))
    numbers[seams] = seams[coincident(points[seams], 1e-10 * size.max())]
    return Triangles(*without_unused(points, numbers[cells]), np.tile(tile.habitat, len(shifts)))
