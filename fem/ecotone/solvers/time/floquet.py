"""The monodromy of linear equations M dw/dt = A(t) w: what they do to a state over one period, without its matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ecotone.parallel import largest
from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.operators.operator import Operator
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.additive import march

# Up to so many unknowns on one rank, all unit vectors take their steps together, for about the cost of three.
WHOLE_UP_TO = 130
_UNSCALED_STEPS, _SAFE_EXPONENT = 16, 100  # neither can take a state out of the range of a float
_OF_A_CHANGE = 0.3  # of the tolerance: what an iterative solve may leave of a stage's change

type Linear = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class LinearInterval:
    """A stretch of time. States are one vector, or the rows of an array. All is collective.

    enter: carries states into it from the interval before.
    operator: A at a time since its start, if it `varies`; else at any time.
    gain: a further local term of dw/dt, by the states and the time, which is stepped explicitly.
    ceiling: a bound on the eigenvalues of a constant A, whose exponential is then split off exactly.
    adjoint: whether the operator's transpose is meant.
    """

    duration: float
    steps: int
    enter: Linear
    operator: Callable[[float], Operator]
    varies: bool = False
    gain: Callable[[np.ndarray, float], np.ndarray] | None = None
    ceiling: float = 0.0
    adjoint: bool = False


class Monodromy:
    """Takes the intervals in turn, in fixed steps of `additive.march`, so that it is exactly linear. Collective.

    scaled: its images are then divided by exp(`offset`), which the first call sets, so that they stay finite.
    """

    def __init__(self, intervals: Sequence[LinearInterval], settings: Settings, *, scaled: bool = False) -> None:
        self.offset, self._unset = 0.0, scaled
        self.intervals, self.period = intervals, sum(interval.duration for interval in intervals)
        self._splits = [StepsOf(interval, settings) for interval in intervals]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        log_growth = 0.0
        for split in self._splits:
            (*_, states), more = split.through(split.interval.enter(states))
            log_growth += more
        if self._unset:
            self.offset, self._unset = log_growth, False
        with np.errstate(over="ignore", invalid="ignore"):
            return states * np.exp(log_growth - self.offset)

    def path(self, state: np.ndarray) -> list[np.ndarray]:
        """For each interval, the state at its start and after every step, each up to a factor."""
        found = []
        for split in self._splits:
            found.append(np.array(split.through(split.interval.enter(state), every=True)[0]))
            state = found[-1][-1]
        return found


class StepsOf:
    """An interval as `march` needs it."""

    def __init__(self, interval: LinearInterval, settings: Settings) -> None:
        self.interval, self.settings, self._time = interval, settings, 0.0
        self._operator = interval.operator(0.0)
        self.mass, self._shift = self._operator.mass, np.nan
        self.whole = self._operator.comm.size == 1 and self._operator.size <= WHOLE_UP_TO

    def through(self, states: np.ndarray, *, every: bool = False) -> tuple[list[np.ndarray], float]:
        """The states on the way, and the logarithm of the factor that the last has been divided by."""
        interval = self.interval
        found, log_growth = [states := states.copy()], interval.ceiling * interval.duration + self._normalise(states)
        if self.whole and not (interval.varies or interval.gain or every):
            return [states @ self._exponential[0]], log_growth + self._exponential[1]
        stops = np.append(np.arange(0, interval.steps, 1 if every else _UNSCALED_STEPS), interval.steps)
        for each in march(
            self, states, (interval.duration * stops[1:] / interval.steps).tolist(), np.diff(stops).tolist()
        ):
            log_growth += self._normalise(each)  # `march` goes on from this very array
            found = [*found, each] if every else [each]
        return found, log_growth

    def _normalise(self, states: np.ndarray) -> float:
        """In place. Returns the logarithm of the divisor."""
        if not 0 < (size := largest(self._operator.comm, abs(states))) < np.inf:
            return 0.0
        states /= size
        return float(np.log(size))

    @cached_property
    def _exponential(self) -> tuple[np.ndarray, float]:
        """By squaring, with the logarithm of a divisor."""
        exponent = self.interval.duration * self._matrix(0.0)
        squarings = int(np.log2(max(abs(exponent).sum(axis=0).max() / _SAFE_EXPONENT, 0.5))) + 1
        power, log_growth = expm(exponent / 2**squarings), 0.0
        for _ in range(squarings):
            log_growth = 2 * (log_growth + self._normalise(power))
            power = power @ power
        return power, log_growth

    def _matrix(self, time: float) -> np.ndarray:
        """That which multiplies rows of states from the right."""
        dense = (self.interval.operator(time) if self.interval.varies else self._operator).dense()
        return (dense if self.interval.adjoint else dense.T) / self.mass - self.interval.ceiling * np.eye(len(dense))

    @cached_property
    def _solver(self) -> LinearSolver:
        return self._operator.solver(self.settings, accuracy=_OF_A_CHANGE * self.settings.tolerance)

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        return self.interval.gain(states, time) if self.interval.gain else np.zeros_like(states)

    def moving(self, states: np.ndarray, _time: float) -> np.ndarray:
        """At the time of the last solve, which is that of a step's start."""
        if self.whole:
            return states @ self._dense
        return self._shift * states - self._solver.times(states, transposed=self.interval.adjoint) / self.mass

    def _prepare(self, shift: float, time: float) -> None:
        time *= self.interval.varies
        if (shift, time) == (self._shift, self._time):
            return
        self._shift, self._time = shift, time
        if self.whole:
            self._dense = self._matrix(time)
            self._inverse = np.linalg.inv(np.eye(len(self.mass)) - self._dense / shift)
            return
        if self.interval.varies:
            self._solver.update(self.interval.operator(time))
        self._solver.prepare(shift + self.interval.ceiling)

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        self._prepare(1 / step, 0.0)
        adjoint = self.interval.adjoint

        def solve(states: np.ndarray, time: float) -> np.ndarray:
            self._prepare(self._shift, time)
            if self.whole:
                return states @ self._inverse
            solver, load = self._solver, self._shift * self.mass * states
            if not solver.accuracy:
                return solver.solve(load, transposed=adjoint)
            # A stage changes a smooth state little, so an iteration need find only that change, and roughly.
            return states + solver.solve(load - solver.times(states, transposed=adjoint), transposed=adjoint)

        return solve
