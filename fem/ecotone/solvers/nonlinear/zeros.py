"""Where a test function g(x, p) is zero along a curve of roots of G(x, p): a fold, say, where g is the tangent's p'."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.nonlinear.arclength import OVERSHOOT, SLOW, Curve, Direction, Point, between
from ecotone.solvers.nonlinear.snes import Verdict

_MOST_ITERATIONS = 12
_NEAR = 5e-3  # an arc: further from the curve than this, a point is only brought back to it
_BEND = 20  # about the most that a fold's parameter is still off, over the square of the last correction
_LEAST_OF_X = 1e-3  # in a tangent
_MOST_BRACKETS = 30  # the Illinois rule is superlinear, so this only ends a stall
_INSET = 0.01  # of the bracket: a trial stays this far inside, so that the bracket always shrinks

type Test = Callable[[Point], float]


def turning(point: Point) -> float:
    """The parameter's slope by the length of x alone, which stays linear round a fold however narrow the range is."""
    slope = point.tangent.parameter
    return slope / max(1 - slope**2, _LEAST_OF_X**2) ** 0.5


def solved_zero(curve: Curve, test: Test, guess: Point, reach: float, accuracy: float) -> Point | None:
    """The root of the minimally augmented system G = 0, g = 0 (Griewank and Reddien 1984), by SNES; or None.

    reach: how far from the guess it may lie. accuracy: of its parameter.
    """

    def find() -> Point | None:
        equations, start = _Augmented(curve, test, guess, reach, accuracy), np.append(guess.state, guess.parameter)
        with suppress(InputError, ComputationError):
            root = snes.solve(equations, start, curve.settings, _MOST_ITERATIONS)
            if root is not None and -OVERSHOOT <= root[-1] <= 1 + OVERSHOOT:
                return Point(root[:-1], float(root[-1]), equations.point.tangent, slack=equations.slack)
        return None

    return curve.remembered(("zero", guess.parameter, guess.kind, guess.rank), guess.state, find)


def zero_between(curve: Curve, test: Test, before: Point, after: Point, accuracy: float, *, regular: bool) -> Point:
    """Between two neighbouring points at which the test has opposite signs.

    The augmented system is solved if it is `regular`, as it is not where two curves cross. Otherwise, or if that fails,
    the zero is bracketed by regula falsi with the Illinois rule, and the last stretch is interpolated.
    """
    bracket = _Bracket(curve, test, before, after)
    if regular and (solved := solved_zero(curve, test, bracket.zero(), bracket.width / 2, accuracy)):
        return solved
    last = np.inf
    for _ in range(_MOST_BRACKETS):
        found = bracket.zero()
        slack, last = min(abs(found.parameter - last), bracket.width), found.parameter
        if slack < accuracy or not bracket.narrow():
            break
    return replace(found, slack=slack)


