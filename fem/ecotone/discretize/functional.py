"""What is seen at some points, windows or patches: the observation operator that probes, fits and releases share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.model.expressions.scope import Positions
from ecotone.parallel import summed

# A point, a window by its lowest and highest corner, or the name of a patch. On a map, in the file's coordinates.
type Where = Sequence[float] | str
type Refusal = Callable[[int, str], InputError]  # from the number of a place and what is wrong with it


class Samples(Sites):
    """Where a functional looks, so that an expression can be evaluated there."""

    def __init__(self, like: Sites, habitat: np.ndarray, positions: Callable[[np.ndarray], Positions]) -> None:
        super().__init__(like.comm, like.habitats, habitat, np.ones(len(habitat)), np.empty((len(habitat), 0)))
        self._positions = positions

    def positions(self, sites: np.ndarray) -> Positions:
        return self._positions(sites)


@dataclass(frozen=True)
class Functional:
    """All is collective on the samples' communicator.

    weights: for each place a row on this rank's samples. It gives the value there, or the integral if it `is_window`.
    reconstruct: from a discretisation, a species and its density at the sites to that at the samples.
    """

    weights: csr_array
    is_window: np.ndarray
    samples: Samples
    reconstruct: Callable[[Any, str, np.ndarray], np.ndarray]

    @classmethod
    def on_sites(cls, sites: Sites, weights: csr_array, is_window: np.ndarray) -> "OnSites":
        weights.eliminate_zeros()
        used = np.unique(weights.indices)
        samples = Samples(sites, sites.habitat[used], lambda some: sites.positions(used[some]))
        return OnSites(weights[:, used], is_window, samples, lambda _model, _name, density: density[used], used)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of each window's part of the landscape; 1 for a point or a patch, and 0 for a place that is off it."""
        return summed(self.samples.comm, self.weights.sum(axis=1))

    def means(self, discrete: Any, name: str, density: np.ndarray) -> np.ndarray:
        """The density at each point, or its mean over each window."""
        return summed(self.samples.comm, self.weights @ self.reconstruct(discrete, name, density)) / self.sizes


@dataclass(frozen=True)
class OnSites(Functional):
    """Its samples are the sites that are `used`."""

    used: np.ndarray


def corners_of(places: Sequence[Any], dimension: int) -> np.ndarray:
    """The lowest and the highest of each place, which are the same for a point: (places, 2, dimension)."""
    doubled = [tuple(where) * 2 if len(where) == dimension else where for where in places]
    return np.array(doubled, float).reshape(-1, 2, dimension)


def off_the_landscape(where: np.ndarray, outline: np.ndarray, on_map: bool) -> str:
    """Why a point or a window is refused, given points that span the landscape."""
    low, high = outline.min(axis=0), outline.max(axis=0)
    corners = where.reshape(-1, len(low))
    if (corners[-1] >= low).all() and (corners[0] <= high).all():
        gap = "on nodata or beyond its outline" if on_map else "beyond its outline"
        return f"{where.tolist()} is not in the landscape, but {gap}. Move it onto the land."
    span = " to ".join(f"[{', '.join(f'{value:.8g}' for value in end)}]" for end in (low, high))
    own = " in the file's own coordinates" if on_map else ""
    return f"{where.tolist()} is not in the landscape, which spans {span}{own}."
