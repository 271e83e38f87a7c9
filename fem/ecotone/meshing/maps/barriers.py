"""Layers of lines, such as roads, as facets of a map's mesh that individuals cross with a permeability."""

from collections.abc import Mapping

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from ecotone.errors import InputError, Place, suggest
from ecotone.meshing.cells import as_complex, as_pairs, cross, edge_keys
from ecotone.meshing.coarse_mesh import CoarseMesh
from ecotone.meshing.drawing import OUTSIDE
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.coordinates import quiet_gdal, stored_system
from ecotone.meshing.maps.coverage import Edges, covering, edges_of
from ecotone.meshing.maps.files import polygon_source, stamp
from ecotone.meshing.topology import FACETS
from ecotone.model.landscapes import LineLayer, Map

_PIECES = 16  # across the map, as for its own outlines, since projection bends straight lines
_LINKS_AT_ONCE = 200_000  # bounds the memory that their geometries take
# In cells. It settles which side a centre is on when a line runs exactly through it, as a diagonal does.
_NUDGE = 1e-6 * np.exp(1j)

# For each barrier, its straight segments as pairs of complex points in the mesh's coordinates.
type Segments = Mapping[str, np.ndarray]


def place_of(name: str) -> Place:
    return ("landscape", "barriers", name)


def read_barriers(landscape: Map, georeference: Georeference, bounds: np.ndarray) -> tuple[Segments, list[str]]:
    """The segments that reach into the mesh's bounds, and what the user should be told."""
    segments, notes, extent = {}, [], np.ptp(bounds, axis=0).max()
    for name, layer in landscape.barrier_layers.items():
        lines, crs = _read_lines(layer, place_of(name))
        # A GeoJSON file that names no system is reported as being in degrees.
        if crs is None or (crs.is_geographic and abs(shapely.total_bounds(lines)).max() > 360):
            system = georeference.grid_crs
            notes += [f"The barrier {name} names no coordinate system, so it is taken to be the map's."] * bool(system)
        else:
            system = crs.to_wkt()
        ends = _straight_pieces(lines)
        projected = reproject(as_pairs(ends), system, georeference.crs)
        near = np.isfinite(projected).all(axis=(1, 2))
        near &= ((projected.max(axis=1) >= bounds[0]) & (projected.min(axis=1) <= bounds[1])).all(axis=1)
        ends, projected = ends[near], as_complex(projected[near])
        if len(ends) and not np.array_equal(ends, projected):
            longest = extent / _PIECES * abs(np.diff(ends) / np.diff(projected))[:, 0]
            pieces = _straight_pieces(shapely.segmentize(_as_lines(ends), longest))
            projected = as_complex(reproject(as_pairs(pieces), system, georeference.crs))
        if not len(projected):
            notes.append(f"The barrier {name} lies wholly outside the landscape. Check its coordinate system.")
        segments[name] = projected
    return segments, notes


