"""Read a layer's polygons as they come, and find the habitat of each."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from ecotone.errors import InputError
from ecotone.meshing.core.lines import single_parts
from ecotone.meshing.maps.classes import Legend, classify, listed
from ecotone.meshing.maps.coordinates import full_turn, off_the_map
from ecotone.meshing.maps.files import FILE
from ecotone.meshing.maps.layers import open_layer
from ecotone.meshing.maps.longitudes import copies_in, joined
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.landscapes.files import Map
from ecotone.model.limits import require_room_for_cells

CELLS_PER_VERTEX = 5


class Features(NamedTuple):
    """Valid polygons within the window, in the file's coordinates.

    habitat: OUTSIDE for those of the classes described by `unlisted`. whole: the bounds of the layer, window or not.
    """

    polygons: np.ndarray
    habitat: np.ndarray
    unlisted: str
    crs: str | None
    whole: np.ndarray | None
    notes: list[str]


def read_features(landscape: Map) -> Features:
    notes: list[str] = []
    layer = open_layer(landscape.file, landscape.layer, "polygons", FILE)
    turn = full_turn(landscape.crs or layer.crs)
    box = None if landscape.window is None else tuple(map(float, landscape.window))
    if box is None:
        require_room_for_cells(layer.count * 4 * CELLS_PER_VERTEX, "Set a `window`.", FILE)
    elif turn:
        box = (-2 * turn, box[1], 2 * turn, box[3])
    shapes, table = layer.read({"attribute": landscape.attribute}, all_columns=seeks_column(landscape), box=box)
    polygons, feature = _polygons(shapes, landscape, turn, notes)
    whole = layer.bounds() if box else None
    if not len(polygons):
        if whole is not None:
            raise off_the_map(np.array(landscape.window), whole)
        raise InputError.at(FILE, "holds no polygons. Give points and lines an area first, as by a buffer in a GIS.")
    table = {name: values[feature] for name, values in table.items()}
    return Features(polygons, *habitats_of(landscape, table, len(polygons), notes), layer.crs, whole, notes)


def seeks_column(landscape: Map) -> bool:
    """Whether the column of classes has to be found among all the layer's."""
    wanted = list(landscape.habitats.values())
    takes_all = not wanted or (len(wanted) == 1 and list(listed(wanted[0])) in ([], ["*"]))
    return landscape.attribute is None and not takes_all


def _polygons(
    geometries: np.ndarray, landscape: Map, turn: float | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Single, valid polygons, and the feature that each comes from. `turn` is a full turn of longitude."""
    sound = shapely.is_valid(geometries)
    if turn and shapely.get_num_coordinates(geometries).any():
        geometries = joined(geometries, turn)
    invalid = ~(shapely.is_valid(geometries) if turn else sound) & ~shapely.is_missing(geometries)
    geometries[invalid] = shapely.make_valid(geometries[invalid], method="structure", keep_collapsed=False)
    if repaired := (invalid & ~sound).sum():
        notes.append(f"Invalid outlines were repaired in {repaired:,} of the features, keeping all they enclose.")
    polygons, feature = _parts(geometries, np.arange(len(geometries)))
    if skipped := len(geometries) - len(np.unique(feature)):
        notes.append(f"Points, lines and empty shapes have no area, so {skipped:,} of the features are left out.")
    if landscape.window is not None:
        box = shapely.box(*map(float, landscape.window))
        if turn:
            polygons, original = copies_in(box, polygons, turn)
            feature = feature[original]
        polygons, whole = _cut(polygons, box, notes)
        feature = feature[whole]
        if landscape.min_patch_area:
            notes.append("A patch that the window cuts counts for min_patch_area by its part in the window alone.")
    require_room_for_cells(shapely.get_num_coordinates(polygons).sum(), "Set a smaller `window`.", FILE)
    return polygons, feature


def _cut(whole: np.ndarray, box: shapely.Polygon, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The pieces in a box, and the polygon that each is from.

    An overlap goes to the smaller polygon, so a piece that the cut has made the smaller gives the overlap up here.
    """
    cut, pieces = ~shapely.covers(box, whole), whole.copy()
    pieces[cut] = shapely.intersection(whole[cut], box)
    pieces, origin = _parts(pieces, np.arange(len(whole)))
    before, after = (
        np.argsort(np.lexsort((-np.arange(len(pieces)), areas)))
        for areas in (shapely.area(whole)[origin], shapely.area(pieces))
    )
    shrunk = np.flatnonzero(cut[origin])
    lower, upper = shapely.STRtree(pieces).query(pieces[shrunk], predicate="intersects")
    lower = shrunk[lower]
    swapped = (before[lower] > before[upper]) & (after[lower] < after[upper])
    kept = pieces.copy()
    for low, high in zip(lower[swapped], upper[swapped], strict=True):
        if shapely.area(shapely.intersection(kept[low], pieces[high])) > 0:
            kept[low] = shapely.difference(kept[low], pieces[high])
    if (share := (shapely.area(pieces) - shapely.area(kept)).sum() / box.area) > 1e-6:
        notes.append(f"Polygons overlap in {100 * share:.2g}% of the window. The smaller on the whole map has it.")
    return _parts(kept, origin)


def _parts(geometries: np.ndarray, feature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts, index = single_parts(geometries)
    kept = shapely.area(parts) > 0
    return parts[kept], feature[index[kept]]


def _legend(values: np.ndarray) -> tuple[Legend, np.ndarray]:
    if values.dtype.kind not in "iuf":
        values = np.array(["" if value is None else _word(value) for value in values])
    distinct, index = np.unique(values, return_inverse=True)
    return Legend(distinct), index


def _word(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)


def habitats_of(landscape: Map, table: dict[str, np.ndarray], count: int, notes: list[str]) -> tuple[np.ndarray, str]:
    attribute, wanted = landscape.attribute, list(landscape.habitats.values())
    if attribute is None:
        if not seeks_column(landscape) or (len(wanted) == 1 and not table):
            return np.zeros(count, dtype=np.int32), ""
        fitting = [name for name, values in table.items() if all(map(_legend(values)[0].has, wanted))]
        if not fitting and landscape.window:
            some = [name for name, values in table.items() if any(map(_legend(values)[0].has, wanted))]
            fitting = list(table) if len(table) == 1 else some
        if len(fitting) != 1:
            raise InputError.at(
                ("landscape", "attribute"),
                f"is missing. Name the column that holds the classes (the file has: {', '.join(table) or 'none'}), "
                "or make every polygon one habitat, as in habitats = { reserve = [] }.",
            )
        attribute = fitting[0]
        notes.append(f"The classes are read from {attribute!r}, the only column that has them.")
    legend, index = _legend(table[attribute])
    habitat, absent = classify(legend, landscape)
    notes += absent
    return habitat[index], legend.describe((habitat == OUTSIDE) & ~legend.fill)
