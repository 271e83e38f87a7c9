"""Open map files. Only formats that hold their own data are read: others can send GDAL to any file or address."""

import atexit
import functools
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import numpy as np
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ecotone.errors import InputError, Place
from ecotone.meshing.maps import text_grids
from ecotone.meshing.maps.coordinates import quiet_gdal
from ecotone.meshing.maps.fills import may_be_fill
from ecotone.model.landscapes.sidecars import sidecars

FILE = ("landscape", "file")
RASTER_DRIVERS = ["GTiff", "AAIGrid", "GRASSASCIIGrid", "HFA", "EHdr", "RST", "SAGA", "GPKG"]
_MAP_ENDINGS = (
    *(".shp", ".gpkg", ".geojson", ".fgb"),
    *(".tif", ".tiff", ".asc", ".img", ".bil", ".flt", ".rst", ".sdat", ".nc"),
)
_RASTER_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"EHFA_HEADER_TAG")
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n")
_SQLITE = b"SQLite format 3"
_MOST_LISTED = 30  # bands

type Stamp = tuple[tuple[Path, int, int, int], ...]


def stamp(file: Path, place: Place) -> Stamp:
    """What tells one version of a file and its sidecars from another."""
    try:
        file.stat()
        if not file.is_file():
            raise InputError.at(place, f"{file} is not a file. Name the raster or polygon file itself.")
        file.open("rb").close()
        parts = {part.resolve(): part.stat() for part in (file, *sidecars(file))}
    except OSError as error:
        raise InputError.at(place, f"{file} cannot be read: {error.strerror}. Check the path.") from None
    return tuple((part, status.st_mtime_ns, status.st_ctime_ns, status.st_size) for part, status in parts.items())


def readable(file: Path, place: Place) -> Path:
    """Where GDAL reads the map rightly: in the file itself, or in a copy that lasts as long as this process."""
    try:
        return _readable(file.absolute(), stamp(file, place))
    except InputError as error:
        raise InputError(error.located(place)) from None


@functools.cache
def _readable(file: Path, _stamp: Stamp) -> Path:
    if _start(file).startswith(b"PK\x03\x04"):
        file = _unzipped(file)
    rewrite = text_grids.is_text_grid(_start(file)) and text_grids.needs_rewriting(file)
    # The readers take a path for an address, in which these signs have a meaning.
    if not rewrite and not re.search(r'[!?#;"\t\n]|\.zip$', str(file), re.IGNORECASE):
        return file
    copy = _scratch() / f"map{file.suffix if file.suffix.lower() in _MAP_ENDINGS else ''}"
    for side in sidecars(file):
        start, new = (file.name, copy.name) if side.name.startswith(file.name) else (file.stem, copy.stem)
        copy.with_name(new + side.name.removeprefix(start)).symlink_to(side)
    if rewrite:
        with copy.open("w", encoding="utf-8") as stream:
            stream.writelines(text_grids.rewritten(file))
    else:
        copy.symlink_to(file)
    return copy


