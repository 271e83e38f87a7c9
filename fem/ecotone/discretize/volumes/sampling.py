"""What the centres of a raster's cells cannot give: initial densities with sharp features, and probes."""

from collections.abc import Iterable

import numpy as np

from ecotone.discretize.scales.peaks import Peak
from ecotone.discretize.sites import off_the_landscape
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.movement import Volumes
from ecotone.errors import InputError, Place
from ecotone.model.model import Model
from ecotone.model.study_checks import probe_mistakes
from ecotone.parallel import largest, together, total

_MOST_SAMPLES = 2e6
_SMALL_WINDOW = 4  # cells across, below which the slopes within its cells matter


def cell_means(model: Model, name: str, cells: Cells, releases: Iterable[Peak]) -> tuple[np.ndarray, bool]:
    """A species' initial density, and whether the cells resolve its peak. Collective.

    Where two places in a cell disagree by a telling share of all individuals, and round each narrow release, the
    midpoint rule is refined until the cell holds its true number.
    """
    written, scope, comm = model.species[name].initial, model.scope, cells.comm
    assert written is not None
    with together(comm):
        density, other = (each.evaluate(scope, written) for each in (cells, cells.varied(checking=not cells.checking)))
        peak = max(density.max(initial=0), other.max(initial=0))
        cells.require_positive(np.minimum(density, other) + 1e-7 * peak, ("species", name, "initial"), zero=True)
    doubtful = abs(density - other) * cells.weights > 1e-5 * total(comm, cells.weights @ density)
    for release in releases:
        row, column = np.floor(cells.place_of(np.array(release.centre), written=True)).astype(int)
        near = (cells.site_at(row + i, column + j) for i in (-1, 0, 1) for j in (-1, 0, 1))
        doubtful[[site for site in near if site is not None]] = True
    sites = np.flatnonzero(doubtful)
    for parts in (4, 16, 64, 256):
        if not 0 < total(comm, len(sites)) * parts**2 < _MOST_SAMPLES:
            break
        down, along = (np.indices((parts, parts)).reshape(2, -1) + 0.5) / parts
        finer = np.empty(len(sites))
        with together(comm):
            for index, habitat in enumerate(cells.habitats):
                if (inside := cells.habitat[sites] == index).any():
                    row, column = cells.places(sites[inside])
                    at = cells.positions_at((row[:, None] + down).ravel(), (column[:, None] + along).ravel())
                    values = np.broadcast_to(
                        scope.evaluate(scope.expression(written, habitat), habitat, at), len(at.points)
                    )
                    finer[inside], peak = values.reshape(-1, parts**2).mean(axis=1), max(peak, values.max())
        changed, density[sites] = abs(finer - density[sites]) * cells.weights[sites], finer
        whole = total(comm, cells.weights @ density)
        sites = sites if whole == 0 or parts == 4 else sites[changed > 1e-7 * whole]
    return density.clip(0), largest(comm, density) >= 0.3 * largest(comm, peak)


def cell_probe(population: Volumes, where: float | tuple[float, ...], place: Place) -> np.ndarray:
    """As `probe_weights`. Collective."""
    cells, numbers = population.sites, np.atleast_1d(np.array(where, dtype=float))
    if mistakes := list(probe_mistakes(place, len(numbers), 2)):
        raise InputError(mistakes)
    weights, found = np.zeros(len(cells.weights)), 0.0
    low, high = cells.in_same_turn(np.resize(numbers, (2, 2)))
    if np.ptp([cells.place_of(low), cells.place_of(high)], axis=0).max() < _SMALL_WINDOW:
        shares = (np.arange(parts := 1 if len(numbers) == 2 else 8) + 0.5) / parts
        for share in np.stack(np.meshgrid(shares, shares), axis=-1).reshape(-1, 2):
            found += _add_point(population, cells.place_of(low + share * (high - low)), weights)
    else:
        weights = cells.weights * covered_shares(cells, numbers)
        found = total(cells.comm, weights)
    if not found > 0:
        corners = np.meshgrid(*([part.start, part.stop] for part in cells.raster.land))
        raise off_the_landscape(place, numbers, cells.ground.in_file(*corners).reshape(-1, 2), on_map=True)
    return weights / found


def covered_shares(cells: Cells, window: Iterable[float]) -> np.ndarray:
    """How much of each cell lies in a window."""
    low, high = cells.in_same_turn(np.reshape(tuple(window), (2, 2)))
    row, column = cells.places(np.arange(len(cells.weights)))
    first, last = (cells.ground.in_file((row + end) / cells.split, (column + end) / cells.split) for end in (0, 1))
    centres, sides = (first + last) / 2, abs(last - first).clip(1e-3 * abs(last - first).max(initial=0))
    covered = np.minimum(centres + sides / 2, high) - np.maximum(centres - sides / 2, low)
    return (covered / sides).clip(0).prod(axis=1)


def _add_point(population: Volumes, place: np.ndarray, weights: np.ndarray) -> bool:
    """Within a cell, w is the parabola along each axis that has its mean and its slopes towards the two sides.

    In smooth parts two-point fluxes overstate the curvature threefold. The check keeps that, so that it shows.
    """
    cells, stencil = population.sites, population.stencil
    ends = np.array([[cells.raster.land[axis].start, cells.raster.land[axis].stop] for axis in (0, 1)]) * cells.split
    if not ((ends[:, 0] - 1e-6 <= place) & (place <= ends[:, 1] + 1e-6)).all():
        return False
    cell = np.floor(place).clip(ends[:, 0], ends[:, 1] - 1).astype(int)
    shares = []
    if (site := cells.site_at(*cell)) is not None:
        here = cell - (cells.rows.start, cells.columns.start) + [part.start for part in cells.strip.own]
        shares = [(cell, population.factor[site])]
        for step, conductance, half in zip(
            np.eye(2, dtype=int), (stencil.south, stencil.east), population.halves[::-1], strict=True
        ):
            offset = (place - cell - 0.5) @ step
            bend = (offset**2 - 1 / 12) * (3 if cells.checking else 1)
            for sign, side in ((1, here), (-1, here - step)):
                share = population.factor[site] * (sign * offset + bend) * half[*here] * conductance[*side]
                shares += [(cell + sign * step, share), (cell, -share)]
    shares = [share for part in cells.comm.allgather(shares) for share in part]
    for other, share in shares:
        if (site := cells.site_at(*other)) is not None:
            weights[site] += share / population.factor[site]
    return bool(shares)
