"""A walk on a mesh or a network, where K is a list of entries."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.gradients import Gradients
from ecotone.discretize.walks.pieces import linked_pieces
from ecotone.discretize.walks.regions import Located
from ecotone.discretize.walks.walk import Walk
from ecotone.errors import InputError
from ecotone.solvers.operators.operator import Operator

_ROUNDING = 1e-12  # of a column of K, whose sum is what leaves the landscape


class MatrixWalk(Walk):
    def __init__(self, discrete: Discretisation, name: str, regions: Located) -> None:
        super().__init__(discrete, name, regions)
        if regions.sides:  # an absorbing side would have no unknowns to hold at 1
            discrete = discrete.of(self._with_sides("reflecting"))
        self.population, self.inflow = discrete.population(name), {}
        if self.population.gain:
            raise InputError.at(
                ("species", name, "terms"), "adds individuals, so it is no movement of one. Remove that."
            )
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
        return abs(self.backward(np.ones(len(self.label))) - self.killing) > _ROUNDING * self.column_sizes

    def pieces(self, among: np.ndarray | None = None) -> np.ndarray:
        matrix, linked = self.population, self.population.values != 0
        if among is not None:
            kept = matrix.numbering.spread(among.astype(float)) > 0
            linked &= kept[matrix.rows] & kept[matrix.columns]
        return linked_pieces(matrix.numbering, matrix.rows[linked], matrix.columns[linked])

    def restricted(self, free: np.ndarray, dying: np.ndarray) -> tuple[Operator, slice]:
        """The others keep a row, with nothing but its diagonal."""
        matrix = self.population
        is_free = matrix.numbering.spread(free.astype(float)) > 0
        operator = replace(matrix, values=matrix.values * (is_free[matrix.rows] & is_free[matrix.columns])).operator()
        own = matrix.numbering.global_index[: len(free)]
        diagonal = np.where(free, dying, np.where(self.column_sizes > 0, self.column_sizes, 1.0))
        return operator.plus(own, own, -diagonal), slice(None)

    def at_sites(self, values: np.ndarray) -> np.ndarray:
        return self.population.numbering.spread(values)[self.population.index]

    def _start(self, functional: Any, where: Any) -> np.ndarray:
        shares = functional.weights.toarray()[0] / functional.sizes[0]
        return self.population.numbering.collect(self.population.index[functional.used], shares)

    @cached_property
    def column_sizes(self) -> np.ndarray:
        return self.population.numbering.collect(self.population.columns, abs(self.population.values))

    def _nodes(self, region: int) -> np.ndarray:
        return np.flatnonzero(self.regions.label == region)


class NetworkWalk(MatrixWalk):
    def leads_to(self, marked: np.ndarray) -> np.ndarray:
        """A network's routes may go one way only."""
        if not marked.any():
            return super().leads_to(marked)
        matrix, used = self.population, self.population.values < 0
        routes = coo_array((-matrix.values[used], (matrix.rows[used], matrix.columns[used])), (len(marked),) * 2)
        return np.isfinite(dijkstra(routes.tocsr(), indices=np.flatnonzero(marked), min_only=True))


class MeshWalk(MatrixWalk):
    def current(self, values: np.ndarray, region: int) -> np.ndarray:
        space, model = self.discrete.sites, self.discrete.model
        conductivity = space.diffusion(model, self.name) * self.population.factor
        return model.movement[self.name].tensor(space.dimension) @ self._gradient(self.at_sites(values)) * conductivity

    @cached_property
    def _gradient(self) -> Gradients:
        return Gradients(self.discrete.sites)

    def _nodes(self, region: int) -> np.ndarray:
        if region not in self.regions.sides:
            return super()._nodes(region)
        space = self.discrete.sites
        side, outer = list(space.coarse_mesh.sides).index(self.regions.sides[region]), space.on_boundary
        return outer.node[space.coarse_mesh.topology.side[outer.face] == side]
