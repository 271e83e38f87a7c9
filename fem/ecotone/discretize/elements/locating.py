"""Which cells of a mesh hold some points, and where within them."""

from typing import NamedTuple

import numpy as np

from ecotone.discretize.boxes import as_boxes, overlapping
from ecotone.discretize.elements.space import Space
from ecotone.meshing.core.distribute import geometry_element
from ecotone.parallel import greatest

_BULGE = 0.15  # of its size: how far a curved cell may reach beyond its nodes
_NEAR = 1e-3  # in the reference cell: a point no further outside counts as on its rim
_ON_RIM = 1e-9
_MOST_STEPS = 8
_SETTLED = 1e-7  # a step of Newton's method that leaves only rounding


class CellPoints(NamedTuple):
    """The indices of the points that lie in this rank's cells, those cells, and the reference points in them."""

    point: np.ndarray
    cell: np.ndarray
    reference: np.ndarray


def locate(space: Space, points: np.ndarray) -> CellPoints:
    """Each point is given to one rank at most. On an edge, the side towards larger x (then y) is taken. Collective."""
    if space.coarse_mesh.period:
        with np.errstate(invalid="ignore"):
            points = points % space.coarse_mesh.period
    nodes = space.cell_geometry()
    boxes = as_boxes(nodes)
    boxes = boxes + _BULGE * np.diff(boxes, axis=1) * [[-1], [1]]
    cells, references = np.full(len(points), -1), np.zeros(points.shape)
    demerits = np.full((3, len(points)), np.inf)
    for point, cell in overlapping(np.stack([points, points], axis=1), boxes):
        around = nodes[cell] - points[point, None]
        reference = pulled_back(space.shape, around, np.zeros((len(point), 1, space.dimension)))[0][:, 0]
        furthest = reference.sum(axis=1) if space.shape == "triangle" else reference.max(axis=1, initial=-np.inf)
        beyond = np.maximum(-reference.min(axis=1, initial=np.inf), furthest - 1).clip(_ON_RIM)
        behind = -around.mean(axis=1) @ [1, 1e-3][: space.dimension]
        order = np.lexsort([behind, beyond, point])
        order = order[beyond[order] < _NEAR]
        best = order[np.unique(point[order], return_index=True)[1]]
        cells[point[best]], references[point[best]] = cell[best], reference[best]
        demerits[:2, point[best]] = beyond[best], behind[best]
    demerits[2] = space.comm.rank
    mine = cells >= 0
    for demerit in demerits:
        mine &= -demerit == greatest(space.comm, np.where(mine, -demerit, -np.inf))
    return CellPoints(np.flatnonzero(mine), cells[mine], references[mine])


def pulled_back(shape: str, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of points (cells, points, dimension), the reference points and the map's determinant, by Newton's method."""
    nodes, points = nodes - nodes[:, :1], points - nodes[:, :1]
    # The first step is the same for all of a cell's points, and is exact if the cell is not distorted.
    reference = np.full((len(nodes), 1, nodes.shape[2]), 0.3)
    is_affine = nodes.shape[1] == nodes.shape[2] + 1
    for _ in range(_MOST_STEPS):
        at, *along = mapped_with_slopes(shape, nodes, reference)
        miss, size = points - at, determinant(along)
        # By Cramer's rule, since LAPACK is slow on so many small matrices.
        parts = [determinant([*along[:axis], miss, *along[axis + 1 :]]) for axis in range(len(along))]
        with np.errstate(all="ignore"):
            step = np.nan_to_num(np.stack(parts, axis=-1) / size[..., None], nan=np.inf)
        reference = (reference + step).clip(-1, 2)
        if is_affine or abs(step).max(initial=0) < _SETTLED:
            break
    return reference, size


def mapped_with_slopes(shape: str, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Where each cell's own reference points lie, and the derivatives: (1 + dimension, cells, points, dimension)."""
    element = geometry_element(shape, nodes.shape[1]).basix_element
    table = element.tabulate(1, np.ascontiguousarray(reference.reshape(-1, reference.shape[2])))[..., 0]
    return table.reshape(len(table), *reference.shape[:2], nodes.shape[1]) @ nodes


def determinant(columns: list[np.ndarray]) -> np.ndarray:
    first, *others = columns
    return first[..., 0] * others[0][..., 1] - first[..., 1] * others[0][..., 0] if others else first[..., 0]
