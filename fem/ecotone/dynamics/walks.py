"""Solves an individual's backward equation, (K^T + diag(dying)) h = load, where h is held at some of the unknowns."""

from collections.abc import Callable, Mapping

import numpy as np

from ecotone.accuracy import estimate as estimates
from ecotone.accuracy.level import Level, Measurement
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.space import Space
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.walks.on_cells import CellWalk
from ecotone.discretize.walks.on_matrices import MatrixWalk
from ecotone.discretize.walks.regions import Located
from ecotone.discretize.walks.walk import Walk
from ecotone.errors import InputError, Unresolved
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.regions import Patches, Polygons, Regions
from ecotone.parallel import anywhere, largest
from ecotone.solvers.linear.assembled import Diverged, Settings, ShiftedSolver
from ecotone.solvers.linear.stencil import Solver, StencilSolver
from ecotone.solvers.operators.assembled import Operator

_EPSILON, _ROUGH = 1e-16, 1e-5
_SHARE_OF_CUT = 0.2  # the error over the gain from all of the cut cells, measured at 0.07 to 0.2
_SHOWN = 0.4  # of the change since the last level, which every estimate holds already
_OUT_OF_REACH = 8  # times the tolerance: an error of first order would need cells so many times finer


def walk_among(level: Level, discrete: Discrete, name: str, regions: Located) -> Walk:
    """Collective."""
    for region in regions.unseen:
        cause = f"{region} is outside the landscape, or smaller than a cell. Check its coordinates, or enlarge it"
        if isinstance(discrete.sites, Cells) or discrete.model.landscape.meshed_as == "grid" or level.number > 2:
            raise InputError.at(regions.place, f"{cause}.")
        raise Unresolved(cause)
    return (CellWalk if isinstance(discrete.sites, Cells) else MatrixWalk)(discrete, name, regions)


def with_outline_errors(level: Level, regions: Located, measure: Callable[[Located], Measurement]) -> Measurement:
    """A mesh follows an outline in steps. What the answer gains from the rest of the cut cells is the error of that."""
    found = measure(regions)
    if regions.thin:
        found.unresolved = f"a part of {regions.thin[0]} is narrower than a cell"
    space = found.discrete and found.discrete.sites
    if not (regions.outlines and isinstance(space, Space)):
        return found
    name = regions.names[min(regions.outlines)]
    try:
        wider = measure(regions.widened(space)).values
    except InputError:
        found.unresolved = f"the outline of {name} cuts cells that another region touches"
        return found
    found.own_error = estimates.combined(found.values, wider, lambda a, b: _SHARE_OF_CUT * abs(a - b), False) or {}
    if level.earlier and level.earlier[-1]:
        shown = estimates.combined(found.values, level.earlier[-1], lambda a, b: -_SHOWN * abs(a - b), False)
        rest = estimates.added(found.own_error, shown)
        found.own_error = estimates.combined(rest, rest, lambda error, _: max(error, 0.0), False) or {}
    error = estimates.relative(found.own_error, estimates.scale_tree(found.values, found.scales))[0]
    # Only triangles are refined along an outline.
    if space.shape != "triangle" and level.number and error > _OUT_OF_REACH * level.tolerance:
        found.beyond_refinement = True
        found.unresolved = (
            f"the outline of {name} cuts through cells, which leaves an error of about {error:.1e} "
            "(make it a habitat, or align it with the cells)"
        )
    return found


def cut_raster(regions: Regions | None, survey: Survey) -> bool:
    """Whether any outline may cut through a raster's cells. Finite volumes follow it there, and elements do not."""
    if survey.raster is None or regions is None or isinstance(regions, Patches):
        return False
    ground = survey.raster.ground
    for region in (each for _, each in regions.values()) if isinstance(regions, Mapping) else [regions]:
        if isinstance(region, Polygons):
            return True
        if not isinstance(region, str) and len(region) == 4:
            corners = np.array(region, dtype=float)[[[0, 1], [2, 1], [2, 3], [0, 3]]]
            places = ground.place_of(corners).clip(0, survey.raster.shape)
            if abs(places - places.round()).max() > 1e-6:
                return True
    return False


class Backward:
    """One factorisation or preconditioner serves all its solves. Collective.

    accuracy: the relative residual that an iteration on a raster's cells leaves. iteration: what solves there.
    """

    def __init__(
        self,
        walk: Walk,
        free: np.ndarray,
        dying: np.ndarray,
        settings: Settings,
        accuracy: float,
        iteration: type[StencilSolver] = StencilSolver,
    ) -> None:
        self.walk, self.free, self.dying, self.settings = walk, free, dying, settings
        self.solver: Solver | None = None
        if anywhere(walk.comm, free.any()):
            operator, self.part = walk.restricted(free, dying)
            if isinstance(operator, Operator):
                self.solver = ShiftedSolver(operator, settings)
            else:
                self.solver = iteration(operator, settings, accuracy)
            self.solver.prepare(0.0)

    def solve(self, load: np.ndarray, *, forward: bool = False) -> np.ndarray:
        """Zero where it is held. `forward` solves with K itself, for the density that a source leads to."""
        found = np.zeros(len(load))
        if self.solver is not None:
            found[self.part] = self.solver.solve((load * self.free)[self.part], transposed=not forward)
        return found

    def rounding(self) -> float:
        """The share of a solution that rounding may change, as a leak at each of the jumps between unknowns."""
        walk, solver = self.walk, self
        if isinstance(walk, CellWalk):
            # A stencil takes differences, and so leaks nothing. But its iterations can overlook a trap of drift's.
            if walk.population.symmetric or not anywhere(walk.comm, (self.free & (self.dying == 0)).any()):
                return 0.0
            solver = Backward(walk, self.free, self.dying, self.settings, _ROUGH)
        try:
            return _EPSILON * largest(walk.comm, abs(solver.solve(walk.column_sizes)))
        except Diverged:
            return np.inf

    def held(self, values: np.ndarray, inflow: np.ndarray | float = 0.0) -> np.ndarray:
        """The h that has these values where it is held, and no other load. Without death, the others are a guess."""
        return values + self.solve(inflow - self.walk.backward(values))
