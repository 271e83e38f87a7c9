"""A plan's growth rate on one discretisation that serves all plans, and what each parcel is worth to it.

With the eigenvectors w (right) and p (left), affinity a, growth r and conductivity k = a D, converting a parcel P
changes the growth rate s by about

    [ ∫_P (a' (r' - s) - a (r - s)) p w  -  ∫_P k d (k' - k) / (k' + (d - 1) k) ∇p·∇w ] / ∫ a p w.

The second term is the polarisation of a round inclusion in d dimensions, and holds for a finite contrast.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry, WithinSweep
from ecotone.accuracy.refinement import on_cells
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import on_volumes
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.invaders import rare_among_residents
from ecotone.meshing.parcels.converted import Converted
from ecotone.meshing.parcels.land import ParcelledLand
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.results.fields import Fields
from ecotone.search.subsets import Plan
from ecotone.studies.invasion import Invasion

_KEPT_GAINS = 2_000_000  # numbers


def converted(model: Model, land: ParcelledLand, plan: Plan) -> Model:
    return model.changed(landscape=Converted(land, plan))


def picture(level: Level, study: Study, land: ParcelledLand, plan: Plan) -> Fields:
    """The habitats, with the converted land as one more. Each rank works alone."""
    landscape, names = Converted(land, plan), (*land.habitats, f"new {land.habitats[land.new]}")
    first = replace(_first_level(level, level.model, study, land), model=level.model.changed(landscape=landscape))
    return first.view().discrete.plan(land, landscape.taken, names)


def _first_level(level: Level, model: Model, study: Study, land: ParcelledLand) -> Level:
    alone = Level(MPI.COMM_SELF, model, study, Discretiser(), WithinSweep(level.monitor))
    return on_cells(alone, land.survey) if on_volumes(model, study, land.survey)[0] else alone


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
        self._level = _first_level(level, level.model, study, land)
        self.of = lru_cache(maxsize=max(16, _KEPT_GAINS // len(land.shapes)))(self._of)

        view, rare = self._solved(())
        discrete, sites = view.discrete, view.discrete.sites
        self.scale, self.dimension = rare.scale, sites.dimension
        self.work = len(rare.life.mass) * discrete.cost_of_an_unknown
        movement, new = level.model.movement[self.name], land.habitats[land.new]
        jumps = np.array([movement.crossing(new, each).jump for each in land.habitats])
        self._before, self._jump = self._local(view, rare), self._means(discrete, jumps[sites.habitat]).clip(1e-100)
        self._after = self._local(*self._solved(tuple(range(len(land.shapes)))))

    def _solved(self, plan: Plan) -> tuple[View, Invader]:
        self.count += 1
        self.monitor.progress(f"plan {self.count}", 1 - 1 / (1 + self.count / 100))
        # Nothing is kept, since no plan's mesh or state serves another.
        level = replace(self._level.afresh(), model=converted(self.model, self.land, plan), discretiser=Discretiser())
        view = level.view()
        # Asking a symmetric operator for its left vector would only sharpen the right one, which gains do not need.
        left = not (view.discrete.population(self.name).symmetric and view.discrete.kinetics.vanishes_with(self.name))
        return view, rare_among_residents(level, view, self.name, self.study.residents, left)[1]

    def _of(self, plan: Plan) -> tuple[float, np.ndarray]:
        numbers, (gains,) = self._level.remembered(("appraised", plan), lambda: self._appraised(plan))
        return numbers["worth"], gains

    def _appraised(self, plan: Plan) -> Entry:
        view, rare = self._solved(plan)
        life, right, integral = rare.life, rare.mode.right, view.discrete.parcel_weights(self.land)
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

    def _local(self, view: View, rare: Invader) -> _Local:
        sites, names = view.discrete.sites, rare.life.names
        slopes = np.zeros((len(self.land.shapes), len(names), len(names)))
        for (gainer, cause), slope in rare.life.slopes.items():
            slopes[:, names.index(gainer), names.index(cause)] = self._means(view.discrete, slope)
        diffusion = self._means(view.discrete, sites.diffusion(view.discrete.model, self.name))
        return _Local(np.linalg.eigvals(slopes).real.max(axis=1), diffusion.clip(1e-100))

    def _means(self, discrete: Discretisation, values: np.ndarray) -> np.ndarray:
        integral = discrete.parcel_weights(self.land)
        return integral @ values / integral.sum(axis=1).clip(1e-300)
