"""Land-cover maps: rasters become one quadrilateral for each cell, and polygons become triangles.

What reads polygons and lines loads only when there are some, since that takes as long as a raster's growth rate.
"""

import functools
from typing import TYPE_CHECKING

from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.maps.files import FILE, layer_source, stamp
from ecotone.meshing.maps.rasters import RasterMap
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.kinds import Map

if TYPE_CHECKING:
    from ecotone.meshing.maps.polygons import PolygonMap


def survey_map(landscape: Map) -> Survey:
    """Read the map. The notes tell what was projected, changed, dropped or absent."""
    return _load(landscape, _stamps(landscape)).survey


def mesh_map(landscape: Map, fineness: Fineness) -> CoarseMesh:
    """Mesh the map once; a larger `fineness.split` only raises the coarse mesh's."""
    return _load(landscape, _stamps(landscape)).mesh(fineness)


def is_raster(landscape: Map) -> bool:
    stamp(landscape.file, FILE)
    return layer_source(landscape.file, FILE) is None


def _stamps(landscape: Map) -> object:
    layers = landscape.barrier_layers.items()
    return stamp(landscape.file, FILE), *(stamp(layer.file, ("landscape", "barriers", name)) for name, layer in layers)


@functools.lru_cache(maxsize=2)
def _load(landscape: Map, _stamp: object) -> "RasterMap | PolygonMap":
    if not is_raster(landscape):
        from ecotone.meshing.maps.polygons import PolygonMap

        return PolygonMap(landscape)
    return RasterMap(landscape)
