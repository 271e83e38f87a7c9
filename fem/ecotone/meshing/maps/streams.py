"""A river network from a layer of lines, each drawn in the direction of its flow."""

from itertools import pairwise

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from scipy.spatial import KDTree
from shapely.ops import substring

from ecotone.errors import InputError, suggest
from ecotone.meshing.channels import Channels
from ecotone.meshing.drawing import OUTSIDE
from ecotone.meshing.maps.barriers import chosen_layer
from ecotone.meshing.maps.coordinates import choose_frame, off_the_map, quiet_gdal
from ecotone.meshing.maps.features import habitats_of, why_unreadable
from ecotone.meshing.maps.files import FILE, polygon_source
from ecotone.meshing.topology import components
from ecotone.model.landscapes import LineLayer, Map
from ecotone.model.rivers import MOUTHS, SOURCES, River

_TOUCHING = 1e-5  # of the map's extent: lines that come this near were meant to meet
_NAMED = 5  # of the lines that join nothing


def read_streams(river: River) -> Channels:
    """A line is cut wherever another ends on it. Lines that merely cross, as at an aqueduct, stay apart."""
    assert river.file is not None
    lines, feature, table, stored = _lines(river)
    notes: list[str] = []
    section = _sections(river, table, feature)
    classes = {name: values[feature] for name, values in table.items() if name != river.area}
    keys = ("file", "habitats", "other", "attribute", "window")
    habitat, unlisted = habitats_of(Map(**{key: getattr(river, key) for key in keys}), classes, len(lines), notes)
    if (habitat == OUTSIDE).any():
        notes.append(f"The lines of {unlisted} belong to no habitat, and are left out. `other` would name them.")
    lines, feature, section, habitat = (each[habitat != OUTSIDE] for each in (lines, feature, section, habitat))
    frame = choose_frame(stored, river.crs, shapely.total_bounds(lines).reshape(2, 2))
    notes += [note.partition(" In expressions")[0] for note in frame.notes]
    lines = shapely.transform(lines, frame.to_mesh)
    slack = _TOUCHING * np.ptp(shapely.total_bounds(lines).reshape(2, 2), axis=0).max()
    lines, origin = _cut_at_junctions(lines, slack)

    tips = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
    ends = components(len(tips), *KDTree(tips).query_pairs(slack, output_type="ndarray").T).reshape(-1, 2)
    kept = shapely.length(lines) > slack
    lines, origin, tips = lines[kept], origin[kept], tips.reshape(-1, 2, 2)[kept].reshape(-1, 2)
    _, first, ends = np.unique(ends[kept], return_index=True, return_inverse=True)
    ends = ends.reshape(-1, 2)
    lone = np.bincount(ends.ravel())[ends] == 1
    if (basins := components(len(first), *ends.T).max() + 1) > 1:
        loose = ", ".join(map(str, feature[origin[lone.all(axis=1)]][:_NAMED] + 1))
        notes.append(
            f"The lines form {basins} networks that do not meet"
            f"{f'; features that join nothing: {loose}' * bool(loose)}. "
            "If they should meet, snap their ends together in a GIS."
        )
    return Channels(
        ends, shapely.length(lines), section[origin], habitat[origin],
        tuple(f"({x:.8g}, {y:.8g})" for x, y in tips[first]),
        {SOURCES: ends[lone[:, 0], 0], MOUTHS: ends[lone[:, 1], 1]},
        [shapely.get_coordinates(line) for line in lines], (frame.file, frame.mesh), tuple(notes),
    )  # fmt: skip


def _lines(river: River) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], str | None]:
    """Single lines within the window, the feature of each, the features' columns, and the stored system."""
    assert river.file is not None
    if (source := polygon_source(river.file)) is None:
        raise InputError.at(FILE, "is no file of lines. Export it as a GeoPackage, a shapefile or GeoJSON.")
    try:
        with quiet_gdal():
            layer = chosen_layer(LineLayer(file=river.file, layer=river.layer), source)
            meta, _, shapes, columns = pyogrio.raw.read(source, layer=layer, force_2d=True, datetime_as_string=True)
    except InputError as error:
        raise InputError(error.located(("landscape", "layer"))) from None
    except (DataSourceError, DataLayerError, UnicodeError):
        raise InputError.at(FILE, f"{river.file.name} {why_unreadable(source)}") from None
    table = dict(zip(meta["fields"], columns, strict=True))
    for key in ("attribute", "area"):
        if (column := getattr(river, key)) is not None and column not in table:
            raise InputError.at(("landscape", key), f"the file has no column {column!r}. {suggest(column, table)}")
    whole = shapely.from_wkb(shapes, on_invalid="ignore")
    if not np.isfinite(shapely.get_coordinates(whole)).all():
        raise InputError.at(FILE, "has coordinates that are not finite numbers. Export it again from a GIS.")
    if not (shapely.get_dimensions(whole) == 1).any():
        raise InputError.at(FILE, f"{river.file.name} holds no lines. Choose another file or `layer`.")
    shapes = whole if river.window is None else shapely.clip_by_rect(whole, *map(float, river.window))
    lines, feature = shapely.get_parts(shapes, return_index=True)
    if not (kept := (shapely.get_dimensions(lines) == 1) & (shapely.length(lines) > 0)).any():
        raise off_the_map(np.array(river.window), shapely.total_bounds(whole))
    return lines[kept], feature[kept], table, meta["crs"]


def _sections(river: River, table: dict[str, np.ndarray], feature: np.ndarray) -> np.ndarray:
    if river.area is None:
        return np.ones(len(feature))
    values = table[river.area][feature]
    for index, value in enumerate(values):
        try:
            sound = 0 < float(value) < np.inf
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError.at(
                ("landscape", "area"),
                f"the column {river.area!r} is {value} in feature {feature[index] + 1}, but a cross-section must be a "
                "positive number. Correct it in a GIS.",
            )
    return values.astype(float)


def _cut_at_junctions(lines: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The pieces, and the line that each is of."""
    tips = shapely.get_point(lines[:, None], [0, -1]).ravel()
    tip, line = shapely.STRtree(lines).query(tips, "dwithin", slack / 2)
    along, length = shapely.line_locate_point(lines[line], tips[tip]), shapely.length(lines)
    within = (along > slack) & (along < length[line] - slack)
    pieces = [[each] for each in lines]
    for index in np.unique(line[within]):
        cuts = np.unique([0, *along[within & (line == index)], length[index]])
        cuts = cuts[np.append(True, np.diff(cuts) > slack)]
        pieces[index] = [substring(lines[index], *ends) for ends in pairwise(cuts)]
    return np.concatenate(pieces), np.repeat(np.arange(len(lines)), list(map(len, pieces)))
