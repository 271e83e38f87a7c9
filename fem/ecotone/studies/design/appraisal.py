"""A plan's growth rate on one discretisation that serves all plans, and what each parcel is worth to it.

With the eigenvectors w (right) and p (left), affinity a, growth r and conductivity k = a D, converting a parcel P
changes the growth rate s by about

    [ ∫_P (a' (r' - s) - a (r - s)) p w  -  ∫_P k d (k' - k) / (k' + (d - 1) k) ∇p·∇w ] / ∫ a p w.

The second term is the polarisation of a round inclusion in d dimensions, and holds for a finite contrast.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array

from ecotone.accuracy.level import Level, Starts, View
from ecotone.accuracy.monitor import Entry, WithinSweep
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.schemes import Pass, least_split, on_volumes
from ecotone.dynamics.attractors.steady import Rare
from ecotone.dynamics.invasion.invaders import rare_among_residents
from ecotone.meshing.parcels.converted import Converted
from ecotone.meshing.parcels.land import NONE, ParcelledLand
from ecotone.model.model import Model
from ecotone.results.fields import Fields
from ecotone.search.subsets import Plan
from ecotone.studies.invasion import Invasion

_KEPT_GAINS = 2_000_000  # numbers


def converted(model: Model, land: ParcelledLand, plan: Plan) -> Model:
    return model.changed(landscape=Converted(land, plan))


@dataclass(frozen=True)
class _Local:
    """Means over each parcel, of the growth rate without movement, and of the diffusion."""

    growth: np.ndarray
    diffusion: np.ndarray


class Appraisal:
    """Each rank works alone. `sign` is -1 if a lower growth rate is worth more."""

    def __init__(self, level: Level, study: Invasion, land: ParcelledLand, sign: int) -> None:
        self.study, self.land, self.sign, self.name = study, land, sign, study.invader_in(level.model)
        self.monitor, self.model, self.count = level.monitor, level.model, 0
        volumes = (
            Pass(least_split(level.model, land.survey)) if on_volumes(level.model, study, land.survey)[0] else None
        )
        listener = WithinSweep(level.monitor)
        self._level = Level(MPI.COMM_SELF, level.model, study, Discretiser(), listener, volumes=volumes)
        self.of = lru_cache(maxsize=max(16, _KEPT_GAINS // len(land.shapes)))(self._of)

        view, rare = self._solved(())
        self.scale, self.size, sites = rare.scale, len(rare.life.mass), view.discrete.sites
        self.on_cells, self.dimension = volumes is not None, sites.dimension
        movement, new = level.model.movement[self.name], land.habitats[land.new]
        jumps = np.array([movement.crossing(new, each).jump for each in land.habitats])
        self._before, self._jump = self._local(view, rare), self._means(sites, jumps[sites.habitat]).clip(1e-100)
        self._after = self._local(*self._solved(tuple(range(len(land.shapes)))))

    def picture(self, plan: Plan) -> Fields:
        """The habitats, with the converted land as one more."""
        landscape = Converted(self.land, plan)
        view = self._at(landscape).view()
        sites, names = view.discrete.sites, (*self.land.habitats, f"new {self.land.habitats[self.land.new]}")
        new = landscape.taken[self._parcels(sites)]
        if isinstance(sites, Cells):
            sites.habitats, sites.habitat = names, np.where(new, len(names) - 1, sites.habitat.astype(np.int16))
            return view.fields("plan", "plan", {})["plan"]
        fields = view.fields("plan", "plan", {})["plan"]
        new = new.repeat(len(fields.habitat) // len(new))
        return replace(fields, habitats=names, habitat=np.where(new, len(names) - 1, fields.habitat))

    def _at(self, landscape: Converted) -> Level:
        """With nothing kept, since no plan's mesh or state serves another."""
        model = self.model.changed(landscape=landscape)
        starts = Starts(hard_stencils=self._level.starts.hard_stencils)
        return replace(self._level, model=model, discretiser=Discretiser(), starts=starts)

    def _solved(self, plan: Plan) -> tuple[View, Rare]:
        self.count += 1
        self.monitor.progress(f"plan {self.count}", 1 - 1 / (1 + self.count / 100))
        level = self._at(Converted(self.land, plan))
        view = level.view()
        # Asking a symmetric operator for its left vector would only sharpen the right one, which gains do not need.
        left = not (view.discrete.population(self.name).symmetric and view.discrete.kinetics.vanishes_with(self.name))
        return view, rare_among_residents(level, view, self.name, self.study.residents, left)[1]

    def _of(self, plan: Plan) -> tuple[float, np.ndarray]:
        numbers, (gains,) = self._level.remembered(("appraised", plan), lambda: self._appraised(plan))
        return numbers["worth"], gains

    def _appraised(self, plan: Plan) -> Entry:
        view, rare = self._solved(plan)
        life, right, integral = rare.life, rare.mode.right, self._integral(view.discrete.sites)
        left = right if rare.mode.left is None else rare.mode.left
        weight, energy = np.zeros((2, len(self.land.shapes)))
        for population, block in zip(life.populations, life.blocks, strict=True):
            p, w, moved = left[block], right[block], population.moved
            # k ∇p·∇w from the movement operator alone: its carré du champ.
            flow = (p * moved(w) + w * moved(p) - moved(p * w)) / 2
            weight += integral @ population.density(p * w)
            energy += integral @ population.density(flow / population.mass)

        def polarised(contrast: np.ndarray) -> np.ndarray:
            return self.dimension * (contrast - 1) / (contrast + (self.dimension - 1))

        old, new, jump = self._before.growth - rare.rate, self._after.growth - rare.rate, self._jump
        contrast = jump * self._after.diffusion / self._before.diffusion
        gains = weight * (jump * new - old) - energy * polarised(contrast)
        taken = list(plan)
        gains[taken] = (weight * (new - old / jump) + energy * polarised(1 / contrast))[taken]
        return Entry({"worth": self.sign * rare.rate}, [self.sign * gains / (left @ (life.mass * right))])

    def _local(self, view: View, rare: Rare) -> _Local:
        sites, names = view.discrete.sites, rare.life.names
        slopes = np.zeros((len(self.land.shapes), len(names), len(names)))
        for (gainer, cause), slope in rare.life.slopes.items():
            slopes[:, names.index(gainer), names.index(cause)] = self._means(sites, slope)
        diffusion = self._means(sites, sites.diffusion(view.discrete.model, self.name))
        return _Local(np.linalg.eigvals(slopes).real.max(axis=1), diffusion.clip(1e-100))

    def _means(self, sites: Any, values: np.ndarray) -> np.ndarray:
        integral = self._integral(sites)
        return integral @ values / integral.sum(axis=1).clip(1e-300)

    def _integral(self, sites: Any) -> coo_array:
        """From values at the sites to their integrals over the land that each parcel would change."""
        parcel = self._parcels(sites)
        if isinstance(sites, Cells):
            site, weights = np.arange(len(parcel)), sites.weights
        else:
            site, weights = sites.cell_nodes.ravel(), sites.cell_weights.ravel()
            parcel = parcel.repeat(sites.cell_nodes.shape[1])
        kept = parcel != NONE
        return coo_array((weights[kept], (parcel[kept], site[kept])), (len(self.land.shapes), len(sites.weights)))

    def _parcels(self, sites: Any) -> np.ndarray:
        """That of each cell."""
        if not isinstance(sites, Cells):
            return sites.coarse_mesh.parcel[sites.parent]
        rows, columns = (np.array(each) // sites.split for each in (sites.rows, sites.columns))
        return sites.land.of(self.land.labels[np.ix_(rows, columns)])
