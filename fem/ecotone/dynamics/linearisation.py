"""The linear equations of small disturbances along a trajectory, as intervals for `Monodromy`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import product
from math import ceil
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.discretize.kernels.far import Far, unlumped_gain
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import Calendar
from ecotone.dynamics.trajectory import Segment, Trajectory, steps_for
from ecotone.parallel import largest
from ecotone.solvers.time.floquet import WHOLE_UP_TO, LinearInterval

_EXPLICIT_UP_TO = 1.5  # a rate times the step
_TELLING = 16  # segments
_KEPT_VALUES = 20_000_000  # of the slopes at the times of the stages

type Slopes = Mapping[tuple[str, str], Any]


class Linearisation:
    """The linear equations of some species along a trajectory. Collective.

    year: on the trajectory's mesh, with these species in it. They are either the trajectory's own, or rare among those.
    within: the sites at which they are counted. Elsewhere they are removed as each segment begins.
    """

    def __init__(
        self,
        level: Level,
        calendar: Calendar,
        trajectory: Trajectory,
        names: tuple[str, ...],
        within: np.ndarray | bool = True,
    ) -> None:
        self.level, self.calendar, self.trajectory, self.names, self.within = level, calendar, trajectory, names, within
        self.rare = not (first := trajectory.segments[0].system) or names != first.names
        self.segments = [_LinearisedSegment(self, segment) for segment in trajectory.segments]
        self.last = self.segments[-1].system(trajectory.segments[-1].duration)

    @cached_property
    def far(self) -> list[Far]:
        """All that acts through kernels, at some times that stand for all."""
        moments = ((each, since) for each in self.segments[:_TELLING] for since in each.segment.moments[::3].tolist())
        pulses = [far for each in self.segments[:_TELLING] for far in each.pulse_far]
        return pulses + [far for each, since in moments for far in each.far(since)]

    def intervals(
        self,
        movement: Callable[[System], System] | None = None,
        decay: np.ndarray | None = None,
        *,
        adjoint: bool = False,
    ) -> list[LinearInterval]:
        """They act on states of the `last` system. The adjoint runs back in time.

        movement: gives another system. decay: by which kernels are tilted.
        """
        segments, intervals = self.segments, []
        for index, each in enumerate(segments):
            if adjoint:
                after = segments[(index + 1) % len(segments)]
                ends = each.system(each.segment.duration), after.system(0.0)
            else:
                after, before = each, segments[index - 1]
                ends = before.system(before.segment.duration), each.system(0.0)
            enter = _PointwiseMap(*ends, adjoint)
            pulse = partial(enter, after.pulse, [far.tilted(decay) for far in after.pulse_far])
            intervals.append(each.interval(pulse, movement, decay, adjoint))
        return intervals[::-1] if adjoint else intervals


class _LinearisedSegment:
    """The coefficients along one segment."""

    def __init__(self, whole: Linearisation, segment: Segment) -> None:
        self.whole, self.segment, self.names = whole, segment, whole.names
        self.season = whole.calendar.seasons[segment.season.index]
        self._system = self.season.system(self.names)
        habitats = whole.calendar.sites.habitats
        self.responds = any(
            self.season.view(segment.start).discrete.model.movement[n].responds(habitats) for n in self.names
        )
        self.moves_alike = not (self.season.changes or (self.responds and segment.system))
        self.constant = self._system.autonomous and segment.system is None
        room = _KEPT_VALUES // (self._system.size * len(self.names) * len(whole.trajectory.segments))
        self.slopes = lru_cache(maxsize=2 + room)(self._slopes)
        self._far = lru_cache(maxsize=2 + room)(self._through_kernels)
        self.system = lru_cache(maxsize=2)(self._at)

    def _at(self, since: float) -> System:
        system = self._system.at(time := self.segment.start + since)
        if not (self.responds and self.whole.rare):
            return system
        others = self.segment.densities(since)
        return system.with_populations(each.among(others, time) for each in system.populations)

    def _slopes(self, since: float) -> Slopes:
        system = self._system.at(time := self.segment.start + since)
        found = system.kinetics(system.couplings, self.segment.densities(since), time)
        return {
            pair: np.where(np.isfinite(slope), slope, 0.0) for pair, slope in zip(system.couplings, found, strict=True)
        }

    def far(self, since: float, decay: np.ndarray | None = None) -> list[Far]:
        if not self._system.kinetics.convolutions:
            return []
        return [each.tilted(decay) for each in self._far(0.0 if self.constant else since)]

    def _through_kernels(self, since: float) -> list[Far]:
        system = self._system.at(time := self.segment.start + since)
        return system.kinetics.far(system.couplings, self.segment.densities(since), time)

    @cached_property
    def pulse_far(self) -> list[Far]:
        if not self.season.pulse:
            return []
        before = {name: each.clip(0) for name, each in self.segment.before.items()}
        return self.season.pulses.far(product(self.names, self.names), before, self.season.start)

    @cached_property
    def pulse(self) -> Slopes:
        """The derivatives of the densities as the segment begins, by those just before."""
        season, pairs = self.season, tuple((a, b) for a in self.names for b in self.names)
        kept = {name: season.conversion(name) * self.whole.within for name in self.names}
        if not season.pulse:
            return {(name, name): kept[name] for name in self.names}
        slopes = season.pulses(pairs, {n: each.clip(0) for n, each in self.segment.before.items()}, season.start)
        return {pair: slope * kept[pair[0]] for pair, slope in zip(pairs, slopes, strict=True)}

    @cached_property
    def rates(self) -> np.ndarray:
        """Bounds on the size and on the real part of the local rates."""
        moments = (
            [0.0]
            if self.constant
            else np.linspace(0, self.segment.duration, max(13, len(self.segment.states) // 3)).tolist()
        )
        bounds = np.max([self._system.rate_bounds(list(self.slopes(each).values())) for each in moments], axis=0)
        far = self.far(0.0)
        afar = [sum(each.size for each in far if each.gainer == each.cause), unlumped_gain(far)]
        return np.array([largest(self._system.comm, each) for each in bounds]) + afar

    def interval(
        self, enter: Any, movement: Callable[[System], System] | None, decay: np.ndarray | None, adjoint: bool
    ) -> LinearInterval:
        duration, (size, growth), level = self.segment.duration, self.rates, self.whole.level
        rate = max(size, 2 / self.season.briefest if np.isfinite(self.season.end) else 0.0)
        is_dear = self._system.autonomous and not self._system.solves_exactly
        steps = steps_for(level, duration, rate, constant=self.constant or is_dear)
        if not self.constant:
            # Only fast decay that is also smooth can do with few steps.
            needed = level.step_density * duration
            steps = max(steps, ceil(needed * growth), min(self.segment.effort, ceil(needed * size)))
        moving = lru_cache(maxsize=1)(lambda since: movement(self.system(since)) if movement else self.system(since))

        def whole(since: float) -> Any:
            since = duration - since if adjoint else since
            if self.responds and not self.whole.rare:
                found: Any = self._system.jacobian(self.segment.state(since), self.segment.start + since, clip=True)
                return found if decay is None else found.tilted(decay)
            system = moving(0.0 if self.moves_alike else since)
            return system.linearised(list(self.slopes(since).values()), far=self.far(since, decay))

        interval = LinearInterval(duration, steps, enter, whole, not self.constant, adjoint=adjoint)
        if self.constant:
            return replace(interval, ceiling=growth)
        if not self.moves_alike or size * duration > _EXPLICIT_UP_TO * steps:
            return interval
        system = moving(0.0)
        local, alone = _PointwiseMap(system, system, adjoint), system.linearised([0.0] * len(system.couplings))
        tilted = lru_cache(maxsize=256)(partial(self.far, decay=decay))

        def gain(states: np.ndarray, since: float) -> np.ndarray:
            since = duration - since if adjoint else since
            return local(self.slopes(since), tilted(since), states)

        return replace(interval, operator=lambda _: alone, varies=False, gain=gain)


class _PointwiseMap:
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

    def __call__(self, slopes: Slopes, far: list[Far], states: np.ndarray) -> np.ndarray:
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
            for each in (each for each in far if name == (each.cause if self.adjoint else each.gainer)):
                density = density + (
                    each.excess_back(densities[each.gainer]) if self.adjoint else each.excess(densities[each.cause])
                )
            parts.append(write(density * population.factor if self.adjoint else density))
        return np.concatenate(parts, axis=-1)
