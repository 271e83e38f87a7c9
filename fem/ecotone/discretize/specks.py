"""Detached specks of a landscape, such as a stray cell of a map, which could hold almost nobody. All is collective."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.discretize.sites import Sites
from ecotone.discretize.volumes.movement import Volumes
from ecotone.discretize.walks.pieces import cell_pieces, linked_pieces
from ecotone.parallel import largest, summed

SPECK = 0.03  # of the largest piece's area
_MOST_IN_ALL = 0.5  # of the land: more specks than this are no accident, but what the landscape is made of


@dataclass(frozen=True)
class Speck:
    """place: its `share` of the land, its `area`, and the `x` and `y` of its centre. rate: of growth there."""

    place: dict[str, float]
    rate: float


@dataclass(frozen=True)
class Specks:
    """piece: of each site. areas: of each piece. small: which pieces are specks."""

    on: Sites
    piece: np.ndarray
    areas: np.ndarray
    small: np.ndarray

    @property
    def sites(self) -> np.ndarray:
        return self.small[self.piece]

    def holding(self, densities: Mapping[str, np.ndarray], rate: float) -> Speck | None:
        """The one with most of an eigenfunction; None if that lies on the main land."""
        sites, density = self.on, sum(abs(each) for each in densities.values())
        held = summed(sites.comm, np.bincount(self.piece, sites.weights * density, len(self.areas)))
        if held[self.small].sum() < 0.1 * held.sum():
            return None
        number = int((held * self.small).argmax())
        place = {"share": float(self.areas[number] / self.areas.sum()), "area": float(self.areas[number])}
        if sites.dimension == 2 or (sites.dimension == 1 and sites.unfolded is sites.points):
            inside = self.piece == number
            centre = summed(sites.comm, sites.weights[inside] @ sites.points[inside]) / self.areas[number]
            centre = sites.georeference.to_file(centre) if sites.georeference else centre
            place |= dict(zip("xy", np.ravel(centre).tolist(), strict=False))
        return Speck(place, rate)


def specks_of(populations: Iterable[Any]) -> Specks | None:
    """Those that are cut off for all of these stages and seasons that move; None if there are none."""
    found = None
    for population in filter(_moves_everywhere, populations):
        if (piece := _pieces(population)) is None:
            return None
        sites = population.sites
        count = int(largest(sites.comm, piece)) + 1
        areas = summed(sites.comm, np.bincount(piece, sites.weights, count))
        small = areas < SPECK * areas.max()
        small[0] = False  # which stands for the sites on a lethal boundary
        if not 0 < areas[small].sum() < _MOST_IN_ALL * areas.sum():
            return None
        if found is None or areas[small].sum() < found.areas[found.small].sum():
            found = Specks(sites, piece, areas, small)
    return found


def _moves_everywhere(population: Any) -> bool:
    if isinstance(population, Volumes):
        return population.moves_everywhere
    if not population.sites.dimension:
        return True
    # On a landscape without end, even a thin strip between barriers is not small.
    return not population.sites.coarse_mesh.period and largest(population.sites.comm, -population.diffusion) < 0


def _pieces(population: Any) -> np.ndarray | None:
    """Of each site, counted from 1; None if there is plainly only one."""
    if isinstance(population, Volumes):
        land, stencil = population.sites.land, population.stencil
        if land.size == sum(land.strip.counts) * land.strip.columns and not population.closed:
            return None
        return 1 + cell_pieces(land, np.ones(land.owned, bool), (stencil.east > 0, stencil.south > 0))
    linked = population.values != 0
    piece = linked_pieces(population.numbering, population.rows[linked], population.columns[linked])
    return population.numbering.spread(1.0 + piece).take(population.index).astype(int)
