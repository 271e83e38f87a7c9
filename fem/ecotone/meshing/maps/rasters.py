"""A raster as a landscape: its cells' habitats, read a strip of rows at a time, and a quadrilateral for each."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from math import ceil, sqrt
from typing import Any, Self

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_pairs, bounds_of, cross
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.core.topology import curve_order
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.gmsh_session import MOST_REMESHED_CELLS
from ecotone.meshing.maps.classes import Legend, classify, listed, raster_labels, unlisted_note
from ecotone.meshing.maps.coordinates import (
    apply_affine,
    choose_frame,
    describe_box,
    full_turn,
    grid_bounds,
    in_expressions,
    in_same_turn,
    mapped_box,
    off_the_map,
)
from ecotone.meshing.maps.files import FILE, band_number, open_raster, read_band
from ecotone.meshing.maps.fills import may_be_fill
from ecotone.meshing.maps.ground import Ground
from ecotone.meshing.maps.patches import Borders, change_note, closing_notes, sieve
from ecotone.meshing.maps.tally import Tally
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.files import Map
from ecotone.model.landscapes.landscape import SIDES
from ecotone.model.limits import BYTES_PER_VOLUME, MAX_UNKNOWNS, require_room_for_cells
from ecotone.model.memory import for_job, gigabytes

CELLS_AT_ONCE = 250_000  # a strip's temporary arrays then stay in the processor's cache
_MOST_VALUES = 100_000  # of a continuous raster, that are kept to check its habitats against
_MOST_REACH = 500  # cells round a window; a patch that runs so far and is still small is a thread
_MOST_JOINED = 25  # however coarse `simplify` is, a map counts as this part of its size, which bounds the reading


class _Cells(CoarseMesh):
    def in_curve_order(self) -> CoarseMesh:
        """By x and y, so that correcting a map's lengths leaves the cells' numbers, and so checkpoints, as they are."""
        assert self.georeference is not None
        order = curve_order(in_expressions(self.points, self.georeference)[self.cells].mean(axis=1))
        return self.reordered(order)


class RasterMap:
    """A raster's cells, in the file's order. It is small, unless `min_patch_area` has it keep the whole map.

    rows, columns: where the cells begin and end, in cells of the file, which `simplify` may join.
    areas: by habitat. neighbours: the pairs of habitats that share an edge. crossings: as in `Tally`.
    land: the ranges of rows and of columns that have any habitat.
    sides: the sides that the first and last row, and the first and last column, face.
    """

    def __init__(self, landscape: Map, cells: Window | None = None) -> None:
        """`cells` of the file take the place of the landscape's window."""
        self.landscape, self.names = landscape, landscape.habitat_names
        self.notes: list[str] = []
        self._whole: np.ndarray | None = None
        with open_raster(landscape.file, FILE) as raster:
            for key in ("margin", "max_gap"):
                if getattr(landscape, key) is not None:
                    raise InputError.at(
                        ("landscape", key), f"is for polygons, and {landscape.file.name} holds none. Remove it."
                    )
            whole = grid_bounds(raster.transform, raster.shape)
            stored = raster.crs.to_wkt() if raster.crs else None
            self.band, self._extent = self._band(raster, landscape.layer), _extent(raster, landscape.crs or stored)
            self._box: np.ndarray | None = None
            self.window = cells or self._window(raster, landscape, landscape.crs or stored)
            a, b, _, d, e, _ = raster.transform[:6]
            c, f = apply_affine(raster.transform, self.window.col_off, self.window.row_off).tolist()
        self._labels, self._fills = raster_labels(landscape), np.zeros(0)
        shape, transform = (int(self.window.height), int(self.window.width)), (a, b, c, d, e, f)
        frame = choose_frame(stored, landscape.crs, grid_bounds(transform, shape), whole)
        self.ground = Ground(frame, transform, shape)
        self.block = self._block(shape, float(landscape.simplify))
        self.ground = replace(self.ground, block=self.block)
        self.georeference = Georeference(frame.mesh, frame.file, transform, shape)
        self.rows, self.columns = self.ground.lines
        self.shape = len(self.rows) - 1, len(self.columns) - 1
        self._turn = 1 if (a * e - b * d > 0) == (a >= 0) else -1, 1 if a >= 0 else -1
        self.sides = (*("bottom", "top")[:: self._turn[0]], *("left", "right")[:: self._turn[1]])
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
        return Survey(self.names, SIDES, self.bounds, (*self.notes, *notes), self, self.ground.frame.stretch)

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
        from rasterio import Affine
        from rasterio.features import rasterize

        (a, b, c, d, e, f), (down, along) = self.ground.transform, self.block
        numbered = [(shape, number) for number, shape in enumerate(shapes) if not shape.is_empty]
        transform = Affine(a * along, b * down, c, d * along, e * down, f)
        return rasterize(numbered, self.shape, -1, transform=transform, dtype="int32")  # type: ignore[no-any-return]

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
        """With rows and columns turned to run up and to the right; and the longest side of a cell."""
        turn = np.s_[:: self._turn[0], :: self._turn[1]]
        habitat = self._all_habitats()[turn]
        grid = self.ground.at(*np.meshgrid(self.columns, self.rows))[turn]
        row, column = np.nonzero(habitat != OUTSIDE)
        stride = grid.shape[1]
        corners = (row * stride + column)[:, None] + np.array([0, 1, stride, stride + 1])
        used = np.zeros(grid.size, dtype=bool)
        used[corners] = True
        cells = (np.cumsum(used) - 1)[corners]
        sides = {
            "left": cells[column == column.min()][:, [0, 2]],
            "right": cells[column == column.max()][:, [1, 3]],
            "bottom": cells[row == row.min()][:, [0, 1]],
            "top": cells[row == row.max()][:, [2, 3]],
        }
        points, habitat = as_pairs(grid.ravel()[used]), habitat[row, column].astype(np.int32)
        coarse_mesh = _Cells("quadrilateral", points, cells, habitat, self.names, sides, georeference=self.georeference)
        if self.landscape.barriers:
            from ecotone.meshing.maps.barriers import between_centres

            coarse_mesh = replace(coarse_mesh, barriers=between_centres(coarse_mesh, self._barriers[0]))
        nominal = self.ground.nominal(*np.meshgrid(self.columns, self.rows))
        return coarse_mesh, max(float(abs(np.diff(nominal, axis=axis)).max()) for axis in (0, 1))

    @cached_property
    def _barriers(self) -> tuple[Mapping[str, np.ndarray], list[str]]:
        """The segments of each barrier, and what the user should be told of them."""
        if not self.landscape.barriers:
            return {}, []
        from ecotone.meshing.maps.barriers import read_barriers

        return read_barriers(self.landscape, self.georeference, self.bounds)

    def _all_habitats(self) -> np.ndarray:
        require_room_for_cells(self.shape[0] * self.shape[1], self.remedies, FILE)
        return self.habitat(range(self.shape[0]))

    def _strips(self, rows: range) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
        """A few of the rows at a time, with the file's values there, and which of those are data."""
        step = max(1, CELLS_AT_ONCE // (self.ground.shape[1] * self.block[0]))
        with open_raster(self.landscape.file, FILE) as raster:
            for start in range(0, len(rows), step):
                part = rows[start : start + step]
                first, last = self.rows[[part.start, part.stop]].tolist()
                yield part, *self._read(raster, first, last)

    def _read(self, raster: DatasetReader, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the window, which on a map of the world may run over its seam."""
        top, left, width = self.window.row_off + first, self.window.col_off % raster.width, self.window.width
        values, valid = read_band(raster, self.band, Window(left, top, min(width, raster.width - left), last - first))
        if (beyond := width - values.shape[1]) > 0:
            more = read_band(raster, self.band, Window(0, top, beyond, last - first))
            values, valid = np.hstack([values, more[0]]), np.hstack([valid, more[1]])
        if self._box is not None:
            centres = apply_affine(self.ground.transform, np.arange(width) + 0.5, np.arange(first, last)[:, None] + 0.5)
            valid &= ((self._box[0] <= centres) & (centres < self._box[1])).all(axis=-1)
        return values, valid & ~np.isin(values, self._fills) if len(self._fills) else valid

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
        habitat = self._all_habitats()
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
        first = np.array([self.window.col_off, self.window.row_off])
        margin = np.minimum(reach, (first - self._extent[0]) // block)
        start = first - margin * block
        end = np.minimum(first + self.ground.shape[::-1] + reach * block, self._extent[1])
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

    def _band(self, raster: DatasetReader, layer: str | int | None) -> int:
        if layer is None and raster.count > 1:
            self.notes.append(f"The raster has {raster.count} bands, and the first is used. `layer` chooses another.")
        return band_number(raster, layer, ("landscape", "layer"))

    def _window(self, raster: DatasetReader, landscape: Map, system: str | int | None) -> Window:
        """The cells whose centres lie in the landscape's window."""
        if raster.transform.is_identity:
            self.notes.append("The raster is not georeferenced, so x and y count its columns and rows.")
        if landscape.window is None:
            return Window(0, 0, raster.width, raster.height)
        written = np.array(landscape.window, dtype=float).reshape(2, 2)
        bounds = grid_bounds(raster.transform, raster.shape)
        box = in_same_turn(written, system, bounds[:, 0].mean(), together=True)
        wanted = mapped_box(~raster.transform, box)
        low, high = cells = np.ceil(wanted - 0.5).clip(*self._extent).astype(int)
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


def _extent(raster: DatasetReader, system: str | int | None) -> np.ndarray:
    """The first and last columns and rows that can be read. A map of the world goes on past its seam."""
    turn, (a, b, _, d) = full_turn(system), raster.transform[:4]
    closed = turn is not None and not (b or d) and abs(turn / abs(a) - raster.width) < 0.01
    return np.array([[-raster.width * closed, 0], [raster.width * (1 + closed), raster.height]])
