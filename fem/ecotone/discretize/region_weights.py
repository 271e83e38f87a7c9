"""Regions as weights on the sites, so that they may overlap, touch, and cut through cells."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.walks.regions import Area, RegionFinder
from ecotone.errors import InputError, Place
from ecotone.model.landscapes.regions import Patches, Regions
from ecotone.parallel import Comm, anywhere, summed

MOST_REGIONS = 5000


@dataclass(frozen=True)
class Weighted:
    """weights: for each region, a row that gives the integral over this rank's part of it.

    areas: by number, those that are drawn, and are no part of a habitat. sides: likewise, which have only a length.
    """

    names: list[str]
    weights: csr_array
    sizes: np.ndarray
    areas: dict[int, Area]
    sides: set[int]

    def labels(self, weights: np.ndarray, numbers: Iterable[int], comm: Comm) -> Iterator[np.ndarray]:
        """Arrays of the region of each site, or -1: as many as these regions need, which may overlap. Collective."""
        label = np.full(len(weights), -1, np.int16)
        for number in numbers:
            members = self.members(number, weights)
            if anywhere(comm, (label[members] >= 0).any()):
                yield label
                label = np.full(len(weights), -1, np.int16)
            label[members] = number
        yield label

    def members(self, number: int, weights: np.ndarray) -> np.ndarray:
        """The sites that lie mostly in one, given the sites' own weights."""
        row = self.weights[[number]]
        shares = row.data / weights[row.indices]
        return row.indices if number in self.sides else row.indices[shares >= 0.5 * min(shares.max(initial=0), 1)]


def weighted(discrete: Discretisation, species: str, regions: Regions, place: Place) -> Weighted:
    """Raises InputError if one holds no land. Collective."""
    finder, sites = RegionFinder(discrete, species, place, MOST_REGIONS), discrete.sites
    areas, sides, rows = dict[int, Area](), set[int](), []
    if isinstance(regions, Patches):
        found = finder.patches(regions)
        inside = np.flatnonzero(found.label >= 0)
        entries = sites.weights[inside], (found.label[inside], inside)
        named, rows = dict.fromkeys(found.names, place), [coo_array(entries, (len(found.names), len(sites.weights)))]
    else:
        listed = regions if isinstance(regions, Mapping) else finder.each_polygon(regions)
        named = {name: where for name, (where, _) in listed.items()}
        for number, (where, region) in enumerate(listed.values()):
            if not isinstance(region, str):
                areas[number] = finder.area(region, where)
                members, weights = discrete.integral_over(areas[number])
            elif (within := finder.named(region, where)) is None:
                sides.add(number)
                members, weights = discrete.integral_along(region)
            else:
                members, weights = within, sites.weights[within]
            rows.append(coo_array((weights, (0 * members, members)), (1, len(sites.weights))))
    matrix = vstack(rows, format="csr")
    sizes = summed(sites.comm, matrix.sum(axis=1))
    for name, size in zip(named, sizes, strict=True):
        if not size > 0:
            message = f"{name} holds no land, or less than a cell. Check its coordinates, or enlarge it."
            raise InputError.at(named[name], message)
    return Weighted(list(named), matrix, sizes, areas, sides)
