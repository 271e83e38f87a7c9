"""The rates of birth and death that a study is given beside the model's reactions."""

from collections.abc import Iterator, Mapping

from ecotone.errors import Mistake
from ecotone.model.checks import Checker, unknown_name
from ecotone.model.expressions.scope import DYNAMIC, SPACE
from ecotone.model.model import Model
from ecotone.model.records import Number

# As `ByHabitat`, but a study's expression stays one when its other numbers are evaluated.
type Varying = float | str | Mapping[str, float | str]


def texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for entry in value.values() if isinstance(value, Mapping) else ():
        yield from texts_in(entry)


def checker_of(model: Model) -> Checker:
    landscape = model.landscape
    return Checker(model.scope, landscape.habitat_names, landscape.side_names, landscape.dimension)


def births_mistakes(
    model: Model, births: Mapping[str, Varying], reduction: str | None, *, timed: bool = False
) -> Iterator[Mistake]:
    if births and reduction:
        yield Mistake(("births",), "is for the full model, since a reduction rewrites the reactions. Remove one.")
    for name, value in births.items():
        yield from unknown_name(("births", name), name, model.species, "a species")
        yield from checker_of(model).by_habitat(
            ("births", name), value, Number, SPACE | (DYNAMIC if timed else DYNAMIC - {"t"})
        )
