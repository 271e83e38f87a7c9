"""Integrals that nodes alone cannot give: initial densities with sharp features, and what a mesh misses."""

import functools
from collections.abc import Callable, Mapping

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np

from ecotone.discretize.elements.basis import basis_at
from ecotone.discretize.elements.locating import locate
from ecotone.discretize.elements.space import Space
from ecotone.discretize.scales.peaks import Peak
from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.meshing.core.distribute import in_parent
from ecotone.model.expressions.scope import Raster
from ecotone.model.model import Model
from ecotone.parallel import anywhere, largest, summed, together, total

_BATCH = 400_000
_PIECES = {1: 64, 2: 3}  # along a cell, by dimension, for the integral of a function with kinks
_MOST_PIXELS = 5e7  # that are worth reading to clear a mesh of doubt


@functools.lru_cache(maxsize=32)
def composite_rule(shape: str, split: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights on the reference cell, cut `split` times finer."""
    points, weights = basix.make_quadrature(basix.CellType[shape], degree)
    points = in_parent(shape, split, points)
    return points.reshape(-1, points.shape[2]), np.tile(weights, len(points)) / len(points)


def quadrature(space: Space, cells: np.ndarray, split: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (cells, points, dimension) and weights (cells, points) in the given cells."""
    reference, weights = composite_rule(space.shape, split, degree)
    return space.mapped(reference, cells), space.stretch(reference, cells) * weights


def batches(cells: np.ndarray, points_each: int) -> list[np.ndarray]:
    return np.array_split(cells, 1 + len(cells) * points_each // _BATCH)


def initial_density(model: Model, name: str, space: Space) -> tuple[np.ndarray, bool]:
    """The initial density at the sites, and whether they resolve its peak. Collective.

    Each cell's nodal values are scaled to hold its true number of individuals, so that a release which is narrow
    or has a sharp rim is neither lost nor made negative.
    """
    written, scope = model.species[name].initial, model.scope
    assert written is not None
    peak = 0.0
    cell_habitat = space.coarse_mesh.habitat[space.parent]

    def at(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        nonlocal peak
        habitat, flat = np.repeat(cell_habitat[cells], points.shape[1]), points.reshape(-1, space.dimension)
        samples = Sites(space.comm, space.habitats, habitat, habitat, flat, space.georeference)
        values = samples.evaluate(scope, written)
        peak = max(peak, values[np.isfinite(values)].max(initial=0))
        for site in np.flatnonzero(~(values >= -1e-7 * peak) | np.isinf(values))[:1]:
            message = f"is {values[site]:g} {samples.describe(site)}, but must be zero or more."
            raise InputError.at(("species", name, "initial"), message)
        return values.clip(0).reshape(points.shape[:2])

    def amounts(cells: np.ndarray, split: int) -> np.ndarray:
        result = []
        with together(space.comm):
            for batch in batches(cells, len(composite_rule(space.shape, split, order)[1])):
                points, weights = quadrature(space, batch, split, order)
                result.append((weights * at(points, batch)).sum(axis=1))
        return np.concatenate(result)

    cells, order = np.arange(len(space.cell_nodes)), 2 * space.degree + 1
    with together(space.comm):
        nodal = at(space.mapped(space.inner_reference_nodes), cells)
    shares = space.cell_weights
    by_nodes, true = (shares * nodal).sum(axis=1), amounts(cells, 1)
    whole = total(space.comm, true)
    doubtful = cells if whole == 0 else np.flatnonzero(abs(true - by_nodes) > 1e-5 * whole)
    for split in (8, 64, 512, 4096) if space.dimension == 1 else (4, 16, 64):
        if not 0 < total(space.comm, len(doubtful)) * (split * space.degree) ** space.dimension < 2e6:
            break
        finer = amounts(doubtful, split)
        changed = abs(finer - true[doubtful])
        true[doubtful] = finer
        whole = total(space.comm, true)
        doubtful = doubtful if whole == 0 else doubtful[changed > 1e-9 * whole]
    seen = by_nodes > 1e-200
    nodal = np.where(seen[:, None], nodal, 1.0) * (true / np.where(seen, by_nodes, shares.sum(axis=1)))[:, None]
    nodes, count = space.cell_nodes.ravel(), len(space.weights)
    density = np.bincount(nodes, (shares * nodal).ravel(), count) / space.weights
    highest, wanted = largest(space.comm, density), largest(space.comm, peak)
    return density, 0.6 * wanted <= highest <= 2 * wanted


def projected(space: Space, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """By the lumped mass, which keeps the accuracy of a high degree for a function of points that has kinks."""
    rule = _PIECES[space.dimension], space.degree + 1
    points, weights = quadrature(space, np.arange(len(space.cell_nodes)), *rule)
    values, basis = function(points.reshape(-1, space.dimension)), _basis_of_rule(space, *rule)
    shares = ((weights * row.reshape(weights.shape)) @ basis for row in np.atleast_2d(values))
    found = [np.bincount(space.cell_nodes.ravel(), each.ravel(), len(space.weights)) / space.weights for each in shares]
    return np.reshape(found, (*values.shape[:-1], -1))


def integral_over(space: Space, holds: Callable[[np.ndarray], np.ndarray], cells: np.ndarray) -> np.ndarray:
    """By cell and node, the weights of the integral over the points that it `holds`."""
    rule, found = (_PIECES[space.dimension] * 2, space.degree + 1), [np.zeros((0, space.cell_nodes.shape[1]))]
    for batch in filter(len, batches(cells, len(_basis_of_rule(space, *rule)))):
        points, weights = quadrature(space, batch, *rule)
        inside = holds(points)
        found.append(
            np.where(
                inside.all(axis=1)[:, None],
                space.cell_weights[batch],
                (weights * inside) @ _basis_of_rule(space, *rule),
            )
        )
    return np.concatenate(found)


def _basis_of_rule(space: Space, split: int, degree: int) -> np.ndarray:
    return basis_at(space.shape, space.degree, composite_rule(space.shape, split, degree)[0])


def missed_peak(space: Space, peaks: Mapping[Peak, set[str]]) -> Peak | None:
    """One that is narrower than the spacing of the nodes round it. Collective."""
    for peak, habitats in peaks.items():
        missed = False
        for cell in locate(space, np.array([peak.centre], float)).cell:
            spacing = np.ptp(space.points[space.cell_nodes[cell], peak.axis]) / space.degree
            missed = spacing > peak.breadth and space.habitats[space.habitat[space.cell_nodes[cell, 0]]] in habitats
        if anywhere(space.comm, missed):
            return peak
    return None


def missed_pixels(model: Model, space: Space, tolerance: float) -> str | None:
    """A raster among the parameters that holds between the nodes what they do not see. Collective.

    Where nodes lie further apart than its pixels, each cell's integral by the nodes is compared with that over all
    its pixels: of the value, and, as a thin barrier acts through it, of its inverse.
    """
    for name, value in model.parameters.items():
        if not isinstance(value, Raster):
            continue
        from ecotone.meshing.maps.sampling import pixels_along, sample_raster

        place = ("parameters", name, "raster")
        with together(space.comm):
            start, step = space.coarse_mesh.points[0], 1e-3 * np.ptp(space.coarse_mesh.points, axis=0).max()
            per_length = pixels_along(value, start, step * np.eye(2), space.georeference, place) / step
        across = (np.ptp(space.cell_geometry(), axis=1) * per_length).max(axis=1)
        coarse = np.flatnonzero(across > 1.05 * space.degree)
        splits = 2 ** np.ceil(np.log2(1.05 * across[coarse])).astype(int)
        if total(space.comm, splits**2.0) > _MOST_PIXELS:
            return name
        sums = np.zeros((2, 2))  # what is missed and what there is, of the value and of its inverse
        with together(space.comm), np.errstate(all="ignore"):
            for split in np.unique(splits).tolist():
                for cells in filter(len, batches(coarse[splits == split], split**2)):
                    rules = (
                        (space.mapped(space.inner_reference_nodes, cells), space.cell_weights[cells]),
                        quadrature(space, cells, split, 1),
                    )
                    found = [(np.nan_to_num(sample_raster(value, at, space.georeference, place)), w) for at, w in rules]
                    nodal, true = (np.array([w * v, w * np.where(v > 0, 1 / v, 0)]).sum(axis=2) for v, w in found)
                    sums += np.array([abs(nodal - true).sum(axis=1), abs(true).sum(axis=1)])
        missed, whole = summed(space.comm, sums)
        if (missed > tolerance * whole).any():
            return name
    return None
