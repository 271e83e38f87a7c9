"""Layers of lines, such as roads, as facets of a map's mesh that individuals cross with a permeability."""

from collections.abc import Mapping

import numpy as np
import shapely

from ecotone.meshing.core.cells import as_complex, as_pairs, cross, without_unused
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.lines import as_lines, as_points, segments_of, shortest_ways, single_parts
from ecotone.meshing.core.topology import FACETS, edge_keys
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.maps.coverage import Edges, covering, edges_of
from ecotone.meshing.maps.gaps import gaps_for
from ecotone.meshing.maps.layers import Layer, open_layer
from ecotone.meshing.maps.repeats import each_stretch_once
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.landscapes.files import Map

_PIECES = 16  # across the map, as for its own outlines, since projection bends straight lines
_LINKS_AT_ONCE = 200_000  # bounds the memory that their geometries take
# In cells. It settles which side a centre is on when a line runs exactly through it, as a diagonal does.
_NUDGE = 1e-6 * np.exp(1j)

# For each barrier, its straight segments as pairs of complex points in the mesh's coordinates.
type Segments = Mapping[str, np.ndarray]


def read_barriers(landscape: Map, georeference: Georeference, bounds: np.ndarray) -> tuple[Segments, list[str]]:
    """The segments that reach into the mesh's bounds, and what the user should be told."""
    segments, notes = {}, []
    gap = gaps_for(np.ptp(bounds, axis=0).max(), None).closed
    for name, given in landscape.barrier_layers.items():
        place = ("landscape", "barriers", name)
        layer = open_layer(given.file, given.layer, "lines", place, (*place, "layer"))
        lines = _lines_of(layer)
        system = layer.system_on(georeference, lines)
        if system is None and georeference.grid_crs:
            notes.append(f"The barrier {name} names no coordinate system that fits, so it is taken to be the map's.")
        ends = _within(bounds, layer, _straight_pieces(lines), system, georeference)
        segments[name], repeated = each_stretch_once(ends, gap)
        if repeated > gap:
            notes.append(f"The barrier {name} has a length of {repeated:,.6g} more than once, which counts once.")
        if len(segments[name]):
            continue
        if landscape.window is None:
            raise layer.refusal("lies wholly outside the landscape. Check its coordinate system, or take it out.")
        notes.append(f"The barrier {name} lies wholly outside the window.")
    return segments, notes


def _within(
    bounds: np.ndarray, layer: Layer, ends: np.ndarray, system: str | None, georeference: Georeference
) -> np.ndarray:
    """The segments that reach into the bounds, in the mesh's coordinates."""

    def on_mesh(segments: np.ndarray) -> np.ndarray:
        return georeference.from_file(layer.to_map(as_pairs(segments), system, georeference))

    projected = on_mesh(ends)
    near = np.isfinite(projected).all(axis=(1, 2))
    near &= ((projected.max(axis=1) >= bounds[0]) & (projected.min(axis=1) <= bounds[1])).all(axis=1)
    ends, projected = ends[near], as_complex(projected[near])
    if np.array_equal(ends, projected):
        return projected
    longest = np.ptp(bounds, axis=0).max() / _PIECES * abs(np.diff(ends) / np.diff(projected))[:, 0]
    return as_complex(on_mesh(_straight_pieces(shapely.segmentize(as_lines(ends), longest))))


