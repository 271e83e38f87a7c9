"""A model's discrete equations as DOLFINx and PETSc objects, for a user's own solvers and studies."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Monitor
from ecotone.discretize.discretiser import Discretiser
from ecotone.dynamics.calendar import calendar_of
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.questions.study import Numerics, Study
from ecotone.solvers.linear.assembled import petsc_matrix
from ecotone.trees import Tree


def discretise(
    model: Model, numerics: Numerics | None = None, *, season: int = 0, comm: Any = None
) -> "DiscreteSystem":
    """The model on finite elements, with no refinement: give `cell_size` and `degree` in `numerics` to choose the mesh.

    season: its number, if the model has seasons. comm: the ranks that share the mesh; all of them by default.
    """
    comm, discretiser = comm or MPI.COMM_WORLD, Discretiser()
    model = model.with_terms_split(discretiser.survey(comm, model).dimension)
    study: Study = Study(numerics=(numerics or Numerics()).evaluated(model.scope.number))
    level = Level(comm, model, study, discretiser, Monitor(), number=1)
    level.require_room(level.nodes())
    return DiscreteSystem(level, season)


class DiscreteSystem:
    """mass dw/dt = rate(w, t), for the unknowns w of all the species. Every method is collective.

    The unknowns are continuous across habitat edges, so they are not the densities: `densities` and `state` convert.
    In a study's `measure`, `DiscreteSystem(level)` is that of the level; set `on_volumes = False` in the study.
    """

    def __init__(self, level: Level, season: int = 0) -> None:
        self._view = level.view()
        self.discretisation, seasons = self._view.discrete, calendar_of(level, self._view).seasons
        if season not in range(len(seasons)):
            raise InputError.at(("season",), f"is {season!r}; give a whole number from 0 to {len(seasons) - 1}.")
        self._system, self._start = seasons[season].system(tuple(level.model.species)), seasons[season].start
        self.comm, self._sizes = self._system.comm, (len(self._system.mass), self._system.size)

    @cached_property
    def function_space(self) -> Any:
        """That of a density, on a mesh that is cut open along habitat edges."""
        if not self.discretisation.sites.dimension:
            raise InputError("A network has no function space. Its densities are arrays, in the order of its patches.")
        return self.discretisation.sites.functions

    @cached_property
    def mass(self) -> PETSc.Mat:
        """It is diagonal. If affinities change with time, it is that of the season's start."""
        own = np.arange(*self._vector(self._system.mass).getOwnershipRange())
        return petsc_matrix(self.comm, (self._sizes, self._sizes), own, own, self._system.at(self._start).mass)

    def rate(self, state: PETSc.Vec, time: float | None = None) -> PETSc.Vec:
        """Movement, reactions and the species' own terms."""
        return self._vector(self._system.rate(state.array_r.copy(), self._time(time)))

    def jacobian(self, state: PETSc.Vec, time: float | None = None) -> PETSc.Mat:
        """The derivative of the rate by the state."""
        entries: Any = self._system.jacobian(state.array_r.copy(), self._time(time))
        if entries.remote:
            raise InputError.at(("kernels",), "have no matrix of entries. Take differences of the `rate` instead.")
        return petsc_matrix(self.comm, (self._sizes, self._sizes), entries.rows, entries.columns, entries.values)

    def state(self, densities: Mapping[str, Any] | None = None, time: float | None = None) -> PETSc.Vec:
        """The unknowns that obey the jumps and hold the same individuals as these densities, or as the initial ones.

        Each is a number, or a function in the `function_space`. A species that is left out is absent.
        """
        discrete, species = self.discretisation, self.discretisation.model.species
        if densities is None:
            if worded := next((name for name in species if species[name].initial in (None, "steady", "data")), None):
                raise InputError.at(("species", worded, "initial"), "must be a density here. Give one, or `densities`.")
            densities = {name: discrete.initial_density(name)[0] for name in species}
        if unknown := sorted(densities.keys() - species.keys()):
            raise InputError.at(("densities", unknown[0]), f"is no species. Choose from: {', '.join(species)}.")
        values = {name: each.x.array if hasattr(each, "x") else each for name, each in densities.items()}
        return self._vector(self._system.at(self._time(time)).state(dict.fromkeys(species, 0.0) | values))

    def densities(self, state: PETSc.Vec, time: float | None = None) -> dict[str, Any]:
        """By species, a DOLFINx function, with its jumps; on a network, an array."""
        sites, found = self.discretisation.sites, self._at_sites(state, time)
        return {name: sites.function(values) for name, values in found.items()} if sites.dimension else found

    def amounts(self, state: PETSc.Vec, time: float | None = None) -> Tree:
        """`total[species]` and `mean[species][habitat]`."""
        return self._view.amounts(self._at_sites(state, time))

    def _at_sites(self, state: PETSc.Vec, time: float | None) -> dict[str, np.ndarray]:
        return self._system.at(self._time(time)).densities(state.array_r.copy())

    def _time(self, time: float | None) -> float:
        return self._start if time is None else time

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(np.array(values, float), self._sizes, comm=self.comm)
