"""Keller's pseudo-arclength continuation of the roots of G(x, p) = 0, for p from 0 to 1.

From a point with the unit tangent (x', p'), an Euler predictor goes a step s along it, and Newton's corrector solves

    G(x, p) = 0,    <x', x - x_0> + p' (p - p_0) = s,

which stays regular at a fold. Arcs are in units in which the parameter's range, and the size of x, are 1.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.parallel import Comm, total
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.nonlinear.snes import Verdict
from ecotone.solvers.settings import Settings
from ecotone.trees import Tree

_END_STEPS = 10  # a curve that is lost within so many of its shortest steps of the range's end has reached it
_MOST_GROWTH = 1.6  # of the step: under 2, so that a step which was just halved is not tried again
_LAST_STRETCH = 1.2  # the last step may be this much longer, so as to leave no sliver
_HELD_ABOVE = (0.8, 0.3, 0.1, 0.03, 0.0)  # the p' above which p is held: lower at each new expansion, so that they end
_MOST_CORRECTIONS = 16  # at the rate SLOW, these gain ten digits
SLOW = 0.25  # a correction that shrinks by less calls for a new Jacobian
_DIVERGING = 1.2  # one that grows by more has missed the curve; an old Jacobian may cause a slight rise
_CORRECTOR_SHARE = 1e-3  # of the precision, so that the corrector's error does not move a bifurcation
OVERSHOOT = 1e-9  # what rounding may put the parameter beyond its range

type Step = tuple[Tree, Sequence[np.ndarray]]  # plain numbers, and vectors that are each like an x
# What some work gives, or gave in an earlier run for the same plain inputs and x.
type Remember = Callable[[object, np.ndarray, Callable[[], Step]], Step]


class Direction(NamedTuple):
    """A change of x and of p."""

    state: np.ndarray
    parameter: float


@dataclass(frozen=True)
class Point:
    """A root, with its unit tangent.

    eigenvalues: the rightmost, if its stability is known.
    kind: at a bifurcation, where the eigenvalue of that `rank` has no real part. slack: how far off its p may be.
    """

    state: np.ndarray
    parameter: float
    tangent: Direction
    eigenvalues: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    kind: str | None = None
    rank: int = 0
    slack: float = 0.0

    def ahead(self, arc: float) -> tuple[np.ndarray, float]:
        return self.state + arc * self.tangent.state, self.parameter + arc * self.tangent.parameter


class Expansion(Protocol):
    """G about one value of the parameter. It is exact within the `radius`, and beyond that may be linear in p."""

    radius: float

    def residual(self, state: np.ndarray, parameter: float) -> np.ndarray: ...

    def linearise(self, state: np.ndarray, parameter: float) -> None: ...

    def solve(self, residual: np.ndarray | None, border: Direction | None, gap: float = 0.0) -> Direction:
        """The (dx, dp) with G_x dx + G_p dp = -residual and border . (dx, dp) = gap; with no border, dp = gap."""

    def stepped(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The state plus the change, as far as G has a meaning there."""


class Problem(Protocol):
    """Collective.

    weights: of the inner product on x. noise: a correction this small is that of rounding, or of time steps.
    difference_step: an arc that is short, but far above that noise.
    """

    comm: Comm
    weights: np.ndarray
    noise: float
    difference_step: float

    def measure_by(self, state: np.ndarray) -> None:
        """Make the `weights` suit an x of this size, so that growing a thousandfold takes few more steps."""

    def about(self, parameter: float) -> Expansion: ...


@dataclass(frozen=True)
class StepLimits:
    """turn: of the tangent in a usual step, in radians. most: points, which ends a curve that closes or runs off."""

    first: float
    longest: float
    shortest: float
    turn: float
    most: int


