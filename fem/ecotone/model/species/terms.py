"""Brings a species' own terms into a model. UFL loads only if there are any."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from ecotone.errors import InputError, Mistake, Place
from ecotone.model.checks import Checker, unknown_name
from ecotone.model.expressions.parsing import canonical
from ecotone.model.expressions.scope import entry
from ecotone.model.records import Table
from ecotone.model.species.keys import ByHabitat, Species, WeakTerm

if TYPE_CHECKING:
    from ecotone.model.species.forms import SplitTerm


def has_unsplit_terms(species: Species) -> bool:
    return isinstance(species, Species) and any(map(callable, species.terms))


def with_terms_split(name: str, species: Species, dimension: int | None) -> Species:
    """With what its terms hold of reactions in its `reaction`, and the rest of each as a `WeakTerm`."""
    if not has_unsplit_terms(species):
        return species
    from ecotone.model.species.forms import outlined

    reaction, terms = species.reaction, []
    for function in filter(callable, species.terms):
        term = outlined(function, dimension)
        for habitat, text in term.reactions:
            reaction = _added(reaction, habitat, text)
        if not term.rest.empty():
            is_linear = term.is_linear_in(name)
            inputs = Table({each: each for each in term.inputs if each != name})
            terms.append(
                WeakTerm(function=function, species=name, inputs=inputs, is_linear=is_linear, moves_in=term.moves_in)
            )
    return species.changed(reaction=reaction, terms=tuple(terms))


def _added(reaction: ByHabitat, habitat: str, text: str) -> ByHabitat:
    table = dict(reaction) if isinstance(reaction, Mapping) else {"default": reaction}
    for key in table.copy() if habitat == "default" else [habitat]:
        table[key] = f"({entry(table, key)}) + {text}"
    return table["default"] if list(table) == ["default"] else Table(table)


def term_mistakes(name: str, species: Species, checker: Checker) -> Iterator[Mistake]:
    """Of terms that are not yet split."""
    from ecotone.model.species.forms import outlined

    for index, function in enumerate(filter(callable, species.terms)):
        place = ("species", name, "terms", index)
        try:
            yield from _name_mistakes(place, outlined(function, checker.dimension), checker)
        except InputError as error:
            yield from error.located(place)


def _name_mistakes(place: Place, term: "SplitTerm", checker: Checker) -> Iterator[Mistake]:
    scope, named = checker.scope, {*term.species, *term.parameters}
    for name in term.species:
        yield from unknown_name(place, canonical(name), scope.species, "a species")
    for name in term.parameters:
        yield from unknown_name(place, canonical(name).partition(".")[0], scope.definitions, "a parameter")
    for habitat in set(term.habitats) - {"default"}:
        yield from unknown_name(place, habitat, checker.habitats, "a habitat of this landscape")
    for side in set(term.sides) - {"default"}:
        yield from unknown_name(place, side, checker.sides, "a side of this landscape")
    if term.sides and checker.landscape and checker.landscape.endless:
        yield Mistake(place, "uses `f.ds`, but a periodic landscape has no outer boundary. Remove that part.")
    for name in sorted((term.used - named) & {*scope.definitions, *scope.species}):
        yield Mistake(place, f"uses the built-in {name}, which is also a name in this model. Rename that one.")
