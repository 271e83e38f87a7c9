"""What the centres of a raster's cells cannot give: the means of initial densities with sharp features."""

from collections.abc import Iterable

import numpy as np

from ecotone.discretize.scales.peaks import Peak
from ecotone.discretize.volumes.cells import Cells
from ecotone.model.model import Model
from ecotone.parallel import largest, together, total

_MOST_SAMPLES = 2e6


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
        cell = np.floor(cells.place_of(np.array(release.centre), written=True)).astype(int)
        near = cells.sites_at(cell + np.indices((3, 3)).reshape(2, -1).T - 1)
        doubtful[near[near >= 0]] = True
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
