"""A model on a raster's own cells, by finite volumes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional, Refusal, Samples, Where, corners_of, off_the_landscape
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.sites import unresolved_peak
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.movement import Volumes, moving_between_cells
from ecotone.discretize.volumes.probes import all_through, reconstruction_for
from ecotone.discretize.volumes.responses import CellResponse
from ecotone.discretize.volumes.sampling import cell_means
from ecotone.discretize.volumes.system import CellSystem
from ecotone.discretize.walks.on_cells import CellWalk
from ecotone.discretize.walks.regions import Located
from ecotone.errors import InputError
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.model import Model
from ecotone.parallel import together
from ecotone.results.fields import Fields

if TYPE_CHECKING:
    from ecotone.meshing.parcels.land import ParcelledLand


_KEPT_FOR_A_SPECIES = 2


class OnCells(Discretisation[Cells]):
    keeps_its_cells, cost_of_an_unknown = True, 0.1

    def __init__(self, model: Model, cells: Cells, *scales: Any) -> None:
        super().__init__(model, cells, *scales)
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

    def walk(self, name: str, regions: Located) -> CellWalk:
        return CellWalk(self, name, regions)

    def throughout(self, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return all_through(self.population(name), window)

    def fields(
        self, quantity: str, values: Mapping[str, Any], frame_name: str | None = None, frames: Iterable[float] = (0.0,)
    ) -> Fields:
        means = {name: rows if frame_name else [rows] for name, rows in values.items()}
        return _cell_fields(self.sites, quantity, means, frame_name, tuple(map(float, frames)))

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
