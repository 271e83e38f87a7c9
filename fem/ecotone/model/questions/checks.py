"""Whether a study makes sense for a model, found before anything is computed."""

import math
from collections.abc import Iterator

from ecotone.errors import InputError, Mistake, Place, suggest
from ecotone.model.checks import unknown_name
from ecotone.model.expressions.parsing import canonical, is_name, parse
from ecotone.model.landscapes.planes import Corridor
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.model.records import EMPTY, defaults


def study_mistakes(model: Model, study: Study, results: list[str], sound: bool = True) -> Iterator[Mistake]:
    """`results` are the keys that the study reports. If the model is not `sound`, only names are checked."""
    if sound:
        yield from _with_events(model, study)
        try:
            model = study.world(model)
        except InputError as error:
            yield from error.mistakes
            return
        if study.landscape and (found := list(Model.mistakes(model))):
            yield from (m if m.place[:1] == ("landscape",) else Mistake(("landscape",), f"leads to {m}") for m in found)
            return
    results = [*results, "change"] if study.versus else results
    for name in study.set:
        yield from parameter_mistakes(model, ("set", name), name)
    for name in study.sweep:
        yield from parameter_mistakes(model, ("sweep", name), name)
    numbers = None
    try:
        if sound:
            model = model.with_parameters(
                {n: v for n, v in study.set.items() if not any(parameter_mistakes(model, (), n))}
            )
    except InputError as error:
        yield from (Mistake(("set",), f"leads to {mistake}") for mistake in error.mistakes)
    else:
        try:
            numbers = study.changed(set=EMPTY, landscape=None).evaluated(model.scope.number) if sound else None
        except InputError as error:
            yield from error.mistakes
    if model.seasons and study.not_seasonal:
        yield Mistake(("kind",), f'"{study.kind}" cannot take seasons: {study.not_seasonal}.')
    if sound and not model.seasons and model.movement_changes and study.computes and not study.follows_time:
        yield Mistake(
            ("kind",),
            f'"{study.kind}" asks about the long run, but movement depends on t. If that repeats, give its period as '
            "the `duration` of one of [[seasons]]. Otherwise use `simulate`.",
        )
    if model.kernels and (reason := "a reduction has no distances. Remove it" if study.reduction else study.no_kernels):
        yield Mistake(("reduction" if study.reduction else "kind",), f"cannot take kernels: {reason}.")
    yield from _with_chance(model, study) if sound else ()
    yield from _species(model, study)
    yield from study.mistakes_in(model)
    yield from _reduction(model, study)
    yield from _derived(model, study, results)
    yield from numbers.mistakes_in_numbers(model) if numbers else ()


def _with_chance(model: Model, study: Study) -> Iterator[Mistake]:
    drawn = [name for name in model.random if name not in study.sweep]
    if drawn and study.computes and (study.reduction or not study.takes_chance):
        yield Mistake(
            ("reduction" if study.takes_chance else "kind",),
            f"cannot take the random parameter {drawn[0]}. Give it one value, as in set = {{ {drawn[0]} = "
            f'{model.scope.number(drawn[0]):.4g} }}; or ask "risk", "invasion", "threshold" or "outcome".',
        )


def _with_events(model: Model, study: Study) -> Iterator[Mistake]:
    is_dated = model.events or any(getattr(each, "release", ()) for each in model.species.values())
    if study.reduction and study.computes and study.follows_events and is_dated:
        yield Mistake(
            ("reduction",), "cannot follow events or releases. Remove it, or write them with `t` and `initial`."
        )
    is_recut = any(each.landscape for each in model.events) and study.follows_events and study.computes
    if is_recut and model.landscape.meshed_as == "river":
        yield Mistake((), "cannot follow a river whose reaches change. Let the event `set` their rates instead.")


def direction_mistakes(degrees: float, dimension: int | None) -> Iterator[Mistake]:
    """Checked again during a study, since a sweep may change the direction."""
    if dimension == 1 and abs(math.sin(math.radians(degrees))) > 1e-9:
        yield Mistake(("direction",), f"is {degrees:g}, but on a line it must be 0 (rightwards) or 180 (leftwards).")


def probe_mistakes(place: Place, count: int, dimension: int, river: bool = False) -> Iterator[Mistake]:
    """Of a probe of `count` numbers. Checked again on the mesh, since only a mesh file can tell its dimension."""
    if count not in (dimension, 2 * dimension):
        forms = "x or [x0, x1]" if dimension == 1 else "[x, y] or [x0, y0, x1, y1]"
        forms = "[reach, distance], or [x, y] if it is from a file" if river else forms
        yield Mistake(place, f"has {count} numbers, but on this landscape must be {forms}.")


def parameter_mistakes(model: Model, place: Place, name: str) -> Iterator[Mistake]:
    try:
        model.find_parameter(name)
    except InputError as error:
        yield from error.located(place)


def _species(model: Model, study: Study) -> Iterator[Mistake]:
    for key in study.species_keys:
        if (value := getattr(study, key)) is not None:
            names = (value,) if isinstance(value, str) else value
            for name in names:
                yield from unknown_name((key,), name, model.species, "a species")
            if not names and defaults(type(study))[key] is None:
                yield Mistake((key,), "is empty; name at least one species, or remove it.")
            if len(set(names)) < len(names):
                yield Mistake((key,), "names a species twice.")


def _reduction(model: Model, study: Study) -> Iterator[Mistake]:
    landscape = model.landscape
    kind = f'a landscape of kind "{landscape.kind}"'
    fits = {
        "aggregated": (landscape.well_mixed, "a network"),
        "homogenized": (landscape.tiled, "a periodic, line or plane landscape"),
        "compartments": (not landscape.well_mixed and not landscape.endless, "a landscape with an outer boundary"),
    }
    if study.reduction is not None and not fits[study.reduction][0]:
        yield Mistake(("reduction",), f'"{study.reduction}" is for {fits[study.reduction][1]}, not for {kind}.')
    if study.reduction and (name := next((n for n, each in model.movement.items() if each.terms), None)):
        yield Mistake(("reduction",), f"cannot average the gradients or the sides in the terms of {name}. Remove it.")
    if study.rates == "wakano" and not isinstance(landscape, Corridor):
        yield Mistake(("rates",), f'"wakano" is for a corridor, not for {kind}.')


def _derived(model: Model, study: Study, results: list[str]) -> Iterator[Mistake]:
    known = list(results)
    for name, text in study.derived.items():
        if not is_name(name):
            yield Mistake(("derived", name), "is no plain name; choose another.")
        yield from expression_mistakes(model, ("derived", name), text, known)
        known.append(name)


def expression_mistakes(model: Model, place: Place, text: str, results: list[str]) -> Iterator[Mistake]:
    """Of an expression over the parameters and the results with these keys."""
    known = [*map(canonical, results), *model.scope.definitions, "pi"]
    try:
        for symbol in parse(text).free_symbols:
            if (root := symbol.name.partition(".")[0]) not in known:
                raise InputError(f"{root!r} is neither a parameter nor a result. {suggest(root, known)}")
    except InputError as error:
        yield from error.located(place)
