"""A model: species on a landscape, with named parameters."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.chance import Random, extreme_draws
from ecotone.model.checks import Checker
from ecotone.model.displays import Displayed
from ecotone.model.events import Era, Event, eras_of, event_mistakes, landscapes_through
from ecotone.model.expressions.functions import FUNCTIONS
from ecotone.model.expressions.parsing import canonical, is_name
from ecotone.model.expressions.scope import Parameter, Raster, Scope, entry
from ecotone.model.kernels import Kernel, Profile
from ecotone.model.landscapes.changes import AnyLandscape
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.records import EMPTY, Reader, Record, Table, expressions_in
from ecotone.model.seasons import Season, season_mistakes, uses_time
from ecotone.model.species.checks import movement_mistakes, release_mistakes
from ecotone.model.species.keys import Species
from ecotone.model.species.movement import Movement
from ecotone.model.species.terms import has_unsplit_terms, term_mistakes, with_terms_split
from ecotone.model.units import Units

_STEP = "_step_"  # no name that a user can give
_UNMET = 1e-7  # a share of the draws that is taken never to come
_SNAPSHOTS = 12  # of a season whose values use t
_ONE_DRAW = "is the same in every habitat, so {name} cannot be set. Use {base} in a parameter that is a table."


@dataclass(frozen=True, kw_only=True)
class Model(Record, Displayed):
    """Species i in habitat a obeys du/dt = -div J + f(all densities, x, y, t), with J = v u - D grad u.

    At the edge between habitats a and b the flux is continuous, and u_a = k u_b.
    """

    landscape: AnyLandscape
    species: Mapping[str, Species]
    parameters: Mapping[str, Parameter] = EMPTY
    units: Units = Units()  # noqa: RUF009 (frozen)
    planned: tuple[str, ...] = ()  # habitats that tables and edges may name, though only a study will make them
    planned_barriers: tuple[str, ...] = ()  # likewise, for a species' `barriers`
    seasons: Sequence[Season] = ()
    events: Sequence[Event] = ()
    kernels: Mapping[str, Kernel] = EMPTY
    random: Mapping[str, Random] = EMPTY

    def other_landscapes(self) -> Iterator[Landscape]:
        """Those that are known to take the place of its own, as far as they can be read."""
        return landscapes_through(self)

    def with_planned(self, habitats: tuple[str, ...] | None) -> tuple[str, ...] | None:
        later = (name for each in self._others for name in each.habitat_names or ())
        return None if habitats is None else tuple(dict.fromkeys([*habitats, *self.planned, *later]))

    @property
    def plans(self) -> dict[str, tuple[str, ...]]:
        """The keys that let a model without its events and studies name what those bring."""
        lines = (name for each in self._others for name in each.barrier_layers)
        barriers = tuple(dict.fromkeys([*self.planned_barriers, *lines]))
        return {"planned": self.with_planned(()) or (), "planned_barriers": barriers}

    def on(self, landscape: Any) -> Self:
        """On another landscape, which may lack some of its habitats and barriers."""
        habitats = self.with_planned(self.landscape.habitat_names or ())
        barriers = (*self.plans["planned_barriers"], *self.landscape.barrier_layers)
        return self.changed(landscape=landscape, planned=habitats, planned_barriers=tuple(dict.fromkeys(barriers)))

    @cached_property
    def _others(self) -> tuple[Landscape, ...]:
        return tuple(self.other_landscapes())

    @cached_property
    def eras(self) -> tuple[Era, ...]:
        """The first is the model as it starts. Raises InputError."""
        return eras_of(self)

    @cached_property
    def scope(self) -> Scope:
        """A parameter that only the seasons set has its value of the first, and a random one its mean."""
        first = getattr(self.seasons[0], "set", EMPTY) if self.seasons else EMPTY
        means = dict.fromkeys(self.random, 1.0)
        with suppress(InputError):  # which the checks report
            means |= {name: law.mean for name, law in self.laws.items()}
        parameters = {**means, **{n: v for n, v in first.items() if "." not in n}, **self.parameters}
        return Scope(parameters, self.species, self.kernels)

    @cached_property
    def laws(self) -> dict[str, Random]:
        """Of the random parameters, with numbers in place of expressions. Raises InputError."""
        sound = {name: law for name, law in self.random.items() if isinstance(law, Random)}
        number = Scope(self.parameters, self.species).number if sound else float
        return {name: law.evaluated(number, ("random", name)) for name, law in sound.items()}

    @cached_property
    def undrawn(self) -> Self:
        """With its random parameters as species, so that expressions take their values as they take densities."""
        return self.changed(random=EMPTY, species=Table({**self.species, **dict.fromkeys(self.random, Species())}))

    @property
    def in_the_mean_year(self) -> Self:
        return self.overridden({name: law.mean for name, law in self.laws.items()}) if self.random else self

    def overridden(self, values: Mapping[str, Any], *, new: bool = False) -> Self:
        """With other values of parameters, unchecked. A random one that is given a value is no longer drawn."""
        parameters = self.merged(values, new=new)
        random = Table({name: law for name, law in self.random.items() if name not in parameters})
        return self.changed(parameters=parameters, random=random)

    def profiles(self, dimension: int) -> dict[str, Profile]:
        """Of its kernels, by their names in expressions. Raises InputError."""
        found = {}
        for name, kernel in self.kernels.items():
            try:
                found[canonical(name)] = kernel.profile(self.scope, dimension)
            except InputError as error:
                raise InputError(mistake.within("kernels", name) for mistake in error.mistakes) from None
        return found

    @cached_property
    def during(self) -> tuple[Self, ...]:
        """The model in each season, which has no seasons itself."""
        return tuple(self.overridden(each.set, new=True).changed(seasons=()) for each in self.seasons)

    @cached_property
    def season_starts(self) -> tuple[float, ...]:
        """And last, the end of the year. Without seasons that never comes."""
        durations = [self.scope.number(each.duration) for each in self.seasons] or [math.inf]
        return tuple(accumulate(durations, initial=0.0))

    @property
    def year(self) -> float:
        return self.season_starts[-1]

    def at(self, time: float) -> Self:
        """With t held at that time, unless the name has another meaning."""
        return (
            self
            if "t" in (*self.parameters, *self.species)
            else self.changed(parameters=Table({**self.parameters, "t": time}))
        )

    @cached_property
    def snapshots(self) -> list[tuple[int, float, "Model"]]:
        """Models without time that stand for the year, each with its season's number and its time."""
        found: list[tuple[int, float, Model]] = []
        for index, model in enumerate(self.during):
            start, end = self.season_starts[index : index + 2]
            count = _SNAPSHOTS if uses_time(model, reactions=True) else 1
            times = [start + (end - start) * part / count for part in range(count)]
            found += [(index, time, model.at(time)) for time in times]
        return found or [(0, 0.0, self.opening)]

    @cached_property
    def opening(self) -> "Model":
        """The model as the year begins."""
        if self.seasons:
            return self.during[0].at(0.0)
        return self.at(0.0) if self.movement_changes else self

    @cached_property
    def movement_changes(self) -> bool:
        """Whether any species' movement depends on t."""
        return uses_time(self, reactions=False)

    def with_terms_split(self, dimension: int | None = None) -> Self:
        """The model that is solved, in which each of the user's terms is a reaction, a `WeakTerm` or both."""
        if not any(map(has_unsplit_terms, self.species.values())):
            return self
        dimension = self.landscape.dimension if dimension is None else dimension
        return self.changed(
            species=Table({n: with_terms_split(n, each, dimension) for n, each in self.species.items()})
        )

    @cached_property
    def movement(self) -> Mapping[str, Movement]:
        """By species, as the year begins."""
        species = self.species
        if self.kernels:  # which may do all the moving
            still = (name for name, each in species.items() if isinstance(each, Species) and each.diffusion is None)
            species = {**species, **{name: species[name].changed(diffusion=0.0) for name in still}}
        return _movements(species, self.opening.scope, self.landscape)

    @cached_property
    def geometry(self) -> AnyLandscape:
        """The landscape, with numbers in place of expressions."""
        if not self.landscape.expressions:
            return self.landscape
        return self.landscape.evaluated(lambda text: self.scope.number(text).real, ("landscape",))

    @property
    def uses_rasters(self) -> bool:
        return any(isinstance(value, Raster) for _, _, each in self.snapshots for value in each.parameters.values())

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Return the model with other parameter values. `r.poor` names one entry of a table by habitat."""
        if not values:
            return self
        result, reader = self.overridden(values), Reader()
        reader.add(Model.mistakes(result))
        reader.finish()
        return result

    def merged(self, values: Mapping[str, Any], *, new: bool = False) -> Table[Parameter]:
        """`new` allows names that are no parameters yet."""
        parameters, reader = dict(self.parameters), Reader()
        for name, value in values.items():
            base, habitat = (name, "") if new and "." not in name else self.find_parameter(name)
            value = reader.read(Parameter, value, ("parameters", name))
            if habitat and base in self.random:
                reader.add([Mistake(("random", base), _ONE_DRAW.format(name=name, base=base))])
            elif habitat:
                old = parameters.get(base, self.scope.definitions.get(canonical(base)))
                value = Table({**(old if isinstance(old, Mapping) else {"default": old}), habitat: value})
                value = reader.read(Parameter, value, ("parameters", base))
            parameters[base] = value
        reader.finish()
        return Table(parameters)

    def shifted(self, name: str, change: complex) -> Self:
        """Return the model with a change added to a parameter, or to one entry of a table.

        An imaginary change is a complex step, with which the model serves only for a tangent. See `tangents.py`.
        """
        base, habitat = self.find_parameter(name)
        old = self.parameters[base]
        if isinstance(old, Raster):
            raise InputError(f"{name!r} is a raster; multiply it by a parameter, and vary that.")
        stepped = isinstance(change, complex)
        if stepped and isinstance(old, float) and not habitat:
            return self.changed(parameters=Table({**self.parameters, base: old + change, _STEP: change}))
        term = _STEP if stepped else repr(change)
        table = dict(old) if isinstance(old, Mapping) else {"default": old}
        table |= {key: f"({entry(old, key)}) + {term}" for key in ([habitat] if habitat else table)}
        new = Table(table) if habitat or isinstance(old, Mapping) else table["default"]
        if stepped:
            return self.changed(parameters=Table({**self.parameters, base: new, _STEP: change}))
        return self.with_parameters({base: new})

    def find_parameter(self, name: str) -> tuple[str, str]:
        """Split a name such as `r.poor` into the parameter, as it is written in the model, and the habitat."""
        base, _, habitat = name.partition(".")
        for written in (*self.parameters, *self.random):
            if canonical(written) == canonical(base):
                known = self.with_planned(self.landscape.habitat_names)
                if habitat and known is not None and habitat not in (*known, "default"):
                    raise InputError(f"{name!r} names {habitat!r}, which is not a habitat. {suggest(habitat, known)}")
                return written, habitat
        raise InputError(f"{name!r} is not a parameter. {suggest(base, self.parameters)}")

    @property
    def has_refused_species(self) -> bool:
        """As it may while a file is being checked."""
        return not all(isinstance(each, Species) for each in self.species.values())

    def mistakes(self) -> Iterator[Mistake]:
        return self.mistakes_on(*self.landscape.known)

    def mistakes_on(
        self, habitats: tuple[str, ...] | None, sides: tuple[str, ...] | None, dimension: int | None
    ) -> Iterator[Mistake]:
        """Check the model against what is known of its landscape, which is more once a file has been read."""
        if self.has_refused_species and (self.random or self.events or self.seasons):
            return  # each of those is checked on models that are made from this one
        if self.random:
            yield from _random_mistakes(self, habitats, sides, dimension)
            return
        if self.events:
            sound = all(isinstance(each, Event) for each in self.events)
            yield from event_mistakes(self, habitats, sides, dimension) if sound else ()
            return
        habitats = self.with_planned(habitats)
        if unsplit := {name: each for name, each in self.species.items() if has_unsplit_terms(each)}:
            checker = Checker(self.scope, habitats, sides, dimension, self.landscape)
            found = [mistake for name, each in unsplit.items() for mistake in term_mistakes(name, each, checker)]
            yield from found or self.with_terms_split(dimension).mistakes_on(habitats, sides, dimension)
            return
        if self.seasons:
            sound = all(isinstance(each, Season) for each in self.seasons)
            yield from season_mistakes(self, habitats, sides, dimension) if sound else ()
            return
        if self.opening is not self:
            yield from self.opening.mistakes_on(habitats, sides, dimension)
            return
        if not self.species:
            yield Mistake(("species",), "is empty; add a table such as [species.u].")
        yield from _name_mistakes(self)
        if found := list(_kernel_mistakes(self, dimension)):
            yield from found
            return
        yield from self.units.mistakes_for(self.species) if isinstance(self.units, Units) else ()
        try:
            self.geometry  # noqa: B018 (evaluating it is the check)
        except InputError as error:
            yield from error.mistakes
        checker = Checker(self.scope, habitats, sides, dimension, self.landscape, self.plans["planned_barriers"])
        found = list(checker.growth(self.species, self.parameters))
        for name, movement in self.movement.items():
            found += movement_mistakes(movement, self.species[name], checker)
            found += release_mistakes(name, self.species[name], checker)
        yield from (mistake for mistake in found if mistake not in checker.explained)


def _random_mistakes(model: Model, *known: Any) -> Iterator[Mistake]:
    """In place of the model's own, which are sought at the extremes of its random parameters."""
    for name in model.random.keys() & model.parameters.keys():
        yield Mistake(("random", name), "is already a name in [parameters]; remove it there.")
    if dependent := list(_dependent_laws(model)):
        yield from dependent
        return
    try:
        draws = extreme_draws(model.laws, _UNMET) if len(model.laws) == len(model.random) else []
    except InputError as error:
        yield from error.mistakes
        return
    worlds = [model.overridden(draw) for draw in draws]
    found = [list(each.mistakes_on(*known)) for each in worlds]
    for mistake, draw in {m.place: (m, draw) for draw, each in zip(draws, found, strict=True) for m in each}.values():
        values = ", ".join(f"{name} = {value:.4g}" for name, value in draw.items())
        when = f" (If {values} is drawn. Keep it in range, as by `lognormal` or max.)"
        yield mistake if all(mistake in each for each in found) else Mistake(mistake.place, mistake.message + when)
    if not any(found) and len({(each.geometry, each.season_starts) for each in worlds}) > 1:
        yield Mistake(("random",), "changes the landscape or the seasons' lengths. Keep those, and draw the rates.")
    if not any(found) and len({tuple(era.start for era in each.eras) for each in worlds}) > 1:
        yield Mistake(("random",), "changes when an event or a release comes. Keep that, and draw a pulse's size.")
    for era in () if any(found) else model.eras:
        if any(law.every != model.laws[name].every for name, law in era.model.laws.items()):
            yield Mistake(("events", era.number or 0, "set"), "changes `every`. Keep that, and change the `chances`.")
            return


