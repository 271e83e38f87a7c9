"""Takes a model's copies through the seasons to the times of the data, in steps that no small change of it alters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count, pairwise

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.scales.steps import briefest_pulse, switch_times
from ecotone.dynamics.calendar import ROUNDING, Calendar, DiscreteSeason, calendar_of
from ecotone.errors import InputError
from ecotone.parallel import largest
from ecotone.studies.fit.forward.step_solvers import StepSolvers
from ecotone.studies.fit.forward.tangents import Densities, NoTangent, Stepped, padded, parted, tangents_of

type Copies = tuple[Discretisation, ...]
type Frame = tuple[Copies, Densities]  # the copies in a season, and their `joined` densities at a time of it
type Paces = tuple[float, ...]  # for each stretch, the first level's steps in a unit of time
type Carrier = Callable[[Sequence[Densities], Paces], tuple[list[Frame], Paces]]  # from the start, to each of the times

_FOLDING = 0.8  # the first level's steps, over the time in which the fastest reaction changes a density e-fold
_STABLE = 2.5  # the same, beyond which explicit reactions near their limit of stability
_STILL_SUITS = 0.5, 1.2  # the pace that is needed, over one that is kept
_FIRST_STEPS = 3  # at the start of a stretch, which damp what is rough in the densities
_FEWEST_STEPS, _MOST_STEPS = 8, 600  # on the first level; if more are needed the reactions are stiff


@dataclass(frozen=True)
class _Stretch:
    """A season of one year, or its part between two switches.

    times: its start and its stops, within the year. seen: how many stops have data.
    """

    season: int
    times: list[float]
    seen: int


class FixedSteps:
    """They suit the anchor, and are shortened only where reactions are far faster than its. Collective.

    names: the species that are there. movable: whether the seasons' ends and the switches depend on the unknowns.
    start: the time of the initial densities.
    """

    def __init__(
        self,
        level: Level,
        anchor: Discretisation,
        times: np.ndarray,
        names: tuple[str, ...],
        *,
        movable: bool = False,
        start: float = 0.0,
    ) -> None:
        self.level, self.anchor, self.times, self.names, self.movable = level, anchor, times, names, movable
        self.calendar, self.start = calendar_of(level, View(anchor)), start
        self._forced = cache(_forced_pace)
        self._solvers = [StepSolvers(level.settings) for _ in self.calendar.seasons]

    def carrier(self, discrete: Discretisation, copies: Copies, idle: int = 0) -> Carrier:
        """The `kept` paces of a trial nearby serve while they suit. Raises NoTangent, and so does the carrier.

        idle: how many of the last copies have their complex step in a parameter that no density depends on.
        """
        active = max(len(copies) - idle, 1)
        calendar, *stepped_calendars = (calendar_of(self.level, View(each)) for each in (discrete, *copies))
        stretches = _stretches(calendar, self.times, self.start) if self.movable else self.usual_stretches

        @cache
        def during(index: int) -> Stepped:
            like, stepped = (
                self.calendar.seasons[index].system(self.names),
                [each.seasons[index] for each in stepped_calendars[:active]],
            )
            return tangents_of(like, calendar.seasons[index], stepped, self._solvers[index])

        def carry(initial: Sequence[Densities], kept: Paces) -> tuple[list[Frame], Paces]:
            frames: list[Frame] = []
            paces: list[float] = []
            for stretch, old in zip(
                stretches, kept if len(kept) == len(stretches) else [np.inf] * len(stretches), strict=True
            ):
                season, stepped = (
                    calendar.seasons[stretch.season],
                    [each.seasons[stretch.season] for each in stepped_calendars],
                )
                try:
                    if calendar.model.seasons and stretch.times[0] == season.start:
                        initial = [each.entered(u) for each, u in zip(stepped, initial, strict=True)]
                    pace = self._pace(stretch, season, initial[0])
                    paces.append(old if _STILL_SUITS[0] < pace / old < _STILL_SUITS[1] else pace)
                    counts = self._counts(stretch, paces[-1])
                    course = during(stretch.season).course(initial[:active], stretch.times, counts)
                    found = [padded(each, active, len(copies)) for each in course]
                except InputError:  # a kink
                    raise NoTangent from None
                for time, each in zip(stretch.times[1:], found[: stretch.seen], strict=False):
                    frames.append((tuple(copy.view(time).discrete for copy in stepped), each))
                initial = parted(found[-1], len(copies))
            return frames, tuple(paces)

        return carry

    @cached_property
    def usual_stretches(self) -> list[_Stretch]:
        return _stretches(self.calendar, self.times, self.start)

    def _pace(self, stretch: _Stretch, trial: DiscreteSeason, densities: Densities) -> float:
        system = (season := self.calendar.seasons[stretch.season]).system(self.names)
        forced = 0.0 if system.autonomous else self._forced(season, min(season.end, self.times[-1]))
        if step := self.level.numerics.time_step:
            return 1 / float(step)
        present, time = {name: u.real for name, u in densities.items()}, (stretch.times[0] + stretch.times[1]) / 2
        slopes = (trial.view(time).discrete.kinetics(system.couplings, each, time) for each in (present, {}))
        fastest = largest(system.comm, max(system.rate_bounds(each)[0] for each in slopes))
        if (pace := max(self._usual_pace, fastest / _STABLE)) * self.times[-1] > _MOST_STEPS:
            raise NoTangent
        return max(pace, forced)

    @cached_property
    def _usual_pace(self) -> float:
        rate = max(float(rates.max()) for rates in self.anchor.scales.rate.values())
        return max(rate / _FOLDING, _FEWEST_STEPS / self.times[-1])

    def _counts(self, stretch: _Stretch, pace: float) -> list[int]:
        counts = [max(math.ceil((end - start) * pace - 1e-9), 1) for start, end in pairwise(stretch.times)]
        if self.level.numerics.time_step:
            return counts
        factor = self.level.step_growth**self.level.number
        return [math.ceil(each * factor) for each in (max(counts[0], _FIRST_STEPS), *counts[1:])]


def _stretches(calendar: Calendar, waiting: np.ndarray, first: float) -> list[_Stretch]:
    """From the `first` time up to the last of the times."""
    stretches, parts = [], [_parts(season, min(season.end, waiting[-1])) for season in calendar.seasons]
    for number in count():
        _, season, lag = calendar.interval(number)
        for start, end in parts[season.index]:
            if lag + end <= first * (1 + ROUNDING):
                continue
            begin = first - lag if lag + start < first * (1 - ROUNDING) else start
            seen = int(np.searchsorted(waiting, (lag + end) * (1 + ROUNDING), side="right"))
            times, waiting = [begin, *(waiting[:seen] - lag).tolist()], waiting[seen:]
            if len(waiting) and (not seen or times[-1] + lag < (lag + end) * (1 - ROUNDING)):
                times.append(end)
            stretches.append(_Stretch(season.index, times, seen))
            if not len(waiting):
                return stretches
    raise AssertionError


def _parts(season: DiscreteSeason, last: float) -> list[tuple[float, float]]:
    """The season, cut where its coefficients switch before the `last` time."""
    if (switches := switch_times(season.model, season.calendar.sites.habitats, last)) is None:
        raise NoTangent
    cuts, apart = [season.start], 100 * ROUNDING * last
    for time in switches:
        if cuts[-1] + apart < time < last - apart:
            cuts.append(time)
    return list(pairwise([*cuts, season.end]))


def _forced_pace(season: DiscreteSeason, end: float) -> float:
    """For coefficients that change in time."""
    return 2 / briefest_pulse(season.model, season.calendar.sites.habitats, end)
