"""Reads places, such as sightings, from a table or a layer of points."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecotone.errors import InputError, Place
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.sheets.reading import read_sheet

_TABLES = (".csv", ".tsv", ".txt", ".tab", ".xlsx")
_DEGREES = (("longitude", "latitude"), ("decimalLongitude", "decimalLatitude"), ("lon", "lat"), ("long", "lat"))
_DEGREES += (("lng", "lat"),)  # type: ignore[assignment]
_OWN = (("x", "y"), ("easting", "northing"))


@dataclass(frozen=True)
class Points:
    """places: in the coordinates that the user writes. labels: how a message names each. counts: from a column."""

    places: np.ndarray
    labels: list[str]
    counts: np.ndarray | None


def read_points(
    file: Path, layer: str | int | None, column: str | None, frame: Georeference | None, dimension: int, place: Place
) -> Points:
    """`column` has the counts, if the file has one of that name. Raises InputError."""
    if file.suffix.lower() not in _TABLES:
        found = _of_layer(file, layer, column, frame, (*place, "file"))
    else:
        try:
            found = _of_table(file, None if layer is None else str(layer), column, frame, dimension)
        except InputError as error:
            raise InputError.at((*place, "file"), error.mistakes[0].message) from None
    if not found.labels:
        raise InputError.at((*place, "file"), f"{file.name} holds no points. Choose another file or `layer`.")
    for row in () if found.counts is None else np.flatnonzero(~(found.counts >= 0))[:1]:
        message = f"{found.labels[row]} has no count of zero or more in {column!r}. Give it one, or delete it."
        raise InputError.at((*place, "individuals"), message)
    return found


def _of_table(file: Path, title: str | None, column: str | None, frame: Georeference | None, dimension: int) -> Points:
    forms = [*_OWN, *_DEGREES * bool(frame and frame.grid_crs)] if dimension == 2 else [("x",)]
    refusals = []
    for form in forms:
        try:
            sheet = read_sheet(file, form, title)
            break
        except InputError as refusal:
            refusals.append(refusal)
    else:
        raise InputError(f"{refusals[0].mistakes[0].message} A place is {' or '.join(map(', '.join, forms[:3]))}.")
    columns = [sheet.column(name) for name in form]
    places = np.transpose([sheet.numbers(sheet.rows, each) for each in columns if each is not None])
    for axis, each in enumerate(columns):
        sheet.refuse_any(sheet.rows, np.isnan(places[:, axis]), each or 0, "so it has no place. Fill it, or delete it.")
    if frame and form in _DEGREES:
        places = reproject(places, "OGC:CRS84", frame.grid_crs)
    counted = None if column is None else sheet.column(column)
    counts = None if counted is None else sheet.numbers(sheet.rows, counted)
    return Points(places, [f"{sheet.name}, row {number}" for number, _ in sheet.rows], counts)


def _of_layer(
    file: Path, chosen: str | int | None, column: str | None, frame: Georeference | None, place: Place
) -> Points:
    import shapely

    from ecotone.meshing.maps.layers import open_layer

    layer = open_layer(file, chosen, "points", place)
    shapes, table = layer.read({}, all_columns=column is not None)
    if (shapely.get_dimensions(shapes) > 0).any():
        raise layer.refusal("holds lines or polygons. Make points of them first, as by their centroids in a GIS.")
    places, feature = shapely.get_coordinates(shapes, return_index=True)
    if frame is not None and len(places):
        places = layer.to_map(places, layer.system_on(frame, shapes), frame)
    counts = None
    if column in table:
        try:
            counts = np.array([np.nan if each in (None, "") else float(each) for each in table[column]])[feature]
        except ValueError:
            raise layer.refusal(f"has text in its column {column!r}, where counts are needed.") from None
        counts /= np.bincount(feature)[feature]  # which the points of one feature share
    return Points(places, [f"{file.name}, feature {number + 1}" for number in feature.tolist()], counts)
