"""The monodromy of linear equations M dw/dt = A(t) w: what they do to a state over one period, without its matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ecotone.solvers.additive import march
from ecotone.solvers.linear import Settings
from ecotone.solvers.matrix_free import Solver, StencilSolver, shifted_solver
from ecotone.solvers.system import AnyOperator

# Up to so many unknowns on one rank, all unit vectors take their steps together, for about the cost of three.
WHOLE_UP_TO = 130

type Linear = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of time. States are one vector, or the rows of an array. All is collective.

    enter: carries states into it from the leg before.
    operator: A at a time since its start, if it `varies`; else at any time.
    gain: a further local term of dw/dt, by the states and the time, which is stepped explicitly.
    ceiling: a bound on the eigenvalues of a constant A, whose exponential is then split off exactly.
    adjoint: whether the operator's transpose is meant.
    """

    duration: float
    steps: int
    enter: Linear
    operator: Callable[[float], AnyOperator]
    varies: bool = False
    gain: Callable[[np.ndarray, float], np.ndarray] | None = None
    ceiling: float = 0.0
    adjoint: bool = False


class Monodromy:
    """Takes the legs in turn, in fixed steps of `additive.march`, so that it is exactly linear. Collective."""

    def __init__(self, legs: Sequence[Leg], settings: Settings) -> None:
        self.legs, self.period = legs, sum(leg.duration for leg in legs)
        self._splits = [_Split(leg, settings) for leg in legs]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        for split in self._splits:
            states = split.through(split.leg.enter(states))[-1]
        return states

    def path(self, state: np.ndarray) -> list[np.ndarray]:
        """For each leg, the state at its start and after every step."""
        found = []
        for split in self._splits:
            found.append(np.array(split.through(split.leg.enter(state), every=True)))
            state = found[-1][-1]
        return found


class _Split:
    """A leg as `march` needs it."""

    def __init__(self, leg: Leg, settings: Settings) -> None:
        self.leg, self.settings, self._time = leg, settings, 0.0
        self._operator = leg.operator(0.0)
        self.mass, self._shift = self._operator.mass, np.nan
        self.whole = self._operator.comm.size == 1 and self._operator.size <= WHOLE_UP_TO

    def through(self, states: np.ndarray, *, every: bool = False) -> list[np.ndarray]:
        leg = self.leg
        if self.whole and not (leg.varies or leg.gain or every):
            return [states @ self._exponential]
        times = leg.duration * np.arange(1, leg.steps + 1) / leg.steps if every else np.array([leg.duration])
        steps = march(self, states, times.tolist(), [leg.steps // len(times)] * len(times))
        return [states, *(each * np.exp(leg.ceiling * time) for each, time in zip(steps, times, strict=True))]

    @cached_property
    def _exponential(self) -> np.ndarray:
        return expm(self.leg.duration * self._matrix(0.0)) * np.exp(self.leg.ceiling * self.leg.duration)

    def _matrix(self, time: float) -> np.ndarray:
        """That which multiplies rows of states from the right."""
        dense = (self.leg.operator(time) if self.leg.varies else self._operator).dense()
        return (dense if self.leg.adjoint else dense.T) / self.mass - self.leg.ceiling * np.eye(len(dense))

    @cached_property
    def _solver(self) -> Solver:
        return shifted_solver(self._operator, replace(self.settings, tolerance=10 * self.settings.tolerance))

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        return self.leg.gain(states, time) if self.leg.gain else np.zeros_like(states)

    def moving(self, states: np.ndarray) -> np.ndarray:
        """At the time of the last solve, which is that of a step's start."""
        if self.whole:
            return states @ self._dense
        solver = self._solver
        if isinstance(solver, StencilSolver):
            product = (solver.transpose if self.leg.adjoint else solver).times(states)
        else:
            product = solver.times(states, transposed=self.leg.adjoint)
        return self._shift * states - product / self.mass

    def _prepare(self, shift: float, time: float) -> None:
        time *= self.leg.varies
        if (shift, time) == (self._shift, self._time):
            return
        self._shift, self._time = shift, time
        if self.whole:
            self._dense = self._matrix(time)
            self._inverse = np.linalg.inv(np.eye(len(self.mass)) - self._dense / shift)
            return
        if self.leg.varies:
            self._solver.update(self.leg.operator(time))
        self._solver.prepare(shift + self.leg.ceiling)

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        self._prepare(1 / step, 0.0)

        def solve(states: np.ndarray, time: float) -> np.ndarray:
            self._prepare(self._shift, time)
            if self.whole:
                return states @ self._inverse
            return self._solver.solve(self._shift * self.mass * states, transposed=self.leg.adjoint)

        return solve
