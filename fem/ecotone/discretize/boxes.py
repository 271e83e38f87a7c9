"""Many upright boxes at once, each an array of its lowest and its highest corner: (boxes, 2, dimension)."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

RIM_POINTS = 129  # at least, along each side of a window in which the highest density is sought
_FEW = 16  # boxes, which are compared with all others sooner than a tree is built
_BATCH = 20_000


def inner_rim(box: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A box shrunk by a hair, to hold nothing of a habitat that it only touches, and points along its sides."""
    low, high = inner = box + 1e-6 * (box[1] - box[0]) * [[1], [-1]]
    if len(low) == 1:
        return inner, inner
    x, y = np.linspace(low, high, count).T
    sides = (x, low[1]), (x, high[1]), (low[0], y), (high[0], y)
    return inner, np.hstack([np.broadcast_arrays(*side) for side in sides]).T


def within(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    return ((box[0] <= points) & (points <= box[1])).all(axis=-1)


def as_boxes(corners: np.ndarray) -> np.ndarray:
    """Round each set of points: (sets, points, dimension)."""
    return np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)


def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Boxes that only touch count."""
    return ((one[..., 0, :] <= other[..., 1, :]) & (other[..., 0, :] <= one[..., 1, :])).all(axis=-1)


def overlapping(boxes: np.ndarray, others: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of every pair that overlaps, in batches that each hold all the pairs of their `boxes`.

    All descend together through a bounding-volume hierarchy, whose leaves are in the order of a k-d tree.
    """
    if len(boxes) <= _FEW or len(others) <= _FEW:
        box, other = np.nonzero(overlap(boxes[:, None], others))
        yield box, other
        return
    order = KDTree(others.mean(axis=1), leafsize=1).indices
    levels = [others[order]]
    while len(levels[-1]) > 1:
        starts = np.arange(0, len(levels[-1]), 2)
        lows, highs = np.minimum.reduceat(levels[-1][:, 0], starts), np.maximum.reduceat(levels[-1][:, 1], starts)
        levels.append(np.stack([lows, highs], axis=1))
    for first in range(0, len(boxes), _BATCH):
        box = np.arange(first, min(first + _BATCH, len(boxes)))
        node: np.ndarray = np.zeros_like(box)
        for level in levels[-2::-1]:
            box, node = box.repeat(2), (2 * node[:, None] + [0, 1]).ravel()
            kept = (node < len(level)) & overlap(boxes[box], level.take(node, axis=0, mode="clip"))
            box, node = box[kept], node[kept]
        yield box, order[node]


def whole_points(first: np.ndarray, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every point with integer coordinates from each `first` corner to just before `beyond`, and whose it is."""
    counts = (beyond - first).clip(0)
    sizes = counts.prod(axis=1)
    owner = np.repeat(np.arange(len(first)), sizes)
    rest = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    points = first[owner]
    for axis in reversed(range(first.shape[1])):
        rest, step = np.divmod(rest, counts[owner, axis])
        points[:, axis] += step
    return points, owner