class Curve:
    """Follows the roots of a problem. Afterwards, `lost` says whether it could not go on. Collective.

    precision: what a point's parameter should be known to.
    fits: whether the problem holds at an x and a p. A step that would lead elsewhere is left as `blocked`.
    """

    fits: Callable[[np.ndarray, float], bool] = staticmethod(lambda _state, _parameter: True)
    blocked = 0.0

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        limits: StepLimits,
        precision: float,
        remember: Remember = lambda _inputs, _state, work: work(),
    ) -> None:
        self.problem, self.settings, self.limits = problem, settings, limits
        self.precision, self.remember, self.lost = precision, remember, False

    def follow(self, point: Point, step: float | None = None) -> Iterator[Point]:
        """Every point after this one, along its tangent, until the range is left or the curve is lost."""
        self.lost, self.blocked, step = False, 0.0, step or self.limits.first
        for _ in range(self.limits.most):
            point = self.rescaled(point)
            end = 1.0 if point.tangent.parameter > 0 else 0.0
            room = (end - point.parameter) / point.tangent.parameter if point.tangent.parameter else np.inf
            if not room > 0:
                return
            is_last = room <= _LAST_STRETCH * step
            arc = room if is_last else step
            if not self.fits(*point.ahead(arc)):
                self.blocked = arc
                return
            after = self.corrected(point, point.ahead(arc)[0], end, held=True) if is_last else self.ahead(point, arc)
            turn = np.pi if after is None else np.arccos(np.clip(self.dot(point.tangent, after.tangent), -1, 1))
            reached = self.reached(point, after if turn < 2 * self.limits.turn else None, arc)
            if reached is None:
                step = arc / 2
                if step < self.limits.shortest:
                    # A range may end on a bifurcation, which can be approached but not reached.
                    self.lost = abs(end - point.parameter) > _END_STEPS * self.limits.shortest
                    return
                continue
            yield from reached
            if is_last or not reached:
                return
            point = reached[-1]
            step = min(arc * min(_MOST_GROWTH, self.limits.turn / max(turn, 1e-9)), self.longest_step())
        self.lost = True

    def reached(self, before: Point, after: Point | None, arc: float) -> list[Point] | None:
        """The points that a step has led to; none if the curve ends, and None if a shorter step must be tried."""
        return [after] if after else None

    def longest_step(self) -> float:
        return self.limits.longest

    def free_entries(self, start: Point) -> np.ndarray | float:
        """1 for the entries of x that may be other than zero near this point, and otherwise 0."""
        return 1.0

    def dot(self, first: Direction, second: Direction) -> float:
        weighted = self.problem.weights * first.state
        return total(self.problem.comm, weighted @ second.state) + first.parameter * second.parameter

    def length(self, direction: Direction) -> float:
        return self.dot(direction, direction) ** 0.5

    def unit(self, direction: Direction) -> Direction:
        length = self.length(direction)
        return Direction(direction.state / length, direction.parameter / length)

    def border(self, direction: Direction) -> Direction:
        """The row that gives the inner product with this direction."""
        return Direction(self.problem.weights * direction.state, direction.parameter)

    def rescaled(self, point: Point) -> Point:
        self.problem.measure_by(point.state)
        return replace(point, tangent=self.unit(point.tangent))

    def distance(self, point: Point, start: Point, end: Point) -> float:
        """From the chord between two other points."""
        chord, offset = between(start, end), between(start, point)
        share = np.clip(self.dot(chord, offset) / (self.dot(chord, chord) or 1.0), 0, 1)
        return self.length(Direction(offset.state - share * chord.state, offset.parameter - share * chord.parameter))

    def ahead(self, start: Point, arc: float) -> Point | None:
        """One predictor-corrector step of that pseudo-arclength."""
        return self.corrected(start, *start.ahead(arc))

    def with_tangent(
        self, state: np.ndarray, parameter: float, onward: Direction | float, expansion: Expansion | None = None
    ) -> Point:
        """The tangent solves G_x x' + G_p p' = 0. It points `onward`, which may be only the sign of p'."""
        expansion = expansion or self.problem.about(parameter)
        expansion.linearise(state, parameter)
        if isinstance(onward, Direction):
            return Point(state, parameter, self.unit(expansion.solve(None, self.border(onward), 1.0)))
        return Point(state, parameter, self.unit(expansion.solve(None, None, np.sign(onward))))

    def corrected(
        self, start: Point, state: np.ndarray, parameter: float, *, held: bool = False, keep_tangent: bool = False
    ) -> Point | None:
        """The root near a guess, across the tangent at `start` or with the parameter `held`; None if none is found."""
        inputs = "corrected", start.parameter, start.tangent.parameter, parameter, held
        return self.remembered(inputs, state, lambda: self._corrected(start, state, parameter, held, keep_tangent))

    def _corrected(
        self, start: Point, state: np.ndarray, parameter: float, held: bool, keep_tangent: bool
    ) -> Point | None:
        """A new expansion can cost more than solving, so the parameter is held far from a turn."""
        with suppress(InputError, ComputationError):
            for steep in _HELD_ABOVE:
                held = held or abs(start.tangent.parameter) > steep
                expansion, centre = self.problem.about(parameter), parameter
                corrector = _Corrector(self, expansion, None if held else self.border(start.tangent), start)
                root = snes.solve(corrector, np.append(state, parameter), self.settings, _MOST_CORRECTIONS)
                if root is None or not -OVERSHOOT <= root[-1] <= 1 + OVERSHOOT:
                    return None
                state, parameter = root[:-1], float(root[-1])
                if abs(parameter - centre) < expansion.radius:
                    if keep_tangent:
                        return Point(state, parameter, start.tangent)
                    return self.with_tangent(state, parameter, start.tangent, expansion)
        return None

    def remembered(self, inputs: object, state: np.ndarray, find: Callable[[], Point | None]) -> Point | None:
        def work() -> Step:
            if (point := find()) is None:
                return {}, []
            numbers = {"parameter": point.parameter, "slope": point.tangent.parameter, "slack": point.slack}
            return numbers, [point.state, point.tangent.state]

        numbers, vectors = self.remember(("point", inputs), state, work)
        if not vectors:
            return None
        return Point(vectors[0], numbers["parameter"], Direction(vectors[1], numbers["slope"]), slack=numbers["slack"])


