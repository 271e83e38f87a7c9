"""The curves that bifurcations trace as a second parameter changes, with their cusps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ecotone.dynamics.bifurcations.branch import Branch
from ecotone.dynamics.bifurcations.two_parameters import Bifurcations
from ecotone.errors import ComputationError, InputError
from ecotone.search.ranges import fraction_of
from ecotone.solvers.nonlinear.arclength import Curve, Direction, Point, Step, StepLimits
from ecotone.solvers.nonlinear.zeros import Test, solved_zero, zero_between
from ecotone.studies.continuation.charts import Atlas, Chart, Position
from ecotone.studies.continuation.following import Follower, Visited
from ecotone.studies.continuation.tracing import branch_on

FOLLOWED = ("fold", "branch", "hopf", "flip", "torus")
_LIMITS = StepLimits(first=0.15, longest=0.5, shortest=1e-4, turn=0.4, most=200)
_WANTED_SAG, _MOST_SAG = 3e-3, 4.2e-3  # of the value: how far a straight line between two points is off the curve
_STEEPEST = 4  # where the curve is steeper than about this, on logarithmic axes, the sag is taken across it
_FURTHEST = 3  # ranges of the first parameter, beyond its own, at which a curve is given up
_SAME = 0.02  # of that range: a curve that passes so near a bifurcation of its kind is that one's
_CUSP_ARC = 0.05  # how far a finer mesh may move a cusp


@dataclass(frozen=True)
class BifurcationCurve:
    """In order. The unknowns of its points end with the first parameter, and their own parameter is the second."""

    kind: str
    visited: list[Visited]


def _heading(point: Point) -> np.ndarray:
    """The tangent in the plane of the two parameters."""
    return np.array([point.tangent.state[-1], point.tangent.parameter])


def _reversal(before: Point) -> Test:
    """At a cusp the curve goes on smoothly among the states, but stops and turns back in the plane."""
    return lambda point: float(_heading(point) @ _heading(before))


class _Curve(Curve):
    problem: Bifurcations
    atlas: Atlas
    _longest = _LIMITS.longest

    def free_entries(self, start: Point) -> np.ndarray:
        branch = self.problem.branch
        return np.append(branch.per_unknown(branch.peaks(start.state[:-1]) > 0), 1.0)

    def longest_step(self) -> float:
        return self._longest

    def reached(self, before: Point, after: Point | None, arc: float) -> list[Point] | None:
        if after is None or self.problem.branch.dying(after.state[:-1]).any():
            return None
        if abs(after.state[-1] - 0.5) > 0.5 + _FURTHEST:
            return []
        points = [after]
        if self.problem.kind == "fold" and _reversal(before)(after) < 0:
            cusp = zero_between(self, _reversal(before), before, after, self.precision**2, regular=True)
            points.insert(0, replace(cusp, kind="cusp"))
        return points if self.is_straight([before, *points], arc) else None

    def is_straight(self, points: list[Point], arc: float) -> bool:
        """Whether straight lines between them will do. It sets the next step by their sag, which goes with arc²."""
        sag = max(self._sag(start, end, arc / (len(points) - 1)) for start, end in pairwise(points))
        self._longest = min(self.limits.longest, arc * (_WANTED_SAG / max(sag, 1e-12)) ** 0.5)
        return sag <= _MOST_SAG

    def _sag(self, start: Point, end: Point, arc: float) -> float:
        """From the middle of Hermite's cubic."""
        ends = np.array([[each.state[-1], each.parameter] for each in (start, end)])
        middle = ends.mean(axis=0) + arc / 8 * (_heading(start) - _heading(end))
        first, last, between = (np.array([*self.atlas.values(Position(*each)).values()]) for each in (*ends, middle))
        least = [0.05 * abs(high - low) * (low * high <= 0) for low, high in (self.atlas.between, self.atlas.along)]
        chord, offset = (np.array([last, between]) - first) / np.maximum(abs(between), least).clip(1e-300)
        across = max(abs(chord[1]), np.linalg.norm(chord) / _STEEPEST, 1e-12)
        return float(abs(chord[0] * offset[1] - chord[1] * offset[0]) / across)


