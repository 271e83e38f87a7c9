"""Solves with an assembled matrix plus parts that are known only by their action."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ecotone.parallel import total
from ecotone.solvers.linear.solver import Diverged, LinearSolver
from ecotone.solvers.settings import Settings
from ecotone.solvers.shell import Callbacks

_ACCURACY, _WILL_DO = 1e-12, 1e-6  # near a singular matrix, rounding may stop it short
_RESTART, _MOST_ITERATIONS = 200, 600


class RemoteSolver(LinearSolver):
    """By GMRES, with the matrix's own solver as the preconditioner."""

    symmetric, accuracy = False, _ACCURACY

    def __init__(self, operator: Any, settings: Settings, *, definite: bool) -> None:
        self.settings, self.comm = settings, operator.comm
        self.near = self._taken_apart(operator).solver(settings, definite=definite)

    def update(self, operator: Any) -> None:
        self.near.update(self._taken_apart(operator))

    def _taken_apart(self, operator: Any) -> Any:
        """Keeps all that has no entries, and gives the rest."""
        self.remote = list(operator.remote)
        if operator.deflation:
            self.remote.append(operator.deflation.as_remote(self.comm, operator.mass))
        return replace(operator, remote=(), deflation=None)

    def prepare(self, shift: float) -> None:
        self.near.prepare(shift)

    def times(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        found = self.near.times(vector, transposed=transposed).copy()
        for each in self.remote:
            (each.transpose if transposed else each).subtract_from(found, vector)
        return found

    def roughly_solve(self, load: np.ndarray) -> np.ndarray:
        return self.near.solve(load)

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        callbacks, ksp = Callbacks(self.comm, len(load)), PETSc.KSP().create(self.comm)
        matrix = callbacks.matrix(lambda vector: self.times(vector, transposed=transposed))
        ksp.setOperators(matrix)
        callbacks.solve_by(ksp, lambda vector: self.near.solve(vector, transposed=transposed))
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=_ACCURACY, atol=1e-300, max_it=_MOST_ITERATIONS)
        found, given = matrix.createVecs()
        given.array[:] = load
        ksp.solve(given, found)
        solution, reason, left = found.array.copy(), ksp.getConvergedReason(), ksp.getResidualNorm()
        for each in (ksp, matrix, found, given):
            each.destroy()
        callbacks.raise_failure()
        if reason < 0 and not left**2 <= _WILL_DO**2 * total(self.comm, load @ load):
            raise Diverged.because(reason, "a smaller landscape, or diffusion in place of so narrow a kernel")
        return solution
