"""The system of species on a raster's cells, whose reactions are evaluated a cacheful of cells at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ecotone.discretize.kernels.far import unlumped_gain
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.system import Surroundings, System
from ecotone.discretize.volumes.movement import Volumes
from ecotone.model.expressions.parsing import canonical
from ecotone.parallel import greatest, largest
from ecotone.solvers.operators.remote import Remote
from ecotone.solvers.operators.stencil import StencilOperator

if TYPE_CHECKING:
    from ecotone.discretize.on_cells import OnCells

_MARGIN, _LEAST_MARGIN = 0.06, 12  # round the land that is occupied: of its extent, and in cells
_RIM = 2  # cells, of which the inner feels little of whatever holds at the box's side
_WORTH_IT = 0.85  # of all the land
_AT_ONCE = 20_000  # cells: the temporary arrays of an expression then never leave the core's own cache


class CellSystem(System):
    """Every species has one unknown in each cell, so reactions need no exchange between ranks."""

    solves_exactly = False

    def __init__(self, populations: Mapping[str, Volumes], kinetics: Kinetics, discrete: "OnCells") -> None:
        super().__init__(populations, kinetics)
        self.discrete = discrete
        # Taxis towards those who do likewise diffuses, and may be as stiff.
        movement, habitats = discrete.model.movement, self.sites.habitats
        seekers = [name for name in self.names if movement[name].taxis]
        self.may_freeze = not any(movement[name].goals(habitats) & set(map(canonical, seekers)) for name in seekers)

    def with_populations(self, populations: Iterable[Any]) -> "CellSystem":
        return CellSystem(dict(zip(self.names, populations, strict=True)), self.kinetics, self.discrete)

    def round_about(self, occupied: np.ndarray) -> Surroundings | None:
        """A box of rows and columns. Ranks keep their rows, so theirs is narrowed only."""
        if self.kinetics.convolutions:
            return None
        cells, (rows, columns) = self.discrete.sites, self.discrete.sites.box
        places = np.array(cells.places(np.flatnonzero(occupied))) // cells.split
        low = -greatest(self.comm, -places.min(axis=1, initial=rows.stop + columns.stop).astype(float))
        high = greatest(self.comm, places.max(axis=1, initial=-1).astype(float)) + 1
        margin = _LEAST_MARGIN + _MARGIN * (high - low).max()
        down, along = (
            range(max(int(first - margin), whole.start), min(int(last + margin), whole.stop))
            for first, last, whole in zip(low, high, (rows, columns), strict=True)
        )
        box = down if self.comm.size == 1 else rows, along
        if not 0 < len(box[0]) * len(along) < _WORTH_IT * len(rows) * len(columns):
            return None
        if any(self.discrete.model.movement[name].outflows((None, *cells.raster.sides)).any() for name in self.names):
            return None  # the current may flow in at a side of the box
        system = self.discrete.within(box).system(self.names)
        places = np.transpose(system.discrete.sites.places(np.arange(len(system.sites.weights))))
        return Surroundings(system, cells.sites_at(places), np.flatnonzero(system.discrete.sites.rim(cells.box, _RIM)))

    def frozen(self, state: np.ndarray, time: float, *, clip: bool = True) -> "CellSystem":
        if not self.quasilinear:
            return self
        densities = self.densities(state)
        return self.with_populations(each.among(densities, time, clip) for each in self.populations)

    def rate(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> np.ndarray:
        return System.rate(self.frozen(state, time, clip=clip), state, time, clip=clip)

    def jacobian(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> StencilOperator:
        frozen = self.frozen(state, time, clip=clip)
        operator, remote = System.jacobian(frozen, state, time, clip=clip), []
        for name, response in self._terms:
            row = self.names.index(name)
            for cause, reaction in response.derivatives(frozen.populations[row], self.densities(state), time, clip):
                column = self.names.index(cause)
                remote.append(Remote(self.blocks[row], self.blocks[column], reaction, self.populations[column].factor))
        return replace(operator, remote=(*operator.remote, *remote))

    def gain(self, state: np.ndarray) -> float:
        return unlumped_gain(self.kinetics.far(self.couplings, self.densities(state)))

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

    def _local_operator(self, slopes: Sequence[Any], movement: Sequence[np.ndarray] | None) -> StencilOperator:
        pairs = [(self.names.index(name), self.names.index(other)) for name, other in self.couplings]
        local = {pair: self.populations[pair[1]].mass * slope for pair, slope in zip(pairs, slopes, strict=True)}
        scale = None
        if any(each.scale is not None for each in self.populations):
            scale = np.concatenate([np.ones(len(p.mass)) if p.scale is None else p.scale for p in self.populations])
        return StencilOperator(self.mass, tuple(population.stencil for population in self.populations), local, scale)

    def _parts(self, state: np.ndarray, clip: bool) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        count = len(self.sites.weights)
        rows = list(zip(self.names, self.populations, state.reshape(len(self.names), count), strict=True))
        at_once = max(count, 1) if self.kinetics.convolutions else _AT_ONCE
        for first in range(0, max(count, 1), at_once):
            part = np.s_[first : min(first + at_once, count)]
            densities = {name: row[part] * population.factor[part] for name, population, row in rows}
            yield (
                part,
                {name: np.maximum(each, 0.0, out=each) for name, each in densities.items()} if clip else densities,
            )
