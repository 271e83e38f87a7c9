"""A raster as a landscape: its cells' habitats, read a strip of rows at a time."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import ceil, sqrt
from typing import Any, Self

import numpy as np
from rasterio import Affine
from rasterio.windows import Window

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_pairs, bounds_of, cross
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.gmsh_session import MOST_REMESHED_CELLS
from ecotone.meshing.maps.classes import Legend, classify, listed, raster_labels, unlisted_note
from ecotone.meshing.maps.coordinates import choose_frame, describe_box, grid_bounds
from ecotone.meshing.maps.files import FILE, open_raster
from ecotone.meshing.maps.fills import may_be_fill
from ecotone.meshing.maps.ground import Ground
from ecotone.meshing.maps.patches import Borders, change_note, closing_notes, sieve
from ecotone.meshing.maps.raster_meshes import quadrilaterals
from ecotone.meshing.maps.raster_windows import RasterWindow
from ecotone.meshing.maps.tally import Tally
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.survey import Burnt, Survey
from ecotone.model.landscapes.files import Map
from ecotone.model.landscapes.landscape import SIDES
from ecotone.model.limits import BYTES_PER_VOLUME, MAX_UNKNOWNS, require_room_for_cells
from ecotone.model.memory import for_job, gigabytes

CELLS_AT_ONCE = 250_000  # a strip's temporary arrays then stay in the processor's cache
_MOST_VALUES = 100_000  # of a continuous raster, that are kept to check its habitats against
_MOST_REACH = 500  # cells round a window; a patch that runs so far and is still small is a thread
_MOST_JOINED = 25  # however coarse `simplify` is, a map counts as this part of its size, which bounds the reading


class RasterMap:
    """A raster's cells, in the file's order. It is small, unless `min_patch_area` has it keep the whole map.

    rows, columns: where the cells begin and end, in cells of the file, which `simplify` may join.
    areas: by habitat. neighbours: the pairs of habitats that share an edge. crossings: as in `Tally`.
    land: the ranges of rows and of columns that have any habitat.
    sides: the sides that the first and last row, and the first and last column, face.
    turn: for the rows and the columns, -1 if they run down or to the left, and else 1.
    """

    overlays: tuple[Burnt, ...] = ()

    def __init__(self, landscape: Map, cells: Window | None = None) -> None:
        """`cells` of the file take the place of the landscape's window."""
        self.landscape, self.names = landscape, landscape.habitat_names
        self._whole: np.ndarray | None = None
        with open_raster(landscape.file, FILE) as raster:
            for key in ("margin", "max_gap"):
                if getattr(landscape, key) is not None:
                    raise InputError.at(
                        ("landscape", key), f"is for polygons, and {landscape.file.name} holds none. Remove it."
                    )
            whole = grid_bounds(raster.transform, raster.shape)
            stored = raster.crs.to_wkt() if raster.crs else None
            self.window = RasterWindow(raster, landscape, landscape.crs or stored, cells)
        self._labels, self._fills = raster_labels(landscape), np.zeros(0)
        self.notes = list(self.window.notes)
        shape, transform = self.window.shape, self.window.transform
        frame = choose_frame(stored, landscape.crs, grid_bounds(transform, shape), whole)
        self.ground = Ground(frame, transform, shape)
        self.block = self._block(shape, float(landscape.simplify))
        self.ground = replace(self.ground, block=self.block)
        self.georeference = Georeference(frame.mesh, frame.file, transform, shape)
        self.rows, self.columns = self.ground.lines
        self.shape = len(self.rows) - 1, len(self.columns) - 1
        a, b, _, d, e, _ = transform
        self.turn = 1 if (a * e - b * d > 0) == (a >= 0) else -1, 1 if a >= 0 else -1
        self.sides = (*("bottom", "top")[:: self.turn[0]], *("left", "right")[:: self.turn[1]])
        self._require_room(shape[0] * shape[1] / min(self.block[0] * self.block[1], _MOST_JOINED))
        self.notes += frame.notes

        tally = self._surveyed()
        if least := float(landscape.min_patch_area):
            tally = self._sieved(least, tally.areas, windowed=bool(landscape.window and not cells))
        self.areas, self.neighbours, self.crossings = tally.areas, tally.neighbours, tally.crossings
        self.pieces = tally.pieces
        self.notes += closing_notes(self.names, self.areas, self.pieces)
        row, column = tally.rim()
        self.land = range(row.min(), row.max() + 1), range(column.min(), column.max() + 1)
        rim = self.ground.at(self.columns[column[:, None] + [0, 1, 0, 1]], self.rows[row[:, None] + [0, 0, 1, 1]])
        self.bounds = bounds_of(as_pairs(rim.ravel()))

    def __getstate__(self) -> dict[str, object]:
        """The other ranks get the means to read their own rows, and no mesh."""
        return {name: value for name, value in vars(self).items() if name != "_coarse_mesh"}

    @property
    def survey(self) -> Survey:
        _, notes = self._barriers
        stretch = self.ground.frame.stretch
        return Survey(self.names, SIDES, self.bounds, (*self.notes, *notes), self, stretch, self.overlays)

    @property
    def barrier_segments(self) -> Mapping[str, np.ndarray]:
        return self._barriers[0]

    def habitat(self, rows: range) -> np.ndarray:
        """The habitats in some rows, OUTSIDE where there is none."""
        if self._whole is not None:
            return self._whole[rows.start : rows.stop]
        return np.concatenate(
            [self._commonest(self._classified(*read)[1], part)[0] for part, *read in self._strips(rows)]
        )

    def cell_areas(self, rows: range) -> np.ndarray:
        """The areas of the cells in some rows, in a shape that broadcasts to theirs."""
        return self.ground.measure("area", rows, range(self.shape[1]))

    def repainted(self, cover: np.ndarray, names: tuple[str, ...], box: tuple[range, range] | None = None) -> Self:
        """The same land, with other habitats in its cells. With a `box`, nothing beyond that will be looked at."""
        result = copy(self)
        vars(result).pop("_coarse_mesh", None)
        result._whole, result.names = cover, names
        if box is None:
            tally = result._tallied(cover)
        else:
            tally = Tally(len(names), (len(box[0]), len(box[1])))
            tally.add(cover[np.ix_(*box)], self.ground.measure("area", *box))
        result.areas, result.neighbours, result.crossings = tally.areas, tally.neighbours, tally.crossings
        return result

    def burnt(self, shapes: Sequence[Any]) -> np.ndarray:
        """For each cell, the number of the last shape in the file's coordinates that holds its centre, or -1."""
        from rasterio.features import rasterize

        numbered = [(shape, number) for number, shape in enumerate(shapes) if not shape.is_empty]
        return rasterize(numbered, self.shape, -1, transform=self.grid, dtype="int32")  # type: ignore[no-any-return]

    @property
    def grid(self) -> Affine:
        """From a column and a row of its cells to the file's coordinates."""
        (a, b, c, d, e, f), (down, along) = self.ground.transform, self.block
        return Affine(a * along, b * down, c, d * along, e * down, f)

    def _tallied(self, cover: np.ndarray) -> Tally:
        tally = Tally(len(self.names), self.shape)
        tally.add(cover, self.cell_areas(range(self.shape[0])))
        return tally

    def mesh(self, fineness: Fineness) -> CoarseMesh:
        coarse_mesh, longest = self._coarse_mesh
        oversize = longest / np.array(fineness.sizes)[self.areas > 0].min()
        if fineness.uniform:
            parts = ceil(oversize * (1 - 1e-9))
        else:
            parts = int(min(oversize + 0.5, sqrt(MOST_REMESHED_CELLS / len(coarse_mesh.cells)))) if oversize > 2 else 1
        return replace(coarse_mesh, split=fineness.split * max(parts, 1))

    @cached_property
    def _coarse_mesh(self) -> tuple[CoarseMesh, float]:
        return quadrilaterals(self)

    @cached_property
    def _barriers(self) -> tuple[Mapping[str, np.ndarray], list[str]]:
        """The segments of each barrier, and what the user should be told of them."""
        if not self.landscape.barriers:
            return {}, []
        from ecotone.meshing.maps.barriers import read_barriers

        return read_barriers(self.landscape, self.georeference, self.bounds)

    def all_habitats(self) -> np.ndarray:
        require_room_for_cells(self.shape[0] * self.shape[1], self.remedies, FILE)
        return self.habitat(range(self.shape[0]))

    def _strips(self, rows: range) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """A few of the rows at a time, with the file's values there, and which of those are data."""
        step = max(1, CELLS_AT_ONCE // (self.ground.shape[1] * self.block[0]))
        with open_raster(self.landscape.file, FILE) as raster:
            for start in range(0, len(rows), step):
                part = rows[start : start + step]
                first, last = self.rows[[part.start, part.stop]].tolist()
                values, valid = self.window.read(raster, first, last)
                yield part, values, valid & ~np.isin(values, self._fills) if len(self._fills) else valid

    def _classified(self, values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the values that tell what the map holds, and each cell's habitat."""
        everywhere = valid.all()
        data = values.ravel() if everywhere else values[valid]
        coded = data.dtype.kind == "u" and data.itemsize <= 2  # these index a table, and need no sorting
        distinct = np.flatnonzero(np.bincount(data)).astype(data.dtype) if coded else np.unique(data)
        legend, other = Legend(distinct, self._labels, np.zeros(len(distinct), dtype=bool)), self.landscape.other
        by_value = np.full(
            len(distinct), self.names.index(other) if other else OUTSIDE, np.min_scalar_type(-len(self.names))
        )
        telling = (
            np.arange(len(distinct)) % (1 + len(distinct) * self.ground.shape[0] // (_MOST_VALUES * len(values))) == 0
        )
        # Marks of missing data are told by their distance from the range of the rest.
        plain = np.flatnonzero(~(suspect := may_be_fill(distinct)))
        telling[suspect] = telling[plain[:1]] = telling[plain[-1:]] = True
        for index, classes in enumerate(self.landscape.habitats.values()):
            for found in map(legend.matches, listed(classes)):
                by_value[found] = index
                telling[np.flatnonzero(np.diff(found, prepend=False))] = True
        if coded:
            table = np.zeros(int(distinct.max(initial=0)) + 1, by_value.dtype)
            table[distinct] = by_value
        known = table.take(data) if coded else by_value[np.searchsorted(distinct, data)]
        if everywhere:
            return distinct[telling], known.reshape(values.shape)
        habitat = np.full(values.shape, OUTSIDE, by_value.dtype)
        habitat[valid] = known
        return distinct[telling], habitat

    def _covered(self, chosen: np.ndarray, rows: range) -> np.ndarray:
        """The share of each cell that the chosen cells of the file cover."""
        if self.block == (1, 1):
            return chosen
        lines = self.rows[rows.start : rows.stop + 1]
        counts = np.add.reduceat(
            np.add.reduceat(chosen, lines[:-1] - lines[0], dtype=np.int32), self.columns[:-1], axis=1
        )
        return counts / np.outer(np.diff(lines), np.diff(self.columns))

    def _commonest(self, habitat: np.ndarray, rows: range) -> tuple[np.ndarray, list[np.ndarray]]:
        """The habitat that covers most of each cell; and, if cells are joined, each habitat's share."""
        if self.block == (1, 1):
            return habitat, []
        # Ties go to each habitat in turn, lest the first always gain.
        turn = np.add.outer(np.array(rows), np.arange(self.shape[1]))
        commonest, most = np.full(turn.shape, OUTSIDE, dtype=habitat.dtype), self._covered(habitat == OUTSIDE, rows)
        shares = [self._covered(habitat == index, rows) for index in range(len(self.names))]
        for index, share in enumerate(shares):
            share = share * (1 + 1e-12 * (1 + (turn + index) % len(self.names)))
            commonest[share > most], most = index, np.maximum(most, share)
        return commonest, shares

    def _surveyed(self) -> Tally:
        landscape, tally = self.landscape, Tally(len(self.names), self.shape)
        seen, unlisted_area, before = [], 0.0, np.zeros(len(self.names))
        for rows, values, valid in self._strips(range(self.shape[0])):
            distinct, fine = self._classified(values, valid)
            habitat, shares = self._commonest(fine, rows)
            areas = self.cell_areas(rows)
            seen.append(distinct)
            tally.add(habitat, areas)
            before += [(share * areas).sum() for share in shares] or 0.0
            if not landscape.other:
                unlisted_area += (self._covered(valid & (fine == OUTSIDE), rows) * areas).sum()
        # Marks that an earlier pass found are no longer read, and those that are left are data.
        distinct = np.unique(np.concatenate(seen))
        legend = Legend(distinct, self._labels, np.zeros(len(distinct), dtype=bool) if len(self._fills) else None)
        if not len(legend.values):
            key = "window" if landscape.window else "file"
            raise InputError.at(("landscape", key), f"holds nothing but nodata. Choose another {key}.")
        by_value, notes = classify(legend, landscape)
        self.notes += [note for note in notes if note not in self.notes]
        if len(fills := distinct[legend.fill & (by_value == OUTSIDE)]):
            self._fills = fills
            return self._surveyed()
        if unlisted_area:
            self.notes.append(unlisted_note(legend.describe(by_value == OUTSIDE), unlisted_area))
        if self.block != (1, 1):
            if not tally.areas.any():
                raise InputError.at(
                    ("landscape", "simplify"), "makes cells so large that none is mostly land. Lower it."
                )
            cause = f"simplify = {landscape.simplify:g}, by joining {self.block[0]} x {self.block[1]} cells into one,"
            self.notes.append(change_note(cause, self.names, before, tally.areas))
        return tally

    def _sieved(self, least: float, before: np.ndarray, windowed: bool) -> Tally:
        """A patch can reach anywhere, so this takes the whole map, and round a window enough to see its patches."""
        habitat = self.all_habitats()
        corners = self.ground.nominal(*np.meshgrid(self.columns, self.rows))
        areas = abs(cross(corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:])) / 2
        if windowed:
            self._whole = np.where(habitat == OUTSIDE, habitat, self._sieved_around(least / areas.max()))
        else:
            cell = np.arange(habitat.size).reshape(self.shape)
            upright, level = abs(np.diff(corners[:, 1:-1], axis=0)), abs(np.diff(corners[1:-1], axis=1))
            borders = Borders(
                np.append(cell[:, :-1], cell[:-1]), np.append(cell[:, 1:], cell[1:]), np.append(upright, level)
            )
            self._whole = sieve(habitat.ravel(), areas.ravel(), borders, least).reshape(self.shape)
        if (self._whole == OUTSIDE).all():
            raise InputError.at(
                ("landscape", "min_patch_area"), f"is {least:g}, which leaves no land in the window. Lower it."
            )
        tally = self._tallied(self._whole)
        self.notes.append(change_note(f"min_patch_area = {least:g}", self.names, before, tally.areas))
        return tally

    def _sieved_around(self, cells: float) -> np.ndarray:
        """The window's part of a wider one. A patch of so many cells, and then its neighbour, reach no further."""
        block, reach = np.array(self.block[::-1]), min(2 * ceil(cells), _MOST_REACH)
        first = np.array([self.window.cells.col_off, self.window.cells.row_off])
        margin = np.minimum(reach, (first - self.window.extent[0]) // block)
        start = first - margin * block
        end = np.minimum(first + self.ground.shape[::-1] + reach * block, self.window.extent[1])
        wider = RasterMap(self.landscape, Window(*start.tolist(), *(end - start).tolist()))
        return wider.habitat(range(margin[1], margin[1] + self.shape[0]))[:, margin[0] : margin[0] + self.shape[1]]

    def _require_room(self, cells: float) -> None:
        """From the header alone, before anything is read."""
        memory = for_job()
        if cells > MAX_UNKNOWNS or cells * BYTES_PER_VOLUME > memory.shared:
            raise InputError.at(
                FILE,
                f"has {cells:,.0f} cells, which need at least {gigabytes(cells * BYTES_PER_VOLUME)}, and this job may "
                f"use {memory}. {self.remedies}",
            )

    @property
    def remedies(self) -> str:
        box = describe_box(grid_bounds(self.ground.transform, self.ground.shape))
        return f"Set a `window` within {box}, coarsen it with `simplify`, or run with more memory or on more machines."

    def _block(self, shape: tuple[int, int], simplify: float) -> tuple[int, int]:
        """The rows and columns of cells that `simplify` joins into one."""
        height, width = self.ground.pixel
        rows, columns = (
            max(1, int(min(simplify / side + 1e-6, count))) for side, count in zip((height, width), shape, strict=True)
        )
        if simplify and rows == columns == 1:
            self.notes.append(
                f"simplify = {simplify:g} changed nothing: it is under two cells of {min(height, width):g}."
            )
        return rows, columns