class _CurveFollower(Follower[_Curve]):
    tail = 1

    def __init__(self, atlas: Atlas, kind: str) -> None:
        super().__init__(atlas)
        self.kind = kind

    def position(self, state: np.ndarray, parameter: float) -> Position:
        return Position(float(state[-1]), parameter)

    def curve_on(self, chart: Chart) -> _Curve:
        branch, level = branch_on(chart), chart.level

        def at(second: float) -> Branch:
            problem = chart.shifted(branch.problem, second)
            return Branch(problem, level.settings, branch.limits.longest, branch.precision, branch.stretch)

        def remember(inputs: object, *work: Any) -> Step:
            return chart.remember((self.kind, inputs), *work)

        curve = _Curve(Bifurcations(branch, at, self.kind), level.settings, _LIMITS, 3 * level.tolerance, remember)
        curve.atlas = self.atlas
        return curve

    def after_leap(self, before: Point, after: Point) -> Point | None:
        arc = float(np.hypot(after.state[-1] - before.state[-1], after.parameter - before.parameter))
        arc /= float(np.linalg.norm(_heading(before)))
        return after if _reversal(before)(after) > 0 and self.curve.is_straight([before, after], arc) else None

    def again(self, coarse: Visited, before: Visited) -> Visited | None:
        if (rough := self.moved_to(coarse)) is None:
            return None
        if rough.kind != "cusp":
            return self.visit(found) if (found := self.found_again(rough)) else None
        curve, rough = self.curve, self.curve.rescaled(rough)
        found = solved_zero(curve, _reversal(before.point), rough, _CUSP_ARC, curve.precision**2)
        return self.visit(replace(found, kind="cusp")) if found else None


def curves_through(atlas: Atlas, bifurcations: list[Visited]) -> list[BifurcationCurve]:
    """One for each, unless it lies on an earlier one's. Collective."""
    second, curves = fraction_of(atlas.along, atlas.level.model.scope.number(atlas.second)), list[BifurcationCurve]()
    for origin in (each for each in bifurcations if each.point.kind in FOLLOWED):
        start = Position(origin.position.first, float(np.clip(second, 0, 1)))
        kind = str(origin.point.kind)
        if not any(each.kind == kind and _passes(each.visited, start) for each in curves):
            curves.append(BifurcationCurve(kind, list(_both_ways(_CurveFollower(atlas, kind), origin, start))))
    return [each for each in curves if each.visited]


def curve_again(atlas: Atlas, coarse: BifurcationCurve) -> BifurcationCurve | None:
    """That of another level, on this one."""
    follower, visited = _CurveFollower(atlas, coarse.kind), []
    for before, each in pairwise([coarse.visited[0], *coarse.visited]):
        if (found := follower.again(each, before)) is None:
            return None
        visited.append(found)
    return replace(coarse, visited=visited)


def _passes(visited: list[Visited], start: Position) -> bool:
    for (p0, q0), (p1, q1) in pairwise(np.array([each.position for each in visited], float)):
        if (
            q0 != q1
            and 0 <= (share := (start[1] - q0) / (q1 - q0)) <= 1
            and abs(p0 + share * (p1 - p0) - start[0]) < _SAME
        ):
            return True
    return False


def _both_ways(follower: _CurveFollower, origin: Visited, start: Position) -> Iterator[Visited]:
    atlas, second, name = follower.atlas, start.second or 0.0, f"The curve of the {follower.kind} point"
    chart = atlas.chart(origin.anchor)
    follower.move_to(chart)
    state = np.append(origin.point.state, start.first)
    curve = follower.curve
    curve.problem.measure_by(state)
    try:
        first = curve.remembered(("first", second), state, lambda: curve.with_tangent(state, second, 1.0))
    except (ComputationError, InputError):
        first = None
    if first is None or not np.isfinite(_heading(first)).all():
        atlas.level.warn(f"{name} at {atlas.where(start)} could not be started.")
        return
    backward, middle = Direction(-first.tangent.state, -first.tangent.parameter), follower.visit(first)
    halves: list[list[Visited]] = []
    for tangent in (first.tangent, backward):
        follower.move_to(chart)
        halves.append(half := [])
        for point in follower.onward(replace(first, tangent=tangent)):
            half.append(follower.visit(point))
            if len(half) > 3 and _passes(half[-2:], start):  # it is closed
                yield from [middle, *half[:-1], middle]
                return
        last = (half or [middle])[-1].position
        if last.second not in (0, 1):
            why = follower.obstacle or "it could not be followed further"
            why = why if follower.curve.lost else f"{atlas.study.parameter} is far outside `between`"
            atlas.level.warn(f"{name} ends at {atlas.where(last)}, where {why}.")
    yield from [*halves[1][::-1], middle, *halves[0]]