class _Augmented:
    """The `Equations` for (x, p), solved by block elimination.

    The correction is the corrector's own, d, plus so much of the tangent t that g + (g' t) arc = 0. That derivative is
    a difference, which is kept while it serves. The term g' d would cost a second factorisation, and falls as fast as
    d does, so it is left to the next iteration (a block Gauss-Seidel step).
    """

    def __init__(self, curve: Curve, test: Test, guess: Point, reach: float, accuracy: float) -> None:
        self.curve, self.test, self.guess, self.reach, self.accuracy = curve, test, guess, reach, accuracy
        self.comm, self.free = curve.problem.comm, curve.free_entries(guess)
        self.slope: float | None = None
        self.last_size, self.slack = np.inf, 0.0

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        state, parameter = unknowns[:-1], float(unknowns[-1])
        self.expansion = self.curve.problem.about(parameter)
        residual = self.expansion.residual(state, parameter)
        self.point = self.curve.with_tangent(state, parameter, self.guess.tangent, self.expansion)
        self.correction = self.expansion.solve(residual, self.curve.border(self.guess.tangent))
        return np.append(residual, self.test(self.point))

    def linearise(self, unknowns: np.ndarray) -> None:
        """The residual has done so, for the tangent."""

    def solve(self, residual: np.ndarray) -> np.ndarray:
        point, correction, value = self.point, np.append(*self.correction), residual[-1]
        self.off_curve = self.curve.length(self.correction)
        if self.off_curve > _NEAR:  # where g says nothing yet
            return correction
        if self.slope is None:
            arc = np.copysign(self.curve.problem.difference_step, (0.5 - point.parameter) * point.tangent.parameter)
            self.slope = (self._test_at(*point.ahead(arc)) - value) / arc
        return correction - np.divide(value, self.slope) * np.append(*point.tangent)

    def review(self, unknowns: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        state = self.expansion.stepped(unknowns[:-1], correction[:-1]) * self.free
        step = np.append(state - unknowns[:-1], correction[-1])
        new = Point(state, unknowns[-1] + correction[-1], self.point.tangent)
        if not self.curve.length(between(self.guess, new)) < self.reach:
            return step, Verdict.DIVERGED
        if self.off_curve > _NEAR:
            return step, Verdict.GO_ON
        size, before = self.curve.length(Direction(correction[:-1], correction[-1])), self.last_size
        # At a fold the parameter is stationary, so its error is of second order.
        self.slack = _BEND * size**2 if self.test is turning else abs(correction[-1]) + self.off_curve + size**2
        self.last_size, self.slope = size, None if size > SLOW * before else self.slope
        if self.slack < self.accuracy:
            return step, Verdict.CONVERGED
        return step, Verdict.GO_ON if size < 2 * before else Verdict.DIVERGED

    def _test_at(self, state: np.ndarray, parameter: float) -> float:
        return self.test(self.curve.with_tangent(state * self.free, parameter, self.guess.tangent))


class _Bracket:
    """Two points of a curve, with their arcs from the first that it had, and the test's values there."""

    def __init__(self, curve: Curve, test: Test, before: Point, after: Point) -> None:
        self.curve, self.test, self.origin, self.ends = curve, test, before, [before, after]
        self.arcs, self.values = [0.0, self._arc(after)], [test(before), test(after)]
        self.weights, self.moved = [1.0, 1.0], -1

    @property
    def width(self) -> float:
        return abs(self.arcs[1] - self.arcs[0])

    def zero(self) -> Point:
        first, second = self.values
        return self._at(float(np.clip(first / (first - second), 0, 1)))

    def narrow(self) -> bool:
        """Returns whether a point between the ends was found."""
        first, second = np.multiply(self.weights, self.values)
        share = float(np.clip(first / (first - second), _INSET, 1 - _INSET))
        # A lucky hit on the singular point itself fails, so then try just beside it.
        guesses = map(self._at, (share, (1 - 2 * _INSET) * share + _INSET / 2))
        point = next(filter(None, (self.curve.corrected(each, each.state, each.parameter) for each in guesses)), None)
        if point is None:
            return False
        value = self.test(point)
        side = int(value * self.values[0] < 0)
        self.ends[side], self.arcs[side], self.values[side], self.weights[side] = point, self._arc(point), value, 1.0
        self.weights[1 - side] *= 0.5 if side == self.moved else 1.0
        self.moved = side
        return True

    def _at(self, share: float) -> Point:
        """The parameter is quadratic in the arc, so that the extreme at a fold is found from either side."""
        first, second = self.ends
        bend = (second.tangent.parameter - first.tangent.parameter) * (self.arcs[1] - self.arcs[0]) / 2
        parameter = (1 - share) * first.parameter + share * second.parameter - bend * share * (1 - share)
        return Point((1 - share) * first.state + share * second.state, parameter, self.ends[round(share)].tangent)

    def _arc(self, point: Point) -> float:
        return self.curve.dot(self.origin.tangent, between(self.origin, point))
