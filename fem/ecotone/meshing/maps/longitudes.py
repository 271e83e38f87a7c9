"""Shapes whose longitudes differ by a full turn, as on the two sides of longitude 180, lie in the same place."""

import numpy as np
import shapely

from ecotone.meshing.core.lines import single_parts


def joined(geometries: np.ndarray, turn: float) -> np.ndarray:
    """The shapes, moved by whole turns so that the longitudes are cut in the widest gap between them."""
    points = shapely.get_coordinates(geometries)
    if np.ptp(points[:, 0]) <= turn / 2:
        return geometries
    counts = shapely.get_num_coordinates(single_parts(geometries)[0])
    counts = counts[counts > 0]
    starts = np.cumsum(counts) - counts
    # An edge takes the short way round, unless it runs from rim to rim of a map of the world.
    steps = np.diff(points[:, 0], prepend=points[0, 0]) / turn
    turns = np.cumsum(np.where(abs(steps) < 1 - 1e-9, np.round(steps), 0))
    x = points[:, 0] - turn * (turns - np.repeat(turns[starts], counts))

    west, east = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
    order = np.argsort(west % turn)
    begins, reach = (west % turn)[order], np.maximum.accumulate((west % turn + east - west)[order])
    gaps = np.append(begins[1:], begins[0] + turn) - np.maximum(reach, reach[-1] - turn)
    cut = west[order[(gaps.argmax() + 1) % len(order)]] - max(gaps.max(), 0) / 2
    x -= turn * np.repeat(np.floor((west - cut) / turn), counts)
    points[:, 0] = x - turn * np.round((x.min() + x.max()) / 2 / turn * (1 - 1e-9))
    return shapely.set_coordinates(geometries.copy(), points)


def copies_in(box: shapely.Polygon, shapes: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """The shapes that meet a box when moved by whole turns, and which of the given ones each is."""
    copies, originals = [], []
    for shift in turn * np.arange(-2, 3):
        meeting = np.flatnonzero(shapely.intersects(_moved(box, -shift), shapes))
        copies.append(_moved(shapes[meeting], shift))
        originals.append(meeting)
    return np.concatenate(copies), np.concatenate(originals)


def _moved(shapes: np.ndarray, shift: float) -> np.ndarray:
    return shapely.transform(shapes, lambda points: points + np.array([shift, 0]))
