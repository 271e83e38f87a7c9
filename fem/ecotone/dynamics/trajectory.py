"""What some species do over a stretch of time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod

import numpy as np
from scipy.integrate import simpson

from ecotone.accuracy.level import Level
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import Calendar, DiscreteSeason
from ecotone.dynamics.flow import Flow

_MOST_E_FOLDINGS = 100  # in a segment: faster rates are stiff, and need no steps of their own
_LEAST_E_FOLDINGS = 8  # that a segment counts as, if its coefficients change
_STEEP = 3  # a factor between neighbouring samples
_NEIGHBOURS = 6  # samples in an interpolation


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
        position, count = since / self.duration * (len(self.states) - 1), min(_NEIGHBOURS, len(self.states))
        first = min(max(int(position) - count // 2 + 1, 0), len(self.states) - count)
        weights = [prod((position - first - j) / (i - j) for j in range(count) if j != i) for i in range(count)]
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

    @property
    def weights(self) -> np.ndarray:
        """Of the `moments`, in Simpson's rule."""
        return np.asarray(simpson(np.eye(len(self.states)), x=self.moments))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Segments in turn. If it is a cycle, the last ends where the first begins. Collective."""

    segments: Sequence[Segment]

    @property
    def duration(self) -> float:
        return sum(segment.duration for segment in self.segments)

    @cached_property
    def end(self) -> dict[str, np.ndarray]:
        last = self.segments[-1]
        return last.system.at(last.start + last.duration).densities(last.states[-1]) if last.system else {}

    @cached_property
    def peaks(self) -> np.ndarray:
        """By species, its largest unknown at any time."""
        return np.max(
            [each.system.peaks(abs(each.states).max(axis=0)) for each in self.segments if each.system], axis=0
        )

    @cached_property
    def mean(self) -> dict[str, np.ndarray]:
        """The densities, averaged over time."""
        mean = {name: np.zeros_like(density) for name, density in self.end.items()}
        for segment in (each for each in self.segments if each.system):
            for weight, moment in zip(segment.weights / self.duration, segment.moments, strict=True):
                mean = {name: mean[name] + weight * density for name, density in segment.densities(moment).items()}
        return mean

    def at(self, time: float) -> dict[str, np.ndarray]:
        """The densities of a cycle; at a season's end, before the next pulse."""
        since = time % self.duration or self.duration
        for segment in self.segments:
            if since <= segment.duration * (1 + 1e-9) or segment is self.segments[-1]:
                break
            since -= segment.duration
        return segment.densities(since)


def empty_trajectory(calendar: Calendar) -> Trajectory:
    return Trajectory(
        [Segment(each, each.start, each.duration, None, np.zeros((2, 0)), {}) for each in calendar.seasons]
    )


def steps_for(level: Level, duration: float, rate: float, *, constant: bool = False) -> int:
    return ceil(level.step_density * np.clip(duration * rate, 2 if constant else _LEAST_E_FOLDINGS, _MOST_E_FOLDINGS))


def recorded(level: Level, flow: Flow, before: Densities, rate: float, durations: Iterator[float]) -> Iterator[Segment]:
    """The segments of a run that has just started from these densities: its seasons, or else those of the durations."""
    begin = 0.0
    for duration in durations:
        taken = flow.steps
        if flow.ended:
            flow.step(np.inf)
        season, seasonal = flow.season, flow.calendar.repeats
        duration = season.duration if seasonal else duration
        states = np.empty((2 * max(steps_for(level, duration, rate) // 2, 3) + 1, len(flow.system.mass)))
        for row, time in zip(states, begin + np.linspace(0, duration, len(states)), strict=True):
            while flow.time < time and not flow.ended:
                flow.step(begin + duration)
            row[:] = flow.at(time)
        while seasonal and not flow.ended:  # by rounding
            flow.step(np.inf)
        level.monitor.stop_if_asked(flow.system.comm)
        segment = Segment(season, season.start, duration, flow.system, states, before, flow.steps - taken)
        yield segment
        before, begin = segment.densities(duration), flow.interval.end if seasonal else begin + duration
