"""The first-degree functions within a space of higher degree, which multigrid takes as its first coarse level."""

import numpy as np

from ecotone.discretize.elements.basis import basis_at, reference_nodes
from ecotone.discretize.elements.space import Space
from ecotone.discretize.numbering import Numbering
from ecotone.solvers.linear.assembled import Interpolation


def from_vertices(space: Space, numbering: Numbering, index: np.ndarray, factor: np.ndarray) -> Interpolation:
    """From the unknowns at the cells' vertices to all unknowns. Collective."""
    weights = basis_at(space.shape, 1, reference_nodes(space.shape, space.degree))
    local, corner = np.nonzero(abs(weights) > 1e-12)
    nodes, vertices = space.cell_nodes[:, local], space.cell_nodes[:, corner]

    def cells_around(some_nodes: np.ndarray) -> np.ndarray:
        return numbering.collect(index[some_nodes].ravel(), np.ones(some_nodes.size))

    at_vertex = cells_around(space.cell_nodes[:, : weights.shape[1]]) > 0
    coarse = Numbering(space.comm, int(at_vertex.sum()))
    columns = numbering.spread(coarse.first + np.cumsum(at_vertex) - 1)[index[vertices]]
    # Every cell round a node gives the same row, so each gives its share.
    shares = numbering.spread(1 / cells_around(space.cell_nodes))[index[nodes]]
    values = weights[local, corner] * factor[vertices] / factor[nodes] * shares
    live = (index[nodes] != numbering.zero_slot) & (index[vertices] != numbering.zero_slot)
    rows = numbering.global_index[index[nodes][live]]
    return Interpolation(rows, columns[live].astype(rows.dtype), values[live], coarse.owned, coarse.size)
