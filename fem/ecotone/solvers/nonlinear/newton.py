"""A system's steady states and implicit steps by Newton's method, and how a steady state responds to a push."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.nonlinear.snes import Verdict
from ecotone.solvers.settings import Settings
from ecotone.solvers.system import System

_LAST_STEP = 1e-6  # convergence is quadratic, so the step after one this small would be near rounding
_MOST_ITERATIONS = 12  # about twice what a guess within reach of a simple root needs


@dataclass
class Balance:
    """The `Equations` -K w + F(w, time) = shift M (w - known): a steady state's if the shift is 0.

    floor: by block, the least size that a step is measured against.
    reach: give up after a step of this share of a block's size, if only a near root is of use.
    """

    system: System
    solver: LinearSolver
    floor: np.ndarray | float = 0.0
    reach: float = np.inf
    last_step: float = _LAST_STEP
    shift: float = 0.0
    known: np.ndarray | float = 0.0
    time: float = 0.0
    clip: bool = False
    is_linearised: bool = False  # whether the solver already has the first iterate's Jacobian

    def __post_init__(self) -> None:
        self.comm = self.system.comm

    def residual(self, state: np.ndarray) -> np.ndarray:
        rate = self.system.rate(state, self.time, clip=self.clip)
        return rate - self.shift * self.system.mass * (state - self.known) if self.shift else rate

    def linearise(self, state: np.ndarray) -> None:
        if not self.is_linearised:
            self.solver.update(self.system.jacobian(state, self.time, clip=self.clip))
        self.is_linearised = False
        self.solver.prepare(self.shift)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return self.solver.solve(residual)

    def review(self, state: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        sizes = np.maximum(self.system.peaks(state + correction), self.floor)
        steps = self.system.peaks(correction)
        if not np.isfinite(steps).all() or (steps / self.reach > sizes).any():
            return correction, Verdict.DIVERGED
        return correction, Verdict.CONVERGED if (steps <= self.last_step * sizes).all() else Verdict.GO_ON


def steady_state(
    system: System,
    guess: np.ndarray,
    floor: np.ndarray,
    settings: Settings,
    most: int = _MOST_ITERATIONS,
    *,
    stable: bool = False,
    reach: float = np.inf,
) -> np.ndarray | None:
    """The one that Newton's method reaches from the guess, or None. It may be unstable or negative. Collective.

    stable: disturbances decay at every iterate, so the cheaper factorisation without pivoting will do.
    """
    solver = system.jacobian(guess).solver(settings, "correction", definite=stable)
    return snes.solve(Balance(system, solver, floor, reach, is_linearised=True), guess, settings, most)


def response(system: System, state: np.ndarray, settings: Settings) -> Callable[[np.ndarray], np.ndarray]:
    """From a small change in the rate at a steady state to that in the state, -J^-1 change. Collective."""
    solver = system.jacobian(state).solver(settings, definite=False)
    solver.prepare(0.0)
    return solver.solve
