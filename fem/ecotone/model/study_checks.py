"""Whether a study makes sense for a model, found before anything is computed."""

import math
from collections.abc import Iterator

from ecotone.errors import REFUSED, InputError, Mistake, Place, suggest
from ecotone.model import studies
from ecotone.model.checks import unknown_name
from ecotone.model.landscapes import Corridor
from ecotone.model.model import Model
from ecotone.model.parsing import canonical, is_name, parse
from ecotone.model.records import EMPTY
from ecotone.model.studies import Study

_RESULTS = {
    "simulate": "times total mean probes patches work arrival_times arrival_density",
    "steady": "total mean patches stable cycles leading_eigenvalue",
    "invasion": "growth_rate speed decay_rate resident_mean envelope",
    "outcome": "growth_rates outcome growth_rates_alone",
    "threshold": "value values parameter scan",
    "front": "speed linear_speed measured_speed type behind track",
    "continuation": "points stable_until parameter branch",
    "modes": "decay_rates",
    "reduce": "diffusion reaction migration equations scenario network",
    "sensitivity": "growth_rate derivatives scaled_derivatives",
    "formula": "",
}
_COMMON = "kind converged error warnings sweep parameters failed full difference agrees reduction note"


def study_mistakes(model: Model, study: Study, sound: bool = True) -> Iterator[Mistake]:
    """If the model is not `sound`, only names are checked: its own mistakes would come up again."""
    for name in study.set:
        yield from _parameter(model, ("set", name), name)
    for name in study.sweep:
        yield from _parameter(model, ("sweep", name), name)
    numbers = None
    try:
        if sound:
            model = model.with_parameters({n: v for n, v in study.set.items() if not any(_parameter(model, (), n))})
    except InputError as error:
        yield from (Mistake(("set",), f"leads to {mistake}") for mistake in error.mistakes)
    else:
        try:
            numbers = study.changed(set=EMPTY).evaluated(model.scope.number) if sound else None
        except InputError as error:
            yield from error.mistakes
    yield from _species(model, study)
    yield from _landscape(model, study)
    yield from _derived(model, study)
    if isinstance(study, studies.Threshold | studies.Continuation):
        yield from (unknown := list(_parameter(model, ("parameter",), study.parameter)))
        if study.parameter in study.sweep:
            yield Mistake(("sweep", study.parameter), "is the parameter that the study itself varies; sweep another.")
        if isinstance(numbers, studies.Threshold | studies.Continuation) and not unknown:
            yield from _range(model, study.parameter, numbers.between, swept=bool(study.sweep))
    if isinstance(numbers, studies.RareInvader):
        yield from direction_mistakes(float(numbers.direction), model.landscape.dimension)


def direction_mistakes(degrees: float, dimension: int | None) -> Iterator[Mistake]:
    """Checked again during a study, since a sweep may change the direction."""
    if dimension == 1 and abs(math.sin(math.radians(degrees))) > 1e-9:
        yield Mistake(("direction",), f"is {degrees:g}, but on a line it must be 0 (rightwards) or 180 (leftwards).")


def probe_mistakes(place: Place, count: int, dimension: int) -> Iterator[Mistake]:
    """Of a probe of `count` numbers. Checked again on the mesh, since only a mesh file can tell its dimension."""
    if count not in (dimension, 2 * dimension):
        forms = "x or [x0, x1]" if dimension == 1 else "[x, y] or [x0, y0, x1, y1]"
        yield Mistake(place, f"has {count} numbers, but on this landscape must be {forms}.")


def _parameter(model: Model, place: Place, name: str) -> Iterator[Mistake]:
    try:
        model.find_parameter(name)
    except InputError as error:
        yield from error.located(place)


def _range(model: Model, parameter: str, between: tuple[float | str, float | str], swept: bool) -> Iterator[Mistake]:
    if between[0] == between[1]:
        yield Mistake(("between",), f"starts and ends at {between[0]:g}; give a range.")
    for value in () if swept else between:
        try:
            model.with_parameters({parameter: value})
        except InputError as error:
            yield Mistake(("between",), f"reaches {parameter} = {value:g}, where {error.mistakes[0]}")


