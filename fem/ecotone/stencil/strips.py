"""A grid shared out among the ranks in strips of whole rows."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ecotone.parallel import Comm
from ecotone.stencil.compiled import call

# Rows of the neighbouring ranks on either side. A half-sweep of smoothing spoils one, so the four half-sweeps of a
# level, and the residual after them, need a single exchange.
GHOSTS = 5
_MARGIN = 2  # empty columns on either side; even, so that a cell's colour is that of its column


class Strip:
    """This rank's `rows` of a grid. Its arrays have a frame: ghost rows above and below, and empty columns.

    counts: every rank's number of rows, which must be at least GHOSTS if there are several ranks.
    own: the rank's own cells within an array.
    """

    def __init__(self, comm: Comm, counts: list[int], columns: int) -> None:
        self.comm, self.counts, self.columns = comm, counts, columns
        self.rows, self.first_row = counts[comm.rank], sum(counts[: comm.rank])
        self.stride = -(-(columns + 2 * _MARGIN) // 8) * 8  # whole vector registers
        self.shape = self.rows + 2 * GHOSTS, self.stride
        self.own = np.s_[GHOSTS : GHOSTS + self.rows, _MARGIN : _MARGIN + columns]

    def zeros(self, dtype: DTypeLike = float) -> np.ndarray:
        return np.zeros(self.shape, dtype)

    def framed(self, values: np.ndarray | float, dtype: DTypeLike = float) -> np.ndarray:
        """An array with these values in the rank's own cells, and its ghosts filled. Collective."""
        array = self.zeros(dtype)
        array[self.own] = values
        return self.exchange(array)

    def exchange(self, array: np.ndarray) -> np.ndarray:
        """Fill the ghost rows from their owners, in place. Collective."""
        if self.comm.size > 1:
            # A row is a whole number of doubles, whatever it holds, and so goes through PETSc as that many.
            forest, doubles = self._forest(array.itemsize), array.reshape(-1).view(float)
            forest.bcastBegin(MPI.DOUBLE, doubles, doubles, MPI.REPLACE)
            forest.bcastEnd(MPI.DOUBLE, doubles, doubles, MPI.REPLACE)
        return array

    def _forest(self, itemsize: int) -> PETSc.SF:
        if itemsize not in self._forests:
            width, rank = self.stride * itemsize // 8, self.comm.rank
            band, leaves, roots = np.arange(GHOSTS * width), [], []
            for other, ghost_row in ((rank - 1, 0), (rank + 1, GHOSTS + self.rows)):
                if 0 <= other < self.comm.size:
                    leaves.append(ghost_row * width + band)
                    owned_row = self.counts[other] if other < rank else GHOSTS
                    roots.append(np.c_[np.full(len(band), other), owned_row * width + band])
            forest = self._forests[itemsize] = PETSc.SF().create(self.comm)
            forest.setGraph(
                self.shape[0] * width, *(np.concatenate(part).astype(PETSc.IntType) for part in (leaves, roots))
            )
        return self._forests[itemsize]

    @cached_property
    def _forests(self) -> dict[int, PETSc.SF]:
        return {}


class Land:
    """The cells of a strip that have unknowns, row after row. Construction is collective.

    mask: of the rank's own cells. first, size: its first unknown's global number, and the number on all ranks.
    """

    def __init__(self, strip: Strip, mask: np.ndarray) -> None:
        self.strip, self.mask, self.comm = strip, mask, strip.comm
        framed = strip.zeros(bool)
        framed[strip.own] = mask
        flat = framed.ravel()
        runs = (np.flatnonzero(flat[1:] != flat[:-1]) + 1).astype(np.int64).reshape(-1, 2)
        runs[:, 1] -= runs[:, 0]
        self.runs, self.owned = (len(runs), runs), int(runs[:, 1].sum())
        counts = self.comm.allgather(self.owned)
        self.first, self.size = sum(counts[: self.comm.rank]), sum(counts)

    def of(self, cells: np.ndarray) -> np.ndarray:
        """From values in the rank's own cells, or one for all, to a vector."""
        cells = np.broadcast_to(cells, self.mask.shape)
        return cells.flatten() if self.owned == self.mask.size else cells[self.mask]

    def spread(self, vector: np.ndarray, array: np.ndarray | None = None) -> np.ndarray:
        """From a vector to a framed array, with its ghosts filled. Collective."""
        array = self.strip.zeros() if array is None else array
        call("spread", *self.runs, np.ascontiguousarray(vector, float), array)
        return self.strip.exchange(array)

    @cached_property
    def scratch(self) -> np.ndarray:
        """A framed array that is zero off the land, for any kernel's use during one call."""
        return self.strip.zeros()
