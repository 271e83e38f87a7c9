"""From densities at the sites to what is observed, and from the observations at t = 0 back to densities."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.basis import basis_at
from ecotone.discretize.elements.reaches import stretch_weights
from ecotone.discretize.elements.sampling import composite_rule, off_the_mesh, probe_weights, quadrature
from ecotone.discretize.elements.space import Space
from ecotone.discretize.elements.windows import at_points, over_windows
from ecotone.discretize.sites import Sites
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.probes import Spots, off_the_cells, spots_for
from ecotone.errors import InputError
from ecotone.model.expressions.scope import Positions
from ecotone.parallel import summed
from ecotone.studies.fit.forward.tangents import SideBySide
from ecotone.studies.fit.observations import Observations
from ecotone.studies.fit.tables.places import Where

_PIECES = {1: 64, 2: 3}  # along a cell, for the integrals of interpolated data, which have kinks


class Gauges(Sites):
    """Where an expression is evaluated: `among` the sites, or at `spots` within them if they are a raster's cells.

    places: for each a row of weights, which gives its value, or its integral if it is a window.
    """

    def __init__(self, whole: Sites, places: sparse.csr_array, among: np.ndarray, spots: Spots | None) -> None:
        super().__init__(whole.comm, whole.habitats, whole.habitat[among], np.ones(len(among)), np.empty((0, 0)))
        self.whole, self.places, self.among, self.spots = whole, places, among, spots

    def positions(self, sites: np.ndarray) -> Positions:
        if self.spots is None:
            return self.whole.positions(self.among[sites])
        assert isinstance(self.whole, Cells)
        return self.whole.positions_at(*self.spots.places[sites].T)


def gauges(discrete: Discrete, observations: Observations) -> Gauges:
    """Collective."""
    sites, spots = discrete.sites, None
    if isinstance(sites, Cells):
        spots, weights = spots_for(sites, observations.corners(2))
    elif not isinstance(sites, Space):
        patches = _patch_numbers(discrete, observations)
        weights = sparse.eye_array(len(discrete.model.landscape.patch_names), format="csr")[patches]
    elif sites.coarse_mesh.channels:
        weights = _on_river(sites, observations)
    else:
        weights = _on_mesh(sites, observations.corners(sites.dimension))
    for number in np.flatnonzero(~(summed(sites.comm, weights.sum(axis=1)) > 0))[:1]:
        raise observations.refusal(number, _off_the_landscape(sites, observations.places[number]))
    if spots:
        return Gauges(sites, weights, spots.sites, spots)
    weights.eliminate_zeros()
    used = np.unique(weights.indices)
    return Gauges(sites, weights[:, used], used, None)


def are_windows(sites: Sites, observations: Observations) -> np.ndarray:
    """For each place, whether it has a size, so that what is seen there is a total."""
    if not sites.dimension:
        return np.zeros(len(observations.places), bool)
    if isinstance(sites, Space) and sites.coarse_mesh.channels:
        return np.array([len(where) == 3 for where in observations.places])
    boxes = observations.corners(sites.dimension)
    return (boxes[:, 0] != boxes[:, 1]).all(axis=1)


def _on_mesh(space: Space, boxes: np.ndarray) -> sparse.csr_array:
    is_point = (boxes[:, 0] == boxes[:, 1]).all(axis=1)
    parts = [at_points(space, boxes[is_point, 0])] if is_point.any() else []
    parts += [] if is_point.all() else [over_windows(space, boxes[~is_point])]
    order = np.concatenate([np.flatnonzero(is_point), np.flatnonzero(~is_point)])
    return sparse.vstack(parts, format="csr")[np.argsort(order)]


def _on_river(space: Space, observations: Observations) -> sparse.csr_array:
    rows = []
    for number, where in enumerate(map(np.array, observations.places)):
        try:
            if len(where) == 3:
                weights = stretch_weights(space, where[0], where[1], where[2], ())
            else:
                weights = probe_weights(space, tuple(where), ())
        except InputError as error:
            raise observations.refusal(number, error.mistakes[0].message) from None
        rows.append(sparse.csr_array(weights[None]))
    return sparse.vstack(rows, format="csr")


def _patch_numbers(discrete: Discrete, observations: Observations) -> np.ndarray:
    numbers = {name: number for number, name in enumerate(discrete.model.landscape.patch_names)}
    return np.array([numbers[str(name)] for name in observations.places])


def _off_the_landscape(sites: Sites, where: Where) -> str:
    """Collective."""
    if isinstance(sites, Cells):
        error = off_the_cells(sites, np.array(where), ())
    else:
        assert isinstance(sites, Space)
        error = off_the_mesh(sites, np.array(where), ())
    advice = " If the table has another coordinate system, give its `crs`." if sites.georeference else ""
    return error.mistakes[0].message + advice


class Observer:
    """An expression in the copies' `joined` densities, at the gauges' sites or else at all. It acts as a reaction."""

    def __init__(self, copies: Sequence[Discrete], expression: str, at: Gauges | None = None) -> None:
        self.sites: np.ndarray | slice = at.among if at else slice(None)
        self.spots = at.spots if at else None
        self.copies, self.kinetics = copies, SideBySide(copies, {"seen": expression}, at)
        self.used = {name for name, symbol in self.kinetics.symbols.items() if self.kinetics.uses("seen", symbol)}

    def __call__(self, densities: Mapping[str, np.ndarray], time: float) -> np.ndarray:
        """By site and copy. Collective."""
        there = {name: self._there(name, density) for name, density in densities.items() if name in self.used}
        (found,) = self.kinetics((("seen",),), there, time)
        return (found if np.ndim(found) else np.full(len(self.kinetics.sites.habitat), found)).reshape(
            -1, len(self.copies)
        )

    def _there(self, name: str, density: np.ndarray) -> np.ndarray:
        by_copy = density.reshape(-1, len(self.copies))
        if self.spots is None:
            return by_copy[self.sites].ravel()
        found = [self.spots.density(copy.population(name), u) for copy, u in zip(self.copies, by_copy.T, strict=True)]
        return np.transpose(found).ravel()


def at_start(
    discrete: Discrete, observations: Observations, column: int, gauge: Gauges, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places of a column's rows at t = 0, and its mean at each, per unit of a window's size.

    A place is a point in the mesh's coordinates, or the number of a patch.
    heads: for each place, what turns an integral over it into individuals.
    """
    rows, sites = observations.only((observations.time == 0) & (observations.column == column)), discrete.sites
    if not sites.dimension:
        centres = _patch_numbers(discrete, observations)[rows.place, None]
    else:
        centres = observations.corners(sites.dimension)[rows.place].mean(axis=1)
        centres = sites.georeference.from_file(centres) if sites.georeference else centres
    sizes = (heads * summed(sites.comm, gauge.places.sum(axis=1)))[rows.place]  # which is 1 for a point or a patch
    distinct, which = np.unique(centres, axis=0, return_inverse=True)
    return distinct, (np.bincount(which, rows.value / rows.effort / sizes) / np.bincount(which)).clip(0)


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
