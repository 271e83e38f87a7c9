"""A run with random years as stretches of time within which nothing is drawn, and their discrete models."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.scales.steps import briefest_pulse, switch_times
from ecotone.dynamics.history import Eras
from ecotone.errors import InputError, Mistake
from ecotone.model.chance import Random
from ecotone.model.expressions.parsing import canonical
from ecotone.model.model import Model
from ecotone.model.records import Record, expressions_in
from ecotone.model.species.keys import ByHabitat

_SAME_TIME = 1e-9  # of the run
_PARTS = {True: 12, False: 60}  # in which movement that uses t is held still: of a season, or of a run without any
_ATOMS = 32  # equally likely values that stand for a continuous law, where it sets movement
_KEPT_WORLDS = 2_000_000  # sites, over all of them


@dataclass(frozen=True)
class Stretch:
    """First parameters are drawn, then its `eras` begin, then any season begins; and then time passes.

    lag: the time at which its year began. draws: by random parameter, how many were drawn before the one in force.
    """

    start: float
    end: float
    era: int
    eras: range
    season: int
    begins_season: bool
    lag: float
    draws: Mapping[str, int]
    fresh: tuple[str, ...]

    @property
    def duration(self) -> float:
        return self.end - self.start


def interval_between_draws(model: Model, name: str) -> float:
    return float(model.laws[name].every or (model.year if model.seasons else 1.0))


def stretches(model: Model, start: float, marks: Iterable[float]) -> Iterator[Stretch]:
    """From the start to the last of the marks, at each of which one ends."""
    marks, every = sorted(marks), {name: interval_between_draws(model, name) for name in model.laws}
    end, dates = marks[-1], np.array([era.start for era in model.eras])
    slack, year = _SAME_TIME * end, model.year if model.seasons else max(end, 1.0)
    starts = np.array(model.season_starts[:-1])
    moving = any(each.movement_changes for era in model.eras for each in era.model.during or [era.model])
    parts = np.linspace(starts, [*starts[1:], year], _PARTS[bool(model.seasons)] if moving else 1, endpoint=False)
    times: list[Any] = [
        [start, *marks],
        dates,
        np.add.outer(np.arange(start // year, end / year) * year, parts.ravel()).ravel(),
    ]
    times += [np.arange(start // each, end / each) * each for each in every.values()]
    cuts = np.sort(np.concatenate(times))
    cuts = cuts[(cuts >= start - slack) & (cuts <= end + slack)]
    for first, last in pairwise(cuts[np.diff(cuts, prepend=-np.inf) > slack].tolist()):
        years, since = divmod(first + slack, year)
        season, era = (
            int(np.searchsorted(each, at, "right")) - 1 for each, at in ((starts, since), (dates, first + slack))
        )
        draws = {name: int((first + slack) // each) for name, each in every.items()}
        yield Stretch(
            first, last, era, range(max(int(np.searchsorted(dates, first - slack)), 1), era + 1),
            season, bool(model.seasons) and since - starts[season] < 2 * slack, years * year, draws,
            tuple(name for name, each in every.items() if first - draws[name] * each < slack),
        )  # fmt: skip


class Draws:
    """For one block of replicates. Each draw has a counter of its own, so none depends on who asks, or when."""

    def __init__(self, model: Model, seed: int, block: int, count: int) -> None:
        self.key, self.count, self._names = [seed, block], count, list(model.laws)

    def uniform(self, name: str, number: int) -> np.ndarray:
        return self.stream(1 + self._names.index(name), number).random(self.count)

    def stream(self, purpose: int, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox(key=self.key, counter=[0, 0, number, purpose]))


class World:
    """A season's discrete model, with numbers for the random parameters that set movement, and with t held still there.

    Its kinetics read the other random parameters as densities. bounds: of its own era's landscape.
    """

    def __init__(
        self, first: Discretisation, bounds: np.ndarray, model: Model, pulse: Mapping[str, ByHabitat], time: float
    ) -> None:
        self.model, self.pulse, self.sites, self.bounds = model, pulse, first.sites, bounds
        self.discrete = first.of(model.at(time) if model.movement_changes else model)
        self.kept: dict[object, Any] = {}  # by whoever steps through it
        for name in (n for n, each in self.discrete.model.movement.items() if each.responds(self.sites.habitats)):
            raise InputError.at(
                ("species", name), "moves in answer to densities, which chance cannot yet take. Use parameters instead."
            )

    def switches(self, start: float, end: float) -> tuple[list[float], float]:
        """The times between those at which its reactions switch, and the breadth of their narrowest peak in time."""
        if ("switches", end) not in self.kept:
            asked = self.model, self.sites.habitats, end
            self.kept["switches", end] = switch_times(*asked) or (), briefest_pulse(*asked)
        times, breadth = self.kept["switches", end]
        return [time for time in times if start + _SAME_TIME * end < time < end - _SAME_TIME * end], breadth

    def kinetics_of(self, written: Mapping[str, ByHabitat]) -> Kinetics:
        return self.discrete.kinetics_of(self.model.undrawn, written)

    @cached_property
    def reactions(self) -> Kinetics:
        return self.kinetics_of({name: each.reaction for name, each in self.model.species.items()})

    @cached_property
    def pulses(self) -> Kinetics:
        return self.kinetics_of(self.pulse)


type Group = tuple[World, np.ndarray, dict[str, np.ndarray]]


class Worlds:
    """Those of a model on one level, until the `end`. Collective."""

    def __init__(self, level: Level, view: View, end: float) -> None:
        self.level, self.model = level, view.discrete.stands_for
        self.eras = Eras(level, self.model, view, end)
        # In order, since an era that changes nothing shares the sites of the one before.
        self.first = [self.eras.calendar(era).seasons[0].view(0.0).discrete for era in range(len(self.eras.eras))]
        self._bounds = [level.discretiser.survey(level.comm, era.model).bounds for era in self.eras.eras]
        self._world = lru_cache(maxsize=4 + _KEPT_WORLDS // max(len(view.discrete.sites.weights), 4000))(self._made)
        self._season = lru_cache(maxsize=None)(self._season_of)

    def groups(self, stretch: Stretch, draws: Draws) -> Iterator[Group]:
        """The replicates that move alike: their world, their numbers, and their other random parameters."""
        return self._groups(stretch, draws, stretch.era, stretch.season, at_event=False)

    def groups_at_event(self, era: int, stretch: Stretch, draws: Draws) -> Iterator[Group]:
        """For the pulse that the era begins with. It meets the world as it was, and the draws of the stretch."""
        has_turned = stretch.begins_season and stretch.start > 0
        season = (stretch.season - 1) % len(self.model.seasons) if has_turned else stretch.season
        return self._groups(stretch, draws, era - 1, season, at_event=True)

    def _groups(self, stretch: Stretch, draws: Draws, era: int, season: int, *, at_event: bool) -> Iterator[Group]:
        model, movers = self._season(era, season)
        uniform = {name: draws.uniform(name, stretch.draws[name]) for name in model.laws}
        values = {name: law.drawn(uniform[name]) for name, law in model.laws.items() if name not in movers}
        fixed = np.array([_atoms(model, name, uniform[name]) for name in movers]).reshape(-1, draws.count).T
        time = round((stretch.start + stretch.end) / 2 - stretch.lag, 9) * model.movement_changes
        for atoms in np.unique(fixed, axis=0) if movers else fixed[:1]:
            rows = np.flatnonzero((fixed == atoms).all(axis=1))
            world = self._world(era, season, tuple(atoms.tolist()), time, at_event)
            yield world, rows, {name: each[rows] for name, each in values.items()}

    def _season_of(self, era: int, season: int) -> tuple[Model, list[str]]:
        whole = self.eras.eras[era].model
        model = whole.during[season] if whole.seasons else whole
        moving: list[Record] = [each.changed(reaction=0.0, initial=None, release=()) for each in model.species.values()]
        texts = [text for each in (*moving, *model.kernels.values()) for text in expressions_in(type(each), each)]
        texts += filter(None, (each.density for each in model.kernels.values()))
        used = {name for name, _ in model.scope.definitions_behind(texts)}
        return model, [name for name in model.laws if canonical(name) in used]

    def _made(self, era: int, season: int, atoms: tuple[float, ...], time: float, at_event: bool) -> World:
        (model, movers), seasons = self._season(era, season), self.eras.eras[era].model.seasons
        drawn = model.overridden(dict(zip(movers, atoms, strict=True)))
        # Only the extremes of the draws have been checked.
        if movers and (mistakes := list(Model.mistakes(drawn))):
            values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(movers, atoms, strict=True))
            raise InputError(Mistake(each.place, f"{each.message} (If {values} is drawn.)") for each in mistakes)
        pulse = self.eras.eras[era + 1].pulse if at_event else seasons[season].pulse if seasons else {}
        return World(self.first[era], self._bounds[era], drawn, pulse, time)


def _atoms(model: Model, name: str, uniform: np.ndarray) -> np.ndarray:
    """Each atom is the law's mean over its share, so that the whole mean is kept."""
    law = model.laws[name]
    if law.values:
        return law.drawn(uniform)
    return _means_of_shares(law)[(uniform * _ATOMS).astype(int)]


@lru_cache(maxsize=16)
def _means_of_shares(law: Random) -> np.ndarray:
    count = 200 * _ATOMS
    return law.drawn((np.arange(count) + 0.5) / count).reshape(_ATOMS, -1).mean(axis=1)
