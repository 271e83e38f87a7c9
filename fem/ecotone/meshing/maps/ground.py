"""Where a raster's cells lie on the ground, and their size and shape there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.polynomial import chebyshev

from ecotone.meshing.core.cells import as_complex, as_pairs, cross
from ecotone.meshing.maps.coordinates import Frame, apply_affine, is_aligned

# With the sides a (along a row) and b (along a column) of a cell: `aspect` is |b|² / area, `skew` is -a·b / area, and
# the Laplacian in rows and columns has the tensor [[aspect, skew], [skew, (1 + skew²) / aspect]].
type Measure = Literal["x", "y", "area", "aspect", "skew"]
_MEASURES: tuple[Measure, ...] = ("x", "y", "area", "aspect", "skew")

_DEGREE = 12  # fits a continent to rounding
_MISFIT = 1e-7  # of a cell's area or aspect, or of a thousand cells in position; no tolerance comes near it


@dataclass(frozen=True)
class Ground:
    """The file's window has `shape` pixels, of which a cell joins `block`. Cells may be cut `split` times finer.

    A place is a fractional row and column, counted from the window's first corner.
    """

    frame: Frame
    transform: tuple[float, ...]
    shape: tuple[int, int]
    block: tuple[int, int] = (1, 1)

    @cached_property
    def lines(self) -> list[np.ndarray]:
        """Where the rows and the columns of cells begin and end, in pixels."""
        return [np.append(np.arange(0, count, step), count) for count, step in zip(self.shape, self.block, strict=True)]

    def at(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The mesh coordinates of places in pixels, as complex numbers."""
        return as_complex(self.frame.to_mesh(apply_affine(self.transform, column, row)))

    def nominal(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The x and y of places, as complex numbers. By these a cell of 30 m is 30 m, however slightly stretched."""
        if is_aligned(self.frame.mesh):
            return as_complex(apply_affine(self.transform, column, row))
        return self.at(column, row)

    def points(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The mesh coordinates of a list of places in cells."""
        row, column = self._in_pixels(row, column)
        if self._series is None:
            return as_pairs(self.at(column, row))
        down, along = self._bases(column, row)
        return np.stack([np.einsum("ij,ij->i", down @ self._series[axis], along) for axis in _MEASURES[:2]], axis=1)

    def in_file(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The file's coordinates of places in cells."""
        return apply_affine(self.transform, *self._in_pixels(row, column)[::-1])

    def place_of(self, points: np.ndarray) -> np.ndarray:
        """The places in cells of points of shape (..., 2), in the file's coordinates."""
        a, b, c, d, e, f = self.transform
        pixels = np.linalg.solve([[b, a], [e, d]], (points - [c, f]).reshape(-1, 2).T)
        within = [np.interp(at, lines, range(len(lines))) for at, lines in zip(pixels, self.lines, strict=True)]
        beyond = (pixels.T - pixels.T.clip(0, self.shape)) / self.block
        return (np.transpose(within) + beyond).reshape(points.shape)

    def measure(self, what: Measure, rows: range, columns: range, split: int = 1) -> np.ndarray:
        """For each of the finer cells in the ranges; of shape (1, 1) if it is the same for all.

        Projecting millions of points would take longer than a study, so a projection is replaced by its Chebyshev
        interpolant wherever that fits.
        """
        (row, height), (column, width) = map(_centres_and_sides, self.lines, (rows, columns), (split, split))
        if self.frame.file == self.frame.mesh and what not in ("x", "y"):
            a, b, _, d, e, _ = self.transform
            values = _shape_of(np.array([[complex(a, d)]]), np.array([[complex(b, e)]]))[what]
        elif self._series is None:
            values = self._projected(column, row)[what]
        else:
            values = self._interpolated(self._series[what], column, row)
        if what not in ("area", "aspect") or (split, self.block) == (1, (1, 1)):
            return values
        if self.block == (1, 1):
            height, width = height[:1], width[:1]
        return values * (np.outer(height, width) if what == "area" else np.outer(height, 1 / width))

    def steps(self, rows: range, columns: range, split: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """As `measure`: the way across each cell along a row, and down a column, as complex numbers x + i y."""
        (row, height), (column, width) = map(_centres_and_sides, self.lines, (rows, columns), (split, split))
        if self.frame.file == self.frame.mesh:
            a, b, _, d, e, _ = self.transform
            return complex(a, d) * width[None], complex(b, e) * height[:, None]

        def at(column: np.ndarray, row: np.ndarray) -> np.ndarray:
            if self._series is None:
                return self.at(*np.meshgrid(column, row))
            return self._interpolated(self._series["x"] + 1j * self._series["y"], column, row)

        along, down = (at(column + i, row + j) - at(column - i, row - j) for i, j in ((0.5, 0), (0, 0.5)))
        return along * width, down * height[:, None]

    @property
    def pixel(self) -> tuple[float, float]:
        """The height and the width of the middle pixel, in x and y."""
        rows, columns = self.shape
        centre, below, beside = self.nominal(columns / 2 + np.array([0, 0, 0.5]), rows / 2 + np.array([0, 0.5, 0]))
        return 2 * abs(below - centre), 2 * abs(beside - centre)

    @property
    def nominal_side(self) -> float:
        """The longest side of any cell, in x and y."""
        origin, *ends = self.nominal(np.array([0, self.block[1], 0]), np.array([0, 0, self.block[0]]))
        return max(abs(end - origin) for end in ends) if is_aligned(self.frame.mesh) else self.extremes[0]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The longest side of any cell, and the greatest skew."""
        found = self._projected(*(np.linspace(0.5, count - 0.5, 9) for count in self.shape[::-1]))
        area, aspect, skew = found["area"], found["aspect"], found["skew"]
        height, width = np.sqrt(area * aspect).max(), np.sqrt(area * (1 + skew**2) / aspect).max()
        return float(max(height * self.block[0], width * self.block[1])), float(abs(skew).max())

    def _in_pixels(self, *place: np.ndarray) -> list[np.ndarray]:
        if self.block == (1, 1):
            return list(place)
        return [np.interp(at, range(len(lines)), lines) for at, lines in zip(place, self.lines, strict=True)]

    def _projected(self, columns: np.ndarray, rows: np.ndarray) -> dict[Measure, np.ndarray]:
        column, row = np.meshgrid(columns, rows)
        centre = self.at(column, row)
        along, down = (self.at(column + i, row + j) - self.at(column - i, row - j) for i, j in ((0.5, 0), (0, 0.5)))
        return {"x": centre.real, "y": centre.imag, **_shape_of(along, down)}

    def _interpolated(self, series: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        down, along = self._bases(columns, rows)
        return down @ series @ along.T

    def _bases(self, columns: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        return [
            chebyshev.chebvander((2 * places - count) / max(count - 1, 1), _DEGREE)
            for places, count in zip((rows, columns), self.shape, strict=True)
        ]

    @cached_property
    def _series(self) -> dict[Measure, np.ndarray] | None:
        if self.frame.file == self.frame.mesh:
            return None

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


def _centres_and_sides(lines: np.ndarray, cells: range, split: int) -> tuple[np.ndarray, np.ndarray]:
    """Beyond the window, those of the cells at its rim."""
    parent, child = np.divmod(np.arange(cells.start, cells.stop).clip(0, (len(lines) - 1) * split - 1), split)
    sides = np.diff(lines)[parent] / split
    return lines[parent] + (child + 0.5) * sides, sides


def _shape_of(along: np.ndarray, down: np.ndarray) -> dict[Measure, np.ndarray]:
    area = abs(cross(along, down))
    return {"area": area, "aspect": abs(down) ** 2 / area, "skew": -(along * down.conj()).real / area}
