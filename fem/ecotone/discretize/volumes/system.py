"""The system of species on a raster's cells, whose reactions are evaluated a cacheful of cells at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ecotone.discretize.system import System
from ecotone.parallel import largest
from ecotone.solvers.operators.stencil import StencilOperator

_AT_ONCE = 20_000  # cells: the temporary arrays of an expression then never leave the core's own cache


class CellSystem(System):
    """Every species has one unknown in each cell, so reactions need no exchange between ranks."""

    solves_exactly = False

    def reaction(
        self, state: np.ndarray, time: float = 0.0, *, clip: bool = False, out: np.ndarray | None = None
    ) -> np.ndarray:
        result = (np.empty(len(state), self.kinetics.scope.dtype) if out is None else out).reshape(
            len(self.names), len(self.sites.weights)
        )
        for part, densities in self._parts(state, clip):
            for row, rate in zip(result, self.kinetics(self._reactions, densities, time, part), strict=True):
                np.multiply(rate, self.sites.weights[part], out=row[part])
        return result.ravel()

    def reaction_rates(self, state: np.ndarray, time: float = 0.0) -> tuple[float, float]:
        slopes = (self.kinetics(self.couplings, densities, time, part) for part, densities in self._parts(state, True))
        size, growth = np.array([(0.0, -np.inf), *map(self.rate_bounds, slopes)]).T
        return largest(self.comm, size), largest(self.comm, growth)

    def linearised(self, slopes: Sequence[Any], movement: Sequence[np.ndarray] | None = None) -> StencilOperator:
        pairs = [(self.names.index(name), self.names.index(other)) for name, other in self.couplings]
        local = {pair: self.populations[pair[1]].mass * slope for pair, slope in zip(pairs, slopes, strict=True)}
        return StencilOperator(self.mass, tuple(population.stencil for population in self.populations), local)

    def _parts(self, state: np.ndarray, clip: bool) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        count = len(self.sites.weights)
        rows = list(zip(self.names, self.populations, state.reshape(len(self.names), count), strict=True))
        for first in range(0, count, _AT_ONCE):
            part = np.s_[first : min(first + _AT_ONCE, count)]
            densities = {name: row[part] * population.factor[part] for name, population, row in rows}
            yield (
                part,
                {name: np.maximum(each, 0.0, out=each) for name, each in densities.items()} if clip else densities,
            )
