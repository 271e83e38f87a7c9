"""A walk on a raster's cells. A region is a perfect conductor, so it begins at its cells' sides, not their centres."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import corners_of
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.movement import moving_between_cells
from ecotone.discretize.volumes.probes import mean_weights
from ecotone.discretize.walks.outlines import shortcuts_to
from ecotone.discretize.walks.pieces import cell_pieces
from ecotone.discretize.walks.regions import Located
from ecotone.discretize.walks.walk import Walk
from ecotone.parallel import anywhere
from ecotone.solvers.operators.stencil import StencilOperator
from ecotone.stencil.operator import Links
from ecotone.stencil.strips import Land

_PERFECT = 1e14  # a region's conductivity over its habitat's
# Where a good cell meets a perfect one at a corner, between two poor ones, sqrt(2 good poor) passes through it.
_AT_A_CORNER = 2**0.5


class CellWalk(Walk):
    def __init__(self, discrete: Discretisation[Cells], name: str, regions: Located) -> None:
        super().__init__(discrete, name, regions)
        cells = discrete.sites
        self.cells, self.land, self.label = cells, cells.land, regions.label
        if not regions.names:
            self.population, self.inflow = discrete.population(name), {}
            return

        model = self._with_sides("absorbing")
        diffusion = cells.diffusion(model, name) * np.where(self.label >= 0, _PERFECT, 1.0)
        shortcuts = shortcuts_to(regions, cells, _PERFECT) if regions.outlines else []
        self.population = moving_between_cells(
            model, name, cells, discrete.scales, discrete.rate_scale, diffusion, shortcuts=shortcuts
        )
        self._open_regions()
        self.inflow = {region: self._inflow(region) for region in regions.sides}
        for first in regions.sides:
            for second in (other for other in regions.sides if other < first):
                if anywhere(self.comm, (self.touches(first) & self.touches(second)).any()):
                    raise regions.touching(first, second)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return self.population.stencil.transpose.times(values)

    def leaks(self) -> np.ndarray:
        """A side that is a region is no way out."""
        lost, sides = self.population.stencil.column_sums, np.sum(list(self.inflow.values()), axis=0) + self.killing
        return np.broadcast_to(abs(lost - sides) > 1e-9 * abs(sides), self.label.shape)

    @property
    def column_sizes(self) -> np.ndarray:
        return np.full(self.land.owned, 8 * self.population.stencil.strongest)

    def pieces(self, among: np.ndarray | None = None) -> np.ndarray:
        whole = self.land.size == sum(self.land.strip.counts) * self.land.strip.columns
        if whole and not self.population.closed and among is None:
            return np.zeros(self.land.owned, int)
        stencil, among = self.population.stencil, np.ones(self.land.owned, bool) if among is None else among
        return cell_pieces(self.land, among, (stencil.east > 0, stencil.south > 0))

    def restricted(self, free: np.ndarray, dying: np.ndarray) -> tuple[StencilOperator, np.ndarray]:
        """The same conductances on less land, off which a stencil's unknowns are zero."""
        stencil, mask = self.population.stencil, self.land.mask.copy()
        mask[self.land.mask] = free
        links, kept = stencil.links, free[stencil.links.unknown]
        links = Links(
            np.cumsum(free)[links.unknown[kept]] - 1,
            links.other[kept],
            links.conductance[kept],
            np.broadcast_to(links.tilt, kept.shape)[kept],
        )
        loss = None if stencil.loss is None else stencil.loss[free]
        fewer = replace(stencil, land=Land(self.land.strip, mask), links=links, loss=loss)
        return StencilOperator(self.population.mass[free], (fewer,), {(0, 0): -dying[free]}), free

    def at_sites(self, values: np.ndarray) -> np.ndarray:
        return values

    def _start(self, functional: Any, where: Any) -> np.ndarray:
        return mean_weights(replace(self.population, factor=np.ones(self.land.owned)), corners_of([where], 2)[0])

    def may_round_off(self, undying: np.ndarray) -> bool:
        """A stencil takes differences, and so leaks nothing. But its iterations can overlook a trap of drift's."""
        return not self.population.symmetric and anywhere(self.comm, undying.any())

    def coarseness(self, death: np.ndarray) -> np.ndarray | None:
        if self.cells.checking or not anywhere(self.comm, death.any()):
            return None
        return self.cells.weights * death / self.cells.diffusion(self.discrete.model, self.name)

    def current(self, values: np.ndarray, region: int) -> np.ndarray:
        """The mean of the currents through a cell's opposite sides, over their length."""
        stencil, own, found = self.population.stencil, self.land.strip.own, []
        grid = self.land.spread(values)
        if region in self.regions.sides:
            grid[self._beyond(region)] = 1
        for step, conductance, length in zip(
            (1, grid.shape[1]), (stencil.east, stencil.south), self._lengths, strict=True
        ):
            flux, flat = np.zeros(grid.size), grid.ravel()
            through = conductance.ravel()[:-step] * (flat[:-step] - flat[step:])
            flux[step:-step] = through[step:] + through[:-step]
            found.append(self.land.of(flux.reshape(grid.shape)[own] / (2 * length)))
        return np.array(found)

    @cached_property
    def _lengths(self) -> tuple[np.ndarray, np.ndarray]:
        area, aspect = self.cells.measure("area"), self.cells.measure("aspect")
        return np.sqrt(area * aspect), np.sqrt(area / aspect)

    def _beyond(self, region: int) -> np.ndarray:
        """The frame's cells beyond a side."""
        return self.cells.cover == len(self.cells.habitats) + 1 + self.cells.raster.sides.index(
            self.regions.sides[region]
        )

    def _inflow(self, region: int) -> np.ndarray:
        """A stencil reads what lies off the land from its scratch array."""
        self.land.scratch[beyond := self._beyond(region)] = 1
        inflow = -self.backward(np.zeros(self.land.owned))
        self.land.scratch[beyond] = 0
        return inflow

    def _open_regions(self) -> None:
        """Nothing flows within a region, or out of the landscape from it. Raises InputError if two regions touch."""
        stencil, strip = self.population.stencil, self.land.strip
        label = self.land.spread(self.label + 1.0).astype(np.int16) - 1
        for region in self.regions.sides:
            label[self._beyond(region)] = region
        touching: list[tuple[int, int]] = []
        flat, is_land = label.ravel(), self.cells.cover.ravel() < len(self.cells.habitats)
        for step, array, half in zip(
            (1, strip.stride), (stencil.east, stencil.south), self.population.halves, strict=True
        ):
            held = (flat >= 0) | ~is_land
            at, conductance = np.flatnonzero(held[:-step] & held[step:] & (array.ravel()[:-step] > 0)), array.ravel()
            a, b = flat[at], flat[at + step]
            apart = (a != b) & (a >= 0) & (b >= 0)
            unbarred = conductance[at] * (half.flat[at] + half.flat[at + step]) > 0.9
            touching += zip(a[apart & unbarred][:1].tolist(), b[apart & unbarred][:1].tolist(), strict=True)
            conductance[at[a == b]] /= np.where(a[a == b] >= 0, _PERFECT, 1)
            conductance[at[(a != b) & ~apart]] = 0
            strip.exchange(array)  # the last ghost row cannot see the cells below it
        a, b = self.label[stencil.links.unknown], flat[stencil.links.other]
        apart = (a != b) & (a >= 0) & (b >= 0)
        touching += zip(a[apart][:1].tolist(), b[apart][:1].tolist(), strict=True)
        stencil.links.conductance[:] *= np.select([(a >= 0) & (b >= 0), (a >= 0) | (b >= 0)], [0, _AT_A_CORNER], 1)
        for pairs in self.comm.allgather(touching):
            if pairs:
                raise self.regions.touching(*pairs[0])
