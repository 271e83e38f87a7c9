"""Species that cycle, follow the seasons, or never repeat."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Densities
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.patterns import cycle_is_monotone, fastest_on_cycle
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.dynamics.attractors.swings import sampled_series, swings
from ecotone.dynamics.calendar import calendar_of
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.in_time import invader_along, stages_in_time
from ecotone.dynamics.trajectory import Trajectory
from ecotone.solvers.eigen.bloch import Wave
from ecotone.trees import Tree

STILL = 1e-6  # of the scales: a cycle that swings less is a steady state
_TELLING_SEGMENTS = 64  # of a long run


class Oscillation(Attractor):
    """Without an orbit, its trajectory is a sample of a long run that never repeats."""

    trajectory: Trajectory

    def __init__(self, trajectory: Trajectory, orbit: Orbit | None = None) -> None:
        self.trajectory, self.orbit, self.system = trajectory, orbit, trajectory.segments[-1].system

    @cached_property
    def behaviour(self) -> str:  # type: ignore[override]
        if self.system is None or self.orbit is None:
            return "irregular" if self.system else "steady"
        segments = self.trajectory.segments
        states = [self.system.state(each.densities(time)) for each in segments for time in each.moments[::2]]
        least = max(STILL, 3 * self.orbit.error) * self.trajectory.peaks
        return "cycle" if (self.system.peaks(np.ptp(states, axis=0)) > least).any() else "steady"

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        return self.trajectory.mean

    @property
    def at_start(self) -> dict[str, np.ndarray]:
        return self.trajectory.end

    def through_time(self) -> Iterator[Densities]:
        return (each.densities(time) for each in self.trajectory.segments[:_TELLING_SEGMENTS] for time in each.moments)

    def amounts(self, view: View) -> Tree:
        return swings(sampled_series(self.trajectory))

    def moments(self, view: View) -> Iterator[tuple[float, Discretisation, Densities, float]]:
        for segment in self.trajectory.segments:
            for weight, since in zip(segment.weights / self.trajectory.duration, segment.moments, strict=True):
                time = segment.start + since
                yield weight, segment.season.view(time).discrete, segment.densities(since), time

    def gains_by_pulses(self, name: str) -> np.ndarray | float:
        pulsed = (each for each in self.trajectory.segments if name in each.season.pulse)
        return sum(each.densities(0.0)[name] - each.before[name] for each in pulsed) / self.trajectory.duration

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        dips = [each.system.peaks(each.states[-1].clip(max=0)) for each in self.trajectory.segments if each.system]
        return self.trajectory.peaks, np.max(dips, axis=0)

    def stages(self, level: Level, view: View, name: str) -> tuple[str, ...]:
        return stages_in_time(calendar_of(level, view), name, self.densities, self.living)

    def invader(self, level: Level, view: View, name: str, left: bool) -> Invader:
        stages = self.stages(level, view, name)
        return invader_along(level, view, stages, self.trajectory, repeats=self.behaviour != "irregular")

    def may_form_patterns(self, discrete: Discretisation) -> bool:
        return discrete.model.landscape.endless and self.orbit is not None and not cycle_is_monotone(self.orbit)

    def fastest_wave(self, discrete: Discretisation, near: Wave | None = None, *, rough: bool = False) -> Wave:
        assert self.orbit is not None
        return fastest_on_cycle(discrete, self.orbit, near, rough)
