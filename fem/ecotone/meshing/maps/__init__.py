"""Land-cover maps: rasters become one quadrilateral for each cell, and polygons become triangles.

What reads polygons and lines loads only when there are some, since that takes as long as a raster's growth rate.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.maps.files import FILE, layer_source, stamp
from ecotone.meshing.maps.rasters import RasterMap
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.kinds import SIDES, Map

if TYPE_CHECKING:
    from ecotone.meshing.maps.polygons import PolygonMap


def survey_map(landscape: Map) -> Survey:
    """Read the map. The notes tell what was projected, changed, dropped or absent."""
    loaded = _load(landscape, _stamps(landscape))
    return _survey_of(loaded) if isinstance(loaded, RasterMap) else loaded.survey


def _survey_of(raster: RasterMap, *notes: str) -> Survey:
    return Survey(raster.names, SIDES, raster.bounds, (*raster.notes, *notes), raster, raster.ground.frame.stretch)


def mesh_map(landscape: Map, fineness: Fineness) -> CoarseMesh:
    """Mesh the map once; a larger `fineness.split` only raises the coarse mesh's."""
    return _load(landscape, _stamps(landscape)).mesh(fineness)


def is_raster(landscape: Map) -> bool:
    stamp(landscape.file, FILE)
    return layer_source(landscape.file, FILE) is None


class _CutRaster:
    """A raster whose mesh is cut along barriers."""

    def __init__(self, raster: RasterMap) -> None:
        from ecotone.meshing.maps.barriers import read_barriers

        self.raster = raster
        self.segments, notes = read_barriers(raster.landscape, raster.georeference, raster.bounds)
        self.survey = _survey_of(raster, *notes)
        self.barriers: Mapping[str, np.ndarray] = {}

    def mesh(self, fineness: Fineness) -> CoarseMesh:
        from ecotone.meshing.maps.barriers import between_centres

        coarse_mesh = self.raster.mesh(fineness)
        self.barriers = self.barriers or between_centres(coarse_mesh, self.segments)
        return replace(coarse_mesh, barriers=self.barriers)


def _stamps(landscape: Map) -> object:
    layers = landscape.barrier_layers.items()
    return stamp(landscape.file, FILE), *(stamp(layer.file, ("landscape", "barriers", name)) for name, layer in layers)


@functools.lru_cache(maxsize=2)
def _load(landscape: Map, _stamp: object) -> "RasterMap | _CutRaster | PolygonMap":
    if not is_raster(landscape):
        from ecotone.meshing.maps.polygons import PolygonMap

        return PolygonMap(landscape)
    return _CutRaster(RasterMap(landscape)) if landscape.barriers else RasterMap(landscape)
