"""Polygons round labelled parts of a grid or a mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

_MOST_SIDES = 100  # a longer outline gets no more points than so many sides of a window


def of_cells(
    label: np.ndarray, count: int, located: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> list[shapely.Geometry]:
    """`located` gives the points at rows and columns of the grid."""
    from rasterio.features import shapes

    parts: list[list[shapely.Geometry]] = [[] for _ in range(count)]
    for shape, number in shapes(label, label >= 0):
        parts[int(number)].append(shapely.geometry.shape(shape))
    return [shapely.transform(shapely.MultiPolygon(each), lambda at: located(at[:, 1], at[:, 0])) for each in parts]


def of_pieces(corners: np.ndarray, label: np.ndarray, count: int) -> list[shapely.Geometry]:
    """corners: (pieces, corners, dimension). A segment counts as a box of height 1."""
    if corners.shape[2] == 1:
        pieces = shapely.box(corners.min(axis=(1, 2)), 0, corners.max(axis=(1, 2)), 1)
    else:
        pieces = shapely.make_valid(shapely.polygons(corners))
    # Cells that meet may differ in the last digit of a corner.
    hair = 1e-9 * np.ptp(corners.reshape(-1, corners.shape[2]), axis=0).max() if len(corners) else 0
    return [shapely.union_all(pieces[label == number], grid_size=hair) for number in range(count)]


def of_area(shapes: Any, box: np.ndarray) -> shapely.Geometry:
    """The union of some shapes, or if they are None the box."""
    if shapes is not None:
        return shapely.union_all(shapes)
    return shapely.box(*(box if box.shape[1] == 2 else np.c_[box, [0, 1]]).ravel())


def inner_points(shapes: list[shapely.Geometry]) -> np.ndarray:
    return shapely.get_coordinates(shapely.point_on_surface(shapes))


def inner_outline(shapes: Any, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which points lie in the shapes, and points along their outline: its corners, and `count` to the root of its area.

    They are shrunk by a hair, to hold nothing of a habitat that they only touch.
    """
    whole = shapely.union_all(shapes)
    size = max(whole.area**0.5, whole.length / _MOST_SIDES)
    inner = shapely.buffer(whole, -1e-6 * whole.area / whole.length, join_style="mitre")
    return shapely.intersects_xy(inner, *points.T), shapely.get_coordinates(shapely.segmentize(inner, size / count))
