"""The way from initial densities to the cycle that they approach, or else to a sample of their long run."""

from collections.abc import Iterator, Mapping
from itertools import repeat

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.level import Level
from ecotone.discretize.conservation import block_sums
from ecotone.discretize.transfer import transferred
from ecotone.dynamics.attractors.oscillation import STILL
from ecotone.dynamics.attractors.shooting import Orbit, Shooting
from ecotone.dynamics.calendar import Calendar
from ecotone.dynamics.flow import Flow
from ecotone.dynamics.trajectory import Trajectory, recorded
from ecotone.errors import ComputationError
from ecotone.solvers.nonlinear.pseudo_time import Leap, creep

_STEP_TOLERANCE = 1e-4  # the way to a cycle need only stay in its basin
_ROUGH_STEPS = 1e-3  # the tolerance of the year that a leap starts from
_FIRST_HORIZON = 12  # over the rate: time for a small release to grow to its full size
_MOST_STEPS, _MOST_YEARS = 30_000, 256  # what has not repeated by then is taken never to
_EARLY_STEPS = 8000
_MOST_LAPS = 8  # years, or swings, in one period
_CALM_STRETCHES = 5  # after which densities that do not swing are left to `settle`
_NEAR, _IN_REACH = 0.02, 0.25  # of the scales: a cycle that is surely the one approached, and one that may be
NEUTRAL_MULTIPLIER = 1e-4  # a multiplier this little above 1 is rounding
_FOREVER = 1e11  # over the rate: only densities at rest let the steps get so far
_FALLEN = 100  # a scale over the recent densities
_TROUGH = 0.05  # of a species' peak
_SHRINKING = 0.98  # of a swing, from one stretch to the next
_CLOSED = 1e-6  # of its swing: the gap that a neutral cycle may leave
_PSEUDO_TIME_FROM, _MOST_LEAPS, _RUNAWAY = (
    8,
    60,
    1e6,
)  # years before any leap, their number, and a rise that is no approach
_SAMPLED_STEPS, _SAMPLED_VALUES, _LEAST_SEGMENTS = 30_000, 50_000_000, 64


