"""The lines of barriers, overlays and regions in a map's own coordinates, simplified for drawing."""

from functools import lru_cache

import numpy as np
import shapely

from ecotone.meshing.georeference import Georeference
from ecotone.meshing.maps import read_map
from ecotone.meshing.maps.overlays import outline_of
from ecotone.meshing.maps.rasters import RasterMap
from ecotone.meshing.maps.regions import read_regions
from ecotone.model.landscapes.files import Map
from ecotone.model.landscapes.regions import Polygons

_FINEST = 5e-4  # of a shape's extent: about a pixel

type Lines = list[np.ndarray]


def sketches_of_map(landscape: Map) -> list[tuple[str, str, object, Lines]]:
    """For each "barrier" and "overlay": that word, its name or habitat, its record, and its lines."""
    return _sketches(read_map(landscape), landscape)


@lru_cache(maxsize=2)
def _sketches(read: "RasterMap", landscape: Map) -> list[tuple[str, str, object, Lines]]:
    is_raster, georeference, found = isinstance(read, RasterMap), read.georeference, []
    frame = read.ground.frame if is_raster else read.frame  # type: ignore[attr-defined]
    for name, ends in (read.barrier_segments if is_raster else read.barriers).items():  # type: ignore[attr-defined]
        if len(ends):
            merged = shapely.line_merge(shapely.multilinestrings(np.stack([ends.real, ends.imag], axis=-1)))
            found.append(("barrier", name, landscape.barriers[name], _lines(merged, georeference)))
    for index, overlay in enumerate(landscape.overlays):
        outline = shapely.boundary(outline_of(overlay, index, frame, georeference))
        found.append(("overlay", overlay.habitat, overlay, _lines(outline, georeference)))
    return found  # type: ignore[return-value]


def sketch_of_polygons(wanted: Polygons, georeference: Georeference | None) -> tuple[Lines, np.ndarray]:
    """Their outlines, and a point well inside the largest."""
    parts = shapely.get_parts([each.shape for each in read_regions(wanted, georeference, ()).values()])
    inside = shapely.point_on_surface(parts[shapely.area(parts).argmax()])
    outlines = shapely.multilinestrings(shapely.get_parts(shapely.boundary(parts[shapely.area(parts) > 0])))
    return _lines(outlines, None), shapely.get_coordinates(inside)[0]


def _lines(shape: shapely.Geometry, georeference: Georeference | None) -> Lines:
    extent = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    simple = shapely.simplify(shapely.get_parts(shape), _FINEST * extent, preserve_topology=False)
    points, owner = shapely.get_coordinates(simple, return_index=True)
    return np.split(georeference.to_file(points) if georeference else points, np.flatnonzero(np.diff(owner)) + 1)
