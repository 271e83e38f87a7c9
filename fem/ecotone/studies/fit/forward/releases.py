"""Densities that are laid out at once, as a release is, with their tangents by the unknowns."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.releases import released
from ecotone.errors import InputError
from ecotone.model.expressions.parsing import canonical
from ecotone.model.expressions.scope import Parameter
from ecotone.model.expressions.tangents import STEP
from ecotone.model.model import Model
from ecotone.model.questions.usage import parameters_in
from ecotone.model.records import expressions_in
from ecotone.solvers.differences import difference
from ecotone.studies.fit.forward.tangents import Densities, NoTangent

_NUDGE = 1e-4  # of an unknown's size


class Releases:
    """sizes: by unknown, the least that it is measured against. Collective."""

    def __init__(self, model: Model, sizes: Mapping[str, float]) -> None:
        self.sizes = sizes
        releases = [release for species in model.species.values() for release in species.release]
        texts = [text for each in releases for text in (*each.texts, *expressions_in(type(each), each))]
        # An event may set what a later release uses.
        texts += [
            text for event in model.events for each in event.set.values() for text in expressions_in(Parameter, each)
        ]
        used = parameters_in(model, texts)
        self._involved = {name for name in sizes if canonical(name.partition(".")[0]) in used}

    def at(self, discrete: Discretisation, unknowns: Sequence[str], time: float) -> list[Densities]:
        """For the copy of each unknown, by the species that have a `release`, those who are released at that time."""
        species = discrete.model.species
        found = {name: _released(name, time, discrete) for name in species if species[name].release}

        def stepped(unknown: str, name: str) -> np.ndarray:
            if unknown not in self._involved:
                return found[name]
            density = partial(_released, name, time)
            return found[name] + step_by_difference(discrete, unknown, self.sizes[unknown], density, found[name])

        return [{name: stepped(unknown, name) for name in found} for unknown in unknowns] or [found]


def step_by_difference(
    discrete: Discretisation,
    unknown: str,
    size: float,
    density: Callable[[Discretisation], np.ndarray],
    centre: np.ndarray,
) -> np.ndarray:
    """A density's complex step. Its integrals are adaptive, and a rim may move, so this is a central difference."""
    model = discrete.stands_for
    nudge = _NUDGE * max(abs(model.scope.number(unknown)), size)

    def moved(change: float) -> np.ndarray:
        return density(discrete.of(model.shifted(unknown, change)))

    try:
        return STEP * 1j * difference(moved, nudge, centre).slope
    except InputError:
        raise NoTangent from None


def _released(name: str, time: float, discrete: Discretisation) -> np.ndarray:
    """With the values that the parameters have by then."""
    era = next(era for era in discrete.stands_for.eras if era.start == time and (era.releases or not time))
    return released(discrete.of(era.model), name, time)
