"""Polygons as a *coverage*: faces that do not overlap, and have the same vertices wherever they meet."""

from typing import NamedTuple

import numpy as np
import shapely

from ecotone.meshing.core.cells import as_pairs, coincident, without_unused
from ecotone.meshing.core.lines import as_lines, as_points, segments_of
from ecotone.meshing.core.topology import edge_keys
from ecotone.meshing.maps.patches import Borders


class Edges(NamedTuple):
    """A coverage's straight edges. beside: the face to the left and to the right, or -1."""

    vertices: np.ndarray
    ends: np.ndarray
    beside: np.ndarray

    def borders(self) -> Borders:
        lengths = abs(self.vertices[self.ends[:, 0]] - self.vertices[self.ends[:, 1]])
        return Borders(self.beside[:, 0], self.beside[:, 1], lengths).only(self.beside[:, 1] >= 0)

    def between(self, habitat: np.ndarray) -> "Edges":
        """The edges between different habitats, with those habitats in place of the faces."""
        beside = np.append(habitat, -1)[self.beside].astype(np.int32)
        kept = beside[:, 0] != beside[:, 1]
        return Edges(*without_unused(self.vertices, self.ends[kept]), beside[kept])

    def lines(self) -> np.ndarray:
        return as_lines(self.vertices[self.ends])

    def faces(self) -> np.ndarray:
        return shapely.get_parts(shapely.polygonize(self.lines()))


def edges_of(faces: np.ndarray) -> Edges:
    rings, face = shapely.get_rings(shapely.orient_polygons(faces), return_index=True)
    vertices, ends, ring = segments_of(rings)
    _, first, edge = np.unique(edge_keys(ends, len(vertices)), return_index=True, return_inverse=True)
    beside = np.full((len(first), 2), -1)
    beside[edge, (first[edge] != np.arange(len(edge))).astype(int)] = face[ring]
    return Edges(vertices, ends[first], beside)


def cut_into_faces(polygons: np.ndarray, tolerance: float) -> np.ndarray:
    """The faces into which outlines cut the plane. Outlines within the tolerance of each other become one."""
    vertices, ends, _ = segments_of(shapely.get_rings(polygons))
    for _ in range(10):
        ends = coincident(as_pairs(vertices), tolerance)[ends]
        ends = ends[ends[:, 0] != ends[:, 1]]
        ends = ends[np.unique(edge_keys(ends, len(vertices)), return_index=True)[1]]
        lines = as_lines(vertices[ends])
        if len(through := _through_near_vertices(vertices, ends, lines, tolerance)) > len(ends):
            ends = through
        elif shapely.is_simple(linework := shapely.multilinestrings(lines)):
            return shapely.get_parts(shapely.polygonize(lines))
        else:
            vertices, ends, _ = segments_of(shapely.get_parts(shapely.node(linework)))
    return shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(as_lines(vertices[ends])))))


def thin_gaps(faces: np.ndarray, widest: float) -> np.ndarray:
    """The long gaps up to a width in the land that these faces make up, also where they open into a wider one."""
    land = shapely.coverage_union_all(faces)
    if not shapely.is_valid(land):  # as where a hole touches the outline
        land = shapely.make_valid(land, method="structure")
    closed = land.buffer(widest / 2, join_style="mitre").buffer(-widest / 2, join_style="mitre")
    gaps = shapely.get_parts(closed.difference(land))
    # Rounding leaves films along the outline too, but those do not reach inland.
    gaps = gaps[is_sliver(gaps, widest)]
    inland = closed.buffer(-widest)
    shapely.prepare(inland)
    return gaps[shapely.intersects(inland, gaps)]


def is_sliver(polygons: np.ndarray, widest: float) -> np.ndarray:
    areas, perimeters = shapely.area(polygons), shapely.length(polygons)
    return (2 * areas < widest * perimeters) & (200 * areas < perimeters**2)


def covering(faces: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a face and a polygon that covers it."""
    polygon, face = shapely.STRtree(shapely.point_on_surface(faces)).query(polygons, predicate="intersects")
    return face, polygon


def _through_near_vertices(vertices: np.ndarray, ends: np.ndarray, lines: np.ndarray, tolerance: float) -> np.ndarray:
    """Cut segments at the vertices that all but lie on them."""
    used = np.unique(ends)
    near, segment = shapely.STRtree(lines).query(as_points(vertices[used]), "dwithin", tolerance)
    start, end = vertices[ends[segment]].T
    order = np.lexsort((((vertices[used[near]] - start) / (end - start)).real, segment))
    chain, segment = used[near[order]], segment[order]
    return np.column_stack([chain[:-1], chain[1:]])[segment[:-1] == segment[1:]]
