"""Solves an individual's backward equation, (K^T + diag(dying)) h = load, where h is held at some of the unknowns."""

import numpy as np

from ecotone.analysis.level import Level, Unresolved
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.walks.on_cells import CellWalk
from ecotone.discretize.walks.on_matrices import MatrixWalk
from ecotone.discretize.walks.regions import Located
from ecotone.discretize.walks.walk import Walk
from ecotone.errors import InputError
from ecotone.parallel import anywhere, largest
from ecotone.solvers.linear import Diverged, Settings, ShiftedSolver
from ecotone.solvers.matrix_free import Solver, StencilSolver
from ecotone.sparse import Operator

_EPSILON, _ROUGH = 1e-16, 1e-5


def walk_among(level: Level, discrete: Discrete, name: str, regions: Located) -> Walk:
    """Collective."""
    for region in regions.unseen:
        cause = f"{region} is outside the landscape, or smaller than a cell. Check its coordinates, or enlarge it"
        if isinstance(discrete.sites, Cells) or discrete.model.landscape.meshed_as == "grid" or level.number > 2:
            raise InputError.at(regions.place, f"{cause}.")
        raise Unresolved(cause)
    if regions.ragged:
        level.warn(
            f"The outline of {regions.ragged[0]} cuts through cells, which follow it in steps, so the error can be "
            "many times its estimate. Make it a habitat, or align it with a raster's cells."
        )
    return (CellWalk if isinstance(discrete.sites, Cells) else MatrixWalk)(discrete, name, regions)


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
