"""The seasons of a year, which repeat without end, and what can be wrong with them."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ecotone.errors import InputError, Mistake, Place
from ecotone.model.checks import Checker, evaluation_mistakes, unknown_name
from ecotone.model.expressions.algebra import TIME, symbols_in
from ecotone.model.expressions.scope import DYNAMIC, SPACE, Parameter, entry
from ecotone.model.records import EMPTY, NonNegative, Positive, Record, Table, expressions_in
from ecotone.model.species.keys import ByHabitat, Species

if TYPE_CHECKING:
    from ecotone.model.model import Model

_SAME = 1e-5  # of its size, by which a value may differ a year later: pi written with seven digits passes


@dataclass(frozen=True, kw_only=True)
class Season(Record):
    """A part of the year, in which the parameters have the values that it may `set`.

    pulse: by species, the density that replaces its own at the season's start, point by point and all at once.
    """

    duration: Positive
    name: str | None = None
    pulse: Mapping[str, ByHabitat] = EMPTY
    set: Mapping[str, Parameter] = EMPTY


def uses_time(model: "Model", *, reactions: bool, names: Iterable[str] | None = None) -> bool:
    """Whether the movement of these species, or of any, depends on t; or also their reactions."""
    return any(names is None or name in names for name, _, _ in _timed(model, reactions=reactions))


def _timed(model: "Model", *, reactions: bool) -> Iterator[tuple[str, str, str]]:
    """Each species, text and habitat in which the text depends on t."""
    for name, species in model.species.items():
        if not isinstance(species, Species):  # it has been refused
            continue
        for text in _texts(species, reactions):
            for habitat in model.landscape.habitat_names or ("default",):
                with suppress(InputError):  # an entry for another habitat
                    if "t" in model.scope.needs(text, habitat):
                        yield name, text, habitat


@functools.lru_cache(maxsize=64)
def _texts(species: Species, reactions: bool) -> tuple[str, ...]:
    asked = species.changed(initial=None, release=(), reaction=species.reaction if reactions else 0.0)
    return tuple(dict.fromkeys(expressions_in(Species, asked)))


def dynamics_of(model: "Model", names: tuple[str, ...]) -> list[object]:
    """All that decides what these species do by themselves. Models that are equal in it differ only for others."""
    found: list[object] = [model.geometry, model.season_starts, model.seasons]
    found += [object()] * bool(model.kernels)  # whose sources may lie in any habitat
    pulses = [each.pulse for each in model.seasons] or [EMPTY]
    for during, pulse in zip(model.during if model.seasons else [model], pulses, strict=True):
        for name, habitat in product(names, model.landscape.habitat_names or ("default",)):
            found.append(species := during.species[name])
            for text in (*expressions_in(Species, species), pulse.get(name, name)):
                try:
                    expression = during.scope.expression(entry(text, habitat), habitat)
                    found.append(during.scope.written_out(expression, habitat))
                except InputError:
                    return [object()]  # what cannot be written out, such as a raster, is equal to nothing
    return found


def season_mistakes(
    model: "Model", habitats: tuple[str, ...] | None, sides: tuple[str, ...] | None, dimension: int | None
) -> Iterator[Mistake]:
    """In place of the model's own, which are sought in every season and at several times of it."""
    if found := [m for index, each in enumerate(model.seasons) for m in _own_mistakes(model, index, each)]:
        yield from found
        return
    met: dict[Place, list[tuple[int, float, Mistake]]] = {}
    for index, time, frozen in model.snapshots:
        for mistake in frozen.mistakes_on(habitats, sides, dimension):
            met.setdefault(mistake.place, []).append((index, time, mistake))
    for place, each in met.items():
        index, time, mistake = each[0]
        always = len({(i, t) for i, t, other in each if other == mistake}) == len(model.snapshots)
        when = f" (In {label(model, index)}, at t = {time:.4g}.)"
        yield mistake if always else Mistake(place, mistake.message + when)
    for index, season in enumerate(() if met else model.seasons):
        during = model.during[index]
        if during.geometry != model.geometry:
            yield Mistake(("seasons", index, "set"), "changes the landscape. Keep its shape, and change the rates.")
        checker = Checker(during.scope, habitats, sides, dimension, model.landscape)
        for name, pulse in season.pulse.items():
            yield from checker.by_habitat(("seasons", index, "pulse", name), pulse, NonNegative, SPACE | DYNAMIC)
        yield from dict.fromkeys(
            _unrepeated(during, model.season_starts[index], model.season_starts[index + 1], model.year)
        )


def label(model: "Model", index: int) -> str:
    return f"the season {model.seasons[index].name!r}" if model.seasons[index].name else f"seasons[{index}]"


def _own_mistakes(model: "Model", index: int, season: Season) -> Iterator[Mistake]:
    place = ("seasons", index)
    yield from evaluation_mistakes(place, season.changed(pulse=EMPTY, set=EMPTY), model.scope)
    for name in season.pulse:
        yield from unknown_name((*place, "pulse", name), name, model.species, "a species")
    for name in season.set:
        if "." in name or not all(name in each.set for each in model.seasons):
            try:
                model.find_parameter(name)
            except InputError as error:
                yield Mistake((*place, "set", name), f"{error} Give it a value in [parameters], or in every season.")


def _unrepeated(during: "Model", start: float, end: float, year: float) -> Iterator[Mistake]:
    """Each expression in t is tried at some times of the season and a year later, with any densities and places."""
    scope, random = during.scope, np.random.default_rng(0)
    times = random.uniform(start, end, 200)
    # A user's term is given the time since the year began, and so repeats.
    plain = Table({name: each.changed(terms=()) for name, each in during.species.items()})
    for name, text, habitat in _timed(during.changed(species=plain), reactions=True):
        expression = scope.expression(entry(text, habitat), habitat)
        values = {
            symbol: random.uniform(0.5, 1.5, len(times))
            if scope.needs(symbol, habitat)
            else scope.symbol_value(symbol, habitat)
            for symbol in sorted(symbols_in(expression), key=str)
        }
        symbols, function = scope.compiled((expression,))
        with np.errstate(all="ignore"):
            now, later = (function(*map((values | {TIME: at}).get, symbols))[0] for at in (times, times + year))
            if (abs(later - now) > _SAME * np.nan_to_num(abs(now)).max()).any():
                yield Mistake(
                    ("species", name),
                    f"{text!r} does not repeat with the year of {year:g}, the sum of the seasons' durations. "
                    f"Write it with mod(t, {year:g}), or as in cos(2 * pi * t / {year:g}).",
                )
