"""The part of a raster file that a landscape uses: one band, within its window."""

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ecotone.meshing.maps.coordinates import (
    apply_affine,
    describe_box,
    full_turn,
    grid_bounds,
    in_same_turn,
    mapped_box,
    off_the_map,
)
from ecotone.meshing.maps.files import band_number, read_band
from ecotone.model.landscapes.files import Map


class RasterWindow:
    """cells: of the file; if they are given, they take the place of the landscape's window. transform: theirs.

    extent: the first and last columns and rows that can be read. notes: what the user should be told.
    """

    def __init__(self, raster: DatasetReader, landscape: Map, system: str | int | None, cells: Window | None) -> None:
        self.notes: list[str] = []
        if landscape.layer is None and raster.count > 1:
            self.notes.append(f"The raster has {raster.count} bands, and the first is used. `layer` chooses another.")
        self.band, self.extent = band_number(raster, landscape.layer, ("landscape", "layer")), _extent(raster, system)
        self._box: np.ndarray | None = None
        self.cells = cells or self._cells(raster, landscape, system)
        a, b, _, d, e, _ = raster.transform[:6]
        c, f = apply_affine(raster.transform, self.cells.col_off, self.cells.row_off).tolist()
        self.shape, self.transform = (int(self.cells.height), int(self.cells.width)), (a, b, c, d, e, f)

    def read(self, raster: DatasetReader, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the window, which on a map of the world may run over its seam."""
        top, left, width = self.cells.row_off + first, self.cells.col_off % raster.width, self.cells.width
        values, valid = read_band(raster, self.band, Window(left, top, min(width, raster.width - left), last - first))
        if (beyond := width - values.shape[1]) > 0:
            more = read_band(raster, self.band, Window(0, top, beyond, last - first))
            values, valid = np.hstack([values, more[0]]), np.hstack([valid, more[1]])
        if self._box is not None:
            centres = apply_affine(self.transform, np.arange(width) + 0.5, np.arange(first, last)[:, None] + 0.5)
            valid &= ((self._box[0] <= centres) & (centres < self._box[1])).all(axis=-1)
        return values, valid

    def _cells(self, raster: DatasetReader, landscape: Map, system: str | int | None) -> Window:
        """The cells whose centres lie in the landscape's window."""
        if raster.transform.is_identity:
            self.notes.append("The raster is not georeferenced, so x and y count its columns and rows.")
        if landscape.window is None:
            return Window(0, 0, raster.width, raster.height)
        written = np.array(landscape.window, dtype=float).reshape(2, 2)
        bounds = grid_bounds(raster.transform, raster.shape)
        box = in_same_turn(written, system, bounds[:, 0].mean(), together=True)
        wanted = mapped_box(~raster.transform, box)
        low, high = cells = np.ceil(wanted - 0.5).clip(*self.extent).astype(int)
        if high[0] - low[0] > raster.width:
            cells[:, 0] = 0, raster.width
        if (high <= low).any():
            raise off_the_map(written, bounds)
        if raster.transform.b or raster.transform.d:
            self._box = box
            self.notes.append("The raster's grid is rotated, so the window's rim follows its cells in steps.")
        elif abs(cells - wanted).max() > 1e-6:
            used = describe_box(mapped_box(raster.transform, cells))
            self.notes.append(f"The window was fitted to whole cells of the raster: {used}.")
        return Window(*low.tolist(), *(high - low).tolist())


def _extent(raster: DatasetReader, system: str | int | None) -> np.ndarray:
    """A map of the world goes on past its seam."""
    turn, (a, b, _, d) = full_turn(system), raster.transform[:4]
    closed = turn is not None and not (b or d) and abs(turn / abs(a) - raster.width) < 0.01
    return np.array([[-raster.width * closed, 0], [raster.width * (1 + closed), raster.height]])