def between_centres(coarse_mesh: CoarseMesh, segments: Segments) -> dict[str, np.ndarray]:
    """On a raster, a line cuts each side that separates two cell centres on its two sides. See `CoarseMesh.barriers`.

    Such a side lets through |n . m| of what the line would, where n and m are the normals of the two: it is the
    side's shadow on the line, and the shadows of a staircase add up to the line's length.
    """
    twin, corners = coarse_mesh.topology.twin, as_complex(coarse_mesh.points)[coarse_mesh.cells]
    centres = corners.mean(axis=1) + _NUDGE * abs(corners[0, 1] - corners[0, 0])
    faces, result = np.flatnonzero(twin > np.arange(len(twin))), {}
    for name, ends in segments.items():
        lines = _straight_pieces(shapely.get_parts(shapely.union_all(_as_lines(ends))))  # each stretch once
        tree, resistance = shapely.STRtree(_as_lines(lines)), np.zeros(len(twin))
        for batch in np.array_split(faces, 1 + len(faces) // _LINKS_AT_ONCE):
            links = centres[np.column_stack([batch, twin[batch]]) // 4]
            link, line = tree.query(_as_lines(links), predicate="intersects")
            across, along = np.diff(links[link])[:, 0], np.diff(lines[line])[:, 0]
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
    every = np.concatenate([outlines, *map(_as_lines, segments.values())])
    lines = {name: np.append(_as_lines(ends), _closing(ends, every, gap)) for name, ends in segments.items()}
    noded = shapely.get_parts(shapely.union_all(np.concatenate([outlines, *lines.values()]), grid_size=tolerance))
    vertices, ends = np.unique(_straight_pieces(noded), return_inverse=True)
    ends = ends.reshape(-1, 2)
    middles = shapely.points(as_pairs(vertices[ends].mean(axis=1)))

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
    used, ends = np.unique(ends[kept], return_inverse=True)
    return Edges(vertices[used], ends.reshape(-1, 2), beside[kept]), drawn


def along_edges(points: np.ndarray, triangles: np.ndarray, drawn: Segments, tolerance: float) -> dict[str, np.ndarray]:
    """The facets that lie on edges which were drawn in with this tolerance. See `CoarseMesh.barriers`."""
    ends, result = triangles[:, FACETS["triangle"]], {}
    for name, segments in drawn.items():
        lines = _as_lines(segments)
        on = _near(shapely.points(points), lines, tolerance / 10)[ends].all(axis=2)
        on[on] = _near(shapely.points(points[ends[on]].mean(axis=1)), lines, tolerance / 10)
        result[name] = on.astype(float)
    return result


def _read_lines(layer: LineLayer, place: Place) -> tuple[np.ndarray, CRS | None]:
    """Lines, and the outlines of polygons, which are fences; and their coordinate system."""
    stamp(layer.file, place)
    try:
        with quiet_gdal():
            if (source := polygon_source(layer.file)) is None:
                raise InputError("is no file of lines. Export it as a GeoPackage, a shapefile or GeoJSON.")
            meta, _, shapes, _ = pyogrio.raw.read(source, layer=chosen_layer(layer, source), columns=[], force_2d=True)
    except InputError as error:
        raise InputError.at(place, error.mistakes[0].message) from None
    except (DataSourceError, DataLayerError, UnicodeError):
        raise InputError.at(place, f"{layer.file.name} cannot be read. Export it again from a GIS.") from None
    parts = shapely.from_wkb(shapes, on_invalid="ignore")
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    lines = np.append(parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts))
    if not np.isfinite(shapely.get_coordinates(lines)).all():
        raise InputError.at(place, "has coordinates that are not finite numbers. Export it again from a GIS.")
    if not shapely.length(lines).any():
        raise InputError.at(place, f"{layer.file.name} holds no lines. Choose another file or `layer`.")
    return lines, stored_system(meta["crs"])


def chosen_layer(layer: LineLayer, source: str) -> str:
    kinds = {name: kind for name, kind in pyogrio.list_layers(source) if kind is not None}
    names = list(kinds)
    if layer.layer is None:
        if len(fitting := [name for name in names if "Line" in kinds[name]] or names) == 1:
            return fitting[0]
        raise InputError(f"needs a `layer`, as in {{ file = ..., layer = ... }}. Choose from: {', '.join(fitting)}.")
    if str(layer.layer) in names:
        return str(layer.layer)
    if isinstance(layer.layer, int) and 1 <= layer.layer <= len(names):
        return names[layer.layer - 1]
    raise InputError(f"the file has no layer {layer.layer!r}. {suggest(str(layer.layer), names)}")


def _closing(ends: np.ndarray, lines: np.ndarray, gap: float) -> np.ndarray:
    """From each loose end, the shortest way to the nearest line within the gap, unless it touches one already."""
    vertices, counts = np.unique(ends, return_counts=True)
    loose = shapely.points(as_pairs(vertices[counts == 1]))
    end, line = shapely.STRtree(lines).query(loose, "dwithin", gap)
    distance = shapely.distance(loose[end], lines[line])
    # Each end touches its own segment.
    apart = (distance > 0) & (np.bincount(end, distance == 0, len(loose))[end] < 2)
    order = np.lexsort((distance[apart], end[apart]))
    nearest = order[np.unique(end[apart][order], return_index=True)[1]]
    return shapely.shortest_line(loose[end[apart][nearest]], lines[line[apart][nearest]])


def _near(points: np.ndarray, lines: np.ndarray, distance: float) -> np.ndarray:
    return np.isin(np.arange(len(points)), shapely.STRtree(lines).query(points, "dwithin", distance)[0])


def _as_lines(ends: np.ndarray) -> np.ndarray:
    return shapely.linestrings(as_pairs(ends))


def _straight_pieces(lines: np.ndarray) -> np.ndarray:
    coordinates, line = shapely.get_coordinates(lines, return_index=True)
    points = as_complex(coordinates)
    return np.column_stack([points[:-1], points[1:]])[(line[1:] == line[:-1]) & (points[1:] != points[:-1])]