class Transient:
    """Marches over times that double, and after each lets Newton's method try for the cycle that is approached."""

    def __init__(self, level: Level, calendar: Calendar, names: tuple[str, ...], initial: Mapping, rate: float) -> None:
        self.level, self.calendar, self.names, self.rate, self.free = level, calendar, names, rate, not calendar.repeats
        self.flow = Flow(
            calendar, names, level.settings, follows_crashes=True, tolerance=_STEP_TOLERANCE, span=1e12 / rate
        )
        self.system = calendar.seasons[-1].system(names).at(0.0 if self.free else calendar.length)
        self.initial = {name: np.broadcast_to(each, calendar.sites.weights.shape) for name, each in initial.items()}
        self.scale = self.system.peaks(self.system.state(self.initial)).clip(1e-300)
        self.flow.start(self.initial)
        self.reach = _IN_REACH  # the widest gap from which Newton's method is still worth a try
        self.has_crept = False
        self.fallback: Orbit | None = None
        self.fruitless: list[float] = []  # the swing in each stretch since Newton's method began to find nothing

    @property
    def rings_down(self) -> bool:
        last = np.array(self.fruitless[-4:])
        return self.rests or (len(last) == 4 and bool((last[1:] < _SHRINKING * last[:-1]).all()))

    @property
    def rests(self) -> bool:
        return self.free and self.flow.time > _FOREVER / self.rate

    def make_room(self, added: np.ndarray) -> None:
        """Take the small releases of these species from the others, so that they add to no conserved total."""
        shooting, system = Shooting(self.level, self.calendar, self.names, self.scale, self.rate), self.system
        if len(shooting.kept):
            shares = np.array(
                [block_sums(system, row * shooting.weights * system.state(self.initial)) for row in shooting.kept]
            )
            cuts = np.linalg.lstsq(shares * ~added, shares @ added, rcond=1e-8)[0].clip(-0.5, 0.5)
            self.initial = {name: (1 - cut) * self.initial[name] for name, cut in zip(self.names, cuts, strict=True)}
            self.flow.start(self.initial)

    def like(self, coarse: Orbit) -> Orbit | None:
        """The cycle near one of another mesh, or of a model that differs little."""
        old = coarse.shooting.system
        if (densities := transferred(old.densities(coarse.state), old.sites, self.system.sites)) is None:
            return None
        shooting = Shooting(self.level, self.calendar, self.names, coarse.shooting.scale, self.rate)
        shooting = shooting if shooting.is_costly else shooting.sharper(min(10 * coarse.attraction, 1.0))
        state = self.system.state(densities)
        if len(shooting.kept) or coarse.neutral:
            return None  # the way to a finer mesh does not keep its totals, or its place in a family
        # One period smooths what the coarse mesh has left rough.
        smooth = (
            state if old.size == self.system.size and shooting.is_costly else shooting.orbit(state, coarse.period).end
        )
        found = shooting.cycle(smooth.clip(0), coarse.period)
        if found is None or shooting.norm(found.state - state) >= _IN_REACH:
            return None
        found.attraction = coarse.attraction
        return found

    def cycle(self, *, gives_up_early: bool = False, may_rest: bool = False) -> Orbit | None:
        """`gives_up_early` to give up on densities that have stopped swinging, or are slow to start.

        That or `may_rest`, to give up on swings that shrink round no cycle.
        """
        flow, horizon = self.flow, _FIRST_HORIZON / self.rate if self.free else 2 * self.calendar.length
        horizon = max(horizon, 2 * flow.time)
        returns: list[tuple[float, np.ndarray]] = []
        section, calm = None, 0
        while flow.steps < _MOST_STEPS and (self.free or horizon <= _MOST_YEARS * self.calendar.length):
            if (gives_up_early or may_rest) and self.rings_down:
                break
            self.level.monitor.progress(f"seeking a cycle, t = {flow.time:.4g}", flow.steps / _MOST_STEPS)
            self.level.monitor.stop_if_asked(self.system.comm)
            totals: list[np.ndarray] = []
            returns = [*([] if self.free else returns), *self._poincare_returns(horizon, section, totals)][
                -2 * _MOST_LAPS :
            ]
            low, high = np.min(totals, axis=0), np.max(totals, axis=0)
            if len(returns) > 1:
                # A species that has stopped falling, far below its start, must not be taken for dead.
                old, new = (self.system.peaks(state) for _, state in returns[-2:])
                recent = np.maximum(new, high / block_sums(self.system, self.system.mass))
                self.scale = np.where((new > 0.9 * old) & (self.scale > _FALLEN * recent), 10 * recent, self.scale)
                if orbit := self._approached(returns):
                    return orbit
            busiest = int(np.argmax((high - low) / high.clip(1e-300)))
            swings = (high - low)[busiest] > _STEP_TOLERANCE * high[busiest]
            section, calm = (busiest, (low + high)[busiest] / 2) if swings else None, calm + (len(returns) < 2)
            crashes = bool((low < STILL * high).any())  # such cycles are slow
            self.fruitless += [float((high - low)[busiest])] if self.reach < _IN_REACH else []
            if (gives_up_early and calm >= _CALM_STRETCHES + 3 * crashes) or self.rests:
                break
            horizon = 2 * max(horizon, flow.time if self.free else 0.0)
        return self.fallback

    def _poincare_returns(
        self, horizon: float, section: tuple[int, float] | None, totals: list[np.ndarray]
    ) -> Iterator[tuple[float, np.ndarray]]:
        """The times and states at each year's end, or on a Poincaré section: one total rises through a level."""
        flow = self.flow

        def total(time: float) -> np.ndarray:
            return block_sums(flow.system, flow.system.mass * flow.at(time))

        while flow.time < horizon and flow.steps < _MOST_STEPS:
            before = flow.time
            flow.step(4 * horizon)
            totals.append(total(flow.time))
            if flow.ended or (self.free and len(totals) % 4 == 0):
                self.scale = np.maximum(self.scale, flow.system.peaks(flow.state))
            if flow.ends_the_year:
                yield flow.time, self.system.state(flow.densities())
            elif self.free and section and len(totals) > 1:
                index, level = section
                if totals[-2][index] < level <= totals[-1][index] and total(before)[index] < level:
                    time = brentq(lambda t: total(t)[index] - level, before, flow.time)  # noqa: B023
                    yield time, flow.at(time)

    def _approached(self, returns: list[tuple[float, np.ndarray]]) -> Orbit | None:
        shooting = Shooting(self.level, self.calendar, self.names, self.scale, self.rate)
        (now, state), earlier = returns[-1], returns[-2::-1][:_MOST_LAPS]
        if shooting.is_costly and not self.has_crept and (orbit := self._crept(shooting, state.clip(0))):
            return orbit
        gaps = np.array([shooting.norm(state - other) for _, other in earlier])
        best = 1 + int(np.argmax(gaps <= 1.5 * gaps.min() + _STEP_TOLERANCE))
        for laps in (each for each in range(1, best + 1) if best % each == 0 and gaps[best - 1] < self.reach):
            then, before = earlier[laps - 1]
            new, old = self.system.peaks(state), self.system.peaks(before)
            if self.free and self.flow.steps < _EARLY_STEPS and ((new > 1.3 * old) | (old > 1.3 * new)).any():
                continue  # while a species still changes so fast, marching gains more than Newton's method
            if gaps[laps - 1] < _NEAR and (orbit := self._neutral(shooting, state.clip(0), now, now - then)):
                return orbit
            start = self._fullest(shooting, state.clip(0), now - then)
            orbit = shooting.cycle(state.clip(0) if start is None else start, now - then)
            if orbit is None or orbit.multiplier > 1 + NEUTRAL_MULTIPLIER:
                self.reach = max(self.reach / 2, _NEAR / 2) if self.free else self.reach
                continue
            if self.free and orbit.swing < 10 * _STEP_TOLERANCE:
                continue
            if abs(orbit.multiplier - 1) < _CLOSED and orbit.trajectory.peaks.any():
                self.fallback = orbit  # Newton's method may have slid along a family
                continue
            ahead = orbit.state - (state if start is None else start)
            nearing = (
                start is None
                and shooting.dot(ahead, state - before) > 0
                and (self.free or shooting.norm(ahead) < _IN_REACH)
            )
            if nearing or shooting.norm(ahead) < _NEAR:
                return self._once_round(orbit, laps)
        return (
            None
            if self.free or now < _PSEUDO_TIME_FROM * self.calendar.length
            else self._by_pseudo_time(shooting, state.clip(0))
        )

    def _crept(self, shooting: Shooting, state: np.ndarray) -> Orbit | None:
        """Where years are dear, leaps over many of them lead on. Their end counts only if it attracts."""
        year, self.has_crept = self.calendar.length, True
        rough = shooting.sharper(_ROUGH_STEPS / shooting.accuracy)

        def leap_from(start: np.ndarray) -> Leap:
            orbit = rough.orbit(start, year)
            return lambda length: orbit.mean_year.resolvent(orbit.end - start, year / length)

        if (near := creep(self.system, leap_from, state, self.scale, year, _NEAR)) is None:
            return None
        scale = np.maximum(self.scale, self.system.peaks(near))
        found = Shooting(self.level, self.calendar, self.names, scale, self.rate).cycle(near, year)
        return found if found and found.multiplier < 1 - NEUTRAL_MULTIPLIER else None

    def _fullest(self, shooting: Shooting, state: np.ndarray, period: float) -> np.ndarray | None:
        """A much better start on a free orbit, if any: Newton's method is blind to a species in its trough."""
        if not self.free or (self.system.peaks(state) > _TROUGH * self.scale).all():
            return None
        trajectory = shooting.orbit(state, period).trajectory
        states = trajectory.segments[0].states
        scarcest = [(self.system.peaks(each) + 1e-300) / (trajectory.peaks + 1e-300) for each in states]
        best = int(np.argmax(shares := np.min(scarcest, axis=1)))
        return states[best].clip(0) if shares[0] < _TROUGH * shares[best] else None

    def _once_round(self, orbit: Orbit, laps: int) -> Orbit:
        """A cycle that is approached in a spiral may have been found as several rounds of itself."""
        shooting = orbit.shooting
        for part in (orbit.period / rounds for rounds in range(laps, 1, -1) if laps % rounds == 0):
            if shooting.norm(self.system.state(orbit.trajectory.at(part)) - orbit.state) < _NEAR:
                shorter = shooting.cycle(orbit.state, part)
                if shorter and shorter.multiplier < 1:
                    return shorter
        return orbit

    def _neutral(self, shooting: Shooting, state: np.ndarray, now: float, period: float) -> Orbit | None:
        """One of a family of cycles, as in Lotka and Volterra's model, or of states, as after an epidemic."""
        if abs(shooting.orbit(state, period).multiplier - 1) > _NEAR / 4:
            return None
        sharp = shooting.sharper(min(_CLOSED / 1000 / shooting.accuracy, 1.0))
        # A cycle that attracts only weakly leaves a gap that accurate steps show.
        probe = sharp.nearest_return(sharp.orbit(state, period).end.clip(0), period)
        if probe.gap > _CLOSED * (probe.swing if self.free else 1.0) or abs(probe.multiplier - 1) > _NEAR / 4:
            return None
        if (self.system.peaks(probe.end - probe.state) > NEUTRAL_MULTIPLIER * probe.trajectory.peaks).any():
            return None  # a scarce species is still dying out
        # Nothing heals the errors made on the way, so it is taken again with this level's steps.
        flow = shooting.flow
        flow.start(self.initial)
        while flow.time < now * (1 - 1e-11):
            flow.step(now)
        orbit = shooting.nearest_return(self.system.state(flow.densities(now)).clip(0), probe.period)
        orbit.neutral = True
        return orbit

    def _by_pseudo_time(self, shooting: Shooting, state: np.ndarray) -> Orbit | None:
        """Densities that change slowly are carried over many years at a time, by implicit Euler on the year's map
        (pseudo-transient continuation).
        """
        peaks, year, scale, start = self.system.peaks, self.calendar.length, self.scale, state
        for _ in range(_MOST_LEAPS):
            shooting = Shooting(self.level, self.calendar, self.names, scale, self.rate)
            end = (orbit := shooting.orbit(state, year)).end
            # A leap changes no species by much more than a quarter: a rising one of itself, any other of its scale.
            size = np.where(peaks(end) > peaks(state), peaks(end), scale)
            slowness = 4 * (peaks(end - state) / size).max() + _CLOSED
            if slowness > 1 / 3 or (scale > _RUNAWAY * self.scale).any():
                return None
            change = orbit.subspace.solve(state - end, [], np.zeros((0, len(state))), np.zeros(0), _NEAR, slowness)[0]
            state = np.maximum(state + change, state / 2)
            scale = np.maximum(scale, peaks(state))
            if (peaks(change) < _NEAR * size).all():
                break
        found = shooting.cycle(state, year, totals_of=start)
        attracts = found and found.multiplier < 1 - _CLOSED and shooting.norm(found.state - state) < _IN_REACH
        return found if attracts else None

    def sample(self) -> Trajectory:
        """A long run, after any transient."""
        flow, level = self.flow, self.level
        if self.rests:
            raise ComputationError(
                f"The densities of {', '.join(self.names)} come to rest at a state that is not stable. "
                "Start them unevenly, as with `noise`, or look at a `simulate` study."
            )
        while flow.steps < _MOST_STEPS // 5 or not (self.free or (flow.ends_the_year)):
            flow.step(1e12 / self.rate)
        # A segment of about two hundred steps holds a swing or two.
        duration, before = 200 * flow.time / flow.steps, flow.densities()
        flow = Flow(
            self.calendar,
            self.names,
            level.settings,
            follows_crashes=True,
            tolerance=level.step_tolerance,
            span=1e12 / self.rate,
        )
        flow.start(before)
        segments, values, count = [], 0, len(self.calendar.seasons)
        for segment in recorded(level, flow, before, self.rate, repeat(duration)):
            segments.append(segment)
            values += len(segment.states) * self.system.size
            level.monitor.progress("sampling the long run", min(flow.steps / _SAMPLED_STEPS, 1))
            enough = flow.steps > _SAMPLED_STEPS or values > _SAMPLED_VALUES
            if enough and len(segments) >= _LEAST_SEGMENTS * count and len(segments) % count == 0:
                break
        early, late = (
            Trajectory(part).peaks for part in (segments[: len(segments) // 2], segments[len(segments) // 2 :])
        )
        if (late > 10 * early).any():
            name = self.names[int(np.argmax(late > 10 * early))]
            raise ComputationError(
                f"The density of {name} keeps growing. Its reaction probably lacks a term that limits it."
            )
        return Trajectory(segments)
