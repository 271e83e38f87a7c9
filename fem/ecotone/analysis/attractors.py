"""What some species do in the long run: rest, cycle, or never repeat."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np
from scipy.optimize import brentq

from ecotone.analysis.communities import (
    Community,
    community,
    require_constant_in_time,
    starting_densities,
    warn_unless_stable,
)
from ecotone.analysis.courses import Course, empty_course, recorded
from ecotone.analysis.level import Level, View
from ecotone.analysis.seasons import SeasonalStepper, Year, year_of
from ecotone.analysis.shooting import Orbit, Shooting
from ecotone.discretize.conservation import block_sums
from ecotone.discretize.transfer import transferred
from ecotone.errors import ComputationError
from ecotone.solvers.settling import Unsettled

STATES = ("steady", "cycle", "irregular")

_STEP_TOLERANCE = 1e-4  # the way to a cycle need only stay in its basin
_FIRST_HORIZON = 12  # over the rate: time for a small release to grow to its full size
_MOST_STEPS, _MOST_YEARS = 30_000, 256  # what has not repeated by then is taken never to
_EARLY_STEPS = 8000
_MOST_LAPS = 8  # years, or swings, in one period
_CALM_STRETCHES = 5  # after which densities that do not swing are left to `settle`
_NEAR, _IN_REACH = 0.02, 0.25  # of the scales: a cycle that is surely the one approached, and one that may be
_STILL = 1e-6  # of the scales: a cycle that swings less is a steady state
_NEUTRAL = 1e-4  # a multiplier this little above 1 is rounding
_SAMPLED_STEPS, _SAMPLED_VALUES, _LEAST_PIECES = 30_000, 50_000_000, 64
_REMEMBERED_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class Restless(Community):
    """Species that follow a `course`, whose `densities` are their means over it. Without an orbit it never repeats."""

    course: Course = None  # type: ignore[assignment]
    orbit: Orbit | None = None

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        return self.course.mean

    @cached_property
    def living(self) -> tuple[str, ...]:
        return (
            tuple(name for name, peak in zip(self.densities, self.course.peaks, strict=True) if peak > 0)
            if self.system
            else ()
        )

    @cached_property
    def behaviour(self) -> str:  # type: ignore[override]
        if self.system is None or self.orbit is None:
            return "irregular" if self.system else "steady"
        states = [self.system.state(each.densities(t)) for each in self.course.pieces for t in each.moments[::2]]
        return "cycle" if (self.system.peaks(np.ptp(states, axis=0)) > _STILL * self.course.peaks).any() else "steady"

    def undershoot(self) -> float:
        if self.system is None:
            return 0.0
        dips = [each.system.peaks(each.states[-1].clip(max=0)) for each in self.course.pieces if each.system]
        return float((np.max(dips, axis=0) / self.course.peaks.clip(1e-300)).max())


def residents(level: Level, view: View, names: Iterable[str]) -> Community:
    """As `attractor`, with a warning if an invader would not meet that state."""
    found = attractor(level, view, names)
    if not isinstance(found, Restless):
        warn_unless_stable(level, view.discrete, found)
    return found


def residents_beside(level: Level, view: View, found: Community) -> Community:
    """Those of a model that differs little from the one that they were found in."""
    names = found.system.names if found.system else ()
    if isinstance(found, Restless) and names:
        level.starts.courses[key := (view.discrete.stands_for, names, True)] = (-1, found)
    try:
        return attractor(level, view, names)
    finally:
        if isinstance(found, Restless) and names:
            del level.starts.courses[key]


def resting_densities(level: Level, view: View, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The steady state; with seasons, the densities with which a year begins."""
    if not view.discrete.stands_for.seasons:
        warn_unless_stable(level, view.discrete, found := community(level, view.discrete, names))
        return found.densities
    found = attractor(level, view, names)
    assert isinstance(found, Restless)
    return found.course.end


