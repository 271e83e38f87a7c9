"""Fields on a raster's own cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ecotone.meshing.georeference import Georeference
from ecotone.meshing.maps.ground import Ground
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.parallel import Comm
from ecotone.results.fields import Fields


@dataclass(frozen=True, eq=False)
class CellGrid:
    """A rank's strip of cells, each a `split`-th of one of the ground's across.

    cover: (rows, columns) of habitats, OUTSIDE where there is none. height: the rows of all ranks.
    """

    ground: Ground
    split: int
    rows: range
    columns: range
    cover: np.ndarray
    height: int

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """From a value for each cell of land to the whole strip, with NaN elsewhere."""
        grid = np.full(self.cover.shape, np.nan, values.dtype)
        grid[self.cover != OUTSIDE] = values
        return grid

    def on_land(self, grid: np.ndarray) -> np.ndarray:
        return grid[self.cover != OUTSIDE]


class CellFields(Fields):
    """`means` has, by name, each frame's mean in each cell of land. The points and cells of `Fields` are made from
    those only if they are asked for, since they take ten times the memory.
    """

    sheet: CellGrid
    means: Mapping[str, Any]

    def __init__(
        self,
        comm: Comm,
        quantity: str,
        sheet: CellGrid,
        habitats: tuple[str, ...],
        means: Mapping[str, Any],
        frame_name: str | None = None,
        frames: tuple[float, ...] = (0.0,),
        georeference: Georeference | None = None,
    ) -> None:
        vars(self).update(comm=comm, quantity=quantity, sheet=sheet, habitats=habitats, means=means)
        vars(self).update(frame_name=frame_name, frames=frames, georeference=georeference, as_function=self._function)

    points = property(lambda self: self._whole.points)  # type: ignore[assignment]
    cells = property(lambda self: self._whole.cells)  # type: ignore[assignment]
    habitat = property(lambda self: self._whole.habitat)  # type: ignore[assignment]
    values = property(lambda self: self._whole.values)  # type: ignore[assignment]

    @property
    def names(self) -> list[str]:
        return list(self.means)

    def has_grid_of(self, other: "CellFields") -> bool:
        grids = ((each.ground.transform, each.split, each.rows, each.columns) for each in (self.sheet, other.sheet))
        return len(set(grids)) == 1 and self.georeference == other.georeference

    def with_means(self, quantity: str, means: Mapping[str, Any]) -> "CellFields":
        drawn = self.frame_name, self.frames, self.georeference
        return CellFields(self.comm, quantity, self.sheet, self.habitats, means, *drawn)

    def overview(self, most: float) -> Fields:
        """On at most about so many blocks of cells, each with its middle cell's habitat, and the mean over that."""
        sheet = self.sheet
        step = max(1, math.ceil(math.sqrt(sheet.height * len(sheet.columns) / most)))
        lines = [np.append(np.arange(0, count, step), count) for count in sheet.cover.shape]
        cover = sheet.cover[np.ix_(*((ends[:-1] + ends[1:]) // 2 for ends in lines))]
        row, column = np.nonzero(cover != OUTSIDE)
        habitat = cover[row, column].astype(np.int32)
        # Each habitat has its own points along an edge.
        corners = (row * len(lines[1]) + column)[:, None] + [0, 1, len(lines[1]) + 1, len(lines[1])]
        keys, cells = np.unique(corners * len(self.habitats) + habitat[:, None], return_inverse=True)
        down, along = np.divmod(keys // len(self.habitats), len(lines[1]))
        points = sheet.ground.points(
            (sheet.rows.start + lines[0][down]) / sheet.split, (sheet.columns.start + lines[1][along]) / sheet.split
        )
        values = {}
        if self.means:
            number = np.full(cover.shape, -1, np.int32)
            number[row, column] = np.arange(len(row))
            number, alike = (
                np.repeat(np.repeat(part, step, 0), step, 1)[: len(sheet.rows), : len(sheet.columns)]
                for part in (number, cover)
            )
            block = np.where(alike == sheet.cover, number, -1)[sheet.cover != OUTSIDE] + 1

            def at_points(frame: np.ndarray) -> np.ndarray:
                return _means(cells.ravel(), _means(block, frame, len(row) + 1)[1:].repeat(4), len(points))

            values = {name: np.array([at_points(frame) for frame in frames]) for name, frames in self.means.items()}
        return Fields(
            self.comm, self.quantity, points, cells.reshape(-1, 4), habitat, self.habitats, values,
            self.frame_name, self.frames, self.georeference, marks=self.marks, standing=self.standing,
        )  # fmt: skip

    @cached_property
    def _whole(self) -> Fields:
        return self.overview(math.inf)

    def _function(self, values: np.ndarray) -> Any:
        from ecotone.meshing.core.functions import function_on_quadrilaterals

        return function_on_quadrilaterals(self.comm, self.points, self.cells, values)


def habitats_of(raster: Any, most: float) -> Fields:
    """A raster's habitats on about so many cells, for one rank to draw. It reads a strip at a time."""
    rows, columns = raster.land
    step = max(1, round(math.sqrt(len(rows) * len(columns) / most)))
    chunk = step * max(1, 1_000_000 // (step * raster.shape[1]))
    starts = range(0, raster.shape[0], chunk)
    cover = np.concatenate(
        [raster.habitat(range(first, min(first + chunk, raster.shape[0])))[::step, ::step].copy() for first in starts]
    )
    ground = replace(raster.ground, block=tuple(step * each for each in raster.ground.block))
    sheet = CellGrid(ground, 1, range(cover.shape[0]), range(cover.shape[1]), cover, len(cover))
    return CellFields(MPI.COMM_SELF, "habitat", sheet, raster.names, {}, georeference=raster.georeference).overview(
        math.inf
    )


def _means(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Of each group, leaving out NaN."""
    if not (known := ~np.isnan(values)).all():
        group, values = group[known], values[known]
    with np.errstate(invalid="ignore"):
        return np.bincount(group, values, count) / np.bincount(group, minlength=count)
