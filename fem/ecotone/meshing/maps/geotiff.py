"""Results on a map's own grid, for a GIS."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.transform import Affine
from rasterio.windows import Window

from ecotone.errors import OutputError
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.coordinates import apply_affine, quiet_gdal


def grid_points(georeference: Georeference) -> np.ndarray:
    """The mesh coordinates of the centres of the output grid's cells, of shape (rows, columns, 2)."""
    height, width = georeference.shape
    column, row = np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5)
    return reproject(apply_affine(georeference.transform, column, row), georeference.grid_crs, georeference.crs)


class GeoTiff:
    """A file of 32-bit floats that is written some rows at a time, with NaN for nodata and wherever none are given.

    The `unit` goes on every band, and the `quantity` into the file's description.
    It appears under its name only when it is whole. Raises OutputError.
    """

    def __init__(
        self, path: Path, georeference: Georeference, bands: Sequence[str], quantity: str = "", unit: str = ""
    ) -> None:
        self.path, self._partial = Path(path), Path(path).with_name(f".{Path(path).name}.partial")
        height, width = georeference.shape
        with self._guarded():
            self._raster = DatasetWriter(
                self._partial.absolute(), "w", driver="GTiff", height=height, width=width, count=len(bands),
                dtype="float32", nodata=np.nan, crs=georeference.grid_crs,
                transform=Affine(*georeference.transform[:6]), compress="deflate", zlevel=1, interleave="band",
                bigtiff="if_safer",
            )  # fmt: skip
            self._raster.descriptions = tuple(bands)
            self._raster.units = (unit,) * len(bands)
            self._raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=quantity)

    def write(self, band: int, first_row: int, rows: np.ndarray) -> None:
        with self._guarded():
            self._raster.write(
                rows.astype(np.float32, copy=False), band + 1, window=Window(0, first_row, *rows.shape[::-1])
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        with self._guarded():
            self._raster.close()
            if failure is not None:
                self._partial.unlink(missing_ok=True)
                return
            # GDAL only logs a disk that fills as it closes, which leaves the directory or the last rows unreadable.
            with DatasetReader(self._partial.absolute()) as written:
                written.read(window=Window(0, written.height - 1, written.width, 1))
            self._partial.replace(self.path)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with quiet_gdal():
                yield
        except (OSError, RasterioError, CPLE_BaseError) as error:
            with suppress(OSError):
                self._partial.unlink()
            raise OutputError(
                f"Could not write {self.path}: {error}. Check the folder and the free space on its disk."
            ) from None
