"""Sends each rank its own piece of a coarse mesh, so that only the first ever holds the whole."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py.util import pkl5

import numpy as np

from ecotone.meshing.core.coarse_mesh import CoarseMesh, Piece
from ecotone.parallel import Comm, on_root, together

_LEAST_CELLS = 100  # for each rank; a smaller piece would be mostly halo


def scattered(comm: Comm, make: Callable[[], CoarseMesh]) -> CoarseMesh:
    """This rank's piece of the coarse mesh that rank 0 makes, or all of a small one. Collective.

    A piece has no periodic seams and cannot be deformed.
    """
    with together(comm):
        made = [make()] if comm.rank == 0 else []
    if on_root(comm, lambda: comm.size == 1 or len(made[0].cells) < _LEAST_CELLS * comm.size):
        return on_root(comm, lambda: made[0])
    if comm.rank > 0:
        return pkl5.Intracomm(comm).recv(source=0)
    for rank in range(1, comm.size):
        pkl5.Intracomm(comm).send(piece_of(made[0], rank, comm.size), dest=rank)
    return piece_of(made[0], 0, comm.size)


def piece_of(whole: CoarseMesh, rank: int, ranks: int) -> CoarseMesh:
    """The cells whose children fall to that rank, and a halo of all that touch them, if only at a vertex.

    The halo makes the piece's own topology the whole's, at every facet and vertex of those cells.
    """
    children = whole.split**whole.dimension
    first, stop = (whole.fine_cells * each // ranks for each in (rank, rank + 1))
    touched = np.zeros(len(whole.points), dtype=bool)
    touched[whole.cells[first // children : (stop - 1) // children + 1]] = True
    numbers = np.flatnonzero(touched[whole.cells].any(axis=1))
    used, cells = np.unique(whole.cells[numbers], return_inverse=True)
    return replace(
        whole,
        points=whole.points[used],
        cells=cells.reshape(len(numbers), -1),
        habitat=whole.habitat[numbers],
        sides={name: np.searchsorted(used, ends[touched[ends].all(axis=-1)]) for name, ends in whole.sides.items()},
        barriers={name: resistance[numbers] for name, resistance in whole.barriers.items()},
        piece=Piece(numbers, len(whole.cells), whole.topology.neighbours, None if rank else whole),
    )