def _dependent_laws(model: Model) -> Iterator[Mistake]:
    for name, law in model.random.items():
        if name in model.species:
            yield Mistake(("random", name), "is already a name in [species]; rename one of them.")
        texts = expressions_in(Random, law) if isinstance(law, Random) else ()
        with suppress(InputError):  # which the later checks report
            used = {each for each, _ in model.scope.definitions_behind(texts)}
            for other in [each for each in model.random if canonical(each) in used][:1]:
                yield Mistake(
                    ("random", name),
                    f"uses {other}, but draws are independent. Combine the two in a parameter, as by their sum.",
                )


def _kernel_mistakes(model: Model, dimension: int | None) -> Iterator[Mistake]:
    for name in (name for name in model.kernels if name in FUNCTIONS):
        yield Mistake(("kernels", name), "is a function already; choose another name.")
    if model.kernels and model.landscape.meshed_as in ("river", "none"):
        advice = "Use `migration`." if model.landscape.well_mixed else "Write a single reach as a `line`."
        yield Mistake(("kernels",), f"need straight distances, which a {model.landscape.kind} does not have. {advice}")
    elif model.kernels and (model.landscape.open_ends or any(model.landscape.velocity)):
        yield Mistake(("kernels",), "cannot take a `shift` or a patch without end. Give each patch a length.")
    elif dimension and all(isinstance(each, Kernel) for each in model.kernels.values()):
        try:
            model.profiles(dimension)
        except InputError as error:
            yield from error.mistakes


