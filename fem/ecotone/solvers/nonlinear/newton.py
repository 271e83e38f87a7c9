"""Newton's method by SNES, with the exact Jacobian and a test of convergence that knows no units."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.errors import Interrupted
from ecotone.solvers.linear.assembled import ZERO_PIVOT, Diverged, Settings
from ecotone.solvers.linear.deflated import HeldSolver
from ecotone.solvers.linear.stencil import Solver, StencilSolver, shifted_solver
from ecotone.solvers.system import System

_LAST_STEP = 1e-6  # convergence is quadratic, so the step after one this small would be near rounding
_MOST_ITERATIONS = 12  # about twice what a guess within reach of a simple root needs


class StepTest:
    """Converged when the last step changed each block by a small part of its size, or of its `floor`.

    Diverged at a step of more than `reach` times that size.
    """

    def __init__(self, system: System, tolerance: float, floor: np.ndarray, most: int, reach: float = np.inf) -> None:
        self.system, self.tolerance, self.floor, self.most, self.reach = system, tolerance, floor, most, reach
        self.previous = np.zeros(0)

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        state, reason = snes.getSolution().array_r, PETSc.SNES.ConvergedReason
        previous, self.previous = self.previous, state.copy()
        if not np.isfinite(norms[2]):
            return reason.DIVERGED_FUNCTION_DOMAIN
        if norms[2] == 0:
            return reason.CONVERGED_FNORM_ABS
        if iteration:
            sizes, steps = np.maximum(self.system.peaks(state), self.floor), self.system.peaks(state - previous)
            if (steps <= self.tolerance * sizes).all():
                return reason.CONVERGED_SNORM_RELATIVE
            if (steps / self.reach > sizes).any():
                return reason.DIVERGED_DTOL
        return reason.DIVERGED_MAX_IT if iteration >= self.most else reason.ITERATING


class _Verified:
    """Hands SNES's solves to the solver, which checks them. A failed one gives NaN, on which the iteration ends."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def apply(self, _preconditioner: PETSc.PC, given: PETSc.Vec, found: PETSc.Vec) -> None:
        try:
            found.array[:] = self.solver.solve(given.array_r.copy())
        except (Diverged, Interrupted):  # no exception may pass through PETSc, so its caller asks again
            found.array[:] = np.nan


def use_newton(snes: PETSc.SNES, solver: Solver, test: StepTest) -> None:
    """Make SNES take full Newton steps with our linear solver, and stop by our test alone."""
    if solver.settings.petsc or isinstance(solver, StencilSolver | HeldSolver):
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(_Verified(solver))
    else:
        snes.setKSP(solver.ksp)
    snes.getLineSearch().setType("basic")
    snes.setTolerances(stol=0.0, max_it=test.most + 1)
    snes.setConvergenceTest(test)


def newton(
    system: System,
    guess: np.ndarray,
    floor: np.ndarray,
    settings: Settings,
    most: int = _MOST_ITERATIONS,
    *,
    stable: bool = False,
    reach: float = np.inf,
) -> np.ndarray | None:
    """The steady state that Newton's method reaches from the guess, or None. It may be unstable or negative.

    Each iteration solves (K - dF/dw) d = -K w + F(w) and adds the whole of d to w, with no line search.

    floor: by block, the least size that a step is measured against.
    stable: disturbances decay at every iterate, so the cheaper factorisation without pivoting will do.
    reach: give up after a step of this share of a block's size, if only a near root is of use.
    """
    solver = shifted_solver(system.jacobian(guess), settings, definite=stable, newton=True)

    def residual(_snes: Any, state: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = -system.rate(state.array_r)

    def jacobian(snes: PETSc.SNES, state: PETSc.Vec, _matrix: Any, _preconditioner: Any) -> None:
        if snes.getIterationNumber():
            solver.update(system.jacobian(state.array_r))
        solver.prepare(0.0)

    state, work = solver.matrix.createVecs()
    state.array[:] = guess
    snes = PETSc.SNES().create(system.comm)
    use_newton(snes, solver, StepTest(system, _LAST_STEP, floor, most, reach))
    snes.setFunction(residual, work)
    snes.setJacobian(jacobian, solver.matrix)
    try:
        with np.errstate(all="ignore"):
            snes.solve(None, state)
    except PETSc.Error as error:
        if error.ierr not in ZERO_PIVOT:
            raise
        return None
    converged = snes.getConvergedReason() > 0
    snes.destroy()
    settings.stop_if_asked()
    return state.array.copy() if converged else None
