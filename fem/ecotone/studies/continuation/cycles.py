"""The branch of cycles that is born at a Hopf point."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecotone.dynamics.attractors.oscillation import Oscillation
from ecotone.dynamics.bifurcations.branch import Branch
from ecotone.dynamics.bifurcations.cycles import FreeCycles
from ecotone.solvers.nonlinear.arclength import Curve, Direction, Point, Step, StepLimits
from ecotone.studies.continuation.family import Family
from ecotone.studies.continuation.tracing import Visited

_LIMITS = StepLimits(first=0.03, longest=0.15, shortest=2e-3, turn=0.75, most=80)
_LONGEST_PERIOD = 12  # times that at birth: the cycle is then about to touch a saddle
_STEEP = 0.2  # the p' above which the parameter is held on a finer level, so that levels compare like with like


class Loop(NamedTuple):
    """One cycle. Its amounts hold its `period` and `multiplier` too.

    swing: the range of its states, relative to the `scale`, which is that of each species on the branch so far.
    """

    visited: Visited
    swing: float
    scale: np.ndarray


class _Cycles(Curve):
    problem: FreeCycles

    def __init__(self, family: Family, scale: np.ndarray) -> None:
        problem = FreeCycles(family.shooting, scale, family.totals_at)
        super().__init__(problem, family.level.settings, _LIMITS, problem.noise, family.remember)
        self.family, self.shrinking_from = family, np.inf

    def longest_step(self) -> float:
        """A shrinking cycle must not step through its Hopf point."""
        return min(self.limits.longest, self.shrinking_from / 3)

    def loop(self, point: Point) -> Loop:
        def described() -> Step:
            orbit = self.problem.orbit(point.state, point.parameter)
            amounts = Oscillation(orbit.trajectory, orbit).amounts(self.family.view(point.parameter))
            row = {"period": orbit.period, "multiplier": orbit.multiplier} | amounts
            return {"row": row, "swing": orbit.swing, "peaks": orbit.trajectory.peaks.tolist()}, []

        found = self.remember(("cycle", point.parameter), point.state, described)[0]
        self.problem.least_scale = np.maximum(self.problem.least_scale, found["peaks"])
        return Loop(Visited.at(self.family, point, found["row"]), found["swing"], self.problem.least_scale)


def cycles_from(family: Family, branch: Branch, hopf: Point) -> Iterator[Loop]:
    """Until the range ends, the cycles shrink into another Hopf point, or they are lost. Collective."""
    frequency, peaks = abs(hopf.eigenvalues[hopf.rank].imag), branch.peaks(hopf.state)
    cycles, born = _Cycles(family, np.maximum(peaks, 1e-3 * branch.problem.scale)), 2 * np.pi / frequency
    dot, vector = family.shooting(hopf.parameter, cycles.problem.scale).dot, branch.critical_vector(hopf, frequency)
    # Start on the long axis of the ellipse, at its fuller end.
    angle = np.arctan2(2 * dot(vector.real, vector.imag), dot(vector.real, vector.real) - dot(vector.imag, vector.imag))
    axis = (vector * np.exp(-0.5j * angle)).real
    axis *= (np.sign(dot(axis, hopf.state)) or 1.0) * branch.per_unknown(peaks > 0)
    point, swing = Point(np.append(hopf.state, born), hopf.parameter, Direction(np.append(axis, 0.0), 0.0)), 0.0
    why = None
    for point in cycles.follow(point):  # noqa: B020
        yield (loop := cycles.loop(point))
        if loop.swing < min(swing, 2 * _LIMITS.first):
            return
        if point.state[-1] > _LONGEST_PERIOD * born:
            why = "their period grows without bound"
            break
        swing, cycles.shrinking_from = loop.swing, loop.swing if loop.swing < swing else np.inf
    if why or cycles.lost:
        where = f"{family.study.parameter} = {family.value(point.parameter):.6g}"
        family.level.warn(f"A branch of cycles ends at {where}, where {why or 'they could not be followed further'}.")


def loop_again(family: Family, coarse: Loop) -> Loop | None:
    """A cycle of another level, on this one."""
    if (rough := coarse.visited.carried(family, tail=1)) is None:
        return None
    cycles = _Cycles(family, coarse.scale)
    rough = cycles.rescaled(rough)
    held = rough.parameter in (0, 1) or abs(rough.tangent.parameter) > _STEEP
    found = cycles.corrected(rough, rough.state, rough.parameter, held=held, keep_tangent=True)
    return cycles.loop(found) if found else None
