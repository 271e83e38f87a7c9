"""A bifurcation as a problem for continuation in a second parameter q: G(w, p, q) = 0 and g(w, p, q) = 0.

The test function g is the tangent's p' at a fold, and otherwise the real part of an eigenvalue. The unknowns are w and
then p. The equilibria form a surface, and every correction is one onto that surface plus a move along it:

    d + a t + b s,    with    g + g' d + a g' t + b g' s = 0,

where t is the tangent at a fixed q, and s leads one unit on in q. The derivatives of g are differences.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ecotone.dynamics.bifurcations.branch import Branch
from ecotone.errors import ComputationError
from ecotone.parallel import total
from ecotone.solvers.nonlinear.arclength import Direction, Point

_NOISIER = 1e3  # than an equilibrium is a test function, whose eigenvalue or tangent comes from a further solve
_NOISIEST = 1e-5


class Bifurcations:
    """A `Problem`. branch: along p, at any q. at: gives it at another q, with the same unknowns and measure."""

    def __init__(self, branch: Branch, at: Callable[[float], Branch], kind: str) -> None:
        self.branch, self.at, self.kind, inner = branch, at, kind, branch.problem
        self.comm, self.difference_step = inner.comm, 10 * inner.difference_step
        self.noise = max(min(_NOISIER * inner.noise, _NOISIEST), inner.noise)
        self.weights = np.append(inner.weights, 1 / self.comm.size)

    def measure_by(self, state: np.ndarray) -> None:
        self.branch.problem.measure_by(state[:-1])
        self.weights = np.append(self.branch.problem.weights, 1 / self.comm.size)

    def about(self, parameter: float) -> "_OnSurface":
        return _OnSurface(self)

    def test(self, branch: Branch, point: Point) -> float:
        """Raises ComputationError if no eigenvalue is of its kind, as when a Hopf point's frequency has fallen to 0."""
        if self.kind == "fold":
            return point.tangent.parameter
        spectrum = branch.rated(point).eigenvalues
        if alike := [each.real for each in spectrum if branch.problem.kind_of(each, point.parameter) == self.kind]:
            return float(min(alike, key=abs))
        raise ComputationError("The bifurcation has changed its kind.")


class _Equilibrium:
    """Nearly one, with its tangent t along p. Its Jacobian serves only until the next one is made."""

    def __init__(self, problem: Bifurcations, unknowns: np.ndarray, second: float, onward: Direction | float) -> None:
        self.problem, self.unknowns, self.second, self.branch = problem, unknowns, second, problem.at(second)
        state, first = unknowns[:-1], float(unknowns[-1])
        self.expansion = self.branch.problem.about(first)
        self.residual = self.expansion.residual(state, first)
        self.point = self.branch.with_tangent(state, first, onward, self.expansion)

    @cached_property
    def test(self) -> float:
        return self.problem.test(self.branch, self.point)

    def response(self, push: np.ndarray) -> np.ndarray:
        """The change of the unknowns, across t, that cancels a residual."""
        return np.append(*self.expansion.solve(push, self.branch.border(self.point.tangent)))

    def moved(self, change: np.ndarray | float, further: float = 0.0) -> "_Equilibrium":
        return _Equilibrium(self.problem, self.unknowns + change, self.second + further, self.point.tangent)


class _Slopes:
    """The directions t and s at an equilibrium, and the derivatives of g along them."""

    def __init__(self, here: _Equilibrium) -> None:
        self.here, self.step = here, here.branch.problem.difference_step
        self.first = np.append(*here.point.tangent)
        self.by_first = (here.moved(self.step * self.first).test - here.test) / self.step

    @cached_property
    def second(self) -> tuple[np.ndarray, float]:
        here, step = self.here.moved(0.0), np.copysign(self.step, 0.5 - self.here.second)
        state, first = here.point.state, here.point.parameter
        beside = here.problem.at(here.second + step / 10).problem.about(first).residual(state, first)
        direction = here.response((beside - here.residual) / (step / 10))
        return direction, (here.moved(step * direction, step).test - self.here.test) / step


class _OnSurface:
    """An `Expansion` that is exact for all q."""

    radius = np.inf

    def __init__(self, problem: Bifurcations) -> None:
        self.problem = problem
        self.here: _Equilibrium | None = None

    def residual(self, state: np.ndarray, parameter: float) -> np.ndarray:
        # The sign of t is free, but must not flip between g and its derivatives.
        self.here = here = _Equilibrium(self.problem, state, parameter, self.here.point.tangent if self.here else 1.0)
        self.correction, self._is_new = here.response(here.residual), True
        return np.append(here.residual, here.test)

    def linearise(self, state: np.ndarray, parameter: float) -> None:
        if self.here is None or not self._is_new:
            self.residual(state, parameter)
        assert self.here is not None
        self.slopes = _Slopes(self.here)

    def solve(self, residual: np.ndarray | None, border: Direction | None, gap: float = 0.0) -> Direction:
        assert self.here is not None
        slopes, comm, self._is_new = self.slopes, self.problem.comm, False
        change = 0 * self.correction if residual is None else self.correction
        test = 0.0 if residual is None else self.here.moved(change).test
        if border is None and not gap:
            return Direction(change - np.divide(test, slopes.by_first) * slopes.first, 0.0)
        second, by_second = slopes.second
        row = [0.0, 1.0]
        if border is not None:
            row = [total(comm, border.state @ slopes.first), total(comm, border.state @ second) + border.parameter]
            gap -= total(comm, border.state @ change)
        determinant = slopes.by_first * row[1] - by_second * row[0]
        a, b = np.divide([-test * row[1] - by_second * gap, slopes.by_first * gap + test * row[0]], determinant)
        return Direction(change + a * slopes.first + b * second, float(b))

    def stepped(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        assert self.here is not None
        return np.append(self.here.expansion.stepped(state[:-1], change[:-1]), state[-1] + change[-1])
