"""Steady states as a problem for continuation: G(w, p) = -K w + F(w)."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np

from ecotone.dynamics.attractors.settling import NEUTRAL, stability
from ecotone.errors import InputError
from ecotone.parallel import total
from ecotone.solvers.eigen.krylov import Eigenpairs
from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.nonlinear.arclength import Direction
from ecotone.solvers.nonlinear.newton import steady_state
from ecotone.solvers.settings import Settings
from ecotone.solvers.system import System

_LEAST_FREQUENCY = 1e3  # times the neutral rate: rounding can split a double real eigenvalue into a slower pair
# Where solves iterate: the corrector's noise over the tolerance, the longest difference, and a correction's accuracy.
_INEXACT_NOISE, _LONGEST_DIFFERENCE, _FORCING = 0.1, 1e-2, 2e-2


class MeasuredByBlocks:
    """The inner product is the mean over each block, relative to the block's size, which is at least `least_scale`."""

    def __init__(self, system: System, least_scale: np.ndarray) -> None:
        self.system, self.comm, self.least_scale = system, system.comm, least_scale
        self._masses = np.array([total(system.comm, system.mass[block]) for block in system.blocks])
        MeasuredByBlocks.measure_by(self, np.zeros(len(system.mass)))

    def measure_by(self, state: np.ndarray) -> None:
        self.scale = np.maximum(self.least_scale, self.system.peaks(state))
        self.weights = self.system.mass / self.system.per_unknown(self._masses * self.scale**2)


class SteadyStates(MeasuredByBlocks):
    """The `Equilibria` of a family of systems that share their unknowns. rate_scale: a typical rate."""

    noise, difference_step, stays_positive = 1e-11, 1e-4, False

    def __init__(
        self, family: Callable[[float], System], home: float, scale: np.ndarray, rate_scale: float, settings: Settings
    ) -> None:
        """`home` is any parameter at which there is a system."""
        super().__init__(family(home), scale)
        self.family, self.settings, self.neutral = family, settings, NEUTRAL * rate_scale
        self._kept: list[LinearSolver] = []
        if not self.system.solves_exactly:
            self.noise = _INEXACT_NOISE * settings.tolerance
            self.difference_step = min(self.noise**0.5, _LONGEST_DIFFERENCE)

    def of(self, family: Callable[[float], System]) -> "SteadyStates":
        """Another family with the same unknowns, measure and solver."""
        other = copy(self)
        other.family = family
        return other

    def about(self, parameter: float) -> "_LinearInParameter":
        return _LinearInParameter(self, parameter)

    def eigenpairs(self, state: np.ndarray, parameter: float, count: int) -> Eigenpairs:
        return stability(self.family(parameter), state, self.settings, count)

    def kind_of(self, eigenvalue: complex, parameter: float) -> str:
        return "hopf" if abs(eigenvalue.imag) > _LEAST_FREQUENCY * self.neutral else "branch"

    def root(self, guess: np.ndarray, parameter: float) -> np.ndarray | None:
        return steady_state(self.family(parameter), guess, self.scale, self.settings)

    def factorised(self, system: System, state: np.ndarray) -> LinearSolver:
        """One solver serves the whole branch, and so keeps its ordering. It has the latest Jacobian only."""
        if self._kept:
            self._kept[0].update(system.jacobian(state))
        else:
            self._kept.append(system.jacobian(state).solver(self.settings, definite=False))
        self._kept[0].prepare(0.0)
        return self._kept[0]


class _LinearInParameter:
    """An `Expansion`. Bordered systems are solved by block elimination: two solves with G_w, for G and for G_p."""

    radius = 1e-5  # also the step of the difference G_p, which only steers, and is far above rounding

    def __init__(self, problem: SteadyStates, centre: float) -> None:
        self.problem, self.centre = problem, centre
        self.step = self.radius if centre < 0.5 else -self.radius
        self.system = problem.family(centre)

    def residual(self, state: np.ndarray, parameter: float) -> np.ndarray:
        self.state, rate = state, self.system.rate(state)
        return rate if parameter == self.centre else rate + (parameter - self.centre) * self._by_parameter()

    def linearise(self, state: np.ndarray, parameter: float) -> None:
        self.state, self.solver = state, self.problem.factorised(self.system, state)
        self.linearised_at = state

    def solve(self, residual: np.ndarray | None, border: Direction | None, gap: float = 0.0) -> Direction:
        if not self.system.solves_exactly:
            if self.state is not self.linearised_at:
                self.linearise(self.state, self.centre)  # which costs less than the iterations that it saves
            self.solver.accuracy = self.problem.settings.tolerance if residual is None else _FORCING
        change = np.zeros(len(self.state)) if residual is None else self.solver.solve(residual)
        if border is None and not gap:
            return Direction(change, 0.0)
        response, comm = self.solver.solve(self._by_parameter()), self.problem.comm
        if border is not None:
            gap -= total(comm, border.state @ change)
            gap = np.divide(gap, total(comm, border.state @ response) + border.parameter)
        return Direction(change + gap * response, float(gap))

    def stepped(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        return state + change

    @cached_property
    def beside(self) -> System:
        """On the other side if the landscape changes its layout on this one."""
        try:
            return self.problem.family(self.centre + self.step)
        except InputError:
            self.step = -self.step
            return self.problem.family(self.centre + self.step)

    def _by_parameter(self) -> np.ndarray:
        return (self.beside.rate(self.state) - self.system.rate(self.state)) / self.step
