"""Keller's pseudo-arclength continuation of steady states, with their stability and their bifurcations.

The branch solves G(w, p) = -K w + F(w) = 0, where p is the `place`. From a point with the unit tangent (w', p'), an
Euler predictor goes a step s along it, and Newton's corrector solves

    G(w, p) = 0,    <w', w - w_0> + p' (p - p_0) = s,

which stays regular at a fold. The inner product is the mean over each block, relative to the block's size.
A fold (saddle-node) is a zero of p', a branch point (transcritical or pitchfork) one of a real eigenvalue, and a Hopf
point one of the real part of a complex pair.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ecotone.dynamics.attractors.settling import EXTINCT, NEUTRAL, stability
from ecotone.errors import ComputationError, InputError
from ecotone.parallel import anywhere, total
from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.linear.stencil import Solver, shifted_solver
from ecotone.solvers.nonlinear.newton import newton
from ecotone.solvers.operators.assembled import Operator
from ecotone.solvers.system import System

# Arcs are in units in which the parameter's range, and each block's size, is 1.
_NUDGE = 1e-5  # for the difference in `place`: it only steers, and is far above rounding
_SHORTEST = 1e-6  # a branch that needs a shorter step is lost
_END_STEPS = 10  # unless it is within so many of those steps of the range's end
_MOST_POINTS = 600  # ends a branch that closes on itself or runs off to infinity
_MOST_TURN, _TURN_PER_ARC = 0.4, 3  # the tangent's turn in a step, in radians: small enough not to jump branches
_MOST_GROWTH = 1.6  # of the step: under 2, so that a step which was just halved is not tried again
_LAST_STRETCH = 1.2  # the last step may be this much longer, so as to leave no sliver
_INSEPARABLE = 1e-3  # of the longest step: crossings this close are simultaneous, as under symmetry

_HELD_ABOVE = (0.8, 0.3, 0.1, 0.03, 0.0)  # the heading above which `place` is held: lower at each rebuild, so they end
_MOST_CORRECTIONS = 16  # at the rate _SLOW, these gain ten digits
_SLOW = 0.25  # a correction that shrinks by less calls for a new Jacobian
_DIVERGING = 1.2  # one that grows by more has missed the branch; an old Jacobian may cause a slight rise
_CORRECTOR_SHARE = 1e-3  # of the precision, so that the corrector's error does not move a bifurcation
_ROUNDING, _ABSENT, _OVERSHOOT = 1e-11, 1e-12, 1e-9  # what rounding leaves: in a correction, a tangent and `place`

_FIRST_COUNT = 3  # eigenvalues: a complex pair, and the next
MOST_UNSTABLE = 24  # beyond so many growing modes, more crossings are not worth their eigenvalues
_LEAST_FREQUENCY = 1e3  # times the neutral rate: rounding can split a double real eigenvalue into a slower pair
_MOST_ROOT_STEPS = 30  # the Illinois rule is superlinear, so this only ends a stall
_INSET = 0.01  # of the bracket: a trial stays this far inside, so that the bracket always shrinks
_SEARCH_ARCS = (0.01, 0.04)  # how far a finer mesh may move a bifurcation: the near bracket first, to hold no other
_STEEP, _TURNING = 0.3, 0.05  # headings above which `place` can be held on a finer mesh, and below which it turns
_FAINT = 1e-6  # of a unit vector: a block that it moves less is not moved
_MOSTLY = 0.5  # a block whose trough is this much of its largest magnitude is negative, and not just undershooting
_CURED = 0.01  # of the negative part: if emptying it leaves more, that part was not cut off
_OFF_BALANCE = 1.001  # moves a guess off a singular Jacobian, and keeps it in Newton's reach


@dataclass(frozen=True)
class Point:
    """A steady state at `place`, which runs from 0 to 1 over the parameter's range.

    slope, heading: the unit tangent's parts along the state and along `place`.
    kind: "fold", "branch" or "hopf" at a bifurcation, where the eigenvalue of that `rank` has no real part.
    slack: how far a bifurcation's `place` may be off.
    """

    state: np.ndarray
    place: float
    slope: np.ndarray
    heading: float
    eigenvalues: np.ndarray
    kind: str | None = None
    rank: int = 0
    slack: float = 0.0


class Branch:
    """Follows the steady states of a family of systems that share their unknowns. Collective.

    scale: the least size by which each block is measured. rate_scale: a typical rate. longest: the longest step.
    precision: of a bifurcation's place, relative to `stretch(place)`.
    Afterwards, `stalled` says that the branch was lost, and `negative` is a block that it took below zero.
    """

    def __init__(
        self,
        family: Callable[[float], System],
        scale: np.ndarray,
        settings: Settings,
        rate_scale: float,
        longest: float,
        precision: float,
        stretch: Callable[[float], float],
    ) -> None:
        self.family, self.least_scale, self.settings = family, scale, settings
        self.longest, self.precision, self.stretch = longest, precision, stretch
        self._jacobian: Operator | None = None
        self._usual_turn = min(_MOST_TURN, _TURN_PER_ARC * longest)
        system = self.first = family(0.0)
        self.masses = np.array([total(system.comm, system.mass[block]) for block in system.blocks])
        self._measure_by(np.zeros(len(system.mass)))
        self.stalled, self.neutral = False, NEUTRAL * rate_scale
        self.negative: str | None = None

    def points(self, state: np.ndarray) -> Iterator[Point]:
        """Every point in order, bifurcations included, until the range is left or the branch is lost."""
        return self.onward(self.rated(self.first_point(state)))

    def first_point(self, state: np.ndarray) -> Point:
        """The steady state at the start of the range, heading into it."""
        return self._with_tangent(state, 0.0, np.zeros(len(state)), 1.0)

    def ways_out(self, point: Point, arc: float) -> Iterator[Point]:
        """The non-negative states that lie an arc from a branch point: along its tangent, and along its null vector."""
        point = self._rescaled(point)
        null = self.critical_vector(point, 0.0).real
        null = null / np.sqrt(self._dot(null, null))
        null = null * self.first.per_unknown(self.first.peaks(null) > _FAINT * self.scale)
        along = self._dot(null, point.slope)
        across = replace(point, slope=null - along * point.slope, heading=-along * point.heading)
        for way, sign in product((point, across) if abs(along) < 1 - _FAINT else (point,), (1, -1)):
            start = self._rescaled(replace(way, slope=sign * way.slope, heading=sign * way.heading))
            found = self._ahead(start, arc)
            if found is not None and not self._dying(found).any():
                yield self.rated(found)

    def critical_vector(self, point: Point, frequency: float) -> np.ndarray:
        """The eigenvector whose eigenvalue is nearest to i times the frequency."""
        values, vectors = stability(self.family(point.place), point.state, self.settings, point.rank + _FIRST_COUNT)
        return vectors[int(np.argmin(abs(values.real + 1j * (abs(values.imag) - frequency))))]

    def distance(self, point: Point, start: Point, end: Point) -> float:
        """From the chord between two other points."""
        chord, offset = ((each.state - start.state, each.place - start.place) for each in (end, point))
        squared, along = (self._dot(chord[0], each[0]) + chord[1] * each[1] for each in (chord, offset))
        share = np.clip(along / (squared or 1.0), 0, 1)
        gap = offset[0] - share * chord[0]
        return float(np.sqrt(self._dot(gap, gap) + (offset[1] - share * chord[1]) ** 2))

    def _dying(self, point: Point) -> np.ndarray:
        """By block, whether it has passed through zero."""
        peaks = self.first.peaks
        return peaks(np.minimum(point.state, 0)) > np.maximum(_MOSTLY * peaks(point.state), EXTINCT * self.scale)

    def onward(self, point: Point) -> Iterator[Point]:
        """As `points`, from any point along its tangent."""
        self.stalled, self.negative = False, None
        yield point
        step = self.longest / 2
        for _ in range(_MOST_POINTS):
            point = self._rescaled(point)
            end = 1.0 if point.heading > 0 else 0.0
            room = (end - point.place) / point.heading if point.heading else np.inf
            last = room <= _LAST_STRETCH * step
            taken = room if last else step
            after = (
                self.corrected(point, point.state + room * point.slope, end, True)
                if last
                else self._ahead(point, taken)
            )
            cosine = -1.0 if after is None else self._dot(point.slope, after.slope) + point.heading * after.heading
            turn = np.arccos(np.clip(cosine, -1, 1))
            smooth = turn < 2 * self._usual_turn
            if after is not None and smooth:
                after = self.rated(after)
                smooth = self._one_crossing(point, after) or taken < _INSEPARABLE * self.longest
            if after is None or not smooth:
                step = taken / 2
                if step < _SHORTEST:
                    # A range may end on a bifurcation, which can be approached but not reached.
                    self.stalled = abs(end - point.place) > _END_STEPS * _SHORTEST
                    return
                continue
            if not (dying := self._dying(after)).any():
                special, after = self._local_extinction(point, after) or (self._bifurcation(point, after), after)
            elif (without := self.without(after, dying)) is not None:
                # A block has passed through zero: the branch that means something goes on without it.
                special, after = self._extinction(point, after, without, dying), without
            else:
                emptied = after.state * self.first.per_unknown(~dying)
                drained = dying & (self.first.peaks(self.family(after.place).rate(emptied)) > 0)
                self.negative = self.first.names[int(drained.argmax())] if drained.any() else None
                self.stalled = self.negative is None
                return
            if special is not None:
                yield special
            yield after
            if last:
                return
            point, step = after, min(taken * min(_MOST_GROWTH, self._usual_turn / max(turn, 1e-9)), self.longest)
        self.stalled = True

    def crossing(self, before: Point, after: Point, test: Callable[[Point], float], kind: str) -> Point:
        """Where a test of the caller's changes its sign between two neighbouring points."""
        return replace(self.rated(self._root(before, after, test, rated=False)), kind=kind)

    def sharpened(self, rough: Point, own_test: Callable[[Point], float] | None = None) -> Point | None:
        """A point that was found on another mesh, found again on this one. It keeps its stability.

        own_test: that of a `crossing`.
        """
        rough = self._rescaled(rough)
        if rough.kind is None:
            found = self.corrected(
                rough, rough.state, rough.place, rough.place in (0, 1) or abs(rough.heading) > _STEEP
            )
            return found and replace(found, eigenvalues=rough.eigenvalues)
        turning = abs(rough.heading) < _TURNING or rough.kind == "fold" or own_test is not None

        def test(point: Point) -> float:
            if own_test:
                return own_test(point)
            return point.heading if turning else point.eigenvalues[: rough.rank + 1][-1].real

        for arc in _SEARCH_ARCS:
            ends = [self._ahead(rough, -arc), self._ahead(rough, arc)]
            ends = [end if turning or end is None else self.rated(end) for end in ends]
            if ends[0] is not None and ends[1] is not None and test(ends[0]) * test(ends[1]) < 0:
                found = self._root(ends[0], ends[1], test, rated=not turning)
                return replace(
                    found, kind=rough.kind, rank=rough.rank, eigenvalues=(rough if turning else found).eigenvalues
                )
        return None

    def changed_stability(self, point: Point) -> bool:
        """Whether a sharpened point's stability on this mesh differs from the one that it kept."""
        return self.unstable(self.rated(point)) != self.unstable(point)

    def unstable(self, point: Point) -> int:
        return int((point.eigenvalues.real > self.neutral).sum())

    def _measure_by(self, state: np.ndarray) -> None:
        self.scale = np.maximum(self.least_scale, self.first.peaks(state))
        self.metric = self.first.mass / self.first.per_unknown(self.masses * self.scale**2)

    def _rescaled(self, point: Point) -> Point:
        """Measure steps by this point's size, so that a branch which grows a thousandfold takes few more of them."""
        self._measure_by(point.state)
        length = np.sqrt(self._dot(point.slope, point.slope) + point.heading**2)
        return replace(point, slope=point.slope / length, heading=point.heading / length)

    def _one_crossing(self, before: Point, after: Point) -> bool:
        fewer, more = sorted((before, after), key=self.unstable)
        crossing = more.eigenvalues[self.unstable(fewer) : self.unstable(more)]
        return len(crossing) < 2 or (len(crossing) == 2 and crossing[0].imag != 0)

    def _bifurcation(self, before: Point, after: Point) -> Point | None:
        """The fold, branch point or Hopf point between two neighbouring points, if there is one."""
        rank = min(self.unstable(before), self.unstable(after))
        crossed = self.unstable(before) != self.unstable(after) and rank < min(
            len(before.eigenvalues), len(after.eigenvalues)
        )
        if before.heading * after.heading < 0:
            # Turning with no eigenvalue crossing is a pitchfork, seen from its side branch.
            found = self.rated(self._root(before, after, lambda point: point.heading, rated=False))
            return replace(found, kind="fold" if crossed else "branch", rank=rank)
        if crossed:
            found = self._root(before, after, lambda point: point.eigenvalues[: rank + 1][-1].real, rated=True)
            rank = min(rank, len(found.eigenvalues) - 1)
            return replace(
                found,
                kind="hopf" if abs(found.eigenvalues[rank].imag) > _LEAST_FREQUENCY * self.neutral else "branch",
                rank=rank,
            )
        return None

    def _extinction(self, before: Point, after: Point, without: Point, dying: np.ndarray) -> Point:
        """Sought on the branch without the dying blocks, from which the corrector cannot slip onto the other."""
        earlier = self.without(before, dying)
        if earlier is not None and (found := self._bifurcation(earlier, without)) is not None:
            return found
        found = self._root(before, after, lambda p: self._dot(self.first.per_unknown(dying), p.state), rated=False)
        return replace(self.rated(found), kind="branch", rank=min(self.unstable(before), self.unstable(after)))

    def _local_extinction(self, before: Point, after: Point) -> tuple[Point | None, Point] | None:
        """If a block has passed through zero in a part that is cut off: where, and the state with that part empty."""
        below = (self.first.peaks(np.minimum(after.state, 0)) / self.scale).max()
        if below < EXTINCT or self.unstable(after) <= self.unstable(before) or before.heading * after.heading <= 0:
            return None
        ends = []
        for point in (before, after):
            state = newton(self.family(point.place), point.state * (after.state > 0), self.scale, self.settings)
            if state is None or (self.first.peaks(np.minimum(state, 0)) / self.scale).max() > _CURED * below:
                return None
            ends.append(self.rated(self._with_tangent(state, point.place, np.zeros(len(state)), point.heading)))
        return self._bifurcation(*ends), ends[1]

    def _root(self, before: Point, after: Point, test: Callable[[Point], float], rated: bool) -> Point:
        """Where the test is zero between two points, by regula falsi with the Illinois rule.

        The last stretch is interpolated, since the corrector is singular at a branch point itself.
        """
        ends, arcs = [before, after], [0.0, self._arc(before, after)]
        weights, previous, guess = [1.0, 1.0], -1, np.inf
        for _ in range(_MOST_ROOT_STEPS):
            first, second = map(test, ends)
            share = float(np.clip(first / (first - second), 0, 1))
            place = self._place_between(ends, arcs, share)
            slack = min(abs(place - guess), abs(arcs[1] - arcs[0]))
            if slack < self.precision * self.stretch(place):
                break
            guess = place
            part = float(np.clip(weights[0] * first / (weights[0] * first - weights[1] * second), _INSET, 1 - _INSET))
            # A lucky hit on the singular point itself fails, so then try just beside it.
            tries = (self._between(ends, arcs, each) for each in (part, (1 - 2 * _INSET) * part + _INSET / 2))
            if (point := next(filter(None, tries), None)) is None:
                break
            point = self.rated(point) if rated else point
            side = int(test(point) * first < 0)
            ends[side], arcs[side], weights[side] = point, self._arc(before, point), 1.0
            weights[1 - side] *= 0.5 if side == previous else 1.0
            previous = side
        nearer = ends[round(share)]
        if rated and len(ends[0].eigenvalues) == len(ends[1].eigenvalues):
            real, imaginary = (
                (1 - share) * part(ends[0].eigenvalues) + share * part(ends[1].eigenvalues)
                for part in (np.real, lambda values: abs(values.imag))
            )
            nearer = replace(nearer, eigenvalues=real + 1j * imaginary)
        return replace(nearer, place=place, slack=slack, state=(1 - share) * ends[0].state + share * ends[1].state)

    def _between(self, ends: list[Point], arcs: list[float], part: float) -> Point | None:
        state = (1 - part) * ends[0].state + part * ends[1].state
        return self.corrected(ends[round(part)], state, self._place_between(ends, arcs, part))

    @staticmethod
    def _place_between(ends: list[Point], arcs: list[float], share: float) -> float:
        """Interpolation that is quadratic in the arc, so that the extreme at a fold is found from either side."""
        bend = (ends[1].heading - ends[0].heading) * (arcs[1] - arcs[0]) / 2
        return (1 - share) * ends[0].place + share * ends[1].place - bend * share * (1 - share)

    def without(self, point: Point, dying: np.ndarray) -> Point | None:
        """The steady state nearby in which those blocks are zero, if there is one."""
        alive = self.first.per_unknown(~dying)
        # Among the others as they are, a well-mixed block neither grows nor shrinks, and the Jacobian is singular.
        state = newton(self.family(point.place), _OFF_BALANCE * point.state * alive, self.scale, self.settings)
        if state is None or (self.first.peaks(state) > EXTINCT * self.scale)[dying].any():
            return None
        found = self._with_tangent(state * alive, point.place, np.zeros(len(state)), point.heading)
        return self.rated(replace(found, slope=found.slope * alive))

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self.first.comm, (self.metric * first) @ second)

    def rated(self, point: Point) -> Point:
        """With enough eigenvalues to hold all the unstable ones and the next that may cross."""
        count = _FIRST_COUNT
        while True:
            point = replace(
                point, eigenvalues=stability(self.family(point.place), point.state, self.settings, count)[0]
            )
            if self.unstable(point) < count - 1 or count > MOST_UNSTABLE:
                return point
            count = 2 * count + 1

    def _factorised(self, system: System, state: np.ndarray) -> Solver:
        jacobian, old = system.jacobian(state), self._jacobian
        assert isinstance(jacobian, Operator)  # a raster's stencil is not continued
        same = (
            old is not None
            and bool(old.held) == bool(jacobian.held)
            and np.array_equal(old.rows, jacobian.rows)
            and np.array_equal(old.columns, jacobian.columns)
        )
        if anywhere(system.comm, not same):
            self._jacobian, self._solver = jacobian, shifted_solver(jacobian, self.settings, definite=False)
        else:
            self._solver.update(jacobian)
        self._solver.prepare(0.0)
        return self._solver

    def _nearby(self, place: float) -> tuple[System, Callable[[np.ndarray], np.ndarray]]:
        """The system at a place, and the derivative of its rate in `place`."""
        nudge = _NUDGE if place < 0.5 else -_NUDGE
        system, nudged = self.family(place), self.family(place + nudge)
        return system, lambda state: (nudged.rate(state) - system.rate(state)) / nudge

    def _with_tangent(self, state: np.ndarray, place: float, slope: np.ndarray, heading: float) -> Point:
        """The unit tangent, from G_w w' + G_p p' = 0, pointing the same way as (slope, heading)."""
        system, pull = self._nearby(place)
        response = self._factorised(system, state).solve(pull(state))
        length = np.sqrt(self._dot(response, response) + 1) * np.sign(self._dot(response, slope) + heading)
        return Point(state, place, response / length, 1 / length, np.zeros(0, dtype=complex))

    def corrected(self, start: Point, state: np.ndarray, place: float, fixed: bool = False) -> Point | None:
        """The steady state near a guess, across the tangent at `start`; None if it is not found.

        Building a system can cost more than solving it, so `place` is held wherever the branch is far from turning,
        and elsewhere the rate is taken as linear in it between rebuilds.
        """
        peaks = self.first.peaks
        present = self.first.per_unknown((peaks(start.state) > 0) | (peaks(start.slope) > _ABSENT * self.scale))
        try:
            for held in _HELD_ABOVE:
                fixed = fixed or abs(start.heading) > held
                found = self._iterated(start, state, place, present, fixed)
                if found is None or not -_OVERSHOOT <= place + found[1] <= 1 + _OVERSHOOT:
                    return None
                state, shift = found
                if abs(shift) < _NUDGE:
                    return replace(self._with_tangent(state, place, start.slope, start.heading), place=place + shift)
                place += shift
        except (InputError, ComputationError):
            pass
        return None

    def _iterated(
        self, start: Point, state: np.ndarray, place: float, present: np.ndarray, fixed: bool
    ) -> tuple[np.ndarray, float] | None:
        """The chord method: Newton's, with the Jacobian kept while it serves. Returns the state and shift in `place`.

        The bordered system is solved by block elimination: two solves with G_w, for G and for G_p.
        """
        system, pull = self._nearby(place)
        size, shift, fresh = np.inf, 0.0, True
        with np.errstate(all="ignore"):
            for _ in range(_MOST_CORRECTIONS):
                solver = self._factorised(system, state) if fresh else self._solver
                change, step = solver.solve(system.rate(state) + (0 if fixed else shift * pull(state))), 0.0
                if not fixed:
                    response = solver.solve(pull(state))
                    step = -self._dot(start.slope, change) / (self._dot(start.slope, response) + start.heading)
                    change += step * response
                state, shift = (state + change) * present, shift + step
                before, size = size, np.sqrt(self._dot(change, change) + step**2)
                if not size < min(_DIVERGING * before, self.longest):
                    return None
                if size < _ROUNDING or (before < np.inf and size * size / before < _CORRECTOR_SHARE * self.precision):
                    return state, shift
                fresh = size > _SLOW * before
        return None

    def _ahead(self, start: Point, arc: float) -> Point | None:
        """One predictor-corrector step of that pseudo-arclength."""
        return self.corrected(start, start.state + arc * start.slope, start.place + arc * start.heading)

    def _arc(self, start: Point, point: Point) -> float:
        return self._dot(start.slope, point.state - start.state) + start.heading * (point.place - start.place)
