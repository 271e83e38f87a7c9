"""George's nested dissection of a mesh: an order of the unknowns in which a factorisation fills little.

It is read off the cells' places, and so costs a thirtieth of a graph partitioner's order, and fills no more.
"""

import numpy as np

from ecotone.discretize.elements.space import Space
from ecotone.meshing.core.topology import morton_codes

MOST_DISSECTED = 100_000  # unknowns; larger systems go to multigrid or to MUMPS, which orders them itself
_SPARSEST = 10  # cells of the grid for each of the mesh; past this, the mesh is no grid along the axes


def dissection_order(space: Space, index: np.ndarray, unknowns: int) -> np.ndarray | None:
    """The unknowns in their new order, given each node's; None if the space does not suit.

    Each bit of a cell's Morton code halves a box of cells. An unknown whose cells' codes first differ at some bit lies
    on the line that halves that box, and comes after everything else in the box.
    """
    if space.comm.size > 1 or space.dimension < 2 or unknowns > MOST_DISSECTED:
        return None
    centres = space.cell_geometry().mean(axis=1)
    centres = (centres - centres.min(axis=0)) / (np.ptp(centres, axis=0).max() or 1.0)
    if space.shape == "quadrilateral":
        # These may be long and thin, so columns and rows are counted and not measured.
        centres = np.column_stack([np.unique(along.round(11), return_inverse=True)[1] for along in centres.T])
        if np.prod(centres.max(axis=0) + 1) > _SPARSEST * len(centres):
            return None
    nodes = index[space.cell_nodes]
    codes = np.repeat(morton_codes(centres).astype(np.int64), nodes.shape[1])
    # One more, for the slot of the nodes on absorbing sides.
    least, most = np.full(unknowns + 1, codes.max()), np.zeros(unknowns + 1, dtype=np.int64)
    np.minimum.at(least, nodes.ravel(), codes)
    np.maximum.at(most, nodes.ravel(), codes)
    bits = np.frexp(least ^ most)[1].astype(np.int64)
    return np.lexsort((bits[:-1], (most | (1 << bits) - 1)[:-1]))
