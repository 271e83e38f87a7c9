"""Where a raster's cells lie on the ground, and their size and shape there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.polynomial import chebyshev

from ecotone.meshing.cells import as_complex, cross
from ecotone.meshing.maps.coordinates import Frame, apply_affine

# With the sides a (along a row) and b (along a column) of a cell: `aspect` is |b|² / area, `skew` is -a·b / area, and
# the Laplacian in rows and columns has the tensor [[aspect, skew], [skew, (1 + skew²) / aspect]].
type Measure = Literal["x", "y", "area", "aspect", "skew"]
_MEASURES: tuple[Measure, ...] = ("x", "y", "area", "aspect", "skew")

_DEGREE = 12  # fits a continent to rounding
_MISFIT = 1e-7  # of a cell's area or aspect, or of a thousand cells in position; no tolerance comes near it


@dataclass(frozen=True)
class Ground:
    """Places are columns and rows of the file's window, which has `shape` cells, counted from its first corner."""

    frame: Frame
    transform: tuple[float, ...]
    shape: tuple[int, int]

    def at(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The mesh coordinates of places, as complex numbers."""
        return as_complex(self.frame.to_mesh(apply_affine(self.transform, column, row)))

    def measure(self, what: Measure, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For a cell of the file centred on each of (rows, columns); of shape (1, 1) if it is the same for all.

        Projecting millions of points would take longer than a study, so a projection is replaced by its Chebyshev
        interpolant wherever that fits.
        """
        if self.frame.file == self.frame.mesh:
            a, b, c, d, e, f = self.transform
            if what in ("x", "y"):
                return (
                    np.add.outer(b * rows + c, a * columns) if what == "x" else np.add.outer(e * rows + f, d * columns)
                )
            return _shape_of(np.array([[complex(a, d)]]), np.array([[complex(b, e)]]))[what]
        if self._series is None:
            return self._projected(columns, rows)[what]
        return self._interpolated(self._series[what], columns, rows)

    def _projected(self, columns: np.ndarray, rows: np.ndarray) -> dict[Measure, np.ndarray]:
        column, row = np.meshgrid(columns, rows)
        centre = self.at(column, row)
        along, down = (self.at(column + i, row + j) - self.at(column - i, row - j) for i, j in ((0.5, 0), (0, 0.5)))
        return {"x": centre.real, "y": centre.imag, **_shape_of(along, down)}

    def _interpolated(self, series: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        down, along = (
            chebyshev.chebvander((2 * places - count) / max(count - 1, 1), _DEGREE)
            for places, count in zip((rows, columns), self.shape, strict=True)
        )
        return down @ series @ along.T

    @cached_property
    def _series(self) -> dict[Measure, np.ndarray] | None:
        def places(nodes: np.ndarray) -> list[np.ndarray]:
            return [(count + nodes * max(count - 1, 1)) / 2 for count in self.shape[::-1]]

        nodes = chebyshev.chebpts1(_DEGREE + 1)
        fit = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
        series = {what: fit @ values @ fit.T for what, values in self._projected(*places(nodes)).items()}
        between = places(chebyshev.chebpts2(_DEGREE + 2))
        true = self._projected(*between)
        side = np.sqrt(true["area"])
        sizes = (1e3 * side, 1e3 * side, true["area"], true["aspect"], np.ones(1))
        for what, size in zip(_MEASURES, sizes, strict=True):
            if (abs(self._interpolated(series[what], *between) - true[what]) > _MISFIT * size).any():
                return None
        return series


def _shape_of(along: np.ndarray, down: np.ndarray) -> dict[Measure, np.ndarray]:
    area = abs(cross(along, down))
    return {"area": area, "aspect": abs(down) ** 2 / area, "skew": -(along * down.conj()).real / area}
