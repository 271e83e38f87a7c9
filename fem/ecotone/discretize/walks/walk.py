"""What is a function of an individual's starting place obeys the backward equation, whose matrix is K transposed.

Equations are tested with weight 1, so such a function h is the unknowns themselves, and has no jumps.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.walks.regions import Located
from ecotone.errors import InputError, Place
from ecotone.model.model import Model
from ecotone.model.records import Table
from ecotone.model.species.keys import Boundary
from ecotone.parallel import summed
from ecotone.solvers.operators.operator import Operator


class Walk:
    """Vectors are this rank's unknowns. All is collective.

    label: each unknown's region, or -1.
    inflow: for a region that lies beyond the unknowns, as a raster's side does, what h = 1 there adds to the loads.
    """

    population: Any
    label: np.ndarray
    inflow: dict[int, np.ndarray]

    def __init__(self, discrete: Discretisation, name: str, regions: Located) -> None:
        self.discrete, self.name, self.regions, self.comm = discrete, name, regions, discrete.comm

    def backward(self, values: np.ndarray) -> np.ndarray:
        """K transposed, times h."""
        raise NotImplementedError

    def leaks(self) -> np.ndarray:
        """Whether individuals leave the landscape from each unknown."""
        raise NotImplementedError

    @cached_property
    def killing(self) -> np.ndarray:
        """The part of K's diagonal that is deaths on lines, such as roads."""
        return self.population.load(self.population.deaths_on_lines() * self.population.factor)

    @property
    def column_sizes(self) -> np.ndarray:
        """For each unknown, about the sum of the magnitudes in its column of K."""
        raise NotImplementedError

    def pieces(self, among: np.ndarray | None = None) -> np.ndarray:
        """For each unknown, the number of the connected piece that it lies in, if paths keep `among` some."""
        raise NotImplementedError

    def restricted(self, free: np.ndarray, dying: np.ndarray) -> tuple[Operator, Any]:
        """-K - diag(dying) for the free unknowns, the others being zero; and the part of a vector that it acts on."""
        raise NotImplementedError

    def at_sites(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def start(self, where: Any, place: Place) -> np.ndarray:
        """The weights that give h at a point or in a patch, or its mean over a window."""
        where = where if isinstance(where, str | tuple) else (where,)
        return self._start(self.discrete.functional([where], lambda _, cause: InputError.at(place, cause)), where)

    def _start(self, functional: Any, where: Any) -> np.ndarray:
        raise NotImplementedError

    def may_round_off(self, undying: np.ndarray) -> bool:
        """Whether rounding can act as a leak, given the free unknowns at which nobody dies."""
        return True

    def coarseness(self, death: np.ndarray) -> np.ndarray | None:
        """m s² / D for cells of the side s, if the gap between two levels can miss the error that goes with it."""
        return None

    def current(self, values: np.ndarray, region: int) -> np.ndarray:
        """Of shape (dimension, sites): conductivity times the gradient of h, which is 1 in that region."""
        raise NotImplementedError

    def touches(self, region: int) -> np.ndarray:
        """The unknowns that are in a region, or on it if it lies beyond them."""
        return (self.label == region) | (self.inflow.get(region, 0.0) != 0)

    def leads_to(self, marked: np.ndarray) -> np.ndarray:
        """The unknowns from which an individual can get to a marked one."""
        return self.joined_to(marked)

    def joined_to(self, marked: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """The unknowns in any piece that has a marked one."""
        pieces = self.pieces(among) + 1
        count = max(self.comm.allgather(int(pieces.max(initial=0)))) + 1
        return summed(self.comm, np.bincount(pieces, marked, count))[pieces] > 0

    def _with_sides(self, boundary: Boundary) -> Model:
        """The model with that condition on the sides that are regions."""
        model = self.discrete.model
        if not self.regions.sides:
            return model
        written = model.species[self.name].boundary
        table = dict(written) if isinstance(written, Mapping) else {"default": written}
        table |= dict.fromkeys(self.regions.sides.values(), boundary)
        return model.changed(species=Table({self.name: model.species[self.name].changed(boundary=Table(table))}))
