"""A walk on a mesh or a network, where K is a list of entries."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.basis import lumped_element, reference_nodes
from ecotone.discretize.elements.sampling import probe_weights
from ecotone.discretize.elements.space import Space
from ecotone.discretize.walks.pieces import linked_pieces
from ecotone.discretize.walks.regions import Located
from ecotone.discretize.walks.walk import Walk
from ecotone.errors import Place
from ecotone.solvers.operators.assembled import Operator

_ROUNDING = 1e-12  # of a column of K, whose sum is what leaves the landscape


class MatrixWalk(Walk):
    def __init__(self, discrete: Discrete, name: str, regions: Located) -> None:
        super().__init__(discrete, name, regions)
        if regions.sides:  # an absorbing side would have no unknowns to hold at 1
            discrete = Discrete(self._with_sides("reflecting"), discrete.sites, discrete.scales)
        self.population, self.inflow = discrete.population(name), {}
        self.label = np.full(self.population.numbering.owned, -1, np.int16)
        for number in range(len(regions.names)):
            index = self.population.index[self._nodes(number)]
            inside = self.population.numbering.collect(index, np.ones(len(index))) > 0
            if (other := max(self.comm.allgather(int(self.label[inside].max(initial=-1))))) >= 0:
                raise regions.touching(other, number)
            self.label[inside] = number

    def backward(self, values: np.ndarray) -> np.ndarray:
        matrix = self.population
        return matrix.numbering.collect(matrix.columns, matrix.values * matrix.numbering.spread(values)[matrix.rows])

    def leaks(self) -> np.ndarray:
        return abs(self.backward(np.ones(len(self.label)))) > _ROUNDING * self.column_sizes

    def pieces(self, among: np.ndarray | None = None) -> np.ndarray:
        matrix, linked = self.population, self.population.values != 0
        if among is not None:
            kept = matrix.numbering.spread(among.astype(float)) > 0
            linked &= kept[matrix.rows] & kept[matrix.columns]
        return linked_pieces(matrix.numbering, matrix.rows[linked], matrix.columns[linked])

    def leads_to(self, marked: np.ndarray) -> np.ndarray:
        """A network's routes may go one way only."""
        if self.discrete.sites.dimension or not marked.any():
            return super().leads_to(marked)
        matrix, used = self.population, self.population.values < 0
        routes = coo_array((-matrix.values[used], (matrix.rows[used], matrix.columns[used])), (len(marked),) * 2)
        return np.isfinite(dijkstra(routes.tocsr(), indices=np.flatnonzero(marked), min_only=True))

    def restricted(self, free: np.ndarray, dying: np.ndarray) -> tuple[Operator, slice]:
        """The others keep a row, with nothing but its diagonal."""
        matrix = self.population
        is_free = matrix.numbering.spread(free.astype(float)) > 0
        operator = replace(matrix, values=matrix.values * (is_free[matrix.rows] & is_free[matrix.columns])).operator()
        own = matrix.numbering.global_index[: len(free)]
        diagonal = np.where(free, dying, np.where(self.column_sizes > 0, self.column_sizes, 1.0))
        rows, columns = np.append(operator.rows, own), np.append(operator.columns, own)
        return replace(operator, rows=rows, columns=columns, values=np.append(operator.values, -diagonal)), slice(None)

    def at_sites(self, values: np.ndarray) -> np.ndarray:
        return self.population.numbering.spread(values)[self.population.index]

    def start(self, where: Any, place: Place) -> np.ndarray:
        if isinstance(sites := self.discrete.sites, Space):
            return self.population.numbering.collect(self.population.index, probe_weights(sites, where, place))
        return np.array([name == where for name in self.discrete.model.landscape.patch_names], float)

    def current(self, values: np.ndarray, region: int) -> np.ndarray:
        """At a node, the mean over this rank's cells round it."""
        space, movement = self.discrete.sites, self.discrete.model.movement[self.name]
        assert isinstance(space, Space)
        nodes = space.cell_nodes
        table = lumped_element(space.shape, space.degree).basix_element.tabulate(1, self._reference)[1:, ..., 0]
        slopes = np.einsum(
            "cnai,anm,cm->icn", self._inverse_jacobian, table, self.at_sites(values)[nodes], optimize=True
        )
        sums = [np.bincount(nodes.ravel(), (space.cell_weights * slope).ravel()) for slope in slopes]
        conductivity = space.diffusion(self.discrete.model, self.name) * self.population.factor
        return movement.tensor(space.dimension) @ (sums / space.weights) * conductivity

    @cached_property
    def _reference(self) -> np.ndarray:
        space = self.discrete.sites
        assert isinstance(space, Space)
        return reference_nodes(space.shape, space.degree)

    @cached_property
    def _inverse_jacobian(self) -> np.ndarray:
        space = self.discrete.sites
        assert isinstance(space, Space)
        return space.inverse_maps(self._reference)

    @cached_property
    def column_sizes(self) -> np.ndarray:
        return self.population.numbering.collect(self.population.columns, abs(self.population.values))

    def _nodes(self, region: int) -> np.ndarray:
        if region not in self.regions.sides:
            return np.flatnonzero(self.regions.label == region)
        space = self.discrete.sites
        assert isinstance(space, Space)
        side, outer = list(space.coarse_mesh.sides).index(self.regions.sides[region]), space.on_boundary
        return outer.node[space.coarse_mesh.topology.side[outer.face] == side]
