"""A model with one more species: a rare mutant, which differs from a resident in one parameter."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ecotone.errors import InputError, Place
from ecotone.model.expressions.algebra import as_text, symbols_in
from ecotone.model.expressions.parsing import canonical, names_in, parse, symbol
from ecotone.model.expressions.scope import Parameter
from ecotone.model.model import Model
from ecotone.model.records import BOUNDS, Reader, Table, expressions_in
from ecotone.model.species.keys import Species


@dataclass(frozen=True)
class Mutation:
    """model: with the `mutant`, whose own copy of the `trait` is the parameter `mutant_trait`."""

    model: Model
    mutant: str
    trait: str
    mutant_trait: str

    def between(self, mutant: float, resident: float) -> Model:
        return self.model.with_parameters({self.trait: resident, self.mutant_trait: mutant})


def mutation(model: Model, name: str, trait: str) -> Mutation:
    """The mutant m of a species u with the reaction f obeys dm/dt = -div J(m) + m f(u) / u.

    J and f have the mutant's trait. Every density in them is the residents', since the mutant is rare.
    """
    taken, ending = {*model.scope.definitions, *model.scope.species}, "_mutant"
    while any(each + ending in taken for each in taken):
        ending += "_"
    copied, mutant = dependents(model, trait), name + ending
    renaming = _Renaming(copied, ending)
    copies = {each + ending: renaming.read(Parameter, model.scope.definitions[each], ()) for each in sorted(copied)}
    species = renaming.read(Species, model.species[name].changed(initial=None), ())

    def per_capita(written: Any) -> Any:
        if isinstance(written, Mapping):
            return Table({key: per_capita(each) for key, each in written.items()})
        return f"{mutant} * ({written}) / {name}"

    seasons = []
    for season in model.seasons:
        # The mutant has its own copies of what a season sets, and gains from a pulse as each resident does.
        own = {n: v for n, v in season.set.items() if canonical(n.partition(".")[0]) in copied}
        copy = {
            n.replace(".", ending + ".", 1) if "." in n else n + ending: renaming.read(Parameter, v, ())
            for n, v in own.items()
        }
        pulse = {mutant: per_capita(renaming.read(Parameter, season.pulse[name], ()))} if name in season.pulse else {}
        seasons.append(season.changed(set=Table({**season.set, **copy}), pulse=Table({**season.pulse, **pulse})))
    larger = model.changed(
        seasons=tuple(seasons),
        species=Table({**model.species, mutant: species.changed(reaction=per_capita(species.reaction))}),
        parameters=Table({**model.parameters, **copies}),
    )
    base, dot, habitat = trait.partition(".")
    return Mutation(larger, mutant, trait, canonical(base) + ending + dot + habitat)


def dependents(model: Model, trait: str) -> set[str]:
    """The trait's parameter, and all that are defined from it at any remove."""
    found, definitions = {canonical(model.find_parameter(trait)[0])}, model.scope.definitions
    written = [
        *definitions.items(),
        *((canonical(n.partition(".")[0]), v) for s in model.seasons for n, v in s.set.items()),
    ]
    while more := {n for n, value in written if n not in found and uses(expressions_in(Parameter, value), found)}:
        found |= more
    return found


def uses(texts: Iterable[str], parameters: set[str]) -> bool:
    for text in texts:
        with suppress(InputError):
            if names_in(text) & parameters:
                return True
    return False


class _Renaming(Reader):
    """Copies a value, with an ending on some parameters' names wherever an expression uses them."""

    def __init__(self, names: set[str], ending: str) -> None:
        super().__init__(evaluate=float)  # never called, but only a reader that evaluates enters records
        self.names, self.ending = names, ending

    def _scalar(self, hint: Any, value: Any, place: Place) -> Any:
        if not (hint in BOUNDS and isinstance(value, str) and uses([value], self.names)):
            return value
        parts = {each: each.name.partition(".") for each in symbols_in(parse(value))}
        new = {old: symbol(base + self.ending + dot + key) for old, (base, dot, key) in parts.items()}
        return as_text(parse(value).xreplace({old: new[old] for old in new if parts[old][0] in self.names}))
