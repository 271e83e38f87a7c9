"""A raster's own cells as the sites of finite volumes: there is no mesh, and a cell's density is its mean."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ecotone.discretize.boxes import whole_points
from ecotone.discretize.sites import Sites, sampled
from ecotone.discretize.volumes.schemes import cell_count
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.survey import Survey
from ecotone.model.expressions.scope import Positions, Raster
from ecotone.parallel import Comm, together
from ecotone.stencil.compiled import library
from ecotone.stencil.strips import GHOSTS, Land, Strip

if TYPE_CHECKING:
    from ecotone.meshing.maps.ground import Measure
    from ecotone.meshing.maps.rasters import RasterMap

# Steps of the R2 sequence (Roberts 2018), whose multiples fill a square as evenly as any.
_SCATTER = np.array([[0.7548776662466927, 0.5698402909980532], [0.4142135623730951, 0.6180339887498949]])
SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # the steps in row and column to a cell's neighbours
_INSIDE = 0.5 - 1e-6  # of a cell: so that a raster is read in the same one
_SHARED_FROM = 100_000  # cells; below it, messages cost more than they save
_NO_SKEW = 1e-6  # conformal projections have none but for rounding


class Cells(Sites):
    """This rank's strip of the rows that have land, with each cell cut `split` times finer. Collective.

    rows, columns: of the strip, among the finer cells of the whole raster.
    cover: a framed array of each cell's habitat. Off the land it holds the number of habitats, and beyond the first
    and last row and the first and last column, that number plus 1 to 4.
    side: the longest of any cell. skewed: whether the cells are no rectangles on the ground.
    corrected: whether the fluxes between them are, for the defect of the two-point scheme.
    checking: whether coefficients are read at a scattered place in each cell, and not at its centre. Over many cells
    that gives their true means, and so shows what the centres miss.
    """

    dimension = 2

    def __init__(self, comm: Comm, raster: "RasterMap", split: int, box: tuple[range, range] | None = None) -> None:
        """`box` has the raster's rows and columns to take, if not all that have land."""
        self.comm, self.raster, self.split = comm, raster, split
        self.kept: dict[Any, Any] = {}  # by whoever moves between these cells, in any variant of them
        self._offsets: np.ndarray | None = None
        self.checking = self.corrected = False
        self.habitats, self.georeference, self.ground = raster.names, raster.georeference, raster.ground
        self.side, self.skewed = self.ground.extremes[0] / split, self.ground.extremes[1] > _NO_SKEW
        rows, columns = self.box = box or raster.land
        ends = rows.start + len(rows) * np.arange(comm.size + 1) // comm.size
        with together(comm):
            library()
            cover = raster.habitat(range(*ends[comm.rank : comm.rank + 2]))[:, columns.start : columns.stop]
        cover = cover.repeat(split, 0).repeat(split, 1) if split > 1 else cover
        self.rows = range(*(split * ends[comm.rank : comm.rank + 2]))
        self.columns = range(split * columns.start, split * columns.stop)
        strip = self.strip = Strip(comm, (split * np.diff(ends)).tolist(), len(self.columns))
        self.land = Land(strip, cover != OUTSIDE)
        self.habitat, self.weights = self.land.of(cover), self.land.of(self.measure("area"))

        off, (down, along) = len(self.habitats), strip.own
        self.cover = np.full(strip.shape, off, np.min_scalar_type(off + 4))
        self.cover[: down.start], self.cover[down.stop :] = off + 1, off + 2
        self.cover[:, : along.start], self.cover[:, along.stop :] = off + 3, off + 4
        self.cover[strip.own] = np.where(self.land.mask, cover, off)
        strip.exchange(self.cover)

    def varied(self, *, checking: bool, corrected: bool = False) -> "Cells":
        result = copy(self)
        result.checking, result.corrected = checking, corrected
        return result

    def towards(self, side: np.ndarray) -> "Cells":
        """With coefficients read just inside that side of each."""
        result = copy(self)
        result._offsets = 0.5 + _INSIDE * side[::-1]
        return result

    def centred(self) -> "Cells":
        """With coefficients read at the centres, even in a check."""
        return self.towards(np.zeros(2))

    def measure(self, what: "Measure") -> np.ndarray:
        """For the strip's cells; of shape (1, 1) if it is the same for all."""
        return self.ground.measure(what, self.rows, self.columns, self.split)

    @cached_property
    def points(self) -> np.ndarray:  # type: ignore[override]
        return np.stack([self.land.of(self.measure(axis)) for axis in ("x", "y")], axis=1)

    @property
    def spacing(self) -> float:
        return self.side

    def storage_order(self) -> tuple[np.ndarray, int, int]:
        return np.arange(self.land.owned), self.land.first, self.land.size

    def places(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of some sites, among the finer cells of the whole raster."""
        cells = sites if self.land.owned == self.land.mask.size else self._cell_of_site[sites]
        row, column = np.divmod(cells, len(self.columns))
        return row + self.rows.start, column + self.columns.start

    def in_file(self, sites: np.ndarray) -> np.ndarray:
        return self.ground.in_file(*((part + 0.5) / self.split for part in self.places(sites)))

    def sites_at(self, places: np.ndarray) -> np.ndarray:
        """At whole rows and columns; -1 where that cell is no land of this rank's."""
        mask, own = self.land.mask, places - [self.rows.start, self.columns.start]
        on_land = ((own >= 0) & (own < mask.shape)).all(axis=1)
        on_land[on_land] = mask[*own[on_land].T]
        sites = np.full(len(places), -1)
        if on_land.any():
            sites[on_land] = np.searchsorted(self._cell_of_site, np.ravel_multi_index(own[on_land].T, mask.shape))
        return sites

    def rim(self, whole: tuple[range, range], width: int) -> np.ndarray:
        """Whether each site lies so near a side of the box beyond which a larger box goes on."""
        found = np.zeros(len(self.weights), bool)
        for place, part, full in zip(self.places(np.arange(len(found))), self.box, whole, strict=True):
            found |= (place // self.split < part.start + width) & (part.start > full.start)
            found |= (place // self.split >= part.stop - width) & (part.stop < full.stop)
        return found

    def near(self, box: np.ndarray) -> np.ndarray:
        """The sites that may meet a box in the file's coordinates."""
        corners = np.array([self.place_of(np.array([x, y])) for x in box[:, 0] for y in box[:, 1]])
        own = np.array([[self.rows.start, self.columns.start], [self.rows.stop, self.columns.stop]])
        first, beyond = (
            np.array([np.floor(corners.min(axis=0)), np.floor(corners.max(axis=0)) + 1]).clip(*own).astype(int)
        )
        sites = self.sites_at(whole_points(first[None], beyond[None])[0])
        return sites[sites >= 0]

    @property
    def frame_start(self) -> np.ndarray:
        """The row and column, among those of the whole raster, at which a framed array begins."""
        return np.subtract((self.rows.start, self.columns.start), [part.start for part in self.strip.own])

    def positions(self, sites: np.ndarray) -> Positions:
        row, column = self.places(sites)
        if (offsets := self._offsets) is None:
            offsets = (_SCATTER @ [column, row] + 0.5) % 1 if self.checking else np.full(2, 0.5)
        return self.positions_at(row + offsets[1], column + offsets[0])

    def positions_at(self, row: np.ndarray, column: np.ndarray) -> Positions:
        """At fractional rows and columns. Rasters are read there in the file's coordinates, with no projection."""
        from ecotone.meshing.maps.coordinates import writes_as_file

        ground, frame = self.ground, self.raster.georeference

        def read_raster(name: str, source: Raster, places: np.ndarray) -> np.ndarray:
            return sampled(name, source, ground.in_file(*places.T), replace(frame, crs=frame.grid_crs))

        written = ground.in_file if writes_as_file(frame) else ground.points
        return Positions(np.c_[row, column] / self.split, read_raster, lambda places: written(*places.T))

    def place_of(self, point: np.ndarray, *, written: bool = False) -> np.ndarray:
        """The fractional row and column of a point in the file's coordinates, or if `written` in x and y."""
        from ecotone.meshing.maps.coordinates import writes_as_file

        frame = self.raster.georeference
        point = frame.to_file(point) if written and not writes_as_file(frame) else point
        return self.split * self.ground.place_of(self.in_same_turn(point))

    def in_same_turn(self, points: np.ndarray) -> np.ndarray:
        """Each of them in the raster's own turn of the Earth."""
        from ecotone.meshing.maps.coordinates import in_same_turn

        middle = self.ground.in_file(*np.array(self.raster.shape) / 2)[0]
        return in_same_turn(points, self.raster.georeference.grid_crs, middle)

    def refined(self, coarser: "Cells", values: np.ndarray) -> np.ndarray:
        """Values at the sites of a coarser split of the same strip, at these sites."""
        if coarser.split == self.split:
            return values
        grid = np.zeros(coarser.land.mask.shape)
        grid[coarser.land.mask] = values
        rows, columns = (np.arange(count) * coarser.split // self.split for count in self.land.mask.shape)
        return self.land.of(grid[np.ix_(rows, columns)])

    @cached_property
    def _cell_of_site(self) -> np.ndarray:
        return np.flatnonzero(self.land.mask)


def in_strips(survey: Survey, split: int, ranks: int, wanted: bool | None) -> bool:
    """Whether each rank takes a strip of the land: if it is tall enough, and large, or as `wanted`."""
    assert survey.raster is not None
    large = cell_count(survey, split) >= _SHARED_FROM
    return (large if wanted is None else wanted) and len(survey.raster.land[0]) >= GHOSTS * ranks
