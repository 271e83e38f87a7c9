"""Opens a GIS layer, for maps, barriers, rivers, regions and parcels alike. GDAL reads it and decodes its text."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from ecotone.errors import InputError, Place, suggest
from ecotone.meshing.core.lines import single_parts
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.coordinates import grid_bounds, in_same_turn, quiet_gdal, stored_system
from ecotone.meshing.maps.files import layer_source

type Wanted = Literal["polygons", "lines", "points"]

_ANY_BYTES = "ISO-8859-1"  # in which every byte is a letter, for reads that use none of the text
_PIECES = 128  # round a shape, since projection bends its straight sides


@dataclass(frozen=True)
class Layer:
    """One layer of a file.

    place: the key that names the file. source: the name by which GDAL opens it.
    crs: the coordinate system as it is stored. count: of its features.
    """

    file: Path
    place: Place
    source: str
    name: str
    crs: str | None
    count: int

    def refusal(self, cause: str) -> InputError:
        return InputError.at(self.place, f"{self.file.name} {cause}")

    def read(
        self,
        columns: Mapping[str, str | None],
        *,
        all_columns: bool = False,
        box: tuple[float, ...] | None = None,
        heights: bool = False,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each feature's shape, and the `columns` that some of the user's keys name."""
        named = {key: column for key, column in columns.items() if column is not None}
        with _reading(self.file, self.place):
            fields = pyogrio.read_info(self.source, layer=self.name)["fields"] if named else ()
            for key, column in named.items():
                if column not in fields:
                    message = f"{self.file.name} has no column {column!r}. {suggest(column, fields)}"
                    raise InputError.at((*self.place[:-1], key), message)
            meta, _, written, values = pyogrio.raw.read(
                self.source,
                layer=self.name,
                columns=None if all_columns else list(set(named.values())),
                encoding=None if named or all_columns else _ANY_BYTES,
                bbox=box,
                force_2d=not heights,
                datetime_as_string=True,
            )
            shapes = shapely.from_wkb(written, on_invalid="fix")
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise self.refusal("has coordinates that are not finite numbers. Export it again from a GIS.")
        return shapes, dict(zip(meta["fields"], values, strict=True))

    def bounds(self) -> np.ndarray | None:
        """The lowest and highest corner of all its features."""
        with _reading(self.file, self.place):
            info = pyogrio.read_info(self.source, layer=self.name, encoding=_ANY_BYTES, force_total_bounds=True)
        return None if info["total_bounds"] is None else np.reshape(info["total_bounds"], (2, 2))

    def system_on(self, georeference: Georeference, shapes: np.ndarray) -> str | None:
        """The system of shapes that are laid on a map: their own, or None if they are in the map's.

        So a layer that shares a wrong system with its map is corrected with it, and GeoJSON may hold metres.
        """
        own = stored_system(self.crs)
        if own is None or georeference.grid_crs is None:
            return None
        points = shapely.get_coordinates(shapes)
        if own.is_geographic and (abs(points) > [450, 100]).any():
            return None
        moved = self.to_map(points, own.to_wkt(), georeference)
        return None if _meets(points, georeference) and not _meets(moved, georeference) else own.to_wkt()

    def to_map(self, points: np.ndarray, system: str | None, georeference: Georeference) -> np.ndarray:
        """Points of shape (..., 2) in the coordinates of the map's file."""
        try:
            moved = reproject(points, system, georeference.grid_crs)
        except InputError as error:
            raise InputError(error.located(self.place)) from None
        middle = grid_bounds(georeference.transform, georeference.shape)[:, 0].mean()
        return in_same_turn(moved, georeference.grid_crs, middle)

    def polygons_on(self, georeference: Georeference | None, shapes: np.ndarray, *, bend: bool) -> np.ndarray:
        """The valid area of each feature, in the coordinates of the map's file. It is empty if there is none.

        With `bend`, sides get more vertices, to follow the curves that projection makes of them.
        """
        parts, feature = single_parts(shapes)
        parts = shapely.make_valid(parts, method="structure", keep_collapsed=False)
        kept = shapely.area(parts) > 0
        parts, feature = parts[kept], feature[kept]
        if georeference is not None and len(parts):
            system = self.system_on(georeference, parts)
            if bend and system is not None:
                parts = shapely.segmentize(parts, shapely.length(parts) / _PIECES)
            parts = shapely.transform(parts, lambda points: self.to_map(points, system, georeference))
            if not np.isfinite(shapely.get_coordinates(parts)).all():
                raise self.refusal("lies far from the map. Check its coordinate system.")
            parts = shapely.make_valid(parts, method="structure", keep_collapsed=False)
        areas = np.full(len(shapes), shapely.Polygon(), dtype=object)
        numbers, first, counts = np.unique(feature, return_index=True, return_counts=True)
        for number, start, count in zip(numbers, first, counts, strict=True):
            areas[number] = parts[start] if count == 1 else shapely.union_all(parts[start : start + count])
        return areas


