"""Two-dimensional fields at the points of a grid, so that rank 0 receives pixels and never the mesh."""

from collections.abc import Iterator

import numpy as np

from ecotone.parallel import greatest, together
from ecotone.results.fields import Fields

_BATCH = 400_000  # pairs of a cell and a point that are tested at once
_SLACK = 1e-9  # of a cell's area, so that a point on a side is not lost to round-off


def bounds(fields: Fields) -> np.ndarray:
    """The lowest and highest coordinates, of shape (2, dimension). Collective."""
    axes = fields.points.T
    local = [[-axis.min(initial=np.inf) for axis in axes], [axis.max(initial=-np.inf) for axis in axes]]
    return greatest(fields.comm, np.array(local)) * [[-1], [1]]


class Sampler:
    """Interpolates at `targets`, of shape (rows, columns, 2). All is collective, and results are on rank 0."""

    def __init__(self, fields: Fields, targets: np.ndarray) -> None:
        self.comm, self.shape = fields.comm, targets.shape[:2]
        with together(self.comm):
            found, cells, self.weights = _locate(fields.points, fields.cells, targets.reshape(-1, 2))
            self.corners = fields.cells[cells]
        self.found = self.comm.gather(found)
        self.habitat = self._assembled(fields.habitat[cells].astype(np.int32), -1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The values at the targets, NaN outside the landscape."""
        return self._assembled(np.einsum("ij,ij->i", values[self.corners], self.weights).astype(np.float32), np.nan)

    def _assembled(self, local: np.ndarray, outside: float) -> np.ndarray:
        parts = self.comm.gather(local) if self.comm.size > 1 else [local]
        if parts is None or self.found is None:
            return local[:0]
        grid = np.full(self.shape, outside, dtype=local.dtype)
        for found, part in zip(self.found, parts, strict=True):
            grid.ravel()[found] = part
        return grid


def _locate(points: np.ndarray, cells: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The targets that lie in a cell, that cell, and the weights of its corners."""
    owner = np.full(len(targets), -1)
    weights = np.zeros((len(targets), cells.shape[1]), dtype=np.float32)
    x, y = np.ascontiguousarray(points.T)
    for cell, target in _candidates(x, y, cells, targets):
        corners = cells[cell].T
        dx, dy = x[corners] - targets[target, 0], y[corners] - targets[target, 1]
        # The triangles between the target and each side all turn one way if it is inside.
        sides = dx * np.roll(dy, -1, axis=0) - dy * np.roll(dx, -1, axis=0)
        area = sides.sum(axis=0)
        sides /= np.where(area == 0, np.nan, area)
        inside = (sides >= -_SLACK).all(axis=0)
        owner[target[inside]] = cell[inside]
        weights[target[inside]] = _corner_weights(dx[:, inside], dy[:, inside], sides[:, inside]).T
    found = np.flatnonzero(owner >= 0)
    return found, owner[found], weights[found]


def _corner_weights(x: np.ndarray, y: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Wachspress coordinates: linear on a triangle, and bilinear on a parallelogram."""
    weights = np.roll(sides, -1, axis=0)
    if len(sides) == 4:
        along_x, along_y = np.roll(x, -1, axis=0) - x, np.roll(y, -1, axis=0) - y
        turn = np.abs(np.roll(along_x, 1, axis=0) * along_y - np.roll(along_y, 1, axis=0) * along_x)
        weights = weights * np.roll(sides, -2, axis=0) * turn
    with np.errstate(invalid="ignore"):
        return weights / weights.sum(axis=0)


def _candidates(
    x: np.ndarray, y: np.ndarray, cells: np.ndarray, targets: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells and targets in their bounding boxes, found by sorting the targets into square bins."""
    if not len(cells):
        return
    low, high = np.array([x.min(), y.min()]), np.array([x.max(), y.max()])
    near = np.flatnonzero(((targets >= low) & (targets <= high)).all(axis=1))
    if not len(near):
        return
    # Bins of a quarter of a target each: a fine mesh's cells then mostly meet empty ones.
    size = max(np.sqrt(np.prod(high - low) / (4 * len(near))), (high - low).max() / (4 * len(near)))
    columns, rows = ((high - low) / size).astype(int) + 1
    column, row = ((targets[near] - low) / size).astype(int).T
    bins = row * columns + column
    near = near[np.argsort(bins, kind="stable")]
    starts = np.concatenate([[0], np.cumsum(np.bincount(bins, minlength=rows * columns))])
    across, up = ((x - low[0]) / size).astype(np.int32), ((y - low[1]) / size).astype(np.int32)
    corners = np.ascontiguousarray(cells.T)
    left, right, bottom, top = (pick(axis[corners], axis=0) for axis in (across, up) for pick in (np.min, np.max))
    work = np.cumsum((right - left + 1.0) * (top - bottom + 1.0)) // _BATCH
    for batch in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(work)) + 1):
        which, row = _ranges(bottom[batch], top[batch] + 1)
        cell = batch[which]
        which, place = _ranges(starts[row * columns + left[cell]], starts[row * columns + right[cell] + 1])
        yield cell[which], near[place]


def _ranges(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every whole number from each start up to its end, after the index of its range."""
    counts = ends - starts
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]
