"""From densities at the sites to what is observed, and from the observations at t = 0 back to densities."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from ecotone.analysis.level import View
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.basis import basis_at
from ecotone.discretize.elements.reaches import stretch_weights
from ecotone.discretize.elements.sampling import composite_rule, quadrature, window_weights
from ecotone.discretize.elements.space import Space
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.sampling import covered_shares
from ecotone.errors import InputError
from ecotone.parallel import summed, total
from ecotone.studies.fit.observations import Observations
from ecotone.studies.fit.variants import SideBySide

_PIECES = {1: 64, 2: 3}  # along a cell, for the integrals of interpolated data, which have kinks


def gauges(discrete: Discrete, observations: Observations, species: str) -> sparse.csr_array:
    """A row for each place, with the weights on the sites of its value, or of its integral if it is a window."""
    sites, rows = discrete.sites, []
    for number, where in enumerate(observations.places):
        try:
            if isinstance(where, str):
                weights = np.array(discrete.model.landscape.patch_names) == where
            elif isinstance(sites, Space) and sites.coarse_mesh.channels and len(where) == 3:
                weights = stretch_weights(sites, where[0], where[1], where[2], ())
            elif len(where) == sites.dimension:
                weights = View(discrete).probe(species, where, ())
            elif isinstance(sites, Space):
                weights = window_weights(sites, where, ())
            else:
                assert isinstance(sites, Cells)
                area = total(sites.comm, sites.weights @ covered_shares(sites, where))
                weights = area * View(discrete).probe(species, where, ())
        except InputError as error:
            raise observations.refusal(number, error.mistakes[0].message) from None
        (used,) = np.nonzero(weights)
        rows.append((np.full(len(used), number), used, weights[used].astype(float)))
    row, column, values = map(np.concatenate, zip(*rows, strict=True))
    return sparse.csr_array((values, (row, column)), shape=(len(rows), len(sites.weights)))


class Observer:
    """An expression in the copies' `joined` densities. It is evaluated as a reaction is."""

    def __init__(self, copies: Sequence[Discrete], expression: str) -> None:
        self.kinetics = SideBySide(copies, {"seen": expression})

    def __call__(self, densities: Mapping[str, np.ndarray], time: float) -> np.ndarray:
        (found,) = self.kinetics((("seen",),), densities, time)
        return found if np.ndim(found) else np.full(len(self.kinetics.sites.habitat), found)


def at_start(
    discrete: Discrete, observations: Observations, column: int, gauge: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places of a column's rows at t = 0, and its mean at each, per unit of a window's size.

    A place is a point in the mesh's coordinates, or the number of a patch.
    """
    rows, sites = observations.only((observations.time == 0) & (observations.column == column)), discrete.sites
    places = [observations.places[number] for number in rows.place]
    if not sites.dimension:
        centres = np.array([[discrete.model.landscape.patch_names.index(str(name))] for name in places])
    else:
        centres = np.array([np.reshape(where, (-1, sites.dimension)).mean(axis=0) for where in places])
        centres = sites.georeference.from_file(centres) if sites.georeference else centres
    sizes = summed(sites.comm, gauge.sum(axis=1))[rows.place]
    sizes[[isinstance(where, str) or len(where) == sites.dimension for where in places]] = 1
    distinct, which = np.unique(centres, axis=0, return_inverse=True)
    return distinct, (np.bincount(which, rows.value / sizes) / np.bincount(which)).clip(0)


def interpolated(discrete: Discrete, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At the sites: linear between the places, and the nearest value beyond them. A patch without data is empty.

    On a mesh it is projected, which keeps the accuracy of a high degree in spite of the kinks.
    """
    sites = discrete.sites
    if not sites.dimension:
        return np.bincount(places[:, 0], values, len(sites.weights))
    period = discrete.model.geometry.period
    if not isinstance(sites, Space):
        return _between(places, values, sites.points, period)
    rule = _PIECES[sites.dimension], sites.degree + 1
    points, weights = quadrature(sites, np.arange(len(sites.cell_nodes)), *rule)
    density = _between(places, values, points.reshape(-1, sites.dimension), period).reshape(weights.shape)
    shares = (weights * density) @ basis_at(sites.shape, sites.degree, composite_rule(sites.shape, *rule)[0])
    return np.bincount(sites.cell_nodes.ravel(), shares.ravel(), len(sites.weights)) / sites.weights


def _between(
    places: np.ndarray, values: np.ndarray, points: np.ndarray, period: tuple[float, ...] | None
) -> np.ndarray:
    if places.shape[1] == 1:
        return np.interp(points[:, 0], places[:, 0], values, period=period[0] if period else None)
    from scipy.interpolate import griddata

    if period:
        shifts = (np.indices((3, 3)).reshape(2, -1).T - 1) * period
        places, values = (places % period + shifts[:, None]).reshape(-1, 2), np.tile(values, len(shifts))
    nearest = griddata(places, values, points, "nearest")
    if np.linalg.matrix_rank(places - places[0], rtol=1e-9) < 2:  # a transect encloses nothing
        return nearest
    linear = griddata(places, values, points, "linear")
    return np.where(np.isnan(linear), nearest, linear)
