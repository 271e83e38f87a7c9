"""A raster as a landscape, with one quadrilateral for each cell that has a habitat."""

from dataclasses import replace
from functools import cached_property
from math import ceil, sqrt

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window
from scipy import ndimage

from ecotone.errors import InputError
from ecotone.meshing.blueprint import Blueprint, Fineness, Georeference, Survey
from ecotone.meshing.cells import as_complex, as_pairs, cross
from ecotone.meshing.drawing import OUTSIDE
from ecotone.meshing.gmsh_session import MOST_REMESHED_CELLS
from ecotone.meshing.maps.classes import Legend, classify, unlisted_note
from ecotone.meshing.maps.coordinates import apply_affine, box_corners, choose_frame, describe_box, off_the_map
from ecotone.meshing.maps.files import FILE, open_raster, read_band
from ecotone.meshing.maps.patches import Borders, change_note, closing_notes, habitat_areas, sieve
from ecotone.model.landscapes import SIDES, Map
from ecotone.model.limits import require_room_for_cells

READ_PER_MESHED = 25  # this many cells can be read and classified in the memory that one takes in a mesh


class RasterMap:
    """A raster's cells, with rows and columns turned to run up and to the right.

    habitat: (rows, columns), OUTSIDE where there is none.
    corners: (rows + 1, columns + 1), as complex numbers in the mesh's coordinates.
    """

    def __init__(self, landscape: Map) -> None:
        self.names = landscape.habitat_names
        self.notes: list[str] = []
        with open_raster(landscape.file, FILE) as raster:
            _refuse_polygon_keys(landscape)
            band = self._band(raster, landscape.layer)
            window = self._window(raster, landscape)
            shape = int(window.height), int(window.width)
            a, b, _, d, e, _ = raster.transform[:6]
            c, f = apply_affine(raster.transform, window.col_off, window.row_off).tolist()
            self.transform = a, b, c, d, e, f
            self.frame = choose_frame(
                raster.crs.to_wkt() if raster.crs else None, landscape.crs, _bounds(self.transform, shape)
            )
            block = self._block(shape, float(landscape.simplify))
            require_room_for_cells(
                shape[0] * shape[1] / min(block[0] * block[1], READ_PER_MESHED),
                f"Set a `window` within {describe_box(_bounds(self.transform, shape))}, or coarsen it with `simplify`.",
                FILE,
            )
            values, valid = read_band(raster, band, window)
        self.notes += self.frame.notes
        if not valid.any():
            key = "window" if landscape.window else "file"
            raise InputError.at(("landscape", key), f"holds nothing but nodata. Choose another {key}.")
        self.georeference = Georeference(self.frame.mesh, self.frame.file, self.transform, shape)

        rows, columns = (np.append(np.arange(0, count, step), count) for count, step in zip(shape, block, strict=True))
        self.corners = self._to_mesh(*np.meshgrid(columns, rows))
        self.areas = (
            abs(cross(self.corners[1:, 1:] - self.corners[:-1, :-1], self.corners[1:, :-1] - self.corners[:-1, 1:])) / 2
        )
        self.habitat = self._classify(landscape, values, valid, rows, columns)
        if least := float(landscape.min_patch_area):
            before = self._habitat_areas()
            self.habitat = sieve(self.habitat.ravel(), self.areas.ravel(), self._borders(), least).reshape(
                self.areas.shape
            )
            self.notes.append(change_note(f"min_patch_area = {least:g}", self.names, before, self._habitat_areas()))
        self.notes += closing_notes(self.names, self._habitat_areas(), ndimage.label(self.habitat != OUTSIDE)[1])

        turn = np.s_[:: 1 if (a * e - b * d > 0) == (a >= 0) else -1, :: 1 if a >= 0 else -1]
        self.corners, self.habitat, self.areas = self.corners[turn], self.habitat[turn], self.areas[turn]
        points = self._blueprint.points
        self.survey = Survey(self.names, SIDES, np.array([points.min(axis=0), points.max(axis=0)]), tuple(self.notes))

    def mesh(self, fineness: Fineness) -> Blueprint:
        blueprint = self._blueprint
        longest = max(abs(np.diff(self.corners, axis=axis)).max() for axis in (0, 1))
        oversize = longest / np.array(fineness.sizes)[self._habitat_areas() > 0].min()
        if fineness.uniform:
            parts = ceil(oversize * (1 - 1e-9))
        else:
            parts = int(min(oversize + 0.5, sqrt(MOST_REMESHED_CELLS / len(blueprint.cells)))) if oversize > 2 else 1
        return replace(blueprint, split=fineness.split * max(parts, 1))

    @cached_property
    def _blueprint(self) -> Blueprint:
        row, column = np.nonzero(self.habitat != OUTSIDE)
        stride = self.corners.shape[1]
        corners = (row * stride + column)[:, None] + np.array([0, 1, stride, stride + 1])
        used = np.zeros(self.corners.size, dtype=bool)
        used[corners] = True
        cells = (np.cumsum(used) - 1)[corners]
        sides = {
            "left": cells[column == column.min()][:, [0, 2]],
            "right": cells[column == column.max()][:, [1, 3]],
            "bottom": cells[row == row.min()][:, [0, 1]],
            "top": cells[row == row.max()][:, [2, 3]],
        }
        points, habitat = as_pairs(self.corners.ravel()[used]), self.habitat[row, column]
        return Blueprint("quadrilateral", points, cells, habitat, self.names, sides, georeference=self.georeference)

    def _to_mesh(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        return as_complex(self.frame.to_mesh(apply_affine(self.transform, column, row)))

    def _habitat_areas(self) -> np.ndarray:
        return habitat_areas(self.habitat, self.areas, len(self.names))

    def _band(self, raster: DatasetReader, layer: str | int | None) -> int:
        if layer is None and raster.count > 1:
            self.notes.append(f"The raster has {raster.count} bands, and the first is used. `layer` chooses another.")
        for band, description in enumerate(raster.descriptions, 1):
            if layer in (None, band, str(band), description):
                return band
        bands = ", ".join(f"{band} ({text})" if text else str(band) for band, text in enumerate(raster.descriptions, 1))
        raise InputError.at(("landscape", "layer"), f"the raster has no band {layer!r}. Choose from: {bands}.")

    def _window(self, raster: DatasetReader, landscape: Map) -> Window:
        """The cells whose centres lie in the landscape's window."""
        if raster.transform.is_identity:
            self.notes.append("The raster is not georeferenced, so x and y count its columns and rows.")
        if landscape.window is None:
            return Window(0, 0, raster.width, raster.height)
        box = np.array(landscape.window, dtype=float).reshape(2, 2)
        places = apply_affine(~raster.transform, *box_corners(box).T)
        wanted = np.array([places.min(axis=0), places.max(axis=0)])
        low, high = cells = np.ceil(wanted - 0.5).clip(0, [raster.width, raster.height]).astype(int)
        if (high <= low).any():
            raise off_the_map(box, _bounds(raster.transform, raster.shape))
        if abs(cells - wanted).max() > 1e-6 or raster.transform.b or raster.transform.d:
            kept = apply_affine(raster.transform, *box_corners(cells).T)
            used = describe_box(np.array([kept.min(axis=0), kept.max(axis=0)]))
            self.notes.append(f"The window was fitted to whole cells of the raster: {used}.")
        return Window(*low.tolist(), *(high - low).tolist())

    def _block(self, shape: tuple[int, int], simplify: float) -> tuple[int, int]:
        """The rows and columns of cells that `simplify` joins into one."""
        centre, *beside = self._to_mesh(shape[1] / 2 + np.array([0, 0, 0.5]), shape[0] / 2 + np.array([0, 0.5, 0]))
        height, width = (2 * abs(point - centre) for point in beside)
        rows, columns = (
            max(1, int(min(simplify / side + 1e-6, count))) for side, count in zip((height, width), shape, strict=True)
        )
        if simplify and rows == columns == 1:
            self.notes.append(
                f"simplify = {simplify:g} changed nothing: it is under two cells of {min(height, width):g}."
            )
        return rows, columns

    def _classify(
        self, landscape: Map, values: np.ndarray, valid: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """The habitat that covers most of each block of cells between the given rows and columns."""

        def covered(chosen: np.ndarray) -> np.ndarray:
            counts = np.add.reduceat(np.add.reduceat(chosen, rows[:-1], dtype=np.int32), columns[:-1], axis=1)
            return counts / np.outer(np.diff(rows), np.diff(columns))

        legend = Legend(np.unique(values[valid]))
        by_value, notes = classify(legend, landscape)
        self.notes += notes
        habitat = np.full(values.shape, OUTSIDE, dtype=np.int32)
        habitat[valid] = by_value[np.searchsorted(legend.values, values[valid])]
        if (unlisted := by_value == OUTSIDE).any():
            area = (covered(valid & (habitat == OUTSIDE)) * self.areas).sum()
            self.notes.append(unlisted_note(legend.describe(unlisted), area))
        if habitat.shape == self.areas.shape:
            return habitat

        # Ties go to each habitat in turn, lest the first always gain.
        turn = np.add.outer(np.arange(len(rows) - 1), np.arange(len(columns) - 1))
        commonest, most = np.full(turn.shape, OUTSIDE, dtype=np.int32), covered(habitat == OUTSIDE)
        before = np.zeros(len(self.names))
        for index in range(len(self.names)):
            share = covered(habitat == index)
            before[index] = (share * self.areas).sum()
            share *= 1 + 1e-12 * (1 + (turn + index) % len(self.names))
            commonest[share > most], most = index, np.maximum(most, share)
        if (commonest == OUTSIDE).all():
            raise InputError.at(("landscape", "simplify"), "makes cells so large that none is mostly land. Lower it.")
        cause = f"simplify = {landscape.simplify:g}, by joining {rows[1]} x {columns[1]} cells into one,"
        self.notes.append(change_note(cause, self.names, before, habitat_areas(commonest, self.areas, len(self.names))))
        return commonest

    def _borders(self) -> Borders:
        cell = np.arange(self.areas.size).reshape(self.areas.shape)
        upright, level = abs(np.diff(self.corners[:, 1:-1], axis=0)), abs(np.diff(self.corners[1:-1], axis=1))
        return Borders(np.append(cell[:, :-1], cell[:-1]), np.append(cell[:, 1:], cell[1:]), np.append(upright, level))


def _bounds(transform: tuple[float, ...], shape: tuple[int, int]) -> np.ndarray:
    corners = apply_affine(transform, *box_corners(np.array([(0, 0), shape[::-1]])).T)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _refuse_polygon_keys(landscape: Map) -> None:
    for key in ("attribute", "margin"):
        if getattr(landscape, key) is not None:
            raise InputError.at(
                ("landscape", key), f"is for polygons, and {landscape.file.name} holds none. Remove it."
            )
