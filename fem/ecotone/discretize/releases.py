"""Individuals that are set free at points, each as a Gaussian that is kept within the land."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from ecotone.discretize.sites import wrapped
from ecotone.errors import InputError, Place
from ecotone.model.species.keys import Release
from ecotone.model.units import units_of
from ecotone.parallel import greatest, on_root, summed
from ecotone.results.head_counts import head_factors

if TYPE_CHECKING:
    from ecotone.discretize.discretisation import Discretisation

_REACH = 6.5  # standard deviations, beyond which lies 1e-9 of a release
_LEVEL = 2  # periods: a wider release is level to the last digit
_NEAREST = 5  # sites, the last of which is about as far away as they are apart
_MOST_PAIRS = 4_000_000  # of a point and a site, at once


def released(discrete: "Discretisation", name: str, time: float) -> np.ndarray:
    """At the sites, the density of those of a species that are released at that time. Collective."""
    model, sites = discrete.model, discrete.sites
    density = np.zeros(len(sites.weights))
    for number, release in enumerate(model.species[name].release):
        if model.scope.number(release.time) == time:
            places, counts, refusal = _places(discrete, release, ("species", name, "release", number))
            centres = discrete.points_on_land(places, refusal)
            if sites.dimension:
                density += _gaussians(discrete, centres, counts, model.scope.number(release.spread or 0.0))
            else:
                density += np.bincount(centres[:, 0], counts, len(density)) / sites.weights
    return density / head_factors(units_of(model, sites.dimension), [name]).get(name, 1.0)


def _places(discrete: "Discretisation", release: Release, place: Place) -> tuple[list[Any], np.ndarray, Any]:
    """With the number at each, and what to raise if one is off the land."""
    scope, sites, file = discrete.model.scope, discrete.sites, release.file
    if file is None:
        at = release.at if isinstance(release.at, tuple) else (release.at,)
        where = tuple(map(scope.number, at)) if sites.dimension else str(release.at)  # type: ignore[arg-type]
        count = np.array([scope.number(release.individuals)])
        return [where], count, lambda _, cause: InputError.at((*place, "at"), cause)
    from ecotone.meshing.maps.points import read_points

    column = release.individuals if isinstance(release.individuals, str) else None
    frame = discrete.where_on_earth(np.zeros((2, 2)))[0]
    dimension = 2 if frame else sites.dimension
    found = on_root(discrete.comm, lambda: read_points(file, release.layer, column, frame, dimension, place))
    try:
        counts = np.full(len(found.labels), scope.number(release.individuals)) if found.counts is None else found.counts
    except InputError:
        message = f"{column!r} is no column of {file.name}, and no parameter. Check its spelling."
        raise InputError.at((*place, "individuals"), message) from None

    def refusal(row: int, cause: str) -> InputError:
        return InputError.at((*place, "file"), f"{found.labels[row]}: {cause.removesuffix('.')}, or delete it.")

    return list(map(tuple, found.places.tolist())), counts, refusal


def _gaussians(discrete: "Discretisation", centres: np.ndarray, counts: np.ndarray, spread: float) -> np.ndarray:
    """One that is narrower than the sites are apart is widened to that, which finer levels undo."""
    sites, comm, period = discrete.sites, discrete.comm, discrete.model.geometry.period
    tree, centres = KDTree(wrapped(sites.unfolded, period), boxsize=period), wrapped(centres, period)
    distances, _ = tree.query(centres, range(1, min(_NEAREST, tree.n) + 1))
    spacing = -greatest(comm, -distances[:, -1])
    spreads = np.maximum(spread, discrete.least_spread * spacing)
    density, sizes = np.zeros(tree.n), tree.query_ball_point(centres, _REACH * spreads, return_length=True)
    batches = 1 + int(greatest(comm, np.array(float(sizes.sum()))) // _MOST_PAIRS)
    for some in filter(len, np.array_split(np.arange(len(centres)), batches)):
        site = np.concatenate(tree.query_ball_point(centres[some], _REACH * spreads[some])).astype(int)
        owner = np.repeat(np.arange(len(some)), sizes[some])
        offsets = tree.data[site] - centres[some][owner]
        shape = _bell(offsets, spreads[some][owner], period)
        integrals = summed(comm, np.bincount(owner, sites.weights[site] * shape, len(some)))
        density += np.bincount(site, shape * (counts[some] / integrals)[owner], tree.n)
    return density


def _bell(offsets: np.ndarray, spreads: np.ndarray, period: tuple[float, ...] | None) -> np.ndarray:
    """A Gaussian, with its images in all the tiles that it reaches from."""
    if not period:
        return np.exp(-(offsets**2).sum(axis=1) / (2 * spreads**2))
    shape = np.ones(len(offsets))
    for along, length in zip(offsets.T, period, strict=True):
        widths = np.minimum(spreads, _LEVEL * length)
        tiles = int(np.ceil(_REACH * widths.max(initial=0) / length))
        shape *= sum(np.exp(-(((along + tile * length) / widths) ** 2) / 2) for tile in range(-tiles, tiles + 1))
    return shape
