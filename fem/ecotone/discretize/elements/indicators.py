"""Where on a mesh the error of a solution lies, and which cells to refine for it."""

from collections.abc import Iterable

import numpy as np

from ecotone.discretize.elements.basis import lumped_element, reference_nodes
from ecotone.discretize.elements.space import Space
from ecotone.discretize.numbering import Numbering
from ecotone.parallel import largest, summed

# The marked cells hold this much of the squared error. What the others hold is 3% of the error itself, so the change
# from one level to the next still measures nearly all of it.
BULK = 0.999
# A cell that holds this much alone lies at a singular corner, where one halving gains little: it gets three.
_SINGULAR_SHARE, _SINGULAR_HALVINGS = 0.02, 3
_ROUNDING = 1e-9  # of a field's peak; a smaller error is no guide


def squared_errors(space: Space, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Zienkiewicz and Zhu's indicator for each of the coarse mesh's cells, on every rank. Collective.

    It is the integral of weight |grad u - G|^2, where G is the mean of the cells' gradients at each node, taken within
    each habitat. The weights are by habitat.
    """
    nodes = reference_nodes(space.shape, space.degree)
    slopes = lumped_element(space.shape, space.degree).basix_element.tabulate(1, nodes)[1:, :, :, 0]
    by_s, by_t = (values[space.cell_nodes] @ slope.T for slope in slopes)
    corners = space.cell_geometry()
    along_s, along_t = (basis @ (corners - corners[:, :1]) for basis in space.geometry_basis(nodes)[1:])
    determinant = along_s[..., 0] * along_t[..., 1] - along_s[..., 1] * along_t[..., 0]
    numbering, index = Numbering.of_keys(space.comm, space.layout.node_key)
    index, weights = index[space.cell_nodes], space.cell_weights
    around = numbering.collect(index.ravel(), weights.ravel())
    squares = np.zeros(len(weights))
    for axis in (0, 1):
        # A component of the gradient but for its sign, by Cramer's rule.
        gradient = (by_s * along_t[..., axis] - by_t * along_s[..., axis]) / determinant
        mean = numbering.spread(numbering.collect(index.ravel(), (weights * gradient).ravel()) / around)[index]
        squares += (weights * (gradient - mean) ** 2).sum(axis=1)
    squares[squares < (_ROUNDING * largest(space.comm, abs(values))) ** 2] = 0
    coarse_mesh = space.coarse_mesh
    squares *= weight[coarse_mesh.habitat[space.parent]]
    return summed(
        space.comm, np.bincount(coarse_mesh.topology.cell_keys[space.parent], squares, coarse_mesh.cell_count)
    )


def halvings(errors: Iterable[np.ndarray], cells: int) -> np.ndarray:
    """How often to halve each cell, by Dörfler's marking of each field's squared errors."""
    result = np.zeros(cells, dtype=np.int8)
    for squares in errors:
        if (whole := squares.sum()) > 0:
            descending = np.sort(squares)[::-1] / whole
            last = descending[np.searchsorted(np.cumsum(descending), BULK)]
            # Rounding down to a power of two marks equal cells alike, whatever the number of ranks.
            marked = squares / whole >= 2.0 ** np.floor(np.log2(last))
            result = np.maximum(result, np.where(squares > _SINGULAR_SHARE * whole, _SINGULAR_HALVINGS, marked))
    return result