def attractor(
    level: Level,
    view: View,
    names: Iterable[str],
    start: Mapping[str, np.ndarray] | None = None,
    release: Mapping[str, float] | None = None,
    *,
    expect_cycle: bool = False,
) -> Community:
    """Where the initial densities lead; `start` and `release` are as in `community`. Collective."""
    discrete, names, settings = view.discrete, tuple(names), level.settings
    seasonal, known = bool(discrete.stands_for.seasons), level.starts.courses
    key = (discrete.stands_for, names, start is None)
    coarse: Restless | None = known[key][1] if key in known else None
    if coarse and known[key][0] == level.number and coarse.system and coarse.system.sites is discrete.sites:
        return coarse
    if not names:
        if not seasonal:
            return community(level, discrete, names)
        return Restless(None, np.zeros(0), settings, course=empty_course(year_of(level, view)))
    require_constant_in_time(discrete, names)

    def search() -> _Search:
        given, added = starting_densities(discrete, names, start or {}, release or {})
        return _Search(level, year_of(level, view), names, given | added, discrete.scales.rate_scale)

    orbit = search().sharpened(coarse.orbit) if coarse and coarse.orbit else None
    if not (seasonal or coarse):
        orbit = search().cycle(hasty=True) if expect_cycle else None
        try:
            if orbit is None and not (steady := community(level, discrete, names, start, release)).cycles:
                return steady
        except Unsettled:
            pass
    course = None
    if orbit is None:
        marching = search()
        orbit = None if coarse and not coarse.orbit else marching.cycle()
        course = None if orbit else marching.sample()
    level.starts.timed.update(["steps"] if orbit else ["steps", "sampled"])
    course = orbit.course if orbit else course
    assert course is not None
    level.path_errors.append(orbit.error if orbit else 0.0)
    system = course.pieces[-1].system
    found = Restless(system, course.pieces[-1].states[-1], settings, course=course, orbit=orbit)
    assert system is not None
    if sum(len(each.states) for each in course.pieces) * system.size < _REMEMBERED_VALUES / (1 + len(known)):
        known[key] = (level.number, found)
    return found