def between_centres(coarse_mesh: CoarseMesh, segments: Segments) -> dict[str, np.ndarray]:
    """On a raster, a line cuts each side that separates two cell centres on its two sides. See `CoarseMesh.barriers`.

    Such a side lets through |n . m| of what the line would, where n and m are the normals of the two: it is the
    side's shadow on the line, and the shadows of a staircase add up to the line's length.
    """
    twin, corners = coarse_mesh.topology.twin, as_complex(coarse_mesh.points)[coarse_mesh.cells]
    centres = corners.mean(axis=1) + _NUDGE * abs(corners[0, 1] - corners[0, 0])
    faces, result = np.flatnonzero(twin > np.arange(len(twin))), {}
    for name, ends in segments.items():
        tree, resistance = shapely.STRtree(as_lines(ends)), np.zeros(len(twin))
        for batch in np.array_split(faces, 1 + len(faces) // _LINKS_AT_ONCE):
            links = centres[np.column_stack([batch, twin[batch]]) // 4]
            link, line = tree.query(as_lines(links), predicate="intersects")
            across, along = np.diff(links[link])[:, 0], np.diff(ends[line])[:, 0]
            np.add.at(resistance, batch[link], abs(across * along) / abs(cross(across, along)))
        resistance[twin[faces]] = resistance[faces]
        result[name] = resistance.reshape(-1, 4)
    return result


def drawn_in(
    edges: Edges, faces: np.ndarray, habitat: np.ndarray, segments: Segments, tolerance: float, gap: float
) -> tuple[Edges, Segments]:
    """A map's edges with the barriers' among them, all meeting only at their ends; and those of each barrier.

    Points are rounded to a grid of `tolerance` (snap rounding). A line that stops within `gap` of an edge or of
    another line is led on to it, since much would leak through even a hairline.
    """
    outlines = edges.lines()
    every = np.concatenate([outlines, *map(as_lines, segments.values())])
    lines = {name: np.append(as_lines(ends), _closing(ends, every, gap)) for name, ends in segments.items()}
    noded = shapely.get_parts(shapely.union_all(np.concatenate([outlines, *lines.values()]), grid_size=tolerance))
    vertices, ends, _ = segments_of(noded)
    middles = as_points(vertices[ends].mean(axis=1))

    def habitat_of(places: np.ndarray) -> np.ndarray:
        found, (place, face) = np.full(len(places), OUTSIDE, dtype=np.int32), covering(places, faces)
        found[place] = habitat[face]
        return found

    # An edge that bounds no face, as a dead end does not, has the habitat round it on both sides.
    beside = np.repeat(habitat_of(middles)[:, None], 2, axis=1)
    pieces = shapely.get_parts(shapely.polygonize(noded))
    bounding = edges_of(pieces)
    on_rings, keys = np.searchsorted(vertices, bounding.vertices)[bounding.ends], edge_keys(ends, len(vertices))
    order = np.argsort(keys)
    same = order[np.searchsorted(keys, edge_keys(on_rings, len(vertices)), sorter=order)]
    sides = np.append(habitat_of(pieces), OUTSIDE)[bounding.beside]
    beside[same] = np.where(on_rings[:, :1] == ends[same, :1], sides, sides[:, ::-1])

    kept, inland, drawn = beside[:, 0] != beside[:, 1], beside.min(axis=1) != OUTSIDE, {}
    for name, own in lines.items():
        on = _near(middles, own, tolerance) & inland
        drawn[name], kept = vertices[ends[on]], kept | on
    return Edges(*without_unused(vertices, ends[kept]), beside[kept]), drawn


def along_edges(points: np.ndarray, triangles: np.ndarray, drawn: Segments, tolerance: float) -> dict[str, np.ndarray]:
    """The facets that lie on edges which were drawn in with this tolerance. See `CoarseMesh.barriers`."""
    ends, result = triangles[:, FACETS["triangle"]], {}
    for name, segments in drawn.items():
        lines = as_lines(segments)
        on = _near(shapely.points(points), lines, tolerance / 10)[ends].all(axis=2)
        on[on] = _near(shapely.points(points[ends[on]].mean(axis=1)), lines, tolerance / 10)
        result[name] = on.astype(float)
    return result


def _lines_of(layer: Layer) -> np.ndarray:
    """Lines, and the outlines of polygons, which are fences."""
    parts, _ = single_parts(layer.read({})[0])
    lines = np.append(parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts))
    if not shapely.length(lines).any():
        raise layer.refusal("holds no lines. Choose another file or `layer`.")
    return lines


def _closing(ends: np.ndarray, lines: np.ndarray, gap: float) -> np.ndarray:
    """From each loose end, the shortest way to the nearest line within the gap, unless it touches one already."""
    vertices, counts = np.unique(ends, return_counts=True)
    loose = as_points(vertices[counts == 1])
    end, line = shapely.STRtree(lines).query(loose, "dwithin", gap)
    distance = shapely.distance(loose[end], lines[line])
    # Each end touches its own segment.
    apart = (distance > 0) & (np.bincount(end, distance == 0, len(loose))[end] < 2)
    return shortest_ways(loose, lines, end[apart], line[apart])


def _near(points: np.ndarray, lines: np.ndarray, distance: float) -> np.ndarray:
    return np.isin(np.arange(len(points)), shapely.STRtree(lines).query(points, "dwithin", distance)[0])


def _straight_pieces(lines: np.ndarray) -> np.ndarray:
    vertices, ends, _ = segments_of(lines)
    return vertices[ends]
