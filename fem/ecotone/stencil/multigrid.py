"""A V-cycle of aggregation multigrid on blocks of 2 x 2 cells: the preconditioner of K + diag(local), for local > 0.

Smoothing is red-black Gauss-Seidel, in the reverse order on the way up, so the cycle is symmetric. A block's local
term is the sum of its cells', and the conductance between two blocks is half the sum of those between their cells,
as discretising on the coarser grid would give. Single precision halves the memory traffic, and only preconditions.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from ecotone.stencil.compiled import call
from ecotone.stencil.operator import Stencil
from ecotone.stencil.strips import GHOSTS, Strip

_HALF_SWEEPS = GHOSTS - 1
_SHARED_FROM = 20_000  # cells; a smaller level is quicker whole on every rank than with messages
# Where the diagonal is at most this many times the local term, smoothing alone converges fast.
_SMOOTHING_SUFFICES = 3.0
# A side that conducts less than this share of both its cells' sums parts them. Cells 30 times as long as wide do not.
_WEAK = 5e-4
# The defect doubles the shortest waves' energy and leaves the longest alone. The finest level stands for the short.
_DEFECT_STIFFENS = 1.4
_TINY = 1e-30  # gives a cell with no open side a place in its block


class Multigrid:
    """Call `prepare`, then apply it any number of times. Collective.

    With `separate`, a block corrects only the part of its cells that is joined within it. An unfinished iteration
    then moves nobody across a river or a closed barrier, where they would multiply.
    """

    def __init__(self, stencil: Stencil, separate: bool = False) -> None:
        land = self.land = stencil.land
        self.unit = 1 / stencil.strongest
        stiffer = _DEFECT_STIFFENS if stencil.defect is not None else 1.0
        east, south = (
            np.multiply(part, self.unit * stiffer, dtype=np.float32, casting="unsafe")
            for part in (stencil.east, stencil.south)
        )
        self.finest = _Level(land.strip, east, south, land.strip.framed(land.mask, bool), separate, stiffer)

    def prepare(self, local: np.ndarray) -> None:
        level = self.finest
        call("spread_single", *self.land.runs, self.unit, local, level.b)
        level.prepare(level.strip.exchange(level.b))

    def __call__(self, load: np.ndarray, out: np.ndarray, size: float) -> None:
        """`size` is that of the load, to within some powers of ten, and the same on every rank."""
        call("spread_single", *self.land.runs, 1 / size, load, self.finest.b)
        self.finest.cycle()
        call("collect_single", *self.land.runs, size * self.unit, self.finest.x, out)


class _Level:
    """Framed arrays. A conductance to a cell off the land leads to zero density."""

    def __init__(
        self, strip: Strip, east: np.ndarray, south: np.ndarray, land: np.ndarray, separate: bool, stiffer: float = 1.0
    ) -> None:
        self.stiffer = stiffer
        self.strip, self.east, self.south, self.land, self.separate = strip, east, south, land, separate
        self.b, self.x, self.diagonal, self.inverse = (strip.zeros(np.float32) for _ in range(4))
        self.work, self.is_last = np.zeros(strip.stride, np.float32), True

    def prepare(self, local: np.ndarray) -> None:
        strip, own = self.strip, self.strip.own
        call("invert_diagonal", local.size, strip.stride, self.east, self.south, local, self.diagonal, self.inverse)
        stiff = ((self.diagonal[own] > _SMOOTHING_SUFFICES * local[own]) & self.land[own]).any()
        self.is_last = not strip.comm.allreduce(bool(stiff), MPI.LOR) or sum(strip.counts) * strip.columns == 1
        if not self.is_last:
            kept = local[own] * self.member[own] if self.separate else local[own]
            self.coarser.prepare(self._on_coarser(_block_sums(kept) + self._anchors))

    def cycle(self) -> None:
        """From b to x."""
        strip, arrays = self.strip, (self.east, self.south, self.inverse, self.b, self.x, self.work)
        strip.exchange(self.b)
        call("relax", *strip.shape, _HALF_SWEEPS, strip.first_row % 2, 1, *arrays)
        if not self.is_last:
            coarser, own = self.coarser, strip.own
            sizes, member, x = (
                (strip.rows, strip.columns, strip.stride, coarser.strip.stride),
                self.member[own],
                self.x[own],
            )
            b, correction = (array[coarser.strip.own][self._offset :] for array in (coarser.b, coarser.x))
            if gathered := coarser.strip.comm.size < strip.comm.size:
                coarser.b[:] = 0
            call(
                "restrict_residual",
                *sizes,
                self.east[own],
                self.south[own],
                self.diagonal[own],
                member,
                self.b[own],
                x,
                self.work,
                b,
            )
            if gathered:
                strip.comm.Allreduce(MPI.IN_PLACE, coarser.b)
            coarser.cycle()
            call("prolong", *sizes, member, correction, self.work, x)
        strip.exchange(self.x)
        call("relax", *strip.shape, _HALF_SWEEPS, (strip.first_row + _HALF_SWEEPS - 1) % 2, 0, *arrays)

    @cached_property
    def member(self) -> np.ndarray:
        """The cells that their block corrects: those that strong sides within it join to its best connected one."""
        if not self.separate:
            return self.land
        land, own = self.land, self.strip.own
        sums = (self.east + np.roll(self.east, 1, 1) + self.south + np.roll(self.south, 1, 0) + _TINY) * land
        a, b, c, d = cells = _quarters(sums[own])
        (ab, _, cd, _), (ac, bd, _, _) = _quarters(self.east[own]), _quarters(self.south[own])
        sides = {(0, 1): ab, (2, 3): cd, (0, 2): ac, (1, 3): bd}
        strong = {
            (i, j): (side > _WEAK * (least := np.minimum(cells[i], cells[j]))) & (least > 0)
            for (i, j), side in sides.items()
        }
        best = np.maximum(np.maximum(a, b), np.maximum(c, d))
        reached, taken = [], best == 0
        for each in cells:
            reached.append((each == best) & ~taken)
            taken = taken | reached[-1]
        for _ in range(3):
            for (i, j), joined in strong.items():
                reached[i], reached[j] = reached[i] | (reached[j] & joined), reached[j] | (reached[i] & joined)
        member = np.empty((2 * len(best), 2 * best.shape[1]), bool)
        member[::2, ::2], member[::2, 1::2], member[1::2, ::2], member[1::2, 1::2] = reached
        return self.strip.framed(member[: self.strip.rows, : self.strip.columns], bool)

    @cached_property
    def coarser(self) -> "_Level":
        member, own = self.member, self.strip.own
        east, south = (
            (part * (member & np.roll(member, -1, axis)))[own] for part, axis in ((self.east, 1), (self.south, 0))
        )
        east[:, ::2] = south[:-1:2] = 0  # within a block; an odd last row is a block by itself
        east, south = _block_sums(east), _block_sums(south)
        land = _block_sums(member[own].astype(np.float32))
        east, south, land = (
            self._on_coarser(part) for part in (east / (2 * self.stiffer), south / (2 * self.stiffer), land)
        )
        return _Level(self._coarser_strip, east, south, land > 0, self.separate)

    @cached_property
    def _anchors(self) -> np.ndarray:
        """By block, the conductance from its members to cells that no block corrects, or that are off the land."""
        member, lost = self.member, self.strip.zeros(np.float32)
        for axis, part in enumerate((self.south, self.east)):
            following = np.roll(member, -1, axis)
            if (rim := (member != following) & (part > 0)).any():
                lost += part * (rim & member) + np.roll(part * (rim & following), 1, axis)
        return _block_sums(lost[self.strip.own]) / (2 * self.stiffer)

    @cached_property
    def _coarser_strip(self) -> Strip:
        """Each rank pairs its own rows, so restriction needs no message."""
        counts, columns = [(rows + 1) // 2 for rows in self.strip.counts], (self.strip.columns + 1) // 2
        if min(counts) < GHOSTS or sum(counts) * columns < _SHARED_FROM:
            return Strip(MPI.COMM_SELF, [sum(counts)], columns)
        return Strip(self.strip.comm, counts, columns)

    @cached_property
    def _offset(self) -> int:
        """Where this rank's blocks begin among the coarser level's own rows."""
        shared = self._coarser_strip.comm.size > 1
        return 0 if shared else sum((rows + 1) // 2 for rows in self.strip.counts[: self.strip.comm.rank])

    def _on_coarser(self, by_block: np.ndarray) -> np.ndarray:
        if self._coarser_strip.comm.size < self.strip.comm.size:
            by_block = np.concatenate(self.strip.comm.allgather(by_block))
        return self._coarser_strip.framed(by_block, np.float32)


def _quarters(cells: np.ndarray) -> list[np.ndarray]:
    """By block: its first, second, third and fourth cell, row by row. Beyond an odd end they are zero."""
    if len(cells) % 2 or cells.shape[1] % 2:
        cells = np.pad(cells, [(0, count % 2) for count in cells.shape])
    return [cells[row::2, column::2] for row in (0, 1) for column in (0, 1)]


def _block_sums(cells: np.ndarray) -> np.ndarray:
    a, b, c, d = _quarters(cells)
    return a + b + c + d