def species_mistakes(
    species: Mapping[str, Species], parameters: Mapping[str, Any], kernels: Iterable[str] = ()
) -> Iterator[Mistake]:
    """What can be checked when there is no readable landscape."""
    checker = Checker(Scope(parameters, species, kernels), None, None, None)
    yield from checker.growth(species, parameters)
    for name, movement in _movements(species, checker.scope, None).items():
        if movement.diffuses:
            yield from movement_mistakes(movement, species[name], checker)


def _movements(species: Mapping[str, Species], scope: Scope, landscape: Landscape | None) -> dict[str, Movement]:
    """While a file is being checked, a species that was refused is no `Species`."""
    shift = landscape.velocity if landscape else ()
    lines = tuple(landscape.barrier_layers) if landscape else ()
    sound = {name: each for name, each in species.items() if isinstance(each, Species)}
    return {name: Movement(name, each, scope, shift, lines) for name, each in sound.items()}


def _name_mistakes(model: Model) -> Iterator[Mistake]:
    seen: dict[str, str] = {}
    for section, names in (("parameters", model.parameters), ("species", model.species), ("kernels", model.kernels)):
        for name in names:
            if not is_name(name):
                yield Mistake(
                    (section, name),
                    "cannot be used in an expression. Use letters, digits and _, and start with a letter.",
                )
            elif canonical(name) in seen:
                yield Mistake((section, name), f"is already a name in [{seen[canonical(name)]}]; rename one of them.")
            seen[canonical(name)] = section
