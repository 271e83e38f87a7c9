"""Opens the band of a raster, or of a NetCDF variable, that a parameter names."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ecotone.errors import InputError, Place, suggest
from ecotone.meshing.maps.coordinates import quiet_gdal, stored_system
from ecotone.meshing.maps.files import band_number, is_netcdf, open_raster, read_band, readable
from ecotone.model.expressions.scope import Raster

_DEGREES_EAST = re.compile(r"degrees?_?(east|e)$", re.IGNORECASE)  # the units of longitude in the CF conventions
_BOUNDS = re.compile(r"_(bnds|bounds)$")  # of the cells along an axis, which are no data


class Band(NamedTuple):
    """system: the raster's coordinate system as WKT, if it has one."""

    raster: DatasetReader
    number: int
    system: str | None

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The values in a window, and which of them are data."""
        return read_band(self.raster, self.number, window)


@contextmanager
def open_band(source: Raster, place: Place) -> Iterator[Band]:
    """`place` is that of the key `raster`."""
    if is_netcdf(source.raster, place):
        with _open_variable(source, place) as band:
            yield band
        return
    key = "layer" if source.band is None else "band"
    if source.band is not None and source.layer is not None:
        raise InputError.at((*place[:-1], key), f"and `layer` both choose a band of {source.raster.name}. Keep one.")
    with open_raster(source.raster, place) as raster:
        yield Band(raster, band_number(raster, getattr(source, key), (*place[:-1], key)), _named_system(raster))


@contextmanager
def _open_variable(source: Raster, place: Place) -> Iterator[Band]:
    path, name = readable(source.raster, place), source.raster.name
    try:
        with quiet_gdal(), ExitStack() as opened:
            raster = opened.enter_context(DatasetReader(path, driver=["netCDF"]))
            variable, band = _variable_and_band(source, _variables(raster), place)
            if not raster.count:
                raster = opened.enter_context(DatasetReader(f'NETCDF:"{path}":{variable}', driver=["netCDF"]))
            if raster.transform.is_identity:
                raise InputError.at(
                    place,
                    f"{variable} in {name} is not on evenly spaced coordinates, with x or longitude last. "
                    "Put it on a regular grid, as with gdalwarp or cdo remapbil.",
                )
            if band is None and raster.count > 1:
                raise InputError.at(
                    (*place[:-1], "band"),
                    f"is missing, and {variable} has {raster.count:,} times or levels. Choose one, counting from 1.",
                )
            yield Band(raster, band_number(raster, band, (*place[:-1], "band")), _netcdf_system(raster))
    except RasterioError:
        raise InputError.at(place, f"{name} is damaged, or holds no grid. Export it again.") from None


def _variables(raster: DatasetReader) -> list[str]:
    if raster.count:
        return [raster.tags(1).get("NETCDF_VARNAME", "")]
    names = (each.rpartition(":")[2].lstrip("/") for each in raster.subdatasets)
    return [name for name in names if not _BOUNDS.search(name)]


def _variable_and_band(source: Raster, names: list[str], place: Place) -> tuple[str, int | None]:
    """Where there is only one variable, a number as `layer` is its band, as in any other raster."""
    layer, key = source.layer, (*place[:-1], "layer")
    if not names:
        raise InputError.at(place, f"{source.raster.name} holds no grid. Choose another file.")
    if layer in names:
        return str(layer), source.band
    if len(names) == 1 and layer is None:
        return names[0], source.band
    if len(names) == 1 and isinstance(layer, int) and source.band is None:
        return names[0], layer
    if isinstance(layer, str):
        raise InputError.at(key, f"the file has no variable {layer!r}. {suggest(layer, names)}")
    raise InputError.at(key, f"must name one of the file's variables: {', '.join(names)}.")


def _named_system(raster: DatasetReader) -> str | None:
    system = stored_system(raster.crs.to_wkt() if raster.crs else None)
    return system.to_wkt() if system else None


def _netcdf_system(raster: DatasetReader) -> str | None:
    """Most such files name no system, and only give their axes in degrees."""
    units = (value for key, value in raster.tags().items() if key.endswith("#units"))
    in_degrees = any(map(_DEGREES_EAST.match, units)) and max(map(abs, raster.bounds)) < 400
    return _named_system(raster) or ("EPSG:4326" if in_degrees else None)
