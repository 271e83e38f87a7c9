"""Maps of the difference between two studies' fields, which may lie on different landscapes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ecotone.discretize.boxes import as_boxes, overlapping
from ecotone.meshing.georeference import reproject
from ecotone.parallel import Comm, anywhere
from ecotone.results.cell_fields import CellFields
from ecotone.results.fields import Fields

_INSIDE = 1e-4  # of the way to its cell's centre, so that a point on an edge is read on its own side
_CORNERS = {2: [[0, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [0, 2, 3]]}  # a cell as simplices
_MOST_CELLS = 400_000  # of a raster, if the other grid differs


def changes_of_fields(comm: Comm, after: Mapping[str, Fields], before: Mapping[str, Fields]) -> dict[str, Fields]:
    """On the later landscape, under the keys `change-KEY`. Collective."""
    found = {}
    for key, new in after.items():
        old = before.get(key)
        if old is None or new.steps or key.startswith(("change-", "full-")) or old.frames != new.frames:
            continue
        if old.points.shape[1] != new.points.shape[1]:
            continue
        if names := [name for name in new.names if name in old.names]:
            found[f"change-{key}"] = _difference(comm, new, old, names)
    return found


def _difference(comm: Comm, new: Fields, old: Fields, names: list[str]) -> Fields:
    quantity = f"change in {new.quantity}"
    if isinstance(new, CellFields) and isinstance(old, CellFields) and not anywhere(comm, not new.has_grid_of(old)):
        means = {
            name: [new.sheet.on_land(new.sheet.laid_out(a) - old.sheet.laid_out(b)) for a, b in zip(*pair, strict=True)]
            for name in names
            for pair in [(new.means[name], old.means[name])]
        }
        return new.with_means(quantity, means)
    new, old = new.overview(_MOST_CELLS), old.overview(_MOST_CELLS)
    rows = np.concatenate([old.values[name] for name in names])
    if anywhere(comm, not (np.array_equal(new.points, old.points) and np.array_equal(new.cells, old.cells))):
        rows = _interpolated(old, rows, _inner_points(new, old))
    values = {name: new.values[name] - part for name, part in zip(names, np.split(rows, len(names)), strict=True)}
    return replace(new, quantity=quantity, values=values)


def _inner_points(new: Fields, old: Fields) -> np.ndarray:
    """The new points in the old coordinates, each just inside a cell of its own."""
    centres = new.points.copy()
    centres[new.cells] = new.points[new.cells].mean(axis=1, keepdims=True)
    points = new.points + _INSIDE * (centres - new.points)
    return (
        reproject(points, new.georeference.crs, old.georeference.crs)
        if new.georeference and old.georeference
        else points
    )


def _interpolated(fields: Fields, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Linearly within each simplex; NaN off the land."""
    simplices = fields.cells[:, _CORNERS[fields.cells.shape[1]]].reshape(-1, points.shape[1] + 1)
    found = np.full((len(rows), len(points)), np.nan)
    for corners, values in fields.comm.allgather((fields.points[simplices], rows[:, simplices])):
        for point, simplex in overlapping(np.stack([points, points], axis=1), as_boxes(corners)):
            sides = (corners[simplex, 1:] - corners[simplex, :1]).transpose(0, 2, 1)
            shares = (np.linalg.pinv(sides) @ (points[point] - corners[simplex, 0])[..., None])[..., 0]
            shares = np.c_[1 - shares.sum(axis=1), shares]
            inside = shares.min(axis=1) > -1e-9
            found[:, point[inside]] = (values[:, simplex[inside]] * shares[inside]).sum(axis=2)
    return found