def between(start: Point, end: Point) -> Direction:
    return Direction(end.state - start.state, end.parameter - start.parameter)


class _Corrector:
    """The `Equations` for (x, p), by the chord method: Newton's, with the Jacobian kept while it serves."""

    def __init__(self, curve: Curve, expansion: Expansion, border: Direction | None, start: Point) -> None:
        self.curve, self.expansion, self.border, self.free = curve, expansion, border, curve.free_entries(start)
        self.comm, self.last_size, self.is_stale = curve.problem.comm, np.inf, True

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        return np.append(self.expansion.residual(unknowns[:-1], unknowns[-1]), 0.0)

    def linearise(self, unknowns: np.ndarray) -> None:
        if self.is_stale:
            self.expansion.linearise(unknowns[:-1], unknowns[-1])

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return np.append(*self.expansion.solve(residual[:-1], self.border))

    def review(self, unknowns: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        curve, state, before = self.curve, unknowns[:-1], self.last_size
        size = self.last_size = curve.length(Direction(correction[:-1], correction[-1]))
        step = np.append(self.expansion.stepped(state, correction[:-1]) * self.free - state, correction[-1])
        self.is_stale = size > SLOW * before
        left = size * size / before if before < np.inf else np.inf  # the next correction, at this rate
        if size < curve.problem.noise or left < max(_CORRECTOR_SHARE * curve.precision, 0.1 * curve.problem.noise):
            return step, Verdict.CONVERGED
        return step, Verdict.GO_ON if size < min(_DIVERGING * before, curve.limits.longest) else Verdict.DIVERGED
