"""What is shown, and the choice among its figures or tables."""

from collections.abc import Mapping

from ecotone.errors import InputError, suggest
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.model import Model
from ecotone.model.species.keys import Species
from ecotone.results.result import Result

type Subject = Result | Model | Landscape


def chosen[T](options: Mapping[str, T], name: str | None, what: str) -> T:
    if not options:
        raise InputError(f"There is no {what} of this. Print it to see what it holds.")
    if name is not None and name not in options:
        raise InputError(f"There is no {what} {name!r}. {suggest(name, options)}")
    return options[next(iter(options)) if name is None else name]


def as_model(subject: Model | Landscape) -> Model:
    """A landscape is meshed for a species that cannot tell its habitats apart."""
    if isinstance(subject, Model):
        return subject
    if subject.expressions:
        raise InputError(f"This landscape uses {subject.expressions[0]!r}, which needs parameters. Ask its model.")
    anyone = Species() if subject.well_mixed else Species(diffusion=1)
    return Model(landscape=subject, species={"u": anyone})  # type: ignore[arg-type]