def _start(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(1024)


def _scratch() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="ecotone-map-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _unzipped(file: Path) -> Path:
    """The one map in an archive, unpacked with its sidecars."""
    try:
        with zipfile.ZipFile(file) as archive:
            # macOS adds a hidden twin of every file.
            members = {Path(m.filename): m for m in archive.infolist() if not Path(m.filename).name.startswith(".")}
            maps = [name for name in members if name.suffix.lower() in _MAP_ENDINGS and not members[name].is_dir()]
            if len(maps) != 1:
                found = f"several maps ({', '.join(map(str, maps[:20]))})" if maps else "no map that Ecotone reads"
                raise InputError(f"{file.name} holds {found}. Unpack it, and name the file that you want.")
            (chosen,), folder = maps, _scratch()
            wanted = [name for name in members if name.parent == chosen.parent and name.name.startswith(chosen.stem)]
            if sum(members[name].file_size for name in wanted) > shutil.disk_usage(folder).free:
                raise InputError(f"{file.name} is too large to unpack in {folder.parent}. Unpack it elsewhere.")
            for name in wanted:
                with archive.open(members[name]) as packed, (folder / name.name).open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
            return folder / chosen.name
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError(f"{file.name} is damaged. Download or pack it again.") from None
    except (NotImplementedError, RuntimeError):
        raise InputError(f"{file.name} has a password or an unusual compression. Unpack it first.") from None


def layer_source(file: Path, place: Place) -> str | None:
    """The name by which GDAL opens a file of polygons or lines, or None if it is no such file."""
    path = readable(file, place)
    start = _start(path)
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return f"GeoJSON:{path}"
    if start.startswith((b"\0\0\x27\x0a", b"fgb\x03")):
        return str(path)
    if start.startswith(_SQLITE):
        import pyogrio

        with quiet_gdal():
            try:
                return str(path) if len(pyogrio.list_layers(path)) else None
            except pyogrio.errors.DataSourceError:
                return None
    return None


def is_netcdf(file: Path, place: Place) -> bool:
    return _start(readable(file, place)).startswith(_NETCDF_SIGNATURES)


@contextmanager
def open_raster(file: Path, place: Place) -> Iterator[DatasetReader]:
    path = readable(file, place)
    try:
        # Text grids are read in double precision, so that a value equals the same digits in a scenario.
        with (
            quiet_gdal(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64"),
            DatasetReader(path, driver=RASTER_DRIVERS) as raster,
        ):
            if not raster.count or "complex" in raster.dtypes[0] or not raster.transform.determinant:
                raise InputError.at(place, f"{file.name} holds no grid of real values. Export one band as GeoTIFF.")
            yield raster
    except RasterioError as error:
        raise InputError.at(place, f"{file.name} {_why_unreadable(path, place, error)}") from None


def _why_unreadable(path: Path, place: Place, error: RasterioError) -> str:
    start = _start(path)
    if "codec" in f"{error} {error.__cause__}".lower():
        return "is compressed in a way that this GDAL cannot read. Export it with DEFLATE or LZW."
    if not start or start.startswith(_RASTER_SIGNATURES) or text_grids.is_text_grid(start):
        return "is damaged. Download or export it again."
    if start.startswith(_SQLITE) and place == FILE:
        return "is damaged, or is a database that holds no map. Export it again."
    if path.suffix.lower() in (".bil", ".flt", ".rst", ".sdat"):
        return "cannot be read without its header (.hdr, .rdc or .sgrd). Put that beside it."
    others = "a GeoPackage, a shapefile or GeoJSON" if place == FILE else "or NetCDF"
    return f"is in no format that Ecotone reads here. Export it as a GeoTIFF or an ESRI ASCII grid, {others}."


def band_number(raster: DatasetReader, wanted: str | int | None, place: Place) -> int:
    """Of the band with this name or number, or else of the first."""
    for band, description in enumerate(raster.descriptions, 1):
        if wanted in (None, band, str(band), description):
            return band
    bands = [f"{band} ({text})" if text else str(band) for band, text in enumerate(raster.descriptions, 1)]
    choice = ", ".join(bands if len(bands) <= _MOST_LISTED else [bands[0], "...", bands[-1]])
    raise InputError.at(place, f"the raster has no band {wanted!r}. Choose from: {choice}.")


def read_band(raster: DatasetReader, band: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The values in a window, and which of them are data."""
    # GDAL labels any four bands of bytes as colours and transparency, unless it is told not to.
    if raster.count == 4 and MaskFlags.alpha in raster.mask_flag_enums[band - 1]:
        values = raster.read(band, window=window)
        valid = np.ones(values.shape, dtype=bool)
    else:
        masked = raster.read(band, window=window, masked=True)
        values, valid = masked.data, ~np.ma.getmaskarray(masked)
    if values.dtype.kind == "f":
        # Many programs mark nodata with the most negative float, and do not say so.
        valid &= abs(values) < 3e38
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    if (scale, offset) == (1, 0):
        return values, valid
    scaled = _scaled(values, scale, offset)
    if raster.nodatavals[band - 1] is None or raster.driver != "netCDF":
        # Marks of missing data stay recognisable. Scaled data use all their digits, so smaller numbers may be data;
        # and NetCDF packs them up to the limits of their type.
        marked = may_be_fill(values) & ((values <= -9999) | (values >= 2**15 - 1))
        scaled[marked] = values[marked]
    return scaled, valid


def _scaled(stored: np.ndarray, scale: float, offset: float) -> np.ndarray:
    """Values as they are written in decimals: 7 times 0.1 is 0.7."""
    factors = [Decimal(str(np.float32(n)) if float(np.float32(n)) == n else repr(n)) for n in (scale, offset)]
    values = stored.astype(float) * float(factors[0]) + float(factors[1])
    places = max(-int(factor.as_tuple().exponent) for factor in factors)
    if stored.dtype.kind == "f":
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
    elif places < 12:
        values = values.round(max(places, 0))
    return values
