"""Shapes and layers of polygons that are drawn over a map's land, and change its habitat."""

from typing import TYPE_CHECKING

import numpy as np
import shapely
from shapely.affinity import affine_transform

from ecotone.errors import InputError, Place
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.maps.coordinates import Frame
from ecotone.meshing.maps.drawn import on_the_ground
from ecotone.meshing.maps.patches import closing_notes, format_area
from ecotone.meshing.maps.regions import read_regions
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.survey import Burnt
from ecotone.model.landscapes.files import Map, Overlay
from ecotone.model.landscapes.regions import Polygons

if TYPE_CHECKING:
    from ecotone.meshing.maps.rasters import RasterMap

_LEAST_WIDTH = 1.5  # cells: a narrower strip falls apart into cells that only touch at corners, or not at all
_PIECES = 128  # round a shape, since projection bends its straight sides
MISSES = "misses the map's land. Give it in the file's coordinates, or check its coordinate system."


def place_of(index: int) -> Place:
    return "landscape", "overlays", index


def outline_of(overlay: Overlay, index: int, frame: Frame, georeference: Georeference) -> shapely.Geometry:
    """In the mesh's coordinates. Raises InputError."""
    if overlay.file is None:
        return on_the_ground(overlay, index, frame, "overlays")
    wanted = Polygons(file=overlay.file, layer=overlay.layer, attribute=overlay.attribute, values=overlay.values)
    whole = shapely.union_all([each.shape for each in read_regions(wanted, georeference, place_of(index)).values()])
    return shapely.transform(whole, frame.to_mesh)


def overlaid(raster: "RasterMap", landscape: Map) -> "RasterMap":
    """Each overlay takes the cells of land whose centres it holds. Raises InputError."""
    names, frame = landscape.habitat_names, raster.ground.frame
    cover = raster.habitat(range(raster.shape[0])).astype(np.min_scalar_type(-len(names)))
    areas, notes = np.broadcast_to(raster.cell_areas(range(len(cover))), cover.shape), []
    overlays = []
    for index, overlay in enumerate(landscape.overlays):
        if overlay.width is not None and np.min(overlay.width) < _LEAST_WIDTH * raster.ground.extremes[0]:
            raise InputError.at(
                (*place_of(index), "width"),
                f"is too narrow for cells of {raster.ground.extremes[0]:.3g}. Move it to the map's `shapes`, which a "
                "mesh follows exactly; or, if it is a road, make it one of the `barriers`.",
            )
        outline = outline_of(overlay, index, frame, raster.georeference)
        bent = shapely.segmentize(outline, outline.length / _PIECES)
        in_file = shapely.transform(bent, raster.georeference.to_file)
        taken = raster.burnt([in_file]) == 0
        overlays.append(Burnt(overlay, _in_cells(in_file, raster), int(taken.sum())))
        if not (taken := taken & (cover != OUTSIDE)).any():
            raise InputError.at(place_of(index), f"holds the centre of no cell: it is smaller than one, or {MISSES}")
        cover[taken] = names.index(overlay.habitat)
        drawn, burnt = format_area(outline.area), format_area(areas[taken].sum())
        if drawn != burnt:
            notes.append(
                f"The overlay of {overlay.habitat} has an area of {drawn}, "
                f"and takes {taken.sum():,} cells with {burnt}."
            )
    result = raster.repainted(cover, names)
    result.overlays = tuple(overlays)
    stale = set(closing_notes(raster.names, raster.areas, raster.pieces))
    kept = (note for note in raster.notes if note not in stale)
    result.notes = [*kept, *notes, *closing_notes(names, result.areas, raster.pieces)]
    return result


def _in_cells(shape: shapely.Geometry, raster: "RasterMap") -> float:
    """The area of its part within the raster."""
    on_grid = shapely.make_valid(affine_transform(shape, (~raster.grid).to_shapely()))
    return float(on_grid.intersection(shapely.box(0, 0, *raster.shape[::-1])).area)
