"""Results on a map's own grid, for a GIS."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.transform import Affine
from rasterio.windows import Window

from ecotone.errors import OutputError
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.coordinates import apply_affine, quiet_gdal

type Strip = tuple[int, int, np.ndarray]  # a band and a first row, both counted from 0, and the rows from there


def grid_points(georeference: Georeference) -> np.ndarray:
    """The mesh coordinates of the centres of the output grid's cells, of shape (rows, columns, 2)."""
    height, width = georeference.shape
    column, row = np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5)
    return reproject(apply_affine(georeference.transform, column, row), georeference.grid_crs, georeference.crs)


def write_geotiff(
    path: Path, georeference: Georeference, bands: Sequence[str], strips: Iterable[Strip], quantity: str, unit: str
) -> None:
    """Write 32-bit floats, some rows at a time, with NaN for nodata and wherever none are given.

    The `unit` goes on every band, and the `quantity` into the file's description.
    The file appears under its name only when it is whole. Raises OutputError.
    """
    partial = path.with_name(f".{path.name}.partial").absolute()
    height, width = georeference.shape
    try:
        with quiet_gdal():
            with DatasetWriter(
                partial, "w", driver="GTiff", height=height, width=width, count=len(bands),
                dtype="float32", nodata=np.nan, crs=georeference.grid_crs,
                transform=Affine(*georeference.transform[:6]), compress="deflate", zlevel=1, interleave="band",
                bigtiff="if_safer",
            ) as raster:  # fmt: skip
                raster.descriptions = tuple(bands)
                raster.units = (unit,) * len(bands)
                raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=quantity)
                for band, first_row, rows in strips:
                    window = Window(0, first_row, *rows.shape[::-1])
                    raster.write(rows.astype(np.float32, copy=False), band + 1, window=window)
            # GDAL only logs a disk that fills as it closes, which leaves the directory or the last rows unreadable.
            with DatasetReader(partial) as written:
                written.read(window=Window(0, height - 1, width, 1))
        partial.replace(path)
    except (OSError, RasterioError, CPLE_BaseError) as error:
        raise OutputError(
            f"Could not write {path}: {error}. Check the folder and the free space on its disk."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
