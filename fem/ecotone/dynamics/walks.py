"""Solves an individual's backward equation, (K^T + diag(dying)) h = load, where h is held at some of the unknowns."""

from collections.abc import Callable

import numpy as np

from ecotone.accuracy.estimate import Estimate, mapped, values_of, worst
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.walks.regions import Located
from ecotone.discretize.walks.walk import Walk
from ecotone.errors import InputError, Unresolved
from ecotone.parallel import anywhere, largest
from ecotone.solvers.linear.solver import Diverged, LinearSolver
from ecotone.solvers.operators.operator import Purpose
from ecotone.solvers.settings import Settings

_EPSILON, _ROUGH = 1e-16, 1e-5
_SHARE_OF_CUT = 0.2  # the error over the gain from all of the cut cells, measured at 0.07 to 0.2
_SHOWN = 0.4  # of the change since the last level, which every estimate holds already
_OUT_OF_REACH = 8  # times the tolerance: an error of first order would need cells so many times finer


def walk_among(level: Level, discrete: Discretisation, name: str, regions: Located) -> Walk:
    """Collective."""
    if regions.unseen:
        cause = f"{regions.unseen[0]} is outside the landscape, or smaller than a cell. "
        cause += "Check its coordinates, or enlarge it"
        if discrete.keeps_its_cells or level.number > 2:
            raise InputError.at(regions.place, f"{cause}.")
        raise Unresolved(cause)
    return discrete.walk(name, regions)


def with_outline_errors(level: Level, regions: Located, measure: Callable[[Located], Measurement]) -> Measurement:
    """A mesh follows an outline in steps. What the answer gains from the rest of the cut cells is the error of that."""
    found = measure(regions)
    if regions.thin:
        found.unresolved = f"a part of {regions.thin[0]} is narrower than a cell"
    discrete = found.discrete
    if discrete is None or not anywhere(discrete.comm, bool(regions.cut)):
        return found
    name = regions.names[min(regions.outlines)]
    try:
        wider = values_of(measure(regions.widened(discrete.sites)).values)
    except InputError:
        found.unresolved = f"the outline of {name} cuts cells that another region touches"
        return found

    def with_error(each: Estimate, wide: float | None, coarser: float | None) -> Estimate:
        shown = 0.0 if coarser is None else _SHOWN * abs(each.value - coarser)
        return each.plus("outline", None if wide is None else max(_SHARE_OF_CUT * abs(each.value - wide) - shown, 0.0))

    found.values = mapped(with_error, found.values, wider, level.earlier[-1] if level.earlier else None)
    error = worst(found.values, in_time=False, source="outline")[0]
    if not discrete.refines_locally and level.number and error > _OUT_OF_REACH * level.tolerance:
        found.beyond_refinement = True
        found.unresolved = (
            f"the outline of {name} cuts through cells, which leaves an error of about {error:.1e} "
            "(make it a habitat, or align it with the cells)"
        )
    return found


class Backward:
    """One factorisation or preconditioner serves all its solves. Collective.

    accuracy: the relative residual that an iterative solver may leave.
    """

    def __init__(
        self,
        walk: Walk,
        free: np.ndarray,
        dying: np.ndarray,
        settings: Settings,
        accuracy: float,
        purpose: Purpose = "solution",
    ) -> None:
        self.walk, self.free, self.dying, self.settings = walk, free, dying, settings
        self.solver: LinearSolver | None = None
        if anywhere(walk.comm, free.any()):
            operator, self.part = walk.restricted(free, dying)
            self.solver = operator.solver(settings, purpose, accuracy=accuracy)
            self.solver.prepare(0.0)

    def solve(self, load: np.ndarray, *, forward: bool = False) -> np.ndarray:
        """Zero where it is held. `forward` solves with K itself, for the density that a source leads to."""
        found = np.zeros(len(load))
        if self.solver is not None:
            found[self.part] = self.solver.solve((load * self.free)[self.part], transposed=not forward)
        return found

    def rounding(self) -> float:
        """The share of a solution that rounding may change, as a leak at each of the jumps between unknowns."""
        walk = self.walk
        if not walk.may_round_off(self.free & (self.dying == 0)):
            return 0.0
        iterates = self.solver and self.solver.accuracy
        solver = Backward(walk, self.free, self.dying, self.settings, _ROUGH) if iterates else self
        try:
            return _EPSILON * largest(walk.comm, abs(solver.solve(walk.column_sizes)))
        except Diverged:
            return np.inf

    def held(self, values: np.ndarray, inflow: np.ndarray | float = 0.0) -> np.ndarray:
        """The h that has these values where it is held, and no other load. Without death, the others are a guess."""
        return values + self.solve(inflow - self.walk.backward(values))