class _Search:
    """Marches over times that double, and after each lets Newton's method try for the cycle that is approached."""

    def __init__(self, level: Level, year: Year, names: tuple[str, ...], initial: Mapping, rate: float) -> None:
        self.level, self.year, self.names, self.rate, self.free = level, year, names, rate, not year.model.seasons
        self.stepper = SeasonalStepper(year, names, level.settings, tolerance=_STEP_TOLERANCE, span=1e12 / rate)
        self.system = year.seasons[-1].system(names).at(0.0 if self.free else year.length)
        self.initial = {name: np.broadcast_to(each, year.sites.weights.shape) for name, each in initial.items()}
        self.scale = self.system.peaks(self.system.state(self.initial)).clip(1e-300)
        self.stepper.start(self.initial)

    def sharpened(self, coarse: Orbit) -> Orbit | None:
        old = coarse.shooting.system
        if (densities := transferred(old.densities(coarse.state), old.sites, self.system.sites)) is None:
            return None
        shooting = Shooting(self.level, self.year, self.names, coarse.shooting.scale, self.rate)
        state = self.system.state(densities)
        if len(shooting.kept):
            return None  # the way to a finer mesh does not keep its totals
        # One period smooths what the coarse mesh has left rough.
        found = shooting.cycle(shooting.orbit(state, coarse.period).end.clip(0), coarse.period)
        return found if found and shooting.norm(found.state - state) < _IN_REACH else None

    def cycle(self, *, hasty: bool = False) -> Orbit | None:
        """`hasty` to give up on densities that have stopped swinging, or are slow to start."""
        stepper, horizon = self.stepper, _FIRST_HORIZON / self.rate if self.free else 2 * self.year.length
        returns: list[tuple[float, np.ndarray]] = []
        section, calm = None, 0
        while stepper.steps < _MOST_STEPS and (self.free or horizon <= _MOST_YEARS * self.year.length):
            self.level.monitor.progress(f"seeking a cycle, t = {stepper.time:.4g}", stepper.steps / _MOST_STEPS)
            self.level.monitor.stop_if_asked(self.system.comm)
            totals: list[np.ndarray] = []
            returns = [*([] if self.free else returns), *self._returns(horizon, section, totals)][-2 * _MOST_LAPS :]
            if len(returns) > 1 and (orbit := self._approached(returns)):
                return orbit
            low, high = np.min(totals, axis=0), np.max(totals, axis=0)
            busiest = int(np.argmax((high - low) / high.clip(1e-300)))
            swings = (high - low)[busiest] > _STEP_TOLERANCE * high[busiest]
            section, calm = (busiest, (low + high)[busiest] / 2) if swings else None, calm + (len(returns) < 2)
            if (hasty and calm >= _CALM_STRETCHES) or horizon > 1e11 / self.rate:
                break
            horizon *= 2
        return None

    def _returns(
        self, horizon: float, section: tuple[int, float] | None, totals: list[np.ndarray]
    ) -> Iterator[tuple[float, np.ndarray]]:
        """The times and states at each year's end, or whenever one species' total rises through a level."""
        stepper = self.stepper

        def total(time: float) -> np.ndarray:
            return block_sums(stepper.system, stepper.system.mass * stepper.at(time))

        while stepper.time < horizon and stepper.steps < _MOST_STEPS:
            before = stepper.time
            stepper.step(4 * horizon)
            totals.append(total(stepper.time))
            if stepper.ended or (self.free and len(totals) % 4 == 0):
                self.scale = np.maximum(self.scale, stepper.system.peaks(stepper.state))
            if stepper.ended and stepper.season is self.year.seasons[-1]:
                yield stepper.time, self.system.state(stepper.densities())
            elif self.free and section and len(totals) > 1:
                index, level = section
                if totals[-2][index] < level <= totals[-1][index] and total(before)[index] < level:
                    time = brentq(lambda t: total(t)[index] - level, before, stepper.time)  # noqa: B023
                    yield time, stepper.at(time)

    def _approached(self, returns: list[tuple[float, np.ndarray]]) -> Orbit | None:
        shooting = Shooting(self.level, self.year, self.names, self.scale, self.rate)
        (now, state), earlier = returns[-1], returns[-2::-1][:_MOST_LAPS]
        gaps = np.array([shooting.norm(state - other) for _, other in earlier])
        best = 1 + int(np.argmax(gaps <= 1.5 * gaps.min() + _STEP_TOLERANCE))
        for laps in (each for each in range(1, best + 1) if best % each == 0 and gaps[best - 1] < _IN_REACH):
            then, before = earlier[laps - 1]
            new, old = self.system.peaks(state), self.system.peaks(before)
            if self.free and self.stepper.steps < _EARLY_STEPS and ((new > 1.3 * old) | (old > 1.3 * new)).any():
                continue  # while a species still changes so fast, marching gains more than Newton's method
            orbit = shooting.cycle(state.clip(0), now - then)
            if orbit is None or orbit.multiplier > 1 + _NEUTRAL:
                continue
            if self.free and orbit.swing < 10 * _STEP_TOLERANCE:
                continue
            ahead = orbit.state - state
            nearing = shooting.dot(ahead, state - before) > 0 and (self.free or shooting.norm(ahead) < _IN_REACH)
            if nearing or shooting.norm(ahead) < _NEAR:
                return orbit
        return None

    def sample(self) -> Course:
        """A long run, after any transient."""
        stepper, level = self.stepper, self.level
        while stepper.steps < _MOST_STEPS // 5 or not (
            self.free or (stepper.ended and stepper.season is self.year.seasons[-1])
        ):
            stepper.step(1e12 / self.rate)
        # A piece of about two hundred steps holds a swing or two.
        duration, before = 200 * stepper.time / stepper.steps, stepper.densities()
        stepper = SeasonalStepper(
            self.year, self.names, level.settings, tolerance=level.step_tolerance, span=1e12 / self.rate
        )
        stepper.start(before)
        pieces, values, count = [], 0, len(self.year.seasons)
        for piece in recorded(level, stepper, before, self.rate, repeat(duration)):
            pieces.append(piece)
            values += len(piece.states) * self.system.size
            level.monitor.progress("sampling the long run", min(stepper.steps / _SAMPLED_STEPS, 1))
            enough = stepper.steps > _SAMPLED_STEPS or values > _SAMPLED_VALUES
            if enough and len(pieces) >= _LEAST_PIECES * count and len(pieces) % count == 0:
                break
        early, late = (Course(part).peaks for part in (pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]))
        if (late > 10 * early).any():
            name = self.names[int(np.argmax(late > 10 * early))]
            raise ComputationError(
                f"The density of {name} keeps growing. Its reaction probably lacks a term that limits it."
            )
        return Course(pieces)
