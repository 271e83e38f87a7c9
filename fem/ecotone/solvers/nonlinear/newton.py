"""A system's steady states and implicit steps by Newton's method, and how a steady state responds to a push."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.nonlinear.pseudo_time import Leap
from ecotone.solvers.nonlinear.snes import Verdict
from ecotone.solvers.settings import Settings
from ecotone.solvers.system import System

_LAST_STEP = 1e-6  # convergence is quadratic, so the step after one this small would be near rounding
_MOST_ITERATIONS = 12  # about twice what a guess within reach of a simple root needs
_FORCING = (1e-4, 2e-2)  # the range of an inexact solve's relative residual (Dembo, Eisenstat and Steihaug 1982)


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
    forcing: float = 0.0  # if the solver iterates: the next solve's accuracy, which follows the steps down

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
        if self.forcing:
            self.solver.accuracy = self.forcing
        return self.solver.solve(residual)

    def review(self, state: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        sizes = np.maximum(self.system.peaks(state + correction), self.floor)
        steps = self.system.peaks(correction)
        if not np.isfinite(steps).all() or (steps / self.reach > sizes).any():
            return correction, Verdict.DIVERGED
        if self.forcing:
            self.forcing = float(np.clip((steps / sizes.clip(1e-300)).max(), *_FORCING))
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
    last_step: float = _LAST_STEP,
) -> np.ndarray | None:
    """The one that Newton's method reaches from the guess, or None. It may be unstable or negative. Collective.

    stable: disturbances decay at every iterate, so the cheaper factorisation without pivoting will do.
    """
    solver = system.jacobian(guess).solver(settings, "correction", definite=stable)
    forcing = 0.0 if system.solves_exactly else _FORCING[1]
    balance = Balance(system, solver, floor, reach, last_step, is_linearised=True, forcing=forcing)
    return snes.solve(balance, guess, settings, most)


def response(system: System, state: np.ndarray, settings: Settings) -> Callable[[np.ndarray], np.ndarray]:
    """From a small change in the rate at a steady state to that in the state, -J^-1 change. Collective."""
    solver = system.jacobian(state).solver(settings, definite=False)
    solver.prepare(0.0)
    return solver.solve


def leap_from(system: System, settings: Settings, state: np.ndarray) -> Leap:
    """For `creep`."""
    solver, rate = system.jacobian(state).solver(settings, "correction", accuracy=_FORCING[1]), system.rate(state)
    solver.symmetric = False  # a long leap leaves the matrix indefinite

    def leap(length: float) -> np.ndarray:
        solver.prepare(1 / length)
        return solver.solve(rate)

    return leap
