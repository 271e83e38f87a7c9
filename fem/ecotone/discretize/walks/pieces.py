"""The connected pieces of a landscape or of a habitat, numbered alike on all ranks. All is collective."""

import numpy as np
from scipy import ndimage

from ecotone.discretize.numbering import Numbering
from ecotone.meshing.core.topology import components
from ecotone.parallel import Comm
from ecotone.stencil.strips import Land


def linked_pieces(numbering: Numbering, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The piece of each owned unknown, given the pairs of local ones that are linked."""
    comm, owned = numbering.comm, numbering.owned
    labels = components(numbering.zero_slot + 1, first, second)
    labels = labels + (comm.exscan(count := int(labels.max()) + 1) or 0)
    owners = numbering.spread(labels[:owned].astype(float))[owned:-1].astype(int)
    return _merged(comm, count, labels[owned:-1], owners)[labels[:owned]]


def cell_pieces(land: Land, inside: np.ndarray, sides: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """The piece of each site, or -1 if it is not `inside`.

    Cells are joined by the open `sides` to the east and the south, as framed arrays; or else by any side or corner.
    """
    strip, mask = land.strip, np.zeros(land.mask.shape, bool)
    mask[land.mask] = inside
    if sides is None:
        grid, count = ndimage.label(mask, np.ones((3, 3)))
    else:
        doubled = np.zeros((2 * strip.rows, 2 * strip.columns), bool)
        doubled[::2, ::2], doubled[::2, 1::2], doubled[1::2, ::2] = mask, *(side[strip.own] & mask for side in sides)
        grid, count = ndimage.label(doubled)
        grid = grid[::2, ::2]
    if strip.comm.size == 1:
        return land.of(grid) - 1
    framed = strip.framed(np.where(grid > 0, grid + (strip.comm.exscan(count) or 0), 0)).astype(int) - 1
    last = strip.own[0].stop - 1
    shifts = (-1, 0, 1) if sides is None else (0,)
    here, below = np.tile(framed[last], len(shifts)), np.ravel([np.roll(framed[last + 1], shift) for shift in shifts])
    joined = (here >= 0) & (below >= 0) & (True if sides is None else sides[1][last])
    return np.append(_merged(strip.comm, count, here[joined], below[joined]), -1)[land.of(framed[strip.own])]


def _merged(comm: Comm, count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The piece of every rank's labels, of which this one has `count`, given the pairs that meet between ranks."""
    pairs = np.hstack(comm.allgather(np.unique([first, second], axis=1)))
    return components(comm.allreduce(count), *pairs)
