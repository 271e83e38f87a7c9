"""The one way to a root of nonlinear equations G(x) = 0: PETSc's SNES, by default with full Newton steps.

Vectors are this rank's unknowns. A single number among them, such as a period, is repeated on every rank.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any, Protocol

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.parallel import Comm, largest
from ecotone.solvers.linear.solver import Diverged
from ecotone.solvers.settings import Settings, refusals_of
from ecotone.solvers.shell import Callbacks

_REASON = PETSc.SNES.ConvergedReason
_DIFFERENCE = 1e-7  # of the unknowns' size, for the slope that a user's line search may ask for
_ANDERSON = {"snes_type": "anderson", "snes_anderson_m": 20, "snes_rtol": 0, "snes_stol": 0}


class Verdict(Enum):
    GO_ON = _REASON.ITERATING
    CONVERGED = _REASON.CONVERGED_SNORM_RELATIVE
    DIVERGED = _REASON.DIVERGED_DTOL


class Equations(Protocol):
    """Convergence is judged by Newton's correction and not by the residual, so it knows no units. Collective."""

    comm: Comm

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        """G(x)."""

    def linearise(self, unknowns: np.ndarray) -> None:
        """Get ready to `solve` with the Jacobian at the x of the last residual, or keep one that still serves."""

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """The correction d with G'(x) d = -residual."""

    def review(self, unknowns: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        """The step to take, which may be damped, and whether it is the last."""


def solve(equations: Equations, guess: np.ndarray, settings: Settings, most: int) -> np.ndarray | None:
    """The root that is reached from the guess in at most so many iterations, or None. Collective."""
    return _Solve(equations, guess, settings).root(most)


def fixed_point(
    comm: Comm,
    mapping: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    settings: Settings,
    accuracy: float,
    most: int,
) -> np.ndarray | None:
    """An x that g moves by less than `accuracy` in norm, by Anderson's acceleration; or None. It need not be stable.

    Each iterate is sum(a_k g(x_k)) over the latest, where sum(a_k) = 1 and sum(a_k (g(x_k) - x_k)) is least.
    """
    callbacks = Callbacks(comm, len(guess))
    snes, unknowns = _posed(callbacks, lambda x: x - mapping(x), guess)
    monitors = {name: value for name, value in settings.options("snes").items() if "monitor" in name}
    with settings.configuring(snes, _ANDERSON | {"snes_atol": accuracy, "snes_max_it": most}, monitors):
        snes.setFromOptions()
    snes.solve(None, unknowns)
    converged = snes.getConvergedReason() == _REASON.CONVERGED_FNORM_ABS
    snes.destroy()
    callbacks.raise_failure()
    return unknowns.array.copy() if converged else None


def _posed(callbacks: Callbacks, residual: Callable[[np.ndarray], Any], guess: np.ndarray) -> tuple[Any, PETSc.Vec]:
    def function(_snes: Any, given: PETSc.Vec, found: PETSc.Vec) -> None:
        found.array[:] = callbacks.call(lambda x: residual(x.copy()), given)

    unknowns = PETSc.Vec().createWithArray(guess.astype(float), callbacks.sizes, comm=callbacks.comm)
    snes = PETSc.SNES().create(callbacks.comm)
    snes.setFunction(function, unknowns.duplicate())
    return snes, unknowns


class _Solve:
    """The equations' own linear solver stands in SNES's KSP."""

    def __init__(self, equations: Equations, guess: np.ndarray, settings: Settings) -> None:
        self.equations, self.settings, self.options = equations, settings, settings.options("snes")
        self.here, self.found = guess, guess
        self.verdict: Verdict | None = None

    def root(self, most: int) -> np.ndarray | None:
        self.callbacks = callbacks = Callbacks(self.equations.comm, len(self.here))
        snes, unknowns = _posed(callbacks, self._residual, self.here)
        jacobian = callbacks.matrix(self._directional_derivative)
        snes.setJacobian(lambda _snes, given, *_: callbacks.call(self._linearise, given), jacobian)
        callbacks.solve_by(snes.getKSP(), lambda residual: -self._step(residual))
        snes.getLineSearch().setType("basic")
        snes.setTolerances(stol=0.0, max_it=most)
        snes.setConvergenceTest(self._test)
        if self.options:
            with self.settings.configuring(snes, {}, self.options):
                snes.setFromOptions()
        with np.errstate(all="ignore"), refusals_of(self.options):
            snes.solve(None, unknowns)
        snes.destroy()
        jacobian.destroy()
        if self.verdict is Verdict.CONVERGED:
            return self.found
        if not isinstance(callbacks.failure, Diverged):
            callbacks.raise_failure()
        return None

    def _residual(self, unknowns: np.ndarray) -> np.ndarray | float:
        if self.verdict in (Verdict.CONVERGED, Verdict.DIVERGED) and not self.options:
            return 0.0  # which only a monitor would look at
        return self.equations.residual(unknowns)

    def _linearise(self, unknowns: np.ndarray) -> None:
        self.here = unknowns.copy()
        self.equations.linearise(self.here)

    def _step(self, residual: np.ndarray) -> np.ndarray:
        step, self.verdict = self.equations.review(self.here, self.equations.solve(residual.copy()))
        self.found = self.here + step
        return step

    def _directional_derivative(self, direction: np.ndarray) -> np.ndarray:
        comm, residual = self.equations.comm, self.equations.residual
        step = _DIFFERENCE * (largest(comm, abs(self.here)) or 1.0) / (largest(comm, abs(direction)) or 1.0)
        return (residual(self.here + step * direction) - residual(self.here)) / step

    def _test(self, snes: Any, iteration: int, norms: Any) -> int:
        if self.verdict is not Verdict.CONVERGED and not np.isfinite(norms[2]):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        if norms[2] == 0 and not iteration:
            self.verdict = Verdict.CONVERGED
        elif iteration and self.verdict is None:
            # The user's method has made no correction of Newton's, by which alone we can judge.
            self.callbacks.call(self._linearise, snes.getSolution())
            self.callbacks.call(self._step, snes.getFunction()[0])
        verdict = self.verdict or Verdict.GO_ON
        self.verdict = None if verdict is Verdict.GO_ON else verdict
        return verdict.value
