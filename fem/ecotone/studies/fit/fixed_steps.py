"""Takes a model's copies through the seasons to the times of the data, in steps that no small change of it alters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count, pairwise

import numpy as np

from ecotone.analysis.level import Level, View
from ecotone.analysis.seasons import ROUNDING, DiscreteSeason, year_of
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.scales.steps import briefest_spell, coefficients_of, comparisons
from ecotone.errors import InputError
from ecotone.model.seasons import uses_time
from ecotone.parallel import largest
from ecotone.studies.fit.variants import Densities, NoTangent, SmallVariants, Variants, variants

type Copies = tuple[Discrete, ...]
type Frame = tuple[Copies, Densities]  # the copies in a season, and their `joined` densities at a time of it
type Paces = tuple[float, ...]  # for each spell, the first level's steps in a unit of time

_FOLDING = 0.8  # the first level's steps, over the time in which the fastest reaction changes a density e-fold
_STABLE = 2.5  # the same, beyond which explicit reactions near their limit of stability
_STILL_SUITS = 0.5, 1.2  # the pace that is needed, over one that is kept
_FIRST_STEPS = 3  # at the start of a spell, which damp what is rough in the densities
_FEWEST_STEPS, _MOST_STEPS = 8, 600  # on the first level; if more are needed the reactions are stiff


@dataclass(frozen=True)
class _Spell:
    """One season of one year. times: its start and its stops, within the year. seen: how many stops have data."""

    season: int
    times: list[float]
    seen: int


class FixedSteps:
    """They suit the anchor, and are shortened only where reactions are far faster than its. Collective."""

    def __init__(self, level: Level, anchor: Discrete, times: np.ndarray) -> None:
        self.level, self.anchor, self.times, self.names = level, anchor, times, tuple(anchor.model.species)
        self.year = year_of(level, View(anchor))
        self._timed = [uses_time(each.model, reactions=False) for each in self.year.seasons]
        self._forced = cache(_forced_pace)

    def frames(
        self, discrete: Discrete, copies: Copies, initial: Sequence[Densities], kept: Paces
    ) -> tuple[list[Frame], Paces]:
        """At each time of the data. The `kept` paces of a trial nearby serve while they suit. Raises NoTangent."""
        years = [year_of(self.level, View(each)) for each in (discrete, *copies) if discrete.stands_for.seasons]

        @cache
        def during(index: int) -> tuple[Discrete, Copies, Variants | SmallVariants]:
            season = self.year.seasons[index]
            if self._timed[index]:
                raise NoTangent
            plain, *stepped = [year.seasons[index].view(season.start).discrete for year in years] or (discrete, *copies)
            return plain, tuple(stepped), variants(season.system(self.names), plain, stepped, self.level.settings)

        frames: list[Frame] = []
        paces: list[float] = []
        for number, spell in enumerate(self._spells):
            try:
                plain, stepped, split = during(spell.season)
                if years:
                    initial = [
                        year.seasons[spell.season].entered(u) for year, u in zip(years[1:], initial, strict=True)
                    ]
            except InputError:  # a kink
                raise NoTangent from None
            pace = self._pace(spell, plain, initial[0])
            paces.append(kept[number] if kept and _STILL_SUITS[0] < pace / kept[number] < _STILL_SUITS[1] else pace)
            found = list(split.course(initial, spell.times, self._counts(spell, paces[-1])))
            frames += [(stepped, each) for each in found[: spell.seen]]
            initial = [{name: u[n :: len(copies)] for name, u in found[-1].items()} for n in range(len(copies))]
        return frames, tuple(paces)

    @cached_property
    def _spells(self) -> list[_Spell]:
        spells, waiting = [], self.times
        for number in count():
            if not len(waiting):
                break
            season = self.year.seasons[number % len(self.year.seasons)]
            lag = self.year.start_of(number) - season.start
            seen = int(np.searchsorted(waiting, (lag + season.end) * (1 + ROUNDING), side="right"))
            times, waiting = [season.start, *(waiting[:seen] - lag).tolist()], waiting[seen:]
            if len(waiting) and times[-1] + lag < (lag + season.end) * (1 - ROUNDING):
                times.append(season.end)
            spells.append(_Spell(season.index, times, seen))
        return spells

    def _pace(self, spell: _Spell, plain: Discrete, densities: Densities) -> float:
        system = (season := self.year.seasons[spell.season]).system(self.names)
        forced = 0.0 if system.autonomous else self._forced(season, min(season.end, self.times[-1]))
        if step := self.level.numerics.time_step:
            return 1 / float(step)
        present = {name: u.real for name, u in densities.items()}
        slopes = (plain.kinetics(system.couplings, each, season.start) for each in (present, {}))
        fastest = largest(system.comm, max(system.rate_bounds(each)[0] for each in slopes))
        if (pace := max(self._usual_pace, fastest / _STABLE)) * self.times[-1] > _MOST_STEPS:
            raise NoTangent
        return max(pace, forced)

    @cached_property
    def _usual_pace(self) -> float:
        rate = max(float(rates.max()) for rates in self.anchor.scales.rate.values())
        return max(rate / _FOLDING, _FEWEST_STEPS / self.times[-1])

    def _counts(self, spell: _Spell, pace: float) -> list[int]:
        counts = [max(math.ceil((end - start) * pace - 1e-9), 1) for start, end in pairwise(spell.times)]
        if self.level.numerics.time_step:
            return counts
        return [math.ceil(each * 2**self.level.number) for each in (max(counts[0], _FIRST_STEPS), *counts[1:])]


def _forced_pace(season: DiscreteSeason, end: float) -> float:
    """For reactions that change in time."""
    model, habitats = season.model, season.year.sites.habitats
    if comparisons(model, habitats, coefficients_of(model)):  # a switch needs steps that find it
        raise NoTangent
    return 2 / briefest_spell(model, habitats, end)
