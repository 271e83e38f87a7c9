"""What some species do over a stretch of time, and the linear equations of small disturbances along it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil, prod
from typing import Any

import numpy as np
from scipy.integrate import simpson

from ecotone.accuracy.level import Level
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import DiscreteSeason, SeasonalStepper, Year
from ecotone.parallel import largest
from ecotone.solvers.time.floquet import WHOLE_UP_TO, Leg

_MOST_FOLDINGS = 100  # in a piece: faster rates are stiff, and need no steps of their own
_LEAST_FOLDINGS = 8  # that a piece counts as, if its coefficients change
_EXPLICIT_UP_TO = 1.5  # a rate times the step
_KEPT_VALUES = 20_000_000  # of the slopes at the times of the stages
_STEEP = 3  # a factor between neighbouring samples
_NEIGHBOURS = 6  # samples in an interpolation

type Slopes = Mapping[tuple[str, str], Any]


@dataclass(frozen=True, eq=False)
class Segment:
    """A season, or a stretch of one, from its time `start` in the year.

    states: evenly spaced, ends included. before: the densities just before it. With no species there is no system.
    effort: the adaptive steps that it took, which tell how many its fastest part needs.
    """

    season: DiscreteSeason
    start: float
    duration: float
    system: System | None
    states: np.ndarray
    before: Densities
    effort: int = 0

    def state(self, since: float) -> np.ndarray:
        """By Lagrange's interpolation; in a crash or a boom, of the logarithm, which keeps small densities accurate."""
        place, count = since / self.duration * (len(self.states) - 1), min(_NEIGHBOURS, len(self.states))
        first = min(max(int(place) - count // 2 + 1, 0), len(self.states) - count)
        weights = [prod((place - first - j) / (i - j) for j in range(count) if j != i) for i in range(count)]
        near = self.states[first : first + count]
        state, low, high = weights @ near, near.min(axis=0), near.max(axis=0)
        if (steep := (low > 0) & (high > _STEEP * low)).any():
            state[steep] = np.minimum(np.exp(weights @ np.log(near[:, steep])), _STEEP * high[steep])
        return state

    def densities(self, since: float) -> dict[str, np.ndarray]:
        return self.system.at(self.start + since).densities(self.state(since), clip=True) if self.system else {}

    @property
    def moments(self) -> np.ndarray:
        return np.linspace(0, self.duration, len(self.states))


@dataclass(frozen=True, eq=False)
class Course:
    """Pieces in turn. If it is a cycle, the last ends where the first begins. Collective."""

    pieces: Sequence[Segment]

    @property
    def duration(self) -> float:
        return sum(piece.duration for piece in self.pieces)

    @cached_property
    def end(self) -> dict[str, np.ndarray]:
        last = self.pieces[-1]
        return last.system.at(last.start + last.duration).densities(last.states[-1]) if last.system else {}

    @cached_property
    def peaks(self) -> np.ndarray:
        """By species, its largest unknown at any time."""
        return np.max([each.system.peaks(abs(each.states).max(axis=0)) for each in self.pieces if each.system], axis=0)

    @cached_property
    def mean(self) -> dict[str, np.ndarray]:
        """The densities, averaged over time by Simpson's rule."""
        mean = {name: np.zeros_like(density) for name, density in self.end.items()}
        for piece in (each for each in self.pieces if each.system):
            weights = simpson(np.eye(len(piece.states)), x=piece.moments) / self.duration
            for weight, moment in zip(weights, piece.moments, strict=True):
                mean = {name: mean[name] + weight * density for name, density in piece.densities(moment).items()}
        return mean

    def at(self, time: float) -> dict[str, np.ndarray]:
        """The densities of a cycle; at a season's end, before the next pulse."""
        since = time % self.duration or self.duration
        for piece in self.pieces:
            if since <= piece.duration * (1 + 1e-9) or piece is self.pieces[-1]:
                break
            since -= piece.duration
        return piece.densities(since)


def empty_course(year: Year) -> Course:
    return Course(
        [Segment(each, each.start, each.end - each.start, None, np.zeros((2, 0)), {}) for each in year.seasons]
    )


def steps_for(level: Level, duration: float, rate: float, *, constant: bool = False) -> int:
    return ceil(level.step_density * np.clip(duration * rate, 2 if constant else _LEAST_FOLDINGS, _MOST_FOLDINGS))


def recorded(
    level: Level, stepper: SeasonalStepper, before: Densities, rate: float, durations: Iterator[float]
) -> Iterator[Segment]:
    """The pieces of a run that has just started from these densities: its seasons, or else those of the durations."""
    begin = 0.0
    for duration in durations:
        taken = stepper.steps
        if stepper.ended:
            stepper.step(np.inf)
        season, seasonal = stepper.season, bool(stepper.year.model.seasons)
        duration = season.end - season.start if seasonal else duration
        states = np.empty((2 * max(steps_for(level, duration, rate) // 2, 3) + 1, len(stepper.system.mass)))
        for row, time in zip(states, begin + np.linspace(0, duration, len(states)), strict=True):
            while stepper.time < time and not stepper.ended:
                stepper.step(begin + duration)
            row[:] = stepper.at(time)
        while seasonal and not stepper.ended:  # by rounding
            stepper.step(np.inf)
        level.monitor.stop_if_asked(stepper.system.comm)
        yield (piece := Segment(season, season.start, duration, stepper.system, states, before, stepper.steps - taken))
        before, begin = (
            piece.densities(duration),
            stepper.year.start_of(stepper.count + 1) if seasonal else begin + duration,
        )


class Disturbance:
    """The linear equations of some species along a course. Collective.

    year: on the course's mesh, with these species in it. They are either the course's own, or rare among those.
    within: the sites at which they are counted. Elsewhere they are removed as each piece begins.
    """

    def __init__(
        self, level: Level, year: Year, course: Course, names: tuple[str, ...], within: np.ndarray | bool = True
    ) -> None:
        self.level, self.year, self.course, self.names, self.within = level, year, course, names, within
        self.rare = not (first := course.pieces[0].system) or names != first.names
        self.stretches = [_Stretch(self, piece) for piece in course.pieces]
        self.last = self.stretches[-1].system(course.pieces[-1].duration)

    def legs(self, bend: Callable[[System], System] | None = None, *, adjoint: bool = False) -> list[Leg]:
        """They act on states of the `last` system. `bend` changes the movement. The adjoint runs back in time."""
        stretches, legs = self.stretches, []
        for index, each in enumerate(stretches):
            if adjoint:
                after = stretches[(index + 1) % len(stretches)]
                ends = each.system(each.piece.duration), after.system(0.0)
            else:
                after, before = each, stretches[index - 1]
                ends = before.system(before.piece.duration), each.system(0.0)
            enter = _Carrier(*ends, adjoint)
            legs.append(each.leg(lambda states, enter=enter, after=after: enter(after.pulse, states), bend, adjoint))  # type: ignore[misc]
        return legs[::-1] if adjoint else legs


class _Stretch:
    """The disturbance's coefficients along one piece."""

    def __init__(self, whole: Disturbance, piece: Segment) -> None:
        self.whole, self.piece, self.names = whole, piece, whole.names
        self.season = whole.year.seasons[piece.season.index]
        self._system = self.season.system(self.names)
        habitats = whole.year.sites.habitats
        self.responds = any(
            self.season.view(piece.start).discrete.model.movement[n].responds(habitats) for n in self.names
        )
        self.moves_alike = not (self.season.changes or (self.responds and piece.system))
        self.constant = self._system.autonomous and piece.system is None
        room = _KEPT_VALUES // (self._system.size * len(self.names) * len(whole.course.pieces))
        self.slopes = lru_cache(maxsize=2 + room)(self._slopes)
        self.system = lru_cache(maxsize=2)(self._at)

    def _at(self, since: float) -> System:
        system = self._system.at(time := self.piece.start + since)
        if not (self.responds and self.whole.rare):
            return system
        others = self.piece.densities(since)
        return system.with_populations(each.among(others, time) for each in system.populations)

    def _slopes(self, since: float) -> Slopes:
        system = self._system.at(time := self.piece.start + since)
        found = system.kinetics(system.couplings, self.piece.densities(since), time)
        return {
            pair: np.where(np.isfinite(slope), slope, 0.0) for pair, slope in zip(system.couplings, found, strict=True)
        }

    @cached_property
    def pulse(self) -> Slopes:
        """The derivatives of the densities as the piece begins, by those just before."""
        season, pairs = self.season, tuple((a, b) for a in self.names for b in self.names)
        kept = {name: season.conversion(name) * self.whole.within for name in self.names}
        if not season.pulse:
            return {(name, name): kept[name] for name in self.names}
        slopes = season.pulses(pairs, {n: each.clip(0) for n, each in self.piece.before.items()}, season.start)
        return {pair: slope * kept[pair[0]] for pair, slope in zip(pairs, slopes, strict=True)}

    @cached_property
    def rates(self) -> np.ndarray:
        """Bounds on the size and on the real part of the local rates."""
        moments = (
            [0.0]
            if self.constant
            else np.linspace(0, self.piece.duration, max(13, len(self.piece.states) // 3)).tolist()
        )
        bounds = np.max([self._system.rate_bounds(list(self.slopes(each).values())) for each in moments], axis=0)
        return np.array([largest(self._system.comm, each) for each in bounds])

    def leg(self, enter: Any, bend: Callable[[System], System] | None, adjoint: bool) -> Leg:
        duration, (size, growth), level = self.piece.duration, self.rates, self.whole.level
        pace = max(size, 2 / self.season.briefest if np.isfinite(self.season.end) else 0.0)
        steps = steps_for(level, duration, pace, constant=self.constant)
        if not self.constant:
            # Only fast decay that is also smooth can do with few steps.
            needed = level.step_density * duration
            steps = max(steps, ceil(needed * growth), min(self.piece.effort, ceil(needed * size)))
        moving = lru_cache(maxsize=1)(lambda since: bend(self.system(since)) if bend else self.system(since))

        def whole(since: float) -> Any:
            since = duration - since if adjoint else since
            if self.responds and not self.whole.rare:
                return self._system.jacobian(self.piece.state(since), self.piece.start + since, clip=True)
            return moving(0.0 if self.moves_alike else since).linearised(list(self.slopes(since).values()))

        leg = Leg(duration, steps, enter, whole, not self.constant, adjoint=adjoint)
        if self.constant:
            return replace(leg, ceiling=growth)
        if not self.moves_alike or size * duration > _EXPLICIT_UP_TO * steps:
            return leg
        system = moving(0.0)
        local, alone = _Carrier(system, system, adjoint), system.linearised([0.0] * len(system.couplings))

        def gain(states: np.ndarray, since: float) -> np.ndarray:
            return local(self.slopes(duration - since if adjoint else since), states)

        return replace(leg, operator=lambda _: alone, varies=False, gain=gain)


class _Carrier:
    """From states of one system to those of another, whose densities are slopes times the first's; or the adjoint."""

    def __init__(self, source: System, target: System, adjoint: bool) -> None:
        self.source, self.target, self.adjoint = *((target, source) if adjoint else (source, target)), adjoint
        self.read: list[Any] = [each.density for each in self.source.populations]
        self.write: list[Any] = [each.state for each in self.target.populations]
        if source.comm.size == 1 and max(source.size, target.size) <= 2 * WHOLE_UP_TO:
            # As matrices they take many states at once.
            sites = np.eye(len(source.sites.weights))
            self.read = [
                np.array([*map(each.density, np.eye(each.size))]).__rmatmul__ for each in self.source.populations
            ]
            self.write = [np.array([*map(each.state, sites)]).__rmatmul__ for each in self.target.populations]

    def __call__(self, slopes: Slopes, states: np.ndarray) -> np.ndarray:
        source, target = self.source, self.target
        densities = {
            name: read(states[..., block])
            for name, read, block in zip(source.names, self.read, source.blocks, strict=True)
        }
        if self.adjoint:
            # An adjoint is a worth for each individual, which has no jumps.
            densities = {
                name: densities[name] / each.factor for name, each in zip(source.names, source.populations, strict=True)
            }
            slopes = {pair[::-1]: slope for pair, slope in slopes.items()}
        parts = []
        for name, write, population in zip(target.names, self.write, target.populations, strict=True):
            density = sum(slope * densities[cause] for (gainer, cause), slope in slopes.items() if gainer == name)
            parts.append(write(density * population.factor if self.adjoint else density))
        return np.concatenate(parts, axis=-1)
