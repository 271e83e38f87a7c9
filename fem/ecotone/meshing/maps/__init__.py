"""Land-cover maps: rasters become one quadrilateral for each cell, and polygons become triangles."""

import functools

from ecotone.meshing.blueprint import Blueprint, Fineness, Survey
from ecotone.meshing.maps.files import FILE, polygon_source, stamp
from ecotone.meshing.maps.polygons import PolygonMap
from ecotone.meshing.maps.rasters import RasterMap
from ecotone.model.landscapes import Map


def survey_map(landscape: Map) -> Survey:
    """Read the map. The notes tell what was projected, changed, dropped or absent."""
    return _load(landscape, stamp(landscape.file, FILE)).survey


def mesh_map(landscape: Map, fineness: Fineness) -> Blueprint:
    """Mesh the map once; a larger `fineness.split` only raises the blueprint's."""
    return _load(landscape, stamp(landscape.file, FILE)).mesh(fineness)


def is_raster(landscape: Map) -> bool:
    return polygon_source(landscape.file) is None


@functools.lru_cache(maxsize=2)
def _load(landscape: Map, _stamp: object) -> RasterMap | PolygonMap:
    source = polygon_source(landscape.file)
    return RasterMap(landscape) if source is None else PolygonMap(landscape, source)
