"""Open map files. Only formats that hold their own data are read: others can send GDAL to any file or address."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyogrio
from pyogrio.errors import DataSourceError
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ecotone.errors import InputError, Place
from ecotone.meshing.maps.coordinates import quiet_gdal

FILE = ("landscape", "file")
RASTER_DRIVERS = ["GTiff", "AAIGrid", "GRASSASCIIGrid", "HFA", "EHdr", "RST", "SAGA", "GPKG"]


def stamp(file: Path, place: Place) -> tuple[Path, int, int]:
    """What tells one version of a file from another."""
    try:
        status = file.stat()
        if not file.is_file():
            raise InputError.at(place, f"{file} is not a file. Name the raster or polygon file itself.")
        file.open("rb").close()
    except OSError as error:
        raise InputError.at(place, f"{file} cannot be read: {error.strerror}. Check the path.") from None
    return file.resolve(), status.st_mtime_ns, status.st_size


def polygon_source(file: Path) -> str | None:
    """The name by which GDAL opens a file of polygons, or None if it is no such file."""
    with file.open("rb") as stream:
        start = stream.read(1024)
    path = str(file.absolute())
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return f"GeoJSON:{path}"
    if start.startswith((b"\0\0\x27\x0a", b"fgb\x03")):
        return path
    if start.startswith(b"SQLite format 3"):
        with quiet_gdal():
            try:
                return path if len(pyogrio.list_layers(path)) else None
            except DataSourceError:
                return None
    return None


@contextmanager
def open_raster(file: Path, place: Place) -> Iterator[DatasetReader]:
    stamp(file, place)
    try:
        # Text grids are read in double precision, so that a value equals the same digits in a scenario.
        with (
            quiet_gdal(AAIGRID_DATATYPE="Float64"),
            DatasetReader(file.absolute(), driver=RASTER_DRIVERS) as raster,
        ):
            if not raster.count or "complex" in raster.dtypes[0] or not raster.transform.determinant:
                raise InputError.at(place, f"{file.name} holds no grid of real values. Export one band as GeoTIFF.")
            yield raster
    except RasterioError:
        formats = "a GeoTIFF or an ESRI ASCII grid" + (
            ", a GeoPackage, a shapefile or GeoJSON" if place == FILE else ""
        )
        raise InputError.at(
            place, f"{file.name} is damaged, or is not {formats}. Unpack it if it is zipped, or export it again."
        ) from None


def read_band(raster: DatasetReader, band: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The values in a window, and which of them are data."""
    masked = raster.read(band, window=window, masked=True)
    values, valid = masked.data, ~np.ma.getmaskarray(masked)
    if values.dtype.kind == "f":
        # Many programs mark nodata with the most negative float, and do not say so.
        valid &= abs(values) < 3e38
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    return (values if (scale, offset) == (1, 0) else values * scale + offset), valid
