"""Pseudo-arclength continuation of steady states, with their stability and their bifurcations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.parallel import total
from ecotone.solvers.linear import Settings, ShiftedSolver
from ecotone.solvers.newton import newton
from ecotone.solvers.settling import stability
from ecotone.solvers.system import System

_NUDGE = 1e-6
_SHORTEST = 1e-6
_MOST_POINTS = 600


@dataclass(frozen=True)
class Point:
    """A steady state at `place`, which runs from 0 to 1 over the parameter's range.

    slope, heading: the unit tangent's parts along the state and along `place`.
    kind: "fold", "branch" or "hopf" at a bifurcation, where the eigenvalue of that `rank` has no real part.
    """

    state: np.ndarray
    place: float
    slope: np.ndarray
    heading: float
    eigenvalues: np.ndarray
    kind: str | None = None
    rank: int = 0


class Branch:
    """Follows the steady states of a family of systems that share their unknowns. Collective.

    scale: a typical size of each block. longest: the longest step. precision: of a bifurcation's place.
    """

    def __init__(
        self, family: Callable[[float], System], scale: np.ndarray, settings: Settings, longest: float, precision: float
    ) -> None:
        self.family, self.scale, self.settings, self.longest, self.precision = (
            family,
            scale,
            settings,
            longest,
            precision,
        )
        system = self.first = family(0.0)
        masses = np.array([total(system.comm, system.mass[block]) for block in system.blocks])
        self.metric = system.mass / system.per_unknown(masses * scale**2)
        self.stalled = False

    def points(self, state: np.ndarray) -> Iterator[Point]:
        """Every point in order, bifurcations included, until the range is left or the branch is lost."""
        point = self._rated(self._with_tangent(state, 0.0, np.zeros(len(state)), 1.0))
        self.neutral = 1e-9 * max(self.first.reaction_rates(state)[0], 1e-300)
        yield point
        step = self.longest / 2
        for _ in range(_MOST_POINTS):
            end = 1.0 if point.heading > 0 else 0.0
            room = (end - point.place) / point.heading if point.heading else np.inf
            last = room <= 1.2 * step
            taken = room if last else step
            after = self._corrected(point, taken, end if last else None)
            smooth = after is not None and self._dot(point.slope, after.slope) + point.heading * after.heading > 0.93
            if after is not None and smooth:
                after = self._rated(after)
                smooth = self._one_crossing(point, after) or taken < 1e-3 * self.longest
            if after is None or not smooth:
                step = taken / 2
                if step < _SHORTEST:
                    break
                continue
            dying = self.first.peaks(np.minimum(after.state, 0)) > np.maximum(
                0.5 * self.first.peaks(after.state), 1e-9 * self.scale
            )
            special = self._bifurcation(point, after, taken, dying)
            if special is not None:
                yield special
            if dying.any():
                # A block has passed through zero: the branch that means something goes on without it.
                without = self._without(after, dying)
                if without is None:
                    break
                after = without
            yield after
            if last:
                return
            point, step = after, min(1.6 * taken, self.longest)
        self.stalled = True

    def unstable(self, point: Point) -> int:
        return int((point.eigenvalues.real > self.neutral).sum())

    def _one_crossing(self, before: Point, after: Point) -> bool:
        fewer, more = sorted((before, after), key=self.unstable)
        crossing = more.eigenvalues[self.unstable(fewer) : self.unstable(more)]
        return len(crossing) < 2 or (len(crossing) == 2 and crossing[0].imag != 0) or self.unstable(fewer) > 2

    def _bifurcation(self, before: Point, after: Point, step: float, dying: np.ndarray) -> Point | None:
        rank = min(self.unstable(before), self.unstable(after))
        crossed = self.unstable(before) != self.unstable(after) and rank < min(
            len(before.eigenvalues), len(after.eigenvalues)
        )
        if before.heading * after.heading < 0:
            # Turning with no eigenvalue crossing is a pitchfork, seen from its side branch.
            found = self._rated(self._root(before, after, step, lambda point: point.heading, rated=False))
            return replace(found, kind="fold" if crossed else "branch", rank=rank)
        if crossed:
            found = self._root(before, after, step, lambda point: point.eigenvalues[: rank + 1][-1].real, rated=True)
            rank = min(rank, len(found.eigenvalues) - 1)
            return replace(
                found, kind="hopf" if abs(found.eigenvalues[rank].imag) > 1e3 * self.neutral else "branch", rank=rank
            )
        if dying.any():
            weights = self.metric * self.first.per_unknown(dying)
            found = self._root(before, after, step, lambda point: self._dot(weights > 0, point.state), rated=False)
            return replace(self._rated(found), kind="branch", rank=rank)
        return None

    def _root(self, before: Point, after: Point, step: float, test: Callable[[Point], float], rated: bool) -> Point:
        """Where the test is zero between two points, by the Illinois rule.

        The last stretch is interpolated, since the corrector is singular at a branch point itself.
        """
        ends, arcs = [before, after], [0.0, step]
        weights, previous, guess = [1.0, 1.0], -1, np.inf
        for _ in range(30):
            first, second = map(test, ends)
            share = float(np.clip(first / (first - second), 0, 1))
            place = self._place_between(ends, arcs, share)
            if abs(place - guess) < self.precision:
                break
            guess = place
            arc = arcs[0] + (arcs[1] - arcs[0]) * weights[0] * first / (weights[0] * first - weights[1] * second)
            point = self._corrected(before, arc, None, ends, (arc - arcs[0]) / (arcs[1] - arcs[0]))
            if point is None:
                break
            point = self._rated(point) if rated else point
            side = int(test(point) * first < 0)
            ends[side], arcs[side], weights[side] = point, arc, 1.0
            weights[1 - side] *= 0.5 if side == previous else 1.0
            previous = side
        nearer = ends[round(share)]
        if rated and len(ends[0].eigenvalues) == len(ends[1].eigenvalues):
            real, imaginary = (
                (1 - share) * part(ends[0].eigenvalues) + share * part(ends[1].eigenvalues)
                for part in (np.real, lambda values: abs(values.imag))
            )
            nearer = replace(nearer, eigenvalues=real + 1j * imaginary)
        return replace(nearer, place=place, state=(1 - share) * ends[0].state + share * ends[1].state)

    @staticmethod
    def _place_between(ends: list[Point], arcs: list[float], share: float) -> float:
        """Quadratic in the arc, so that the extreme at a fold is found from either side."""
        bend = (ends[1].heading - ends[0].heading) * (arcs[1] - arcs[0]) / 2
        return (1 - share) * ends[0].place + share * ends[1].place - bend * share * (1 - share)

    def _without(self, point: Point, dying: np.ndarray) -> Point | None:
        alive = self.first.per_unknown(~dying)
        state = newton(self.family(point.place), point.state * alive, self.scale, self.settings)
        if state is None:
            return None
        return self._rated(self._with_tangent(state * alive, point.place, np.zeros(len(state)), point.heading))

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self.first.comm, (self.metric * first) @ second)

    def _rated(self, point: Point) -> Point:
        return replace(point, eigenvalues=stability(self.family(point.place), point.state, self.settings, 4)[0])

    def _linearised(self, state: np.ndarray, place: float) -> tuple[ShiftedSolver, np.ndarray]:
        """The factorised Jacobian, and how the steady state moves with `place`."""
        system, nudge = self.family(place), _NUDGE if place < 0.5 else -_NUDGE
        solver = ShiftedSolver(system.jacobian(state), self.settings, definite=False)
        solver.prepare(0.0)
        return solver, solver.solve((self.family(place + nudge).rate(state) - system.rate(state)) / nudge)

    def _with_tangent(
        self, state: np.ndarray, place: float, slope: np.ndarray, heading: float, response: np.ndarray | None = None
    ) -> Point:
        response = self._linearised(state, place)[1] if response is None else response
        length = np.sqrt(self._dot(response, response) + 1) * np.sign(self._dot(response, slope) + heading)
        return Point(state, place, response / length, 1 / length, np.zeros(0, dtype=complex))

    def _corrected(
        self, start: Point, arc: float, fixed: float | None, near: list[Point] | None = None, share: float = 0.0
    ) -> Point | None:
        """The steady state that lies `arc` along the tangent, or at a fixed place; None if it is not found."""
        state, place = start.state + arc * start.slope, start.place + arc * start.heading if fixed is None else fixed
        if near:
            state = (1 - share) * near[0].state + share * near[1].state
            place = (1 - share) * near[0].place + share * near[1].place
        absent = self.first.per_unknown(
            (self.first.peaks(start.state) == 0) & (self.first.peaks(start.slope) < 1e-12 * self.scale)
        )
        size, fresh = np.inf, True
        try:
            with np.errstate(all="ignore"):
                for _ in range(14):
                    if fresh:
                        solver, response = self._linearised(state, place)
                    change, shift = solver.solve(self.family(place).rate(state)), 0.0
                    if fixed is None:
                        shift = -self._dot(start.slope, change) / (self._dot(start.slope, response) + start.heading)
                    change += shift * response
                    state, place = np.where(absent, 0.0, state + change), place + shift
                    before, size = size, np.sqrt(self._dot(change, change) + shift**2)
                    if not (size < 2 * min(before, self.longest) and -1e-9 <= place <= 1 + 1e-9):
                        return None
                    if size < 1e-11 or (size * size / before < 1e-2 * self.precision and before < np.inf):
                        return self._with_tangent(state, place, start.slope, start.heading)
                    fresh = size > 0.1 * before
        except (InputError, ComputationError):
            pass
        return None
