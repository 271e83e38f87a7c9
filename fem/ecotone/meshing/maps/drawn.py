"""What is drawn over a map: shapes as polygons in the mesh's coordinates, on the map's own patches as polygons."""

from typing import TYPE_CHECKING

import numpy as np
import shapely
from rasterio.features import shapes as traced
from shapely.geometry import shape as as_geometry

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_pairs
from ecotone.meshing.maps.coordinates import Frame
from ecotone.meshing.maps.coverage import covering, cut_into_faces
from ecotone.meshing.maps.features import CELLS_PER_VERTEX
from ecotone.meshing.maps.files import FILE
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.shapes.overlay import polygon_of
from ecotone.model.landscapes.shapes import Shape
from ecotone.model.limits import require_room_for_cells

if TYPE_CHECKING:
    from ecotone.meshing.maps.rasters import RasterMap

_DISC_CORNERS = 64  # with the disc's area, so the outline is off by under 1e-3 of the radius


def patches_of(raster: "RasterMap") -> tuple[np.ndarray, np.ndarray]:
    """A raster's patches as faces that follow its cells' sides, and the habitat of each."""
    cover = raster.habitat(range(raster.shape[0])).astype(np.int32)
    steps = int(np.count_nonzero(np.diff(np.diff(cover, axis=0), axis=1)))
    require_room_for_cells(CELLS_PER_VERTEX * steps, "Set `simplify`, `min_patch_area` or a `window`.", FILE)
    outlines, habitat = zip(*traced(cover), strict=True)
    patches = np.array(list(map(as_geometry, outlines)), dtype=object)
    faces = cut_into_faces(patches, 1e-6)
    face, patch = covering(faces, patches)

    def placed(corners: np.ndarray) -> np.ndarray:
        column, row = corners.round().astype(int).T
        return as_pairs(raster.ground.at(raster.columns[column], raster.rows[row]))

    return shapely.transform(faces[face], placed), np.array(habitat, np.int32)[patch]


def painted(
    faces: np.ndarray, habitat: np.ndarray, outlines: np.ndarray, paints: list[int], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The faces and their habitats, with the outlines drawn over them in turn."""
    pieces, whole = (
        cut_into_faces(np.append(faces, outlines), tolerance),
        shapely.convex_hull(shapely.multipolygons(faces)),
    )
    if (off := np.flatnonzero(~shapely.intersects(whole, outlines))).size:
        raise InputError.at(
            ("landscape", "shapes", int(off[0])), "lies wholly off the map. Give it in the file's coordinates."
        )
    found, (piece, face) = np.full(len(pieces), OUTSIDE, np.int32), covering(pieces, faces)
    found[piece] = habitat[face]
    middles = shapely.point_on_surface(pieces)
    for outline, paint in zip(outlines, paints, strict=True):
        found[shapely.intersects(outline, middles)] = paint
    return pieces, found


def on_the_ground(shape: Shape, index: int, frame: Frame, key: str = "shapes") -> shapely.Polygon:
    """Raises InputError."""
    if shape.disc is not None:
        (x, y), step = frame.to_mesh(np.array([shape.disc[:2]], float))[0], 2 * np.pi / _DISC_CORNERS
        radius = float(shape.disc[2]) * np.sqrt(step / np.sin(step))
        return shapely.Polygon(as_pairs(complex(x, y) + radius * np.exp(1j * step * np.arange(_DISC_CORNERS))))
    if shape.path is None:
        return shapely.transform(polygon_of(shape, index), frame.to_mesh)
    shape = shape.changed(path=tuple(map(tuple, frame.to_mesh(np.array(shape.path, float)).tolist())))
    if mistakes := [each.within("landscape", key, index) for each in shape.crossings()]:
        raise InputError(mistakes)
    return polygon_of(shape, index)


def painted_on_land(
    faces: np.ndarray, habitat: np.ndarray, outline: shapely.Geometry, paint: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """As `painted`, for one outline that leaves what is no land as it is. With the area that it covers."""
    pieces = cut_into_faces(np.append(faces, shapely.get_parts(outline)), tolerance)
    found, (piece, face) = np.full(len(pieces), OUTSIDE, np.int32), covering(pieces, faces)
    found[piece] = habitat[face]
    taken = shapely.intersects(outline, shapely.point_on_surface(pieces)) & (found != OUTSIDE)
    return pieces, np.where(taken, paint, found).astype(np.int32), float(shapely.area(pieces[taken]).sum())
