"""Cycles as a problem for continuation: G(x, p) = Phi(w, T) - w, where Phi is the flow over the period T.

With seasons x is the state w just before the year, and T is a whole number of years. A free cycle's x ends with its T.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np

from ecotone.dynamics.attractors.shooting import Orbit, Shooting, stepped_positive
from ecotone.dynamics.bifurcations.steady_states import MeasuredByBlocks
from ecotone.parallel import anywhere
from ecotone.solvers.eigen.krylov import Eigenpairs
from ecotone.solvers.nonlinear.arclength import Direction

_PERIOD = 0.3  # the size of a free cycle's period, in the units of an arc
_STEP = 1e-3  # of the range, for the difference G_p
_TANGENT_ACCURACY = 1e-4

type Shootings = Callable[[float, np.ndarray], Shooting]  # by the parameter and the species' scales


class Cycles(MeasuredByBlocks):
    """A `Problem`. totals_at: by the parameter, a state whose conserved totals the cycle has."""

    difference_step = 1e-2

    def __init__(
        self, shootings: Shootings, home: float, scale: np.ndarray, totals_at: Callable[[float], np.ndarray]
    ) -> None:
        """`home` is any parameter at which there is a system."""
        first = shootings(home, scale)
        super().__init__(first.system, scale)
        self.shootings, self.totals_at, self.noise = shootings, totals_at, 10 * first.accuracy
        self.size, self.year = len(first.system.mass), first.calendar.length
        self._latest: tuple[np.ndarray, Orbit] | None = None

    def of(self, shootings: Shootings, totals_at: Callable[[float], np.ndarray]) -> Self:
        """Another family with the same unknowns and measure."""
        other = copy(self)
        other.shootings, other.totals_at, other._latest = shootings, totals_at, None
        return other

    def about(self, parameter: float) -> "_Shot":
        return _Shot(self)

    def orbit(self, unknowns: np.ndarray, parameter: float) -> Orbit:
        """The latest is kept, with its monodromy."""
        key = np.append(unknowns, parameter)
        if self._latest is None or anywhere(self.comm, not np.array_equal(key, self._latest[0])):
            self._latest = key, self.shot(unknowns, parameter)
        return self._latest[1]

    def shot(self, unknowns: np.ndarray, parameter: float) -> Orbit:
        shooting = self.shootings(parameter, self.scale)
        return shooting.orbit(unknowns[: self.size].clip(0), self.period(unknowns, shooting))

    def period(self, unknowns: np.ndarray, shooting: Shooting) -> float:
        raise NotImplementedError


class FreeCycles(Cycles):
    def measure_by(self, state: np.ndarray) -> None:
        super().measure_by(state[: self.size])
        self.weights = np.append(self.weights, (_PERIOD / state[-1]) ** 2 / self.comm.size)

    def period(self, unknowns: np.ndarray, shooting: Shooting) -> float:
        return float(unknowns[-1])


class SeasonalCycles(Cycles):
    """The `Equilibria` of the map over so many `years`. Their eigenvalues are Floquet exponents."""

    stays_positive = True

    def __init__(self, years: int, *family: Any) -> None:
        super().__init__(*family)
        self.years, self.neutral = years, 0.1 * self.noise / self.year

    def period(self, unknowns: np.ndarray, shooting: Shooting) -> float:
        return self.years * shooting.calendar.length

    def eigenpairs(self, state: np.ndarray, parameter: float, count: int) -> Eigenpairs:
        orbit = self.orbit(state, parameter)
        multipliers, vectors = orbit.multipliers(count)
        return np.log(multipliers + 1e-300) / orbit.period, vectors

    def kind_of(self, eigenvalue: complex, parameter: float) -> str:
        """By the angle of the multiplier."""
        turns = abs(eigenvalue.imag) * self.years * self.shootings(parameter, self.scale).calendar.length / np.pi
        return "branch" if turns < 1e-6 else "flip" if turns > 1 - 1e-6 else "torus"

    def root(self, guess: np.ndarray, parameter: float) -> np.ndarray | None:
        shooting = self.shootings(parameter, self.scale)
        orbit = shooting.cycle(guess.clip(0), self.period(guess, shooting), self.totals_at(parameter))
        return None if orbit is None else orbit.state


class _Shot:
    """An `Expansion` that is exact for all parameters."""

    radius = np.inf

    def __init__(self, problem: Cycles) -> None:
        self.problem = problem

    def residual(self, state: np.ndarray, parameter: float) -> np.ndarray:
        self.orbit, self.parameter = self.problem.orbit(state, parameter), parameter
        return np.append(self.orbit.end - state[: self.problem.size], np.zeros(len(state) - self.problem.size))

    def linearise(self, state: np.ndarray, parameter: float) -> None:
        step = _STEP if parameter < 0.5 else -_STEP
        self.orbit = self.linear = self.problem.orbit(state, parameter)
        self.by_parameter = (self.problem.shot(state, parameter + step).end - self.orbit.end) / step

    def solve(self, residual: np.ndarray | None, border: Direction | None, gap: float = 0.0) -> Direction:
        size, linear, is_free = self.problem.size, self.linear, self.linear.shooting.free
        if border is None:
            row = np.append(np.zeros(size + is_free), 1.0)
        else:
            period = border.state[size:] * self.problem.comm.size
            row = np.concatenate([border.state[:size] / linear.shooting.weights, period, [border.parameter]])
        if residual is None:
            change, more = linear.correction(
                self.orbit, np.zeros(size), None, (self.by_parameter, row, gap), _TANGENT_ACCURACY
            )
        else:
            totals = self.problem.totals_at(self.parameter)
            change, more = linear.correction(self.orbit, residual[:size], totals, (self.by_parameter, row, gap))
        return Direction(np.append(change, more[:-1]), gap if border is None else float(more[-1]))

    def stepped(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        return stepped_positive(state, change)
