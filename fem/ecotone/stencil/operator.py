"""Two-point fluxes between a raster's cells, as an operator that stores no matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecotone.parallel import anywhere, largest
from ecotone.stencil.compiled import call
from ecotone.stencil.strips import Land, Strip

_CELLS_IN_A_BAND = 12_000  # their four arrays of fluxes fit a core's own cache


@dataclass(frozen=True, eq=False)
class Links:
    """Conductances between cells that share only a corner, listed from each of this rank's unknowns to a cell."""

    unknown: np.ndarray
    other: np.ndarray
    conductance: np.ndarray
    tilt: np.ndarray | float = 0.0

    @classmethod
    def among(cls, land: Land, cell: np.ndarray, other: np.ndarray, *values: np.ndarray) -> "Links":
        """From cells, by their places in a framed array; those of other ranks are left out."""
        starts, lengths = land.runs[1].T
        run = np.searchsorted(starts, cell, side="right") - 1
        own = (run >= 0) & (cell < np.append(starts + lengths, 0)[run])
        unknown = (np.cumsum(lengths) - lengths - starts)[run[own]] + cell[own]
        return cls(unknown, other[own], *(each[own] for each in values))

    def add(self, vector: np.ndarray, grid: np.ndarray, out: np.ndarray, transposed: bool = False) -> None:
        """Their part of the product with a vector, which the framed array holds too."""
        here, there = vector[self.unknown], grid.ravel()[self.other]
        carried = self.tilt * (here - there if transposed else here + there)
        np.add.at(out, self.unknown, self.conductance * (here - there + carried))


@dataclass(frozen=True, eq=False)
class Stencil:
    """The matrix K, whose row for a cell sums conductance * (w here - w there) over its four sides.

    east, south: framed arrays of the conductances to the next column and the next row. Off the land, w is zero.
    skew: the weight of the mixed derivative, in single precision, where the cells are no rectangles.
    defect: the form of the energy that two-point fluxes leave out, which is added to K; see `defect_form`.
    tilt: with drift, K is not symmetric, and a flux is conductance * ((1 + tilt) w here - (1 - tilt) w there). It has
    two framed arrays in single precision, for east and south.
    loss: a further diagonal. transposed: whether this stands for K's transpose.
    """

    land: Land
    east: np.ndarray
    south: np.ndarray
    links: Links
    skew: np.ndarray | None = None
    defect: np.ndarray | None = None
    tilt: np.ndarray | None = None
    loss: np.ndarray | None = None
    transposed: bool = False

    @property
    def transpose(self) -> "Stencil":
        return self if self.tilt is None else replace(self, transposed=not self.transposed)

    @property
    def walled_in(self) -> "Stencil":
        """Its plain diffusion, with no drift and no loss over the boundary. Collective."""
        on_land = self.land.spread(np.ones(self.land.owned))
        east, south = (each * on_land * np.roll(on_land, -1, axis) for each, axis in ((self.east, 1), (self.south, 0)))
        return Stencil(self.land, east, south, replace(self.links, tilt=0.0))

    def times(self, vector: np.ndarray, local: np.ndarray | None = None, out: np.ndarray | None = None) -> np.ndarray:
        """(K + diag(local)) vector. Collective."""
        land, stride = self.land, self.land.strip.stride
        out = np.empty(land.owned) if out is None else out
        if self.loss is not None:
            local = self.loss if local is None else local + self.loss
        if not self.moves:
            return np.multiply(vector, 0.0 if local is None else local, out=out)
        grid = land.spread(vector, land.scratch)
        if self.skew is None and self.defect is None and self.tilt is None:
            call("five_point", *land.runs, stride, self.east, self.south, grid, local, out)
        else:
            (band, work), arrays = self._band, (self.east, self.south, self.skew, self.defect, self.tilt)
            call("corrected", *land.runs, stride, grid.size, band, *arrays, self.transposed, grid, local, work, out)
        self.links.add(vector, grid, out, self.transposed)
        return out

    @cached_property
    def moves(self) -> bool:
        """Collective."""
        return anywhere(self.land.comm, self.east.any() or self.south.any())

    @cached_property
    def strongest(self) -> float:
        """The largest conductance, or 1 if nothing moves. Collective."""
        return largest(self.land.comm, max(self.east.max(), self.south.max())) or 1.0

    @cached_property
    def contrast(self) -> float:
        """The largest conductance over the least. Collective.

        A closed wall may have a door of one cell, and so counts as a contrast of the grid's width.
        """
        strip = self.land.strip
        inner_rows = sum(strip.counts) - strip.first_row - 1
        sides = self.east[strip.own][:, :-1], self.south[strip.own][:inner_rows]
        weakest = min(each.min(where=each > 0, initial=np.inf) for each in sides)
        width = 1 if all(each.all() for each in sides) else max(sum(strip.counts), strip.columns)
        return largest(strip.comm, self.strongest / weakest * width)

    @cached_property
    def column_sums(self) -> np.ndarray | float:
        """What is lost over the boundary. Collective."""
        sums = self.transpose.times(np.ones(self.land.owned))
        return sums if sums.any() else 0.0

    @cached_property
    def _band(self) -> tuple[int, np.ndarray]:
        stride = self.land.strip.stride
        rows = max(16, _CELLS_IN_A_BAND // stride)
        return rows, np.zeros(4 * (rows + 5) * stride + 1)

    def plain_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The global rows, columns and values of K without skew, defect and loss, the diagonal first. Collective."""
        land, own = self.land, self.land.strip.own
        numbers = np.arange(land.first, land.first + land.owned, dtype=np.int32)
        framed = land.spread(numbers + 1.0)
        rows, columns, values = [numbers], [numbers], [np.zeros(land.owned)]
        for axis, conductance in enumerate((self.south, self.east)):
            carried = 0.0 if self.tilt is None else conductance * self.tilt[1 - axis]
            onward, back = conductance + carried, conductance - carried
            for step, flows in ((-1, (onward, back)), (1, np.roll((back, onward), 1, axis + 1))):
                other, leaving = land.of(np.roll(framed, step, axis)[own]), land.of(flows[0][own])
                weight = leaving if self.transposed else land.of(flows[1][own])
                values[0] += leaving
                linked = (other > 0) & (weight > 0)
                rows.append(numbers[linked])
                columns.append(other[linked].astype(np.int32) - 1)
                values.append(-weight[linked])
        links = self.links
        np.add.at(values[0], links.unknown, links.conductance * (1 + links.tilt))
        rows.append(numbers[links.unknown])
        columns.append(framed.ravel()[links.other].astype(np.int32) - 1)
        values.append(-links.conductance * (1 + links.tilt if self.transposed else 1 - links.tilt))
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)


def defect_form(
    strip: Strip, conductances: Sequence[np.ndarray], halves: Sequence[np.ndarray], bend: np.ndarray
) -> np.ndarray:
    """From framed arrays: the conductances and half-cell resistances along rows and columns, and the weight `bend`.

    kernels.c gives the form.
    """
    form, stride = np.zeros((2, 3, *strip.shape), np.float32), strip.stride
    for (diagonal, beside, bent), half, between, steps in zip(
        form, halves, conductances[::-1], ((1, stride), (stride, 1)), strict=True
    ):
        np.multiply(half, bend, out=bent)
        call(
            "defect_form",
            (strip.shape[0] - 3) * stride,
            *steps,
            *(each[1:] for each in (bent, half, between, diagonal, beside)),
        )
    return form
