"""Who is near whom, and which cell a jump ends in."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.spatial import KDTree

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.sites import wrapped
from ecotone.errors import InputError
from ecotone.model.kernels import Profile

_BINS_ALONG = {1: 16, 2: 4}  # the shortest length that densities are felt over
_MOST_PAIRS, _MOST_PIXELS = 4e7, 4e6
_UNFELT = 2e-3  # of a kernel


class Bins:
    """The sites of a habitat that lie close together are counted as one. On a network each patch is a bin."""

    def __init__(self, discrete: Discretisation, shortest: float) -> None:
        sites, self.period = discrete.sites, discrete.model.geometry.period
        self.dimension, self.of_site = sites.dimension, np.arange(len(sites.weights), dtype=np.int32)
        points, self.habitat, self.areas = sites.along_the_land, sites.habitat, sites.weights
        if sites.dimension:
            keys = np.c_[points // (shortest / _BINS_ALONG[sites.dimension]), sites.habitat]
            _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            self.of_site, self.habitat, self.areas = (
                which.astype(np.int32),
                sites.habitat[first],
                np.bincount(which, sites.weights),
            )
            self.centres = np.transpose([np.bincount(which, sites.weights * each) / self.areas for each in points.T])

    def within(self, length: float) -> csr_array:
        """From counts to the density within that length, in the same habitat, since densities jump at its edges."""
        if not self.dimension:
            return csr_array(eye_array(len(self.areas)) / self.areas)
        row, column, _ = self._pairs(length * (1 + 1e-9))
        row, column = (each[self.habitat[row] == self.habitat[column]] for each in (row, column))
        return csr_array((1 / np.bincount(row, self.areas[column])[row], (row, column)))

    def through(self, profile: Profile, on_land: np.ndarray) -> csr_array:
        """From counts to a kernel's integral of the density. `on_land` is that of the density 1, times the weights.

        The kernel is only sampled, which suits none with a step, so each row is scaled to be right for even densities.
        """
        if self.period and profile.reach(_UNFELT) > min(self.period) / 2:
            raise InputError(
                "A kernel that is felt reaches round the tile, which individuals cannot. Repeat the patches."
            )
        row, column, distance = self._pairs(float(profile.reach(_UNFELT)))
        # Two in one bin lie about this far apart.
        apart = np.where(row == column, 0.4 * self.areas[row] ** (1 / self.dimension), distance)
        weights = profile(apart)
        sampled = np.bincount(row, weights * self.areas[column]) * self.areas
        factors = np.bincount(self.of_site, on_land) / sampled.clip(1e-300)
        return csr_array((weights * factors[row], (row, column)))

    def _pairs(self, length: float) -> tuple[np.ndarray, ...]:
        tree = KDTree(wrapped(self.centres, self.period), boxsize=self.period)
        some = tree.data[:: 1 + tree.n // 200]
        if tree.query_ball_point(some, length, return_length=True).mean() * tree.n > _MOST_PAIRS:
            raise InputError("Crowding reaches too many cells to be counted. Shorten its reach, or use a smaller map.")
        pairs = tree.sparse_distance_matrix(tree, length, output_type="ndarray")
        return pairs["i"], pairs["j"], pairs["v"]


class Pixels:
    """A fine grid over the landscape, with the site of each pixel, or -1 off the land."""

    def __init__(self, discrete: Discretisation, bounds: np.ndarray) -> None:
        sites, period = discrete.sites, discrete.model.geometry.period
        low, extent = (0 * bounds[0], np.array(period)) if period else (bounds[0], bounds[1] - bounds[0])
        side = max(np.median(sites.weights) / 4**2, np.prod(extent) / _MOST_PIXELS) ** (1 / sites.dimension)
        shape = np.maximum(np.rint(extent / side), 1).astype(np.int64)
        self.shape, self.step, self._points = np.append(shape, bool(period)), extent / shape, sites.points
        self._centres = low + (np.indices(shape).reshape(len(shape), -1).T + 0.5) * self.step
        (habitat,) = discrete.values_at(sites.habitat[None] * 1.0, self._centres)
        self.site = np.full(len(habitat), -1, np.int32)
        for index, (_, members) in enumerate(sites.by_habitat()):
            if len(own := np.flatnonzero(abs(habitat - index) < 0.5)) and len(members):
                self.site[own] = members[KDTree(sites.points[members]).query(self._centres[own])[1]]

    @cached_property
    def by_site(self) -> csr_array:
        """Whose rows list each site's pixels. One that has none takes the nearest on the land."""
        land = np.flatnonzero(self.site >= 0)
        without = np.setdiff1d(np.arange(len(self._points)), self.site[land])
        nearest = land[KDTree(self._centres[land]).query(self._points[without])[1]] if len(without) else without
        places = np.append(self.site[land], without), np.append(land, nearest)
        return csr_array((np.ones(len(places[0]), bool), places))
