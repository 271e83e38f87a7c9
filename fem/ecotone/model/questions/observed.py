"""Species whose initial density is `"data"`, which only a fit can give them."""

from collections.abc import Mapping

from ecotone.model.model import Model
from ecotone.model.records import Table


def from_data(model: Model) -> list[str]:
    """A parameter that is called `data` keeps its meaning."""
    named = "data" in model.scope.definitions
    return [name for name, each in model.species.items() if getattr(each, "initial", None) == "data" and not named]


def with_initial[M: Model](model: M, written: Mapping[str, str] = Table()) -> M:
    """The model in which those species start from these expressions, or else have no initial density."""
    if not (names := from_data(model)):
        return model
    changed = {name: model.species[name].changed(initial=written.get(name)) for name in names}
    return model.changed(species=Table({**model.species, **changed}))
