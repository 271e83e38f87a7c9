"""The chance p that one rare individual has a living descendant, by the backward equation of a branching process.

With the generator L of its movement, the rare reactions J and the births B among them, p obeys

    dp/ds = L p + J' p - p (B' p)

in the time s that is left, from p = 1. Its limit is the chance of a lasting population. Like any worth of an
individual, p has no jumps, and is held by the unknowns themselves.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.life_cycle import never_rare
from ecotone.discretize.scales.steps import switch_times
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.calendar import calendar_of
from ecotone.dynamics.chance.branching import Rates, after_pulse
from ecotone.dynamics.chance.lasting import SMALL, AtRest, Yearly
from ecotone.dynamics.chance.vital_checks import require_deaths
from ecotone.dynamics.invasion.generations import birth_slopes, births_as_kinetics
from ecotone.dynamics.invasion.invaders import rare_or_doomed
from ecotone.dynamics.linearisation import Linearisation
from ecotone.dynamics.trajectory import Segment, Trajectory
from ecotone.errors import ComputationError, InputError
from ecotone.model.species.influence import descent
from ecotone.model.species.keys import ByHabitat
from ecotone.parallel import largest
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.time.additive import march
from ecotone.solvers.time.floquet import LinearInterval, StepsOf

NEVER = 1e-7  # a smaller chance is lost in the solves
_FOLDINGS_AT_ONCE, _LEAST_FOLDINGS = 16, 4
_ROUNDING = 1e-9
_INSET = 1e-7  # of a span of time, since a rate may switch just at its ends


class Lineages:
    """Of founders that arrive at time 0, among residents that are at rest or follow the seasons. Collective."""

    def __init__(self, level: Level, view: View, name: str, among: Attractor, births: Mapping[str, ByHabitat]) -> None:
        self.level, self.view, self.among, self.births = level, view, among, births
        calendar = calendar_of(level, view)
        self.is_constant = not calendar.repeats
        if among.behaviour == "irregular" or (among.trajectory and self.is_constant):
            raise InputError.at(
                ("residents",), "neither rest nor follow the seasons, so the chance depends on the day. Ask `risk`."
            )
        self.stages, self._breeders = self._descendants(name)
        self._refuse_unfit()
        self.exact = view.discrete.system(self.stages).solves_exactly
        trajectory = among.trajectory or _at_rest(calendar.seasons[0], among)
        self.year, self.seasons = trajectory.duration, Linearisation(level, calendar, trajectory, self.stages).segments
        self._rates, self._steps = lru_cache(maxsize=64)(self._rates_at), lru_cache(maxsize=8)(self._steps_of)
        self._bearing = lru_cache(maxsize=None)(self._births_in)
        self._switches = lru_cache(maxsize=None)(self._switches_in)
        self.opening = self._rates(
            len(self.seasons) - 1, 0.0 if self.is_constant else self.seasons[-1].segment.duration
        )
        self._ones = np.ones(len(self.opening.system.mass))
        self._refuse_hidden_births()
        self._refuse_stillness()

    def _descendants(self, name: str) -> tuple[tuple[str, ...], list[str]]:
        """The stages through which a line may last, and one of each life cycle among them.

        Beside the founders' own, those are any that they lead to and that breed, as the wild young of captives do.
        """
        level, view, model = self.level, self.view, self.view.discrete.stands_for
        stages, names = self.among.stages(level, view, name), list(model.species)
        absent = np.array([each not in stages and each not in self.among.living for each in names])
        if not absent.any():
            return stages, [name]
        leads_to = descent([(model, view.discrete.sites.habitats)], names)
        later = [names[index] for index in np.flatnonzero(absent & leads_to[names.index(name)])]
        later = [each for each in later if not view.discrete.arises_from_nothing(each, self.among.densities)]
        breeders = [each for each in later if each in self.births or self._grows(each)]
        on_the_way = leads_to[:, [names.index(each) for each in breeders]].any(axis=1)
        return (*stages, *(each for each in later if on_the_way[names.index(each)])), [name, *breeders]

    def _grows(self, name: str) -> bool:
        rare = rare_or_doomed(self.level, self.view, name, self.among)
        if rare is None:
            return False
        return (rare.speck or rare).rate > _ROUNDING * max(rare.scale, self.view.discrete.scales.rate_scale)

    def _refuse_unfit(self) -> None:
        discrete, heads = self.view.discrete, self.level.head_factors
        for stage in self.stages:
            if discrete.arises_from_nothing(stage, self.among.densities):
                raise never_rare(("species", stage, "reaction"), stage)
            if heads.get(stage, 1.0) != heads.get(self.stages[0], 1.0):
                raise InputError.at(
                    ("units", "density"), f"must be per the same area for {self.stages[0]} and {stage}."
                )

    def _refuse_hidden_births(self) -> None:
        for stage, population in zip(self.opening.system.names, self.opening.system.populations, strict=True):
            if population.gain:
                raise InputError.at(
                    ("species", stage, "terms"),
                    "adds individuals by a gradient or on a side, which `births` cannot name. "
                    "Write that gain as a reaction, as in a narrow habitat along the side.",
                )

    def _refuse_stillness(self) -> None:
        """Every constant p would be a root."""
        comm, rate_scale = self.view.discrete.comm, self.view.discrete.scales.rate_scale
        slopes = [*self.opening.slopes.values(), *self.opening.born.values()]
        if any(largest(comm, abs(slope)) > 0 for slope in slopes):
            return
        (left,) = self.surviving([1 / rate_scale if self.is_constant else self.year])
        if largest(comm, 1 - left) < NEVER and not any(map(self._grows, self._breeders)):
            raise InputError.at(
                ("species", self.stages[0], "reaction"),
                "has no births and no deaths, so founders neither multiply nor die out. "
                "Give it both, and name the births in `births`.",
            )

    def lasting(self, guess: np.ndarray | None = None) -> np.ndarray:
        """By Newton's method, which falls to it from any guess above it, and from any that is near."""
        if self.is_constant:
            equations: Any = AtRest(self.opening, self.level, self.view.discrete.scales.rate_scale)
        elif any(map(self._grows, self._breeders)):
            equations = Yearly(self)
        else:
            return 0 * self._ones
        comm = self.view.discrete.comm
        is_near = (
            guess is not None and comm.allreduce(len(guess) != len(self._ones)) == 0 and largest(comm, guess) > 0.1
        )
        for start in (guess, self._ones) if guess is not None and is_near else (self._ones,):
            root = snes.solve(equations, start, self.level.settings, 60)
            if root is not None and (start is self._ones or largest(comm, abs(root - start)) < 0.1):
                # Where births just make up for deaths, the root is that of the shift.
                is_critical = NEVER < largest(comm, root) < SMALL and not any(map(self._grows, self._breeders))
                return np.where(root > NEVER, root, 0.0) * (not is_critical)
        raise ComputationError(
            "The chance of a lasting population was not found. Check `births` against the reactions."
        )

    def surviving(self, times: Sequence[float]) -> list[np.ndarray]:
        """Times that differ by whole years share their last part of one."""
        known: dict[float, tuple[float, np.ndarray]] = {}
        found = []
        for time in times:
            if self.is_constant:
                before, state = known.get(0, (0.0, self._ones))
                known[0] = time, self._back(0, time - before, state)
                found.append(known[0][1])
                continue
            years = max(ceil(time / self.year - _ROUNDING) - 1, 0)
            rest = round(time - years * self.year, 9)
            done, state = known.get(rest) or (0, self.from_within_a_year(rest, None))
            for _ in range(int(years - done)):
                state = self.from_within_a_year(self.year, state)
            known[rest] = years, state
            found.append(state)
        return found

    def from_within_a_year(self, time: float, state: np.ndarray | None) -> np.ndarray:
        """Back to just before its start, from a state at its end or from 1 at any time of it."""
        self.level.log.stepped = True
        starts = np.cumsum([0.0] + [each.segment.duration for each in self.seasons])
        for index in reversed(range(len(self.seasons))):
            if (length := min(time, starts[index + 1]) - starts[index]) > _ROUNDING * self.year:
                state = np.ones(len(self._rates(index, 0.0).system.mass)) if state is None else state
                state = self._before_pulse(index, self._back(index, float(length), state))
        return self._ones if state is None else state

    def _back(self, index: int, length: float, state: np.ndarray) -> np.ndarray:
        """To a season's start, from so long after it."""
        if not length:
            return state
        self.level.log.stepped = True
        switches = [since for since in self._switches(index) if since < length * (1 - _ROUNDING)]
        for later, earlier in pairwise([length, *reversed(switches), 0.0]):
            state = self._between(index, earlier, later, state)
        return state

    def _between(self, index: int, earlier: float, later: float, state: np.ndarray) -> np.ndarray:
        length = later - earlier
        foldings = length * self._pace(index)
        parts = ceil(foldings / _FOLDINGS_AT_ONCE) if self.is_constant else 1
        count = ceil(max(self.level.step_density, 0.7) * max(foldings / max(parts, 1), _LEAST_FOLDINGS))
        ends = np.linspace(0, length, max(parts, 1) + 1)[1:].tolist()
        for found in march(self._steps(index, earlier, later), state, ends, [count] * len(ends)):
            change, state = largest(self.view.discrete.comm, abs(found - state)), found
            if self.is_constant and change < 1e-13:
                break
        return state

    def _switches_in(self, index: int) -> list[float]:
        """Since the segment began, the times at which its rates switch, so that no step spans one."""
        season, start = self.seasons[index].season, self.seasons[index].segment.start
        times = None if self.is_constant else switch_times(season.model, season.calendar.sites.habitats, season.end)
        return [time - start for time in times or () if time > start + _ROUNDING * self.year]

    def _pace(self, index: int) -> float:
        """The linear part is stepped implicitly, so deaths far faster than births need no steps of their own."""
        season, rates = self.seasons[index], self._rates(index, 0.0)
        births = max(largest(rates.system.comm, slope) for slope in rates.born.values())
        own = max(2 * births, min(season.rates[0], 20 * births or np.inf), 2 / season.season.briefest)
        return float(own)

    def _steps_of(self, index: int, earlier: float, later: float) -> StepsOf:
        length = later - earlier
        season, is_timed = self.seasons[index], self._bearing(index).depends_on_time(self.stages)
        varies = not self.is_constant and (is_timed or not (season.constant and season.moves_alike))

        def rates(left: float) -> Rates:
            within = min(max(left, _INSET * length), (1 - _INSET) * length)
            return self._rates(index, later - within if varies else 0.0)

        def operator(left: float) -> Any:
            now = rates(left)
            return now.system.linearised(list(now.slopes.values()), far=now.far)

        interval = LinearInterval(
            length, 0, np.copy, operator, varies, lambda state, left: -rates(left).overlap(state), adjoint=True
        )
        return StepsOf(interval, self.level.settings)

    def _before_pulse(self, index: int, state: np.ndarray) -> np.ndarray:
        """By the generating function of what a pulse makes of one individual."""
        season, chances = self.seasons[index], self._rates(index, 0.0).at_sites(state)
        earlier = (index - 1) % len(self.seasons)
        found = {name: after_pulse(season.pulse, season.pulse_far, chances, name) for name in self.stages}
        return self._rates(earlier, self.seasons[earlier].segment.duration).state(found)

    def _births_in(self, index: int) -> Any:
        season = self.seasons[index].season
        return births_as_kinetics(season.view(season.start).discrete, season.model, self.births)

    def _rates_at(self, index: int, since: float) -> Rates:
        season, bearing = self.seasons[index], self._bearing(index)
        others, time, slopes = season.segment.densities(since), season.segment.start + since, season.slopes(since)
        born = birth_slopes(bearing, self.stages, slopes, self.births, others, time)
        require_deaths(season.system(since), slopes, born)
        return Rates(season.system(since), slopes, season.far(since), born, bearing.far(slopes, others, time))


def _at_rest(season: Any, among: Attractor) -> Trajectory:
    state = among.system.state(among.densities) if among.system else np.zeros(0)
    return Trajectory([Segment(season, 0.0, 1.0, among.system, np.array([state, state]), among.densities)])
