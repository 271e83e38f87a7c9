"""Read a layer's polygons as they come, and find the habitat of each."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from ecotone.errors import InputError, suggest
from ecotone.meshing.drawing import OUTSIDE
from ecotone.meshing.maps.classes import Legend, classify, listed
from ecotone.meshing.maps.coordinates import full_turn, off_the_map, quiet_gdal
from ecotone.meshing.maps.files import FILE
from ecotone.meshing.maps.longitudes import copies_in, joined
from ecotone.model.landscapes import Map
from ecotone.model.limits import require_room_for_cells

CELLS_PER_VERTEX = 5


class Features(NamedTuple):
    """Valid polygons within the window, in the file's coordinates.

    habitat: OUTSIDE for those of the classes described by `unlisted`.
    """

    polygons: np.ndarray
    habitat: np.ndarray
    unlisted: str
    crs: str | None
    notes: list[str]


def read_features(landscape: Map, source: str) -> Features:
    notes: list[str] = []
    try:
        with quiet_gdal():
            layer = _layer(landscape, source)
            info = pyogrio.read_info(source, layer=layer)
            if landscape.attribute is not None and landscape.attribute not in info["fields"]:
                raise InputError.at(
                    ("landscape", "attribute"),
                    f"the file has no column {landscape.attribute!r}. {suggest(landscape.attribute, info['fields'])}",
                )
            if landscape.window is None:
                require_room_for_cells(info["features"] * 4 * CELLS_PER_VERTEX, "Set a `window`.", FILE)
            turn, box = full_turn(landscape.crs or info["crs"]), landscape.window
            options = {
                "layer": layer,
                "columns": None if landscape.attribute is None else [landscape.attribute],
                "bbox": (-2 * turn, box[1], 2 * turn, box[3]) if box and turn else box,
                "force_2d": True,
                "datetime_as_string": True,
            }
            try:
                meta, _, shapes, columns = pyogrio.raw.read(source, **options)
            except UnicodeError:  # Older tables are in Windows' encoding, and may claim another.
                meta, _, shapes, columns = pyogrio.raw.read(source, encoding="cp1252", **options)
            polygons, feature = _polygons(shapes, landscape, turn, notes)
            if not len(polygons) and landscape.window is not None:
                bounds = pyogrio.read_info(source, layer=layer, force_total_bounds=True)["total_bounds"]
                if bounds is not None:
                    raise off_the_map(np.array(landscape.window), np.array(bounds))
    except (DataSourceError, DataLayerError, UnicodeError):
        raise InputError.at(FILE, f"{landscape.file.name} {why_unreadable(source)}") from None
    if not len(polygons):
        raise InputError.at(FILE, "holds no polygons. Give points and lines an area first, as by a buffer in a GIS.")
    table = {name: values[feature] for name, values in zip(meta["fields"], columns, strict=True)}
    return Features(polygons, *habitats_of(landscape, table, len(polygons), notes), meta["crs"], notes)


def why_unreadable(source: str) -> str:
    file = Path(source.removeprefix("GeoJSON:"))
    if file.suffix.lower() == ".shp" and not any(file.with_suffix(end).exists() for end in (".shx", ".SHX")):
        return "lacks its index. A shapefile needs its .shx and .dbf files beside it."
    if source.startswith("GeoJSON:"):
        with suppress(ValueError, RecursionError):
            json.loads(file.read_bytes())
            return "is JSON, but not GeoJSON. Export it as GeoJSON or a GeoPackage."
    return "is damaged. Download or export it again."


def _layer(landscape: Map, source: str) -> str:
    layers = {name: kind for name, kind in pyogrio.list_layers(source) if kind is not None}
    if not layers:
        raise InputError.at(FILE, "holds no polygons, only tables. Choose another file.")
    names, wanted = list(layers), landscape.layer
    if wanted is None:
        areas = [name for name, kind in layers.items() if "Point" not in kind and "Line" not in kind] or names[:1]
        if len(areas) == 1:
            return areas[0]
        raise InputError.at(
            ("landscape", "layer"), f"is missing, and the file has several. Choose from: {', '.join(areas)}."
        )
    if str(wanted) in names:
        return str(wanted)
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return names[wanted - 1]
    raise InputError.at(("landscape", "layer"), f"the file has no layer {wanted!r}. {suggest(str(wanted), names)}")


def _polygons(
    shapes: np.ndarray, landscape: Map, turn: float | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Single, valid polygons, and the feature that each comes from. `turn` is a full turn of longitude."""
    geometries = shapely.from_wkb(shapes, on_invalid="fix")
    if not np.isfinite(shapely.get_coordinates(geometries)).all():
        raise InputError.at(FILE, "has coordinates that are not finite numbers. Export it again from a GIS.")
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
    while (shapely.get_type_id(geometries) > shapely.GeometryType.POLYGON).any():
        geometries, index = shapely.get_parts(geometries, return_index=True)
        feature = feature[index]
    kept = shapely.area(geometries) > 0
    return geometries[kept], feature[kept]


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
        if not wanted or (len(wanted) == 1 and (not table or list(listed(wanted[0])) in ([], ["*"]))):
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
