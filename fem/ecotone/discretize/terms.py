"""A part of a species' equation that is neither its reaction nor in its constant matrix K."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ecotone.discretize.kinetics import Densities
from ecotone.discretize.sites import Sites

if TYPE_CHECKING:
    from ecotone.discretize.population import Population


class Term(Protocol):
    """It is stepped implicitly. Species without a density are absent. With `clip`, it may ignore negative densities.

    causes: the species that it depends on.
    """

    causes: Sequence[str]

    def inflow(self, densities: Densities, time: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        """Sites, which may repeat, and this rank's part of the term's integral against each one's basis function."""

    def pattern(self, cause: str) -> tuple[np.ndarray, np.ndarray]:
        """The sites of the test function and of the cause's density, for each entry of that derivative."""

    def derivatives(self, densities: Densities, time: float, clip: bool) -> Iterator[np.ndarray]:
        """The entries of the derivative of -`inflow` by each of the `causes` that has a density."""

    def gain(self, densities: Densities, time: float) -> float:
        """A bound on the per-capita growth that it adds on this rank, which is 0 for a flux."""

    def added_to(self, population: "Population", densities: Densities, time: float) -> "Population":
        """With the term in K, as it is when the species is rare among these densities. Collective."""

    def require_sound(self, densities: Densities, time: float) -> None:
        """Raise ComputationError if it has lost its meaning at these densities. Collective."""

    def repeated(self, sites: Sites, copies: int, onward: np.ndarray) -> "Term":
        """For `Population.repeated`, in which each of the tile's sites lies `onward` copies beyond its cell's."""
