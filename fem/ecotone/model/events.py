"""What happens once, at a given time, and the eras between such times."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

from ecotone.errors import InputError, Mistake
from ecotone.model.checks import Checker, unknown_name
from ecotone.model.expressions.scope import DYNAMIC, SPACE, Parameter
from ecotone.model.landscapes.changes import LandscapeKeys, with_keys
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.records import EMPTY, NonNegative, Record, Table
from ecotone.model.species.keys import ByHabitat, Release, Species

if TYPE_CHECKING:
    from ecotone.model.model import Model


@dataclass(frozen=True, kw_only=True)
class Event(Record):
    """pulse: by species, the density that replaces its own at that time, on the landscape as it was.
    set: the values of parameters from then on.
    landscape: the keys that differ from then on. Densities stay as they are, and those on lost land are lost.
    """

    time: NonNegative
    pulse: Mapping[str, ByHabitat] = EMPTY
    set: Mapping[str, Parameter] = EMPTY
    landscape: LandscapeKeys | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if not (self.pulse or self.set or self.landscape):
            yield Mistake((), "does nothing; give it a `pulse`, a `set` or a `landscape`.")


@dataclass(frozen=True)
class Era:
    """The world from an event or a release on. Its model has no events.

    number, pulse: of the event that it begins with, if any. releases: whether those of its time come then.
    """

    start: float
    model: "Model"
    number: int | None = None
    pulse: Mapping[str, ByHabitat] = EMPTY
    releases: bool = False


def eras_of(model: "Model") -> tuple[Era, ...]:
    """Events of one time happen in the order listed, and then come the releases. Raises InputError."""
    scope, events = model.scope, model.events
    dates = {scope.number(each.time) for species in model.species.values() for each in species.release} - {0}
    dated = [(scope.number(event.time), number) for number, event in enumerate(events)]
    eras = [Era(0.0, model.changed(events=(), **model.plans) if events else model)]
    for time, number in sorted([*dated, *((date, len(events)) for date in dates)]):
        world = eras[-1].model
        if number == len(events):
            eras.append(Era(time, world, releases=True))
            continue
        landscape = with_keys(world.landscape, events[number].landscape, ("events", number, "landscape"))
        world = world.on(landscape) if events[number].landscape else world
        world = world.overridden(events[number].set)
        eras.append(Era(time, world, number, events[number].pulse))
    return tuple(eras)


def landscapes_through(model: "Model") -> Iterator[Landscape]:
    """Its own, if it has events, and those that they lead to."""
    events = [each for each in model.events if isinstance(each, Event)]
    yield from [model.landscape] * bool(events)
    for event in events:
        with suppress(InputError):
            yield with_keys(model.landscape, event.landscape)


def after_the_last(model: "Model", *, keeps_releases: bool) -> "Model":
    """The world that the long run is spent in. First releases may stay, as part of the initial densities."""
    world = model.eras[-1].model
    species = {
        name: each.changed(release=_first_releases(each, model) if keeps_releases else ())
        for name, each in world.species.items()
    }
    return world.changed(species=Table(species)) if any(each.release for each in world.species.values()) else world


def _first_releases(species: Species, model: "Model") -> tuple[Release, ...]:
    """Those at time 0. A species that has nothing else to start from starts from its earliest, however late."""
    times = [model.scope.number(each.time) for each in species.release]
    first = min(times, default=0) if species.initial in (None, 0) else 0
    chosen = (each for each, time in zip(species.release, times, strict=True) if time == first)
    return tuple(each.changed(time=0.0) if first else each for each in chosen)


def event_mistakes(
    model: "Model", habitats: tuple[str, ...] | None, sides: tuple[str, ...] | None, dimension: int | None
) -> Iterator[Mistake]:
    """Those of the first era as they are, and what each event then adds."""
    first = model.changed(events=(), **model.plans)
    found = list(first.mistakes_on(habitats, sides, dimension))
    found += [each for number in range(len(model.events)) for each in _own_mistakes(model, number)]
    yield from found
    try:
        eras = () if found else model.eras
    except InputError as error:
        yield from error.mistakes
        return
    for before, era in pairwise(eras):
        if era.number is None:
            continue
        place, world = ("events", era.number), before.model
        checker = Checker(world.opening.scope, world.with_planned(habitats), sides, dimension, world.landscape)
        for name, pulse in era.pulse.items():
            yield from checker.by_habitat((*place, "pulse", name), pulse, NonNegative, SPACE | DYNAMIC)
        if era.model.season_starts != model.season_starts:
            yield Mistake((*place, "set"), "changes how long the seasons are. Keep that, and change their rates.")
        if later := list(era.model.mistakes_on(*era.model.landscape.known)):
            yield from (Mistake(place, f"leads to {mistake}") for mistake in later)
            return


def _own_mistakes(model: "Model", number: int) -> Iterator[Mistake]:
    event, place = model.events[number], ("events", number)
    try:
        if not model.scope.number(event.time) >= 0:
            raise InputError(f"is {event.time!r}, but must be zero or more.")
    except InputError as error:
        yield from error.located((*place, "time"))
    for name in event.pulse:
        yield from unknown_name((*place, "pulse", name), name, model.species, "a species")
    for name in event.set:
        try:
            base = model.find_parameter(name)[0]
            if model.seasons and all(base in each.set or name in each.set for each in model.seasons):
                raise InputError("is set by every season, so the event would change nothing. Set one that those use.")
        except InputError as error:
            yield from error.located((*place, "set", name))
