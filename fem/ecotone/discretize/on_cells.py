"""A model on a raster's own cells, by finite volumes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional, Refusal, Samples, Where, corners_of, off_the_landscape
from ecotone.discretize.kernels import lattices
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.sites import unresolved_peak
from ecotone.discretize.volumes.cells import SIDES, Cells
from ecotone.discretize.volumes.movement import Volumes, moving_between_cells
from ecotone.discretize.volumes.neighbourhoods import Neighbourhoods
from ecotone.discretize.volumes.probes import all_through, edge_corners, reconstruction_for
from ecotone.discretize.volumes.responses import CellResponse
from ecotone.discretize.volumes.sampling import cell_means
from ecotone.discretize.volumes.system import CellSystem
from ecotone.discretize.walks.on_cells import CellWalk
from ecotone.discretize.walks.regions import Area, Located
from ecotone.errors import InputError
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.model import Model
from ecotone.parallel import summed, together
from ecotone.results.fields import Fields

if TYPE_CHECKING:
    from ecotone.meshing.parcels.land import ParcelledLand


_ALONG_A_KERNEL = {False: 4.0, True: 2.7}  # steps of a lattice in the median jump; fewer in a check, for its error
_KEPT_FOR_A_SPECIES = 2
_PARTS = 4  # along a cell, for what cuts through it. A check takes one less, so that the gap shows that error.


class OnCells(Discretisation[Cells]):
    keeps_its_cells, cost_of_an_unknown = True, 0.1

    def __init__(self, model: Model, cells: Cells, *scales: Any) -> None:
        super().__init__(model, cells, *scales)
        self.least_spread = 0.6 if cells.checking else 0.4  # so that the gap shows what widening a release does
        # Correcting the fluxes adds a small loss, so the plain scheme's eigenvector is a close and safe start.
        self.takes_a_start, self.gives_a_start = cells.corrected, not cells.corrected

    def with_complex_step(self, model: Model) -> "OnCells":
        if any(model.scope.number(text).imag for text in model.landscape.expressions):
            raise InputError("A raster's cells do not move.")
        return self.of(model)

    def system(self, names: Iterable[str], rare_among: Densities | None = None) -> CellSystem:
        populations = {name: self.population(name) for name in names}
        if rare_among is not None:
            populations = {name: each.among(rare_among) for name, each in populations.items()}
        return CellSystem(populations, self.kinetics, self)

    def population(self, name: str, *, responding: bool = True) -> Volumes:
        """Unless it is `responding`, movement that depends on densities is a typical one."""
        return super().population(name) if responding else self._steady_mover(name)

    def within(self, box: tuple[range, range]) -> "OnCells":
        """On these rows and columns of the raster alone."""
        old = self.sites
        cells = Cells(self.comm, old.raster, old.split, box).varied(checking=old.checking, corrected=old.corrected)
        return OnCells(self.stands_for, cells, self.scales, self.rate_scale)

    def lattice(self, kernel: str) -> lattices.Lattice:
        points = _ALONG_A_KERNEL[self.sites.checking] * self.sites.split
        kept, step = vars(self.sites).setdefault("lattices", {}), self.scales.kernels[kernel] / points
        if (key := (step, self.sites.corrected)) not in kept:
            kept[key] = lattices.on_cells(self.sites, step)
        return kept[key]

    def walk(self, name: str, regions: Located) -> CellWalk:
        return CellWalk(self, name, regions)

    def project(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """By the midpoint rule, in parts of each cell."""
        cells, parts = self.sites, _PARTS - self.sites.checking
        row, column = cells.places(np.arange(len(cells.weights)))
        offsets = (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts
        points = (
            cells.ground.points((row + down) / cells.split, (column + along) / cells.split) for down, along in offsets
        )
        return sum(map(function, points)) / len(offsets)  # type: ignore[return-value]

    def integral_over(self, area: Area) -> tuple[np.ndarray, np.ndarray]:
        cells, parts = self.sites, 2 * _PARTS - self.sites.checking
        if area.shape is None:
            points, row = reconstruction_for(cells, area.box[None])
            return points.sites[row.indices], row.data
        near = cells.near(area.box)
        offsets = (np.indices((parts, parts)).reshape(2, -1) + 0.5) / parts
        places = (
            (each[:, None] + offset) / cells.split for each, offset in zip(cells.places(near), offsets, strict=True)
        )
        return near, cells.weights[near] * area.holds(cells.ground.in_file(*places)).mean(axis=1)

    def integral_along(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        cells = self.sites
        beyond = cells.cover == len(cells.habitats) + 1 + cells.raster.sides.index(side)
        beside = np.any([np.roll(beyond, step, (0, 1)) for step in SIDES], axis=0)
        sites = np.flatnonzero(cells.land.of(beside[cells.strip.own]))
        return sites, np.sqrt(cells.weights[sites])

    def values_at(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        cells, found = self.sites, np.zeros(0)
        places = np.floor(cells.split * cells.ground.place_of(cells.raster.georeference.to_file(points))).astype(int)
        for rank in range(self.comm.size):
            sites = cells.sites_at(self.comm.bcast(places, root=rank))
            values = summed(
                self.comm, np.c_[np.vstack([rows, np.ones(rows.shape[1])]), np.zeros(len(rows) + 1)][:, sites]
            )
            found = np.where(values[-1] > 0, values[:-1], np.nan) if rank == self.comm.rank else found
        return found

    def flux(self, name: str, densities: Densities) -> np.ndarray:
        population = self.population(name).among(densities)
        return population.fluxes(population.state(densities[name]))

    def throughout(self, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return all_through(self.population(name), window)

    def reader(self, name: str, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        found = reconstruction_for(self.sites, np.stack([points, points], axis=1))[0]
        return partial(found.density, self.population(name))

    def habitat_outline(self, habitat: str) -> np.ndarray:
        return edge_corners(self.sites, self.sites.habitats.index(habitat))

    def fields(
        self, quantity: str, values: Mapping[str, Any], frame_name: str | None = None, frames: Iterable[float] = (0.0,)
    ) -> Fields:
        means = {name: rows if frame_name else [rows] for name, rows in values.items()}
        return _cell_fields(self.sites, quantity, means, frame_name, tuple(map(float, frames)))

    def outlines(self, label: np.ndarray, count: int) -> list[Any]:
        from ecotone.meshing.maps.outlines import of_cells

        cells = self.sites
        grid = np.full(cells.land.mask.shape, -1, np.int16)
        grid[cells.land.mask] = label
        whole = np.vstack(self.comm.allgather(grid))[:: cells.split, :: cells.split]
        top, left = (part.start for part in cells.box)
        return of_cells(whole, count, lambda row, column: cells.ground.in_file(row + top, column + left))

    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self)

    def parcel_weights(self, land: "ParcelledLand") -> coo_array:
        parcel = self._parcels(land)
        sites = np.flatnonzero(parcel >= 0)
        return coo_array((self.sites.weights[sites], (parcel[sites], sites)), (len(land.shapes), len(parcel)))

    def plan(self, land: "ParcelledLand", taken: np.ndarray, names: tuple[str, ...]) -> Fields:
        cells = copy(self.sites)
        cells.habitats = names
        cells.habitat = np.where(taken[self._parcels(land)], len(names) - 1, cells.habitat.astype(np.int16))
        return _cell_fields(cells, "plan", {}, None, (0.0,))

    def missed_feature(self, tolerance: float) -> str | None:
        peak = next((each for each in self.scales.peaks() if each.breadth < self.sites.side), None)
        return unresolved_peak(peak.centre, peak.breadth) if peak else None

    def _parcels(self, land: "ParcelledLand") -> np.ndarray:
        """The number of each site's."""
        cells = self.sites
        rows, columns = (np.array(each) // cells.split for each in (cells.rows, cells.columns))
        return cells.land.of(land.labels[np.ix_(rows, columns)])

    def _population(self, name: str) -> Volumes:
        movement = self.model.movement[name]
        if not (movement.taxis or movement.crowds(self.sites.habitats)):
            return self._steady_mover(name)
        with together(self.comm):
            response = CellResponse(self, name)
            for each in (response.centres, *response.sides):
                each.values({}, 0.0, clip=True)  # which reads any rasters
        population = replace(self._steady_mover(name), response=response)
        return population if movement.responds(self.sites.habitats) else population.among({})

    def _steady_mover(self, name: str) -> Volumes:
        """Species that move alike share one, also from one value of a parameter to the next."""
        cells, kept = self.sites, self.sites.kept
        unresolved = self.scales.reach(name, self.rate_scale).clip(max=cells.side)
        manner = cells.checking, cells.corrected
        key = manner, self.model.movement[name].traits(), *unresolved
        if key not in kept:
            for old in [each for each in kept if each[0] != manner] or list(kept)[
                : -_KEPT_FOR_A_SPECIES * len(self.model.species)
            ]:
                del kept[old]
            crowds = self.model.movement[name].crowds(cells.habitats)
            moving = self.model, name, cells, self.scales, self.rate_scale
            kept[key] = CellResponse(self, name).typical() if crowds else moving_between_cells(*moving)
        return kept[key]

    def _uneven_initial_density(self, name: str) -> tuple[np.ndarray, bool]:
        return cell_means(self.model, name, self.sites, self.scales.releases())

    def _functional(self, places: Sequence[Where], refusal: Refusal) -> Functional:
        cells, boxes = self.sites, corners_of(places, 2)
        points, weights = reconstruction_for(cells, boxes)
        samples = Samples(cells, cells.habitat[points.sites], lambda some: cells.positions_at(*points.places[some].T))
        is_window = (boxes[:, 0] != boxes[:, 1]).all(axis=1)
        return Functional(weights, is_window, samples, lambda on, name, u: points.density(on.population(name), u))

    def _off_the_landscape(self, where: np.ndarray) -> str:
        corners = np.meshgrid(*([part.start, part.stop] for part in self.sites.raster.land))
        return off_the_landscape(where, self.sites.ground.in_file(*corners).reshape(-1, 2), on_map=True)


def _cell_fields(
    cells: Cells, quantity: str, means: Mapping[str, Any], frame_name: str | None, frames: tuple[float, ...]
) -> Fields:
    from ecotone.results.cell_fields import CellFields, CellGrid

    cover = np.full(cells.land.mask.shape, OUTSIDE, cells.habitat.dtype)
    cover[cells.land.mask] = cells.habitat
    grid = CellGrid(cells.ground, cells.split, cells.rows, cells.columns, cover, sum(cells.strip.counts))
    return CellFields(cells.comm, quantity, grid, cells.habitats, means, frame_name, frames, cells.georeference)
