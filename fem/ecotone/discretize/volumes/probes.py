"""The density at points within a raster's cells, and over windows.

Within a cell, w is the parabola along each axis that has its mean and its slopes towards the two sides. Those slopes
follow from the fluxes, so beside an edge they depend on how the species moves.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ecotone.discretize.sites import off_the_landscape
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.movement import Volumes
from ecotone.errors import InputError, Place
from ecotone.model.study_checks import probe_mistakes
from ecotone.model.tangents import by_parts
from ecotone.parallel import total

_SMALL_WINDOW = 4  # cells across, below which the slopes within its cells matter
_SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # the steps in row and column to a cell's neighbours


@dataclass(frozen=True)
class Spots:
    """Points in this rank's cells. places: their fractional rows and columns.

    leaning: on the slope towards each side; all zero for a cell's mean.
    """

    sites: np.ndarray
    places: np.ndarray
    leaning: np.ndarray

    def density(self, population: Volumes, density: np.ndarray) -> np.ndarray:
        """Collective."""
        here, shares = self.towards(population)
        grid = by_parts(population.sites.land.spread, density / population.factor)
        rises = grid[*np.moveaxis(here[:, None] + _SIDES, 2, 0)] - grid[*here.T][:, None]
        return density[self.sites] + (shares * rises).sum(axis=1)

    def towards(self, population: Volumes) -> tuple[np.ndarray, np.ndarray]:
        """Each one's row and column in a framed array, and the weights on the rise in w to its four neighbours."""
        cells, stencil, (half_x, half_y) = population.sites, population.stencil, population.halves
        row, column = (here := np.transpose(cells.places(self.sites)) - _frame(cells)).T
        down = half_y[row, column] * [stencil.south[row, column], stencil.south[row - 1, column]]
        along = half_x[row, column] * [stencil.east[row, column], stencil.east[row, column - 1]]
        return here, self.leaning * (np.vstack([down, along]) * population.factor[self.sites]).T


def cell_probe(population: Volumes, where: float | tuple[float, ...], place: Place) -> np.ndarray:
    """As `probe_weights`. Collective."""
    cells, factor = population.sites, population.factor
    spots, shares = spots_in(cells, where, place)
    weights = np.bincount(spots.sites, shares, len(factor)).astype(float)
    leans = spots.leaning.any(axis=1)
    here, rises = Spots(sites := spots.sites[leans], spots.places[leans], spots.leaning[leans]).towards(population)
    np.add.at(weights, sites, -(rises := rises * shares[leans, None]).sum(axis=1) / factor[sites])
    for others, parts in cells.comm.allgather((here[:, None] + _SIDES + _frame(cells), rises)):
        for other, part in zip(others.reshape(-1, 2), parts.ravel(), strict=True):
            if (site := cells.site_at(*other)) is not None:
                weights[site] += part / factor[site]
    return weights


def spots_in(cells: Cells, where: float | tuple[float, ...], place: Place) -> tuple[Spots, np.ndarray]:
    """Those that stand for a point or a window, and their shares in its mean. Collective."""
    numbers = np.atleast_1d(np.array(where, dtype=float))
    if mistakes := list(probe_mistakes(place, len(numbers), 2)):
        raise InputError(mistakes)
    low, high = cells.in_same_turn(np.resize(numbers, (2, 2)))
    if np.ptp([cells.place_of(low), cells.place_of(high)], axis=0).max() < _SMALL_WINDOW:
        steps = (np.arange(parts := 1 if len(numbers) == 2 else 8) + 0.5) / parts
        points = low + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * (high - low)
        spots = _at(cells, np.array([cells.place_of(point) for point in points]))
        shares = np.ones(len(spots.sites))
    else:
        (sites,) = np.nonzero(areas := cells.weights * covered_shares(cells, numbers))
        spots = Spots(sites, np.transpose(cells.places(sites)) + 0.5, np.zeros((len(sites), len(_SIDES))))
        shares = areas[sites]
    if not (found := total(cells.comm, shares)) > 0:
        corners = np.meshgrid(*([part.start, part.stop] for part in cells.raster.land))
        raise off_the_landscape(place, numbers, cells.ground.in_file(*corners).reshape(-1, 2), on_map=True)
    return spots, shares / found


def covered_shares(cells: Cells, window: Iterable[float]) -> np.ndarray:
    """How much of each cell lies in a window."""
    low, high = cells.in_same_turn(np.reshape(tuple(window), (2, 2)))
    row, column = cells.places(np.arange(len(cells.weights)))
    first, last = (cells.ground.in_file((row + end) / cells.split, (column + end) / cells.split) for end in (0, 1))
    centres, sides = (first + last) / 2, abs(last - first).clip(1e-3 * abs(last - first).max(initial=0))
    covered = np.minimum(centres + sides / 2, high) - np.maximum(centres - sides / 2, low)
    return (covered / sides).clip(0).prod(axis=1)


def _at(cells: Cells, places: np.ndarray) -> Spots:
    """Of the fractional rows and columns that lie on this rank's land.

    In smooth parts two-point fluxes overstate the curvature threefold. The check keeps that, so that it shows.
    """
    first, last = np.transpose([[part.start, part.stop] for part in cells.raster.land]) * cells.split
    places = places[((first - 1e-6 <= places) & (places <= last + 1e-6)).all(axis=1)]
    within = np.floor(places).clip(first, last - 1).astype(int)
    sites = np.array([-1 if (site := cells.site_at(*cell)) is None else site for cell in within], int)
    offsets = ((places - within - 0.5) @ _SIDES.T)[sites >= 0]
    inner = within + (places - within).clip(1e-6, 1 - 1e-6)  # so that a raster is read in the same cell
    return Spots(sites[sites >= 0], inner[sites >= 0], offsets + (offsets**2 - 1 / 12) * (3 if cells.checking else 1))


def _frame(cells: Cells) -> np.ndarray:
    """The row and column, among those of the whole raster, at which a framed array begins."""
    return np.subtract((cells.rows.start, cells.columns.start), [part.start for part in cells.strip.own])
