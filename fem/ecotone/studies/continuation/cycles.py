"""The branch of cycles that is born at a Hopf point."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecotone.dynamics.attractors.oscillation import Oscillation
from ecotone.dynamics.bifurcations.cycles import FreeCycles
from ecotone.solvers.nonlinear.arclength import Curve, Direction, Point, Step, StepLimits
from ecotone.studies.continuation.charts import Atlas, Chart, Position
from ecotone.studies.continuation.following import Follower, Visited
from ecotone.studies.continuation.tracing import Tracer

_LIMITS = StepLimits(first=0.03, longest=0.15, shortest=2e-3, turn=0.75, most=80)
_LONGEST_PERIOD = 12  # times that at birth: the cycle is then about to touch a saddle


class Loop(NamedTuple):
    """One cycle. Its amounts hold its `period` and `multiplier` too.

    swing: the range of its states, relative to the `scale`, which is that of each species on the branch so far.
    """

    visited: Visited
    swing: float
    scale: np.ndarray


class _Cycles(Curve):
    problem: FreeCycles
    shrinking_from = np.inf

    def longest_step(self) -> float:
        """A shrinking cycle must not step through its Hopf point."""
        return min(self.limits.longest, self.shrinking_from / 3)


class _CycleFollower(Follower[_Cycles]):
    tail = 1

    def __init__(self, atlas: Atlas, scale: np.ndarray) -> None:
        super().__init__(atlas)
        self.scale = scale

    def curve_on(self, chart: Chart) -> _Cycles:
        shootings, totals_at = chart.cycles_at(None)
        problem = FreeCycles(shootings, chart.anchor.first, self.scale, totals_at)
        return _Cycles(problem, chart.level.settings, _LIMITS, problem.noise, chart.remember)

    def loop(self, point: Point) -> Loop:
        problem = self.curve.problem

        def described() -> Step:
            orbit = problem.orbit(point.state, point.parameter)
            amounts = Oscillation(orbit.trajectory, orbit).amounts(self.chart.view(Position(point.parameter)))
            row = {"period": orbit.period, "multiplier": orbit.multiplier} | amounts
            return {"row": row, "swing": orbit.swing, "peaks": orbit.trajectory.peaks.tolist()}, []

        found = self.chart.remember(("cycle", point.parameter), point.state, described)[0]
        self.scale = problem.least_scale = np.maximum(self.scale, found["peaks"])
        return Loop(replace(self.visit(point), amounts=found["row"]), found["swing"], self.scale)


def cycles_from(tracer: Tracer, origin: Visited) -> Iterator[Loop]:
    """Until the range ends, the cycles shrink into another Hopf point, or they are lost. Collective."""
    atlas, hopf = tracer.atlas, origin.point
    tracer.move_to(chart := atlas.chart(origin.anchor))
    branch, frequency = tracer.curve, origin.particulars["frequency"]
    peaks, born = branch.peaks(hopf.state), 2 * np.pi / frequency
    cycles = _CycleFollower(atlas, np.maximum(peaks, 1e-3 * branch.problem.scale))
    cycles.move_to(chart)
    dot, vector = chart.shooting(origin.position, cycles.scale).dot, branch.critical_vector(hopf, frequency)
    # Start on the long axis of the ellipse, at its fuller end.
    angle = np.arctan2(2 * dot(vector.real, vector.imag), dot(vector.real, vector.real) - dot(vector.imag, vector.imag))
    axis = (vector * np.exp(-0.5j * angle)).real
    axis *= (np.sign(dot(axis, hopf.state)) or 1.0) * branch.per_unknown(peaks > 0)
    point, swing = Point(np.append(hopf.state, born), hopf.parameter, Direction(np.append(axis, 0.0), 0.0)), 0.0
    why = None
    for point in cycles.onward(point):  # noqa: B020
        yield (loop := cycles.loop(point))
        if loop.swing < min(swing, 2 * _LIMITS.first):
            return
        if point.state[-1] > _LONGEST_PERIOD * born:
            why = "their period grows without bound"
            break
        swing, cycles.curve.shrinking_from = loop.swing, loop.swing if loop.swing < swing else np.inf
    if why or cycles.curve.lost:
        why = why or "they could not be followed further"
        atlas.level.warn(f"A branch of cycles ends at {atlas.where(Position(point.parameter))}, where {why}.")


def loop_again(atlas: Atlas, coarse: Loop) -> Loop | None:
    """A cycle of another level, on this one."""
    cycles = _CycleFollower(atlas, coarse.scale)
    found = cycles.found_again(rough) if (rough := cycles.moved_to(coarse.visited)) else None
    return cycles.loop(found) if found else None
