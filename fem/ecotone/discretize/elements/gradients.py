"""The gradient of a function on a mesh, at its nodes."""

import numpy as np

from ecotone.discretize.elements.basis import lumped_element, reference_nodes
from ecotone.discretize.elements.space import Space


class Gradients:
    """At a node, the mean over this rank's cells round it. Of shape (dimension, sites)."""

    def __init__(self, space: Space) -> None:
        reference, self.space = reference_nodes(space.shape, space.degree), space
        self._table = lumped_element(space.shape, space.degree).basix_element.tabulate(1, reference)[1:, ..., 0]
        self._inverse_maps = space.inverse_maps(reference)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        space, nodes = self.space, self.space.cell_nodes
        slopes = np.einsum("cnai,anm,cm->icn", self._inverse_maps, self._table, values[nodes], optimize=True)
        return (
            np.array([np.bincount(nodes.ravel(), (space.cell_weights * each).ravel()) for each in slopes])
            / space.weights
        )
