"""Which species act on which, from the way that the model is written."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, product

import numpy as np
import sympy

from ecotone.errors import InputError
from ecotone.model.expressions.algebra import as_text, compiled, symbols_in
from ecotone.model.expressions.functions import Spread
from ecotone.model.expressions.parsing import symbol
from ecotone.model.model import Model

_MOST_NEEDED = 3  # species that it takes together to give rise to another, as with a pair and their food
_TRIALS, _TRACE, _NOTHING = 64, 1e-150, 1e-50
_SWITCHED_OFF = 0.2  # of the trials of a coefficient, which may be the condition of a `where`


def affects(model: Model, cause: str, names: Iterable[str]) -> bool:
    """Whether a species appears in the reaction, the movement or a pulse of any of those others."""
    for name in names:
        pulses = [season.pulse.get(name, name) for season in model.seasons]
        for each in model.during or [model]:
            for value in (each.species[name].reaction, *each.movement[name].values, *pulses):
                habitats = value if isinstance(value, Mapping) else each.landscape.habitat_names or ["default"]
                if any(symbol(cause) in _species_in(each, value, habitat) for habitat in habitats):
                    return True
    return False


def descent(worlds: Iterable[tuple[Model, Sequence[str]]], names: Sequence[str]) -> np.ndarray:
    """For each pair of these species, whether the second is the first or arises from it, at any remove.

    worlds: models, each with the habitats of its landscape.
    """
    direct = np.eye(len(names), dtype=bool)
    for model, habitats in worlds:
        for index, name in enumerate(names):
            for gain in _gains(model, name, habitats):
                parents = _parents_in(gain, name, model.species)
                direct[:, index] |= [symbol(other) in parents for other in names]
    return np.linalg.matrix_power(direct, len(names))


def _gains(model: Model, name: str, habitats: Sequence[str]) -> Iterator[sympy.Expr]:
    """Its reactions and pulses, as if kernels had no width."""
    pulses = [season.pulse.get(name, name) for season in model.seasons] or [name]
    for (each, pulse), habitat in product(zip(model.during or [model], pulses, strict=True), habitats):
        for value in (each.species[name].reaction, pulse):
            whole = each.scope.expression(value, habitat)
            sources = {call: as_text(call.source) for call in whole.atoms(Spread)}
            for origin in habitats if sources else [habitat]:
                yield whole.xreplace({call: each.scope.expression(text, origin) for call, text in sources.items()})


def _parents_in(gain: sympy.Expr, name: str, species: Iterable[str]) -> set[sympy.Symbol]:
    """Those that some few need among them, to give rise to it where it is absent. One that only hinders is none."""
    densities, random = [symbol(each) for each in species], np.random.default_rng(0)
    symbols, function = compiled((_with_unknown_coefficients(gain, {*densities}, {}),))
    others = [each for each in densities if each in symbols and each != symbol(name)]
    trials = np.exp(random.normal(0, 2, (len(symbols), _TRIALS)))
    for row in (row for each, row in zip(symbols, trials, strict=True) if each not in densities):
        row *= random.random(_TRIALS) > _SWITCHED_OFF

    def with_only(present: Iterable[sympy.Symbol]) -> np.ndarray:
        absent = {symbol(name), *others} - {*present}
        with np.errstate(all="ignore"):
            return function(*(_TRACE * row if s in absent else row for s, row in zip(symbols, trials, strict=True)))[0]

    supply, found = with_only(()), set[sympy.Symbol]()

    def produce(present: Iterable[sympy.Symbol]) -> bool:
        return bool(np.any(abs(with_only(present)) > abs(supply) * (1 + 1e-9) + _NOTHING))

    for size in range(1, _MOST_NEEDED + 1):
        for some in filter(produce, combinations(others, size)):
            found |= {each for each in some if not produce({*some} - {each})}
    return found


def _with_unknown_coefficients(
    part: sympy.Expr, densities: set[sympy.Symbol], known: dict[sympy.Expr, sympy.Symbol]
) -> sympy.Expr:
    """With a symbol for each largest part that has no density, since one such as x > 5e5 is seldom met by trial."""
    if part.is_number or part in densities:
        return part
    if not symbols_in(part) & densities:
        return known.setdefault(part, sympy.Symbol(f"<coefficient {len(known)}>"))
    return part.func(*(_with_unknown_coefficients(each, densities, known) for each in part.args))


def _species_in(model: Model, value: object, habitat: str) -> frozenset[object]:
    try:
        return symbols_in(model.scope.expression(value, habitat))  # type: ignore[arg-type]
    except InputError:  # a table that lacks this habitat, which only the landscape's file could have named
        return frozenset(map(symbol, model.species))
