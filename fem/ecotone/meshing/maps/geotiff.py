"""Results on a map's own grid, for a GIS."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from ecotone.errors import OutputError
from ecotone.meshing.blueprint import Georeference
from ecotone.meshing.maps.coordinates import apply_affine, quiet_gdal, reproject


def grid_points(georeference: Georeference, rows: slice | None = None) -> np.ndarray:
    """The mesh coordinates of the centres of the output grid's cells, of shape (rows, columns, 2)."""
    height, width = georeference.shape
    column, row = np.meshgrid(np.arange(width) + 0.5, np.arange(height)[rows or slice(None)] + 0.5)
    return reproject(apply_affine(georeference.transform, column, row), georeference.grid_crs, georeference.crs)


def write_geotiff(path: Path, georeference: Georeference, bands: Mapping[str, np.ndarray]) -> None:
    """Write named bands of the grid's shape as 32-bit floats, with NaN for nodata."""
    height, width = georeference.shape
    try:
        # GDAL only logs a full disk, so Python does the writing.
        with quiet_gdal(), MemoryFile() as memory:
            with memory.open(
                driver="GTiff",
                height=height,
                width=width,
                count=len(bands),
                dtype="float32",
                nodata=np.nan,
                crs=georeference.grid_crs,
                transform=Affine(*georeference.transform[:6]),
                compress="deflate",
                interleave="band",
                bigtiff="if_safer",
            ) as raster:
                for band, (name, values) in enumerate(bands.items(), 1):
                    raster.write(np.asarray(values, dtype=np.float32).reshape(height, width), band)
                    raster.set_band_description(band, name)
            Path(path).write_bytes(memory.getbuffer())
    except (OSError, RasterioError) as error:
        raise OutputError(
            f"Could not write {path}: {error}. Check the folder and the free space on its disk."
        ) from None