def open_layer(
    file: Path, chosen: str | int | None, wanted: Wanted, place: Place, layer_place: Place | None = None
) -> Layer:
    """The layer that is `chosen` by name or by number from 1, or else the only one with the `wanted` shapes.

    `place` is the key that names the file. The key `layer` is beside it, unless it has a `layer_place`.
    """
    source = layer_source(file, place)
    if source is None:
        raise InputError.at(
            place,
            f"{file.name} is no file of {wanted}. Export it as a GeoPackage, a shapefile, or GeoJSON in UTF-8.",
        )
    with _reading(file, place):
        kinds = {name: kind for name, kind in pyogrio.list_layers(source) if kind is not None}
        if not kinds:
            raise InputError.at(place, f"{file.name} holds no {wanted}, only tables. Choose another file.")
        name = _layer_name(kinds, chosen, wanted, layer_place or (*place[:-1], "layer"))
        info = pyogrio.read_info(source, layer=name, encoding=_ANY_BYTES)
    return Layer(file, place, source, name, info["crs"], info["features"])


def _layer_name(kinds: dict[str, str], chosen: str | int | None, wanted: Wanted, place: Place) -> str:
    names = list(kinds)
    if chosen is None:
        word = wanted.removesuffix("s").title()
        fitting = [name for name in names if word in kinds[name] or kinds[name].startswith(("Unknown", "Geometry"))]
        fitting = fitting or names
        if len(fitting) > 1:
            raise InputError.at(place, f"is missing, and the file has several. Choose from: {', '.join(fitting)}.")
        return fitting[0]
    by_key = {str(number): name for number, name in enumerate(names, 1)} | {name: name for name in names}
    if str(chosen) not in by_key:
        raise InputError.at(place, f"the file has no layer {chosen!r}. {suggest(str(chosen), names)}")
    return by_key[str(chosen)]


@contextmanager
def _reading(file: Path, place: Place) -> Iterator[None]:
    """Turns GDAL's errors into ones that name the cause."""
    try:
        with quiet_gdal():
            yield
    except UnicodeError:
        cause = (
            "has text that is not in the encoding that it claims. Export it as UTF-8; or, for a shapefile, "
            "write the true encoding in its .cpg file, such as 1252."
        )
    except (DataSourceError, DataLayerError):
        cause = _why_unreadable(file, place)
    else:
        return
    raise InputError.at(place, f"{file.name} {cause}") from None


def _why_unreadable(file: Path, place: Place) -> str:
    source = layer_source(file, place) or ""
    if source.startswith("GeoJSON:"):
        with suppress(ValueError, RecursionError):
            json.loads(Path(source.removeprefix("GeoJSON:")).read_bytes())
            return "is JSON, but not GeoJSON. Export it as GeoJSON or a GeoPackage."
    path = Path(source)
    if path.suffix.lower() == ".shp" and not any(path.with_suffix(end).exists() for end in (".shx", ".SHX")):
        return "lacks its index. A shapefile needs its .shx and .dbf files beside it."
    return "is damaged. Download or export it again."


def _meets(points: np.ndarray, georeference: Georeference) -> bool:
    """Whether the box round some points meets the map's."""
    points = points[np.isfinite(points).all(axis=1)]
    low, high = grid_bounds(georeference.transform, georeference.shape)
    return bool(len(points) and (points.max(axis=0) >= low).all() and (points.min(axis=0) <= high).all())