def _species(model: Model, study: Study) -> Iterator[Mistake]:
    named: dict[str, tuple[str, ...]] = {}
    for key in ("invader", "residents", "competitors", "species", "behind"):
        if (value := getattr(study, key, None)) is not None:
            names = named[key] = (value,) if isinstance(value, str) else value
            for name in names:
                yield from unknown_name((key,), name, model.species, "a species")
            if not names and key in ("species", "behind"):
                yield Mistake((key,), "is empty; name at least one species, or remove it.")
            if len(set(names)) < len(names):
                yield Mistake((key,), "names a species twice.")
    residents = named.get("residents", ())
    for name in set(residents) & {*named.get("invader", ()), *named.get("competitors", ())}:
        yield Mistake(("residents",), f"lists {name!r}, which is also the one that invades; take it out.")
    if REFUSED in residents:
        return
    free = [name for name in model.species if name not in residents]
    choices = f"Choose from: {', '.join(free)}."
    if isinstance(study, studies.RareInvader) and study.invader is None and len(free) != 1:
        yield Mistake(("invader",), f"is missing. {choices}")
    if isinstance(study, studies.Outcome) and study.competitors is None and len(free) != 2:
        yield Mistake(
            ("competitors",), f"is missing, and there are {len(free)} species besides the residents, not 2. {choices}"
        )
    if isinstance(study, studies.Modes) and study.species is None and len(free) != 1:
        yield Mistake(("species",), f"is missing. {choices}")
    if isinstance(study, studies.Simulate):
        for name, species in model.species.items():
            if getattr(species, "initial", 0) is None:
                yield Mistake((), f'needs species.{name}.initial: a density, or "steady".')


def _landscape(model: Model, study: Study) -> Iterator[Mistake]:
    landscape = model.landscape
    kind = f'a landscape of kind "{landscape.kind}"'
    if isinstance(study, studies.Front) and not landscape.endless:
        yield Mistake(
            ("kind",),
            f"a front has no speed on {kind}, which ends. "
            'Use kind = "periodic" or a periodic plane, or follow it with `simulate`.',
        )
    if isinstance(study, studies.Invasion) and not landscape.endless and (study.direction != 0 or study.envelope):
        yield Mistake(
            ("envelope" if study.envelope else "direction",),
            f"has no meaning on {kind}, where nothing has a speed. Remove it.",
        )
    if isinstance(study, studies.Simulate) and study.probes and landscape.well_mixed:
        yield Mistake(("probes",), "has no meaning on a network; the result `patches` holds every patch.")
    elif isinstance(study, studies.Simulate) and (dimension := landscape.dimension):
        for name, where in study.probes.items():
            yield from probe_mistakes(("probes", name), len(where) if isinstance(where, tuple) else 1, dimension)
    fits = {
        "aggregated": (landscape.well_mixed, "a network"),
        "homogenized": (landscape.tiled, "a periodic, line or plane landscape"),
        "compartments": (not landscape.well_mixed and not landscape.endless, "a landscape with an outer boundary"),
    }
    if study.reduction is not None and not fits[study.reduction][0]:
        yield Mistake(("reduction",), f'"{study.reduction}" is for {fits[study.reduction][1]}, not for {kind}.')
    if study.rates == "wakano" and not isinstance(landscape, Corridor):
        yield Mistake(("rates",), f'"wakano" is for a corridor, not for {kind}.')


def _derived(model: Model, study: Study) -> Iterator[Mistake]:
    results = [*_RESULTS[study.kind].split(), *_COMMON.split()]
    known = [*results, *model.scope.definitions, "pi"]
    if isinstance(study, studies.Formula) and not study.derived:
        yield Mistake(("derived",), 'is missing; write a formula, as in derived = { speed = "2 * sqrt(D * r)" }.')
    for name, text in study.derived.items():
        if not is_name(name) or name in results:
            yield Mistake(("derived", name), "is taken by a result, or is no plain name; choose another.")
        try:
            for symbol in parse(text).free_symbols:
                if (root := symbol.name.partition(".")[0]) not in known:
                    raise InputError(f"{root!r} is neither a parameter nor a result. {suggest(root, known)}")
        except InputError as error:
            yield from error.located(("derived", name))
        known.append(canonical(name))
