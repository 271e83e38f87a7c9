"""Where a model's parameters are used."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import sympy

from ecotone.errors import InputError
from ecotone.model.expressions.algebra import symbols_in
from ecotone.model.expressions.parsing import canonical, names_in, symbol
from ecotone.model.expressions.scope import Parameter, Scope
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.model.records import Record, expressions_in


def unused_parameters(model: Model, questions: Iterable[Record], fitted: Iterable[str] = ()) -> list[str]:
    """A warning for each parameter that neither the model, nor any of the studies and figures, nor a fit depends on."""
    waiting = list(fitted)
    for question in questions:
        waiting += expressions_in(type(question), question)
        waiting += question.derived.values() if isinstance(question, Study) else ()
        waiting += question.expressions() if isinstance(question, Study) else ()
    used = used_parameters(model, waiting)
    return [
        f"The parameter {name} is not used, so it has no effect. Check its spelling where it should be, or remove it."
        for name in (*model.parameters, *model.random)
        if canonical(name) not in used
    ]


def used_parameters(model: Model, texts: Iterable[str] = ()) -> set[str]:
    """The names that the model, or any of these other expressions, depends on."""
    return parameters_in(model, [*_texts(model), *texts])


def parameters_in(model: Model, texts: Iterable[str]) -> set[str]:
    """The names that these expressions depend on, also through other parameters."""
    used, waiting = set[str](), list(texts)
    while waiting:
        with suppress(InputError):
            for name in names_in(waiting.pop()) - used:
                used.add(name)
                waiting += expressions_in(Parameter, model.scope.definitions.get(name, 0.0))
    return used


def functions_of(model: Model, parameter: str) -> tuple[sympy.Symbol, set[sympy.Expr]]:
    """A symbol for a parameter such as `m` or `r.poor`, and each part of the model's expressions that uses it alone."""
    base, habitat = model.find_parameter(parameter)
    free, old = symbol("_varied_"), model.scope.definitions[canonical(base)]
    varied = {**(old if isinstance(old, Mapping) else {"default": old}), habitat: free.name} if habitat else free.name
    # A scope leaves the names of species as they are.
    scope = Scope({**model.scope.definitions, base: varied}, [*model.species, free.name], model.kernels)  # type: ignore[dict-item]
    parts: set[sympy.Expr] = set()
    for text in set(_texts(model)):
        for where in model.landscape.habitat_names or (None,):
            with suppress(InputError):
                whole = scope.written_out(scope.expression(text, where), where)
                parts |= {part for part in sympy.preorder_traversal(whole) if symbols_in(part) == {free}}
    return free, parts


def _texts(model: Model) -> Iterator[str]:
    species, kernels = model.with_terms_split().species.values(), model.kernels.values()
    for record in (model.landscape, *species, *model.seasons, *model.events, *kernels, *model.random.values()):
        yield from expressions_in(type(record), record)
    yield from filter(None, (each.density for each in kernels))
    yield from (text for each in model.species.values() for release in each.release for text in release.texts)
