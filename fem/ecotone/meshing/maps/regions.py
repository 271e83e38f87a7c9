"""Reads the polygons that a study names as regions."""

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from ecotone.errors import InputError, Place, suggest
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.coordinates import quiet_gdal, stored_system
from ecotone.meshing.maps.files import polygon_source
from ecotone.model.regions import Polygons

_PIECES = 32  # across a polygon, since projection bends its straight sides


class Outline:
    """box: its lowest and its highest corner."""

    def __init__(self, shape: shapely.Geometry) -> None:
        self.shape, self.box = shape, np.reshape(shape.bounds, (2, 2))

    def holds(self, points: np.ndarray) -> np.ndarray:
        shapely.prepare(self.shape)
        return shapely.intersects_xy(self.shape, points[..., 0], points[..., 1])


def read_regions(wanted: Polygons, georeference: Georeference | None, place: Place) -> dict[str, Outline]:
    """In the coordinates of the map's file, by the value of the attribute, or else by number."""
    try:
        shapes, names, crs = _features(wanted)
    except InputError as error:
        raise InputError.at(place, f"{wanted.file.name} {error.mistakes[0].message}") from None
    except (DataSourceError, DataLayerError, UnicodeError):
        raise InputError.at(place, f"{wanted.file.name} cannot be read. Export it again from a GIS.") from None
    system = stored_system(crs)
    # A GeoJSON file that names no system is reported as being in degrees.
    if georeference and system and not (system.is_geographic and abs(shapely.total_bounds(shapes)).max() > 360):
        source, target = system.to_wkt(), georeference.grid_crs
        shapes = shapely.segmentize(shapes, shapely.length(shapes) / 4 / _PIECES)
        shapes = shapely.transform(shapes, lambda points: reproject(points, source, target))
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError.at(place, f"{wanted.file.name} lies far from the map. Check its coordinate system.")
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    return {name: Outline(shapely.union_all(shapes[names == name])) for name in dict.fromkeys(names.tolist())}


def _features(wanted: Polygons) -> tuple[np.ndarray, np.ndarray, str | None]:
    with quiet_gdal():
        if (source := polygon_source(wanted.file)) is None:
            raise InputError("is no file of polygons. Export it as a GeoPackage, a shapefile or GeoJSON.")
        layers = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
        by_key = {key: name for number, name in enumerate(layers, 1) for key in (str(number), name)}
        if (key := str(wanted.layer or ("1" if len(layers) == 1 else ""))) not in by_key:
            raise InputError(f"needs a `layer`, one of: {', '.join(layers)}.")
        meta, _, written, columns = pyogrio.raw.read(source, layer=by_key[key], force_2d=True, datetime_as_string=True)
    table = dict(zip(meta["fields"], columns, strict=True))
    if wanted.attribute is not None and wanted.attribute not in table:
        raise InputError(f"has no column {wanted.attribute!r}. {suggest(wanted.attribute, table)}")
    shapes = shapely.from_wkb(written, on_invalid="fix")
    names = np.array([_word(value) for value in table.get(wanted.attribute, range(1, len(shapes) + 1))])
    kept = (shapely.get_dimensions(shapes) == 2) & (shapely.length(shapes) > 0)
    if not kept.any():
        raise InputError("holds no polygons. Give points and lines an area first, as by a buffer in a GIS.")
    for value in (chosen := list(map(_word, wanted.values))):
        if value not in names[kept]:
            raise InputError(
                f"has no {wanted.attribute} = {value!r}. {suggest(value, sorted({*names[kept].tolist()}))}"
            )
    kept &= np.isin(names, chosen) if chosen else True
    return shapes[kept], names[kept], meta["crs"]


def _word(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
