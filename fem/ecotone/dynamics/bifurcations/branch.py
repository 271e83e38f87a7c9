"""A curve of equilibria with their stability and their bifurcations. An equilibrium may be one of the year's map.

A fold (saddle-node) is a zero of the tangent's p', a branch point (transcritical or pitchfork) one of a real
eigenvalue, and a Hopf point one of the real part of a complex pair.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, Protocol

import numpy as np

from ecotone.dynamics.attractors.settling import EXTINCT
from ecotone.solvers.eigen.krylov import Eigenpairs
from ecotone.solvers.nonlinear.arclength import Curve, Direction, Point, Problem, Step, StepLimits
from ecotone.solvers.nonlinear.zeros import Test, solved_zero, turning, zero_between
from ecotone.solvers.settings import Settings
from ecotone.solvers.system import System

MOST_UNSTABLE = 24  # beyond so many growing modes, more crossings are not worth their eigenvalues
_FIRST_COUNT = 3  # eigenvalues: a complex pair, and the next
_MOST_POINTS = 600
_MOST_TURN, _TURN_PER_ARC = 0.4, 3  # the tangent's turn in a step, in radians: small enough not to jump branches
_INSEPARABLE = 1e-3  # of the longest step: crossings this close are simultaneous, as under symmetry
_SEARCH_ARCS = (0.01, 0.04)  # how far a finer mesh may move a bifurcation: the near bracket first, to hold no other
_NARROWEST = 10  # a range so many times narrower than its parameter is large lets a bifurcation move as much further
_STEEP, _TURNING = 0.3, 0.05  # the p' above which p can be held on a finer mesh, and below which the branch turns
_ABSENT, _FAINT = 1e-12, 1e-6  # of a unit vector: what rounding leaves of a block in a tangent, and in a null vector
_MOSTLY = 0.5  # a block whose trough is this much of its largest magnitude is negative, and not just undershooting
_CURED = 0.01  # of the negative part: if emptying it leaves more, that part was not cut off
_OFF_BALANCE = 1.001  # moves a guess off a singular Jacobian, and keeps it in Newton's reach


class Equilibria(Problem, Protocol):
    """system: any one of the family, for its blocks. scale: the size by which each block is measured at present.

    neutral: a smaller rate is zero. stays_positive: whether G has no meaning below zero.
    """

    system: System
    scale: np.ndarray
    neutral: float
    stays_positive: bool

    def eigenpairs(self, state: np.ndarray, parameter: float, count: int) -> Eigenpairs:
        """The rightmost; for a map, the logarithms of its multipliers over its period."""

    def kind_of(self, eigenvalue: complex, parameter: float) -> str:
        """The bifurcation at which it crosses the imaginary axis, away from a fold."""

    def root(self, guess: np.ndarray, parameter: float) -> np.ndarray | None: ...


class Branch(Curve):
    """Afterwards, `negative` is a block that it took below zero.

    longest: the longest step. stretch: the part of the range over which the parameter changes by its own size.
    """

    problem: Equilibria

    def __init__(
        self,
        problem: Equilibria,
        settings: Settings,
        longest: float,
        precision: float,
        stretch: Callable[[float], float],
        **options: Any,
    ) -> None:
        turn, shortest = min(_MOST_TURN, _TURN_PER_ARC * longest), problem.difference_step / 100
        super().__init__(
            problem, settings, StepLimits(longest / 2, longest, shortest, turn, _MOST_POINTS), precision, **options
        )
        self.stretch, self.peaks, self.per_unknown = stretch, problem.system.peaks, problem.system.per_unknown
        self.negative: str | None = None

    def first(self, state: np.ndarray) -> Point:
        """From the equilibrium at the start of the range."""
        first = self.remembered("first", state, lambda: self.with_tangent(state, 0.0, 1.0))
        assert first is not None
        return self.rated(first)

    def follow(self, point: Point, step: float | None = None) -> Iterator[Point]:
        """Bifurcations are among its points."""
        self.negative = None
        return super().follow(point, step)

    def ways_out(self, point: Point, arc: float) -> Iterator[Point]:
        """The non-negative states that lie an arc from a branch point: along its tangent, and along its null vector."""
        point = self.rescaled(point)
        vector = self.unit(Direction(self.critical_vector(point, 0.0).real, 0.0)).state
        null = Direction(vector * self.per_unknown(self.peaks(vector) > _FAINT * self.problem.scale), 0.0)
        along, tangent = self.dot(null, point.tangent), point.tangent
        across = Direction(null.state - along * tangent.state, -along * tangent.parameter)
        for way, sign in product((tangent, across) if abs(along) < 1 - _FAINT else (tangent,), (1, -1)):
            start = self.rescaled(replace(point, tangent=Direction(sign * way.state, sign * way.parameter)))
            found = self.ahead(start, arc)
            if found is not None and not self.dying(found.state).any():
                yield self.rated(found)

    def critical_vector(self, point: Point, frequency: float) -> np.ndarray:
        """The eigenvector whose eigenvalue is nearest to i times the frequency."""

        def parts() -> Step:
            values, vectors = self.problem.eigenpairs(point.state, point.parameter, point.rank + _FIRST_COUNT)
            vector = vectors[int(np.argmin(abs(values.real + 1j * (abs(values.imag) - frequency))))]
            return {}, [vector.real, vector.imag]

        real, imaginary = self.remember(("critical vector", point.parameter, frequency), point.state, parts)[1]
        return real + 1j * imaginary

    def rated(self, point: Point) -> Point:
        """With enough eigenvalues to hold all the unstable ones and the next that may cross."""

        def spectrum() -> Step:
            count = _FIRST_COUNT
            while True:
                values = self.problem.eigenpairs(point.state, point.parameter, count)[0]
                if (values.real > self.problem.neutral).sum() < count - 1 or count > MOST_UNSTABLE:
                    return {"real": values.real.tolist(), "imaginary": values.imag.tolist()}, []
                count = 2 * count + 1

        parts = self.remember(("rated", point.parameter), point.state, spectrum)[0]
        return replace(point, eigenvalues=np.array(parts["real"]) + 1j * np.array(parts["imaginary"]))

    def unstable(self, point: Point) -> int:
        return int((point.eigenvalues.real > self.problem.neutral).sum())

    def crossing(self, before: Point, after: Point, test: Test, *, regular: bool = True) -> Point:
        """Where a test changes its sign between two neighbouring points."""
        return self.rated(zero_between(self, test, before, after, self._accuracy(before), regular=regular))

    def refined(self, rough: Point, own_test: Test | None = None) -> Point | None:
        """A point that was found on another mesh, found again on this one. It keeps its stability.

        own_test: that of a `crossing`.
        """
        rough = self.rescaled(rough)
        if rough.kind is None:
            held = rough.parameter in (0, 1) or abs(rough.tangent.parameter) > _STEEP
            found = self.corrected(rough, rough.state, rough.parameter, held=held, keep_tangent=True)
            return found and replace(found, eigenvalues=rough.eigenvalues)
        turns = rough.kind == "fold" or abs(rough.tangent.parameter) < _TURNING
        test = own_test or (turning if turns else self._real_part(rough.rank))
        regular = not (turns and rough.kind == "branch")
        reach = _SEARCH_ARCS[-1] * float(np.clip(self.stretch(rough.parameter), 1, _NARROWEST))
        found = solved_zero(self, test, rough, reach, self._accuracy(rough)) if regular else None
        for arc in () if found else _SEARCH_ARCS:
            behind, ahead = self.ahead(rough, -arc), self.ahead(rough, arc)
            if behind and ahead and test(behind) * test(ahead) < 0:
                found = zero_between(self, test, behind, ahead, self._accuracy(rough), regular=regular)
                break
        if found is None:
            return None
        eigenvalues = rough.eigenvalues if turns or own_test else self.rated(found).eigenvalues
        return replace(found, kind=rough.kind, rank=rough.rank, eigenvalues=eigenvalues)

    def free_entries(self, start: Point) -> np.ndarray:
        """A species that is absent stays exactly so."""
        arrives = self.peaks(start.tangent.state) > _ABSENT * self.problem.scale
        return self.per_unknown((self.peaks(start.state) > 0) | arrives)

    def reached(self, before: Point, after: Point | None, arc: float) -> list[Point] | None:
        if after is None:
            return self._past_extinction(before, arc) if self.problem.stays_positive else None
        after = self.rated(after)
        if not self._one_crossing(before, after) and arc >= _INSEPARABLE * self.limits.longest:
            return None
        dying = self.dying(after.state)
        if not dying.any():
            special, after = self._local_extinction(before, after) or (self._bifurcation(before, after), after)
            return [special, after] if special else [after]
        # A block has passed through zero: the branch that means something goes on without it.
        if without := self._without(after, dying):
            return [self._extinction(before, after, without, dying), without]
        emptied = after.state * self.per_unknown(~dying)
        drained = dying & (self.peaks(self.problem.about(after.parameter).residual(emptied, after.parameter)) > 0)
        self.negative = self.problem.system.names[int(drained.argmax())] if drained.any() else None
        self.lost = self.negative is None
        return []

    def _accuracy(self, near: Point) -> float:
        return max(self.precision * min(self.stretch(near.parameter), 1.0), self.problem.noise)

    def _real_part(self, rank: int) -> Test:
        return lambda point: (point if len(point.eigenvalues) else self.rated(point)).eigenvalues[: rank + 1][-1].real

    def dying(self, state: np.ndarray) -> np.ndarray:
        """By block, whether it has passed through zero."""
        return self.peaks(np.minimum(state, 0)) > np.maximum(_MOSTLY * self.peaks(state), EXTINCT * self.problem.scale)

    def _one_crossing(self, before: Point, after: Point) -> bool:
        fewer, more = sorted((before, after), key=self.unstable)
        crossing = more.eigenvalues[self.unstable(fewer) : self.unstable(more)]
        return len(crossing) < 2 or (len(crossing) == 2 and crossing[0].imag != 0)

    def _bifurcation(self, before: Point, after: Point) -> Point | None:
        """The one between two neighbouring points, if there is one."""
        rank = min(self.unstable(before), self.unstable(after))
        known = min(len(before.eigenvalues), len(after.eigenvalues))
        crossed = self.unstable(before) != self.unstable(after) and rank < known
        if before.tangent.parameter * after.tangent.parameter < 0:
            # Turning with no eigenvalue crossing is a pitchfork, seen from its side branch.
            found = self.crossing(before, after, turning, regular=crossed)
            return replace(found, kind="fold" if crossed else "branch", rank=rank)
        if not crossed:
            return None
        found = self.crossing(before, after, self._real_part(rank))
        rank = min(rank, len(found.eigenvalues) - 1)
        return replace(found, kind=self.problem.kind_of(found.eigenvalues[rank], found.parameter), rank=rank)

    def _extinction(self, before: Point, after: Point, without: Point, dying: np.ndarray) -> Point:
        """Sought on the branch without the dying blocks, from which the corrector cannot slip onto the other."""
        earlier = self._without(before, dying)
        if earlier and (found := self._bifurcation(earlier, without)):
            return found
        those = Direction(self.per_unknown(dying), 0.0)
        found = self.crossing(before, after, lambda point: self.dot(those, Direction(point.state, 0.0)), regular=False)
        return replace(found, kind="branch", rank=min(self.unstable(before), self.unstable(after)))

    def _past_extinction(self, before: Point, arc: float) -> list[Point] | None:
        """If the predictor has taken a block below zero, where no corrector can follow: the points beyond."""
        state, parameter = before.ahead(arc)
        dying = self.dying(state)
        if not dying.any():
            return None
        beyond = replace(before, state=state.clip(0), parameter=float(np.clip(parameter, 0, 1)))
        earlier, later = self._without(before, dying), self._without(beyond, dying)
        found = earlier and later and self._bifurcation(earlier, later)
        return [found, later] if found and later else None

    def _local_extinction(self, before: Point, after: Point) -> tuple[Point | None, Point] | None:
        """If a block has passed through zero in a part that is cut off: where, and the state with that part empty."""

        def dip(state: np.ndarray) -> float:
            return (self.peaks(np.minimum(state, 0)) / self.problem.scale).max()

        turns = before.tangent.parameter * after.tangent.parameter <= 0
        if dip(after.state) < EXTINCT or self.unstable(after) <= self.unstable(before) or turns:
            return None
        ends = []
        for point in (before, after):
            state = self.problem.root(point.state * (after.state > 0), point.parameter)
            if state is None or dip(state) > _CURED * dip(after.state):
                return None
            ends.append(self.rated(self.with_tangent(state, point.parameter, point.tangent.parameter)))
        return self._bifurcation(*ends), ends[1]

    def _without(self, point: Point, dying: np.ndarray) -> Point | None:
        """The equilibrium nearby in which those blocks are zero, if there is one."""
        alive = self.per_unknown(~dying)

        def find() -> Point | None:
            # Among the others as they are, a well-mixed block neither grows nor shrinks, and the Jacobian is singular.
            state = self.problem.root(_OFF_BALANCE * point.state * alive, point.parameter)
            if state is None or (self.peaks(state) > EXTINCT * self.problem.scale)[dying].any():
                return None
            found = self.with_tangent(state * alive, point.parameter, point.tangent.parameter)
            return replace(found, tangent=Direction(found.tangent.state * alive, found.tangent.parameter))

        found = self.remembered(("without", point.parameter, dying), point.state, find)
        return found and self.rated(found)
