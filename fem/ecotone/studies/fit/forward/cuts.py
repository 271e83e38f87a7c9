"""Which unknowns move a place or a time at which the model changes abruptly. No complex step can follow those."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.scales.steps import coefficients_of, comparisons
from ecotone.errors import InputError
from ecotone.model.expressions.algebra import X, Y, symbols_in
from ecotone.model.expressions.tangents import STEP
from ecotone.model.model import Model
from ecotone.model.records import Number, expressions_in
from ecotone.parallel import largest

_MOVES = np.linspace(0, 0.2, 9)  # of an unknown's size


class Cuts:
    """Collective. Raises InputError if an unknown moves a step in space that no mesh follows.

    moving: the unknowns that move an edge, a season's end, a kernel, or a step such as `where(x < c, ...)` or `t > c`.
    remeshed: whether any moves a step that is a line of the mesh. moves_dates: whether any moves an event or a release.
    """

    def __init__(self, anchor: Discretisation, sizes: Mapping[str, float]) -> None:
        self.model, self.sites = anchor.stands_for, anchor.sites
        self.moving: list[str] = []
        self.remeshed, steps = False, self._steps(self.model)
        self.moves_dates = any(depends_on(self.model, name, _dates(self.model)) for name in sizes)
        for name, least in sizes.items():
            size = max(abs(self.model.scope.number(name)), least)
            moved = steps and steps - self._steps(self.model.shifted(name, size * float(_MOVES[1])))
            self.moving += [name] * bool(moved or self._moves_length(name))
            in_space = [symbols for symbols in map(symbols_in, moved) if symbols <= {X, Y}]
            followed = [anchor.has_grid_lines and len(symbols) == 1 for symbols in in_space]
            self.remeshed |= any(followed)
            if not all(followed) and self._jumps(name, size):
                raise InputError.at(
                    ("unknowns", name),
                    "moves a step in a coefficient, which the mesh cannot follow here. Smooth the step with tanh, or "
                    "make it the edge of a shape on a plane.",
                )

    def _steps(self, model: Model) -> set[sympy.Expr]:
        seasons = _worlds(model)
        return {gap for each in seasons for gap in comparisons(each, self.sites.habitats, coefficients_of(each))}

    def _jumps(self, unknown: str, size: float) -> bool:
        """Whether one small move of several makes nearly all the change in some coefficient."""
        present, weights = dict.fromkeys(self.model.species, np.ones(len(self.sites.weights))), self.sites.weights

        def coefficients(model: Model) -> list[np.ndarray]:
            written = ((each, {"it": value}) for each in _worlds(model) for value in coefficients_of(each))
            return [Kinetics(each, self.sites, it)((("it",),), present)[0] * weights for each, it in written]

        found = np.array([coefficients(self.model.shifted(unknown, move)) for move in (size * _MOVES).tolist()])
        with np.errstate(invalid="ignore"):  # an infinite permeability
            values = np.nan_to_num(found - found[0])
        steepest, whole = (abs(each).max(axis=(0, 2), initial=0) for each in (np.diff(values, axis=0), values))
        return any(
            largest(self.sites.comm, a) > 0.8 * largest(self.sites.comm, b)
            for a, b in zip(steepest, whole, strict=True)
        )

    def _moves_length(self, unknown: str) -> bool:
        model = self.model
        lengths = [*expressions_in(type(model.landscape), model.landscape), *(each.duration for each in model.seasons)]
        lengths += [text for kernel in model.kernels.values() for text in kernel.expressions]
        return depends_on(model, unknown, lengths)


def depends_on(model: Model, unknown: str, numbers: Sequence[Number]) -> bool:
    scope = model.shifted(unknown, STEP * 1j).scope
    try:
        return any(scope.number(each).imag for each in numbers)
    except InputError:
        return True


def _dates(model: Model) -> list[Number]:
    releases = (release for species in model.species.values() for release in species.release)
    return [*(event.time for event in model.events), *(release.time for release in releases)]


def _worlds(model: Model) -> list[Model]:
    """Each season of each era on the first landscape."""
    eras = dict.fromkeys(era.model for era in model.eras if era.model.landscape == model.landscape)
    return [each for world in eras for each in world.during or [world]]
