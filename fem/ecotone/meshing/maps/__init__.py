"""Land-cover maps: rasters become one quadrilateral for each cell, and polygons become triangles.

What reads polygons and lines loads only when there are some, since that takes as long as a raster's growth rate.
"""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.maps.files import FILE, layer_source, stamp
from ecotone.meshing.maps.rasters import RasterMap
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.files import Map

if TYPE_CHECKING:
    from ecotone.meshing.maps.polygons import PolygonMap


def read_map(landscape: Map) -> "RasterMap | PolygonMap":
    """Its files are read again only if they have changed."""
    return _load(landscape, _stamps(landscape))


def survey_map(landscape: Map) -> Survey:
    """Read the map. The notes tell what was projected, changed, dropped or absent."""
    return read_map(landscape).survey


def mesh_map(landscape: Map, fineness: Fineness) -> CoarseMesh:
    """Mesh the map once; a larger `fineness.split` only raises the coarse mesh's."""
    return read_map(landscape).mesh(fineness)


def deform_map(coarse_mesh: CoarseMesh, reference: Map, landscape: Map) -> np.ndarray:
    """The points that fit a mesh of the reference to the same map with its shapes moved."""
    from ecotone.meshing.shapes.deformation import deformation_of

    if landscape.changed(shapes=()) != reference.changed(shapes=()):
        raise InputError.at(("landscape",), "is read anew for this parameter, so its mesh cannot follow. Use a sweep.")
    deformation = deformation_of(
        coarse_mesh, reference, lambda: (_with_shapes(reference, _stamps(reference)).drawing, np.ones(2), (1, 1))
    )
    drawing = _with_shapes(landscape, _stamps(landscape)).drawing
    return deformation.onto(drawing.numbered_like(deformation.drawing), np.ones(2))


def is_raster(landscape: Map) -> bool:
    stamp(landscape.file, FILE)
    return layer_source(landscape.file, FILE) is None


def _stamps(landscape: Map) -> object:
    layers = landscape.barrier_layers.items()
    files = [(layer.file, ("landscape", "barriers", name)) for name, layer in layers]
    files += [(each.file, ("landscape", "overlays", n)) for n, each in enumerate(landscape.overlays) if each.file]  # type: ignore[misc]
    return stamp(landscape.file, FILE), *(stamp(*each) for each in files)


@functools.lru_cache(maxsize=3)
def _load(landscape: Map, _stamp: Any) -> "RasterMap | PolygonMap":
    if landscape.shapes or (landscape.overlays and not is_raster(landscape)):
        return _with_shapes(landscape, _stamp)
    if landscape.overlays:
        from ecotone.meshing.maps.overlays import overlaid

        bare = landscape.changed(overlays=())
        return overlaid(_load(bare, _stamps(bare)), landscape)  # type: ignore[arg-type]
    return RasterMap(landscape) if is_raster(landscape) else _as_polygons(landscape, _stamp)


@functools.lru_cache(maxsize=2)
def _with_shapes(landscape: Map, stamps: object) -> "PolygonMap":
    bare = landscape.changed(shapes=(), overlays=())
    return _as_polygons(bare, _stamps(bare)).with_shapes(landscape)


@functools.lru_cache(maxsize=1)
def _as_polygons(landscape: Map, _stamp: object) -> "PolygonMap":
    from ecotone.meshing.maps.polygons import PolygonMap

    return PolygonMap(landscape, RasterMap(landscape) if is_raster(landscape) else None)
