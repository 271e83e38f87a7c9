"""Fill a drawing with triangles. The nodes on its edges are ours, and gmsh places those between."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_complex, as_pairs, triangle_jacobians, with_midpoints
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.core.lines import as_points
from ecotone.meshing.core.topology import edge_keys
from ecotone.meshing.gmsh_session import gmsh_session, set_options
from ecotone.meshing.shapes.division import Division, Grading, divide, longest_segments
from ecotone.meshing.shapes.drawing import OUTSIDE, Drawing

GROWTH = 0.5
SMALLEST_CELL = 1e-7  # of the landscape's extent; gmsh's predicates fail not far below
EQUILATERAL = np.sqrt(3) / 4
OUTLINE_CELLS_ACROSS = 64  # few beside thousands of edges, yet enough that most models ask for no more
_DELAUNAY = 5  # gmsh's quickest algorithm
ADVICE = "Look for outlines that nearly coincide, and make them meet exactly or move them apart."


class Triangles(NamedTuple):
    """Anticlockwise triangles, of second order if the drawing has arcs."""

    points: np.ndarray
    cells: np.ndarray
    habitat: np.ndarray


def expected_cells(drawing: Drawing, fineness: Fineness) -> float:
    """Roughly how many triangles there are at split = 1."""
    sizes = np.array(fineness.sizes, dtype=float)
    corners = 0 if fineness.uniform else int(drawing.singular.sum())
    with np.errstate(divide="ignore", over="ignore"):
        inside = (drawing.areas(len(sizes)) / sizes / sizes).sum() / EQUILATERAL
        along = 4 * np.ceil(drawing.lengths / longest_segments(drawing, sizes)).sum()
    return float(inside + along + 80 * corners * fineness.layers)


def outline_triangles(drawing: Drawing) -> Triangles:
    """Few triangles for straight edges, graded only as their shapes require. It is several times quicker."""
    size, nothing = drawing.extent / OUTLINE_CELLS_ACROSS, Grading(drawing.vertices[:0], np.empty(0), GROWTH)
    return _fill(divide(drawing, np.full(len(drawing.ends), size), nothing).untangled(), np.array([size]), None)


def triangulate(drawing: Drawing, fineness: Fineness, growth: float = GROWTH) -> Triangles:
    """Mesh a drawing at the full fineness, `split` included."""
    extent = drawing.extent
    sizes = np.minimum(fineness.sizes, extent)
    longest = longest_segments(drawing, sizes)
    at_vertices = _least_at_ends(drawing.ends, np.minimum(longest, drawing.lengths), len(drawing.vertices))
    if not fineness.uniform:
        graded = _least_at_ends(drawing.ends, np.append(sizes, np.inf)[drawing.beside].min(axis=1), len(at_vertices))
        at_vertices = np.minimum(at_vertices, np.where(drawing.singular, graded * 0.25**fineness.layers, np.inf))
    at_vertices = np.maximum(at_vertices / fineness.split, SMALLEST_CELL * extent)
    growth /= fineness.split
    division = divide(drawing, longest / fineness.split, Grading(drawing.vertices, at_vertices, growth))

    for _ in range(10):
        division = division.untangled()
        points, cells, habitat = _fill(division, sizes / fineness.split, growth)
        if not division.curved.any():
            return Triangles(points, cells, habitat)
        arcs = np.flatnonzero(division.curved)
        count = len(points)
        points, cells = with_midpoints(points, cells, division.segments[arcs], as_pairs(division.middles[arcs]))
        # An arc can bulge through a thin cell. Where two outlines touch, no cell is better than barely valid.
        jacobians = triangle_jacobians(points, cells)
        least = np.where(cells < len(drawing.vertices), 0, 0.1) * jacobians.max(axis=1, keepdims=True)
        pinched = cells[(jacobians <= least).any(axis=1), :3]
        if not len(pinched):
            return Triangles(points, cells, habitat)
        sides = edge_keys(np.stack([pinched, np.roll(pinched, 1, axis=1)], axis=-1), count)
        division = division.cut(arcs[np.isin(edge_keys(division.segments[arcs], count), sides)])
    x, y = points[pinched[0, 0]]
    raise InputError.at(("landscape",), f"has a gap too thin to mesh near ({x:.6g}, {y:.6g}). {ADVICE}")


def _least_at_ends(ends: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    least = np.full(count, np.inf)
    np.minimum.at(least, ends, values[:, None])
    return least


class _Face(NamedTuple):
    """A patch. Segments are counted from 1, and are negative where a ring runs against them.

    loose: the segments within it that are on no ring, such as a barrier's dead end.
    """

    habitat: int
    rings: list[np.ndarray]
    loose: np.ndarray


def _faces(division: Division) -> list[_Face]:
    points, segments = division.points, division.segments
    by_place = np.argsort(points)
    keys = edge_keys(segments, len(points))
    by_key = np.argsort(keys)
    sorted_points, sorted_keys = points[by_place], keys[by_key]
    beside = division.drawing.beside[division.edge]
    inner = np.flatnonzero(beside[:, 0] == beside[:, 1])
    middles = shapely.STRtree(as_points(division.middles[inner]))
    faces = []
    for polygon in shapely.orient_polygons(shapely.get_parts(shapely.polygonize(division.lines()))):
        rings = []
        for ring in shapely.get_rings(polygon):
            nodes = by_place[np.searchsorted(sorted_points, as_complex(shapely.get_coordinates(ring)))]
            passed = by_key[
                np.searchsorted(sorted_keys, edge_keys(np.column_stack([nodes[:-1], nodes[1:]]), len(points)))
            ]
            rings.append(np.where(segments[passed, 0] == nodes[:-1], passed + 1, -passed - 1))
        habitat = division.drawing.beside[division.edge[abs(rings[0][0]) - 1], int(rings[0][0] < 0)]
        if habitat != OUTSIDE:
            within = inner[middles.query(polygon, predicate="contains")] + 1
            faces.append(_Face(int(habitat), rings, np.setdiff1d(within, abs(np.concatenate(rings)))))
    return faces


def _fill(division: Division, sizes: np.ndarray, growth: float | None) -> Triangles:
    """Straight triangles whose first points are the division's. With no `growth`, one size bounds them all."""
    origin, scale = division.points[0], division.drawing.extent
    local = (division.points - origin) / scale
    faces = _faces(division)
    habitats = [face.habitat for face in faces]
    with gmsh_session(("landscape",), ADVICE) as gmsh:
        set_options(
            gmsh,
            {
                "Geometry.AutoCoherence": 0,
                "Geometry.Tolerance": 1e-13,
                "Mesh.MeshSizeExtendFromBoundary": 0,
                "Mesh.MeshSizeFromPoints": 0,
                "Mesh.LcIntegrationPrecision": 1e-2,
                "Mesh.RandomFactor": 1e-12,
                "Mesh.Renumber": 0,
            },
        )
        geo, mesh = gmsh.model.geo, gmsh.model.mesh
        for tag, point in enumerate(local.tolist(), 1):
            geo.addPoint(point.real, point.imag, 0, tag=tag)
        for tag, (start, end) in enumerate((division.segments + 1).tolist(), 1):
            geo.addLine(start, end, tag)
            geo.mesh.setTransfiniteCurve(tag, 2)
        for tag, face in enumerate(faces, 1):
            geo.addPlaneSurface([geo.addCurveLoop(ring.tolist()) for ring in face.rings], tag)
        geo.synchronize()
        for tag, face in enumerate(faces, 1):
            if len(face.loose):
                mesh.embed(1, face.loose.tolist(), 2, tag)
        mesh.generate(1)
        if growth is None:
            set_options(gmsh, {"Mesh.MeshSizeMax": sizes[0] / scale, "Mesh.Algorithm": _DELAUNAY, "Mesh.Smoothing": 0})
        else:
            ends = division.segments.ravel()
            spacing = np.bincount(ends, np.repeat(division.lengths, 2)) / np.bincount(ends)
            _set_sizes(mesh.field, Grading(local, spacing / scale, growth), sizes / scale, habitats)
        mesh.generate(2)
        on_edges = mesh.getNodes(0)[0]
        within, places, _ = mesh.getNodes(2, returnParametricCoord=False)
        by_face = [mesh.getElementsByType(2, tag)[1].reshape(-1, 3) for tag in range(1, len(faces) + 1)]

    tags = np.concatenate([on_edges, within]).astype(np.int64)
    numbers = np.full(int(max(tags.max(), *(face.max(initial=0) for face in by_face))) + 1, -1)
    numbers[tags] = np.arange(len(tags))
    points = as_pairs(np.concatenate([division.points, origin + scale * as_complex(places.reshape(-1, 3))]))
    cells = numbers[np.vstack(by_face)]
    habitat = np.repeat(habitats, [len(face) for face in by_face]).astype(np.int32)
    doubled = triangle_jacobians(points, cells)[:, 0]
    cells[doubled < 0] = cells[doubled < 0, ::-1]

    start, end = (division.points - origin)[division.segments].T
    inside = (division.drawing.beside[division.edge] != OUTSIDE) @ np.array([1, -1])
    enclosed = ((np.conj(start) * end).imag * inside).sum()
    if cells.min() < 0 or not doubled.all() or abs(abs(doubled).sum() - enclosed) > 1e-8 * enclosed:
        raise InputError.at(("landscape",), f"could not be filled with triangles. {ADVICE}")
    return Triangles(points, cells, habitat)


def _set_sizes(field: Any, grading: Grading, sizes: np.ndarray, habitats: list[int]) -> None:
    limits = []
    for habitat in sorted(set(habitats)):
        limits.append(field.add("Constant"))
        field.setNumbers(limits[-1], "SurfacesList", np.flatnonzero(np.array(habitats) == habitat) + 1)
        field.setNumber(limits[-1], "VIn", sizes[habitat])
        field.setNumber(limits[-1], "IncludeBoundary", 0)
    largest = sizes[habitats].max()
    for size, members in grading.classes():
        if size < 0.8 * largest:
            distance = field.add("Distance")
            field.setNumbers(distance, "PointsList", members + 1)
            limits.append(field.add("Threshold"))
            reach = (largest - size) / grading.growth
            for name, value in {
                "InField": distance,
                "SizeMin": size,
                "SizeMax": largest,
                "DistMin": 0,
                "DistMax": reach,
            }.items():
                field.setNumber(limits[-1], name, value)
    least = field.add("Min")
    field.setNumbers(least, "FieldsList", limits)
    field.setAsBackgroundMesh(least)
