"""Which species act on which, from the way that the model is written."""

from collections.abc import Iterable, Mapping

from ecotone.errors import InputError
from ecotone.model.expressions.algebra import symbols_in
from ecotone.model.expressions.parsing import symbol
from ecotone.model.model import Model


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


def _species_in(model: Model, value: object, habitat: str) -> frozenset[object]:
    try:
        return symbols_in(model.scope.expression(value, habitat))  # type: ignore[arg-type]
    except InputError:  # a table that lacks this habitat, which only the landscape's file could have named
        return frozenset(map(symbol, model.species))
