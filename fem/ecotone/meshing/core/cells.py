"""Measures and rearrangements of cells held as arrays, in Basix's order of nodes."""

import numpy as np
from scipy.spatial import KDTree

from ecotone.meshing.core.topology import FACETS, components, edge_keys

# The nodes in the order that turns a cell over, by their number.
TURNED_TRIANGLE = {3: [0, 2, 1], 6: [0, 2, 1, 3, 5, 4]}
TURNED_QUADRILATERAL = {4: [0, 2, 1, 3], 9: [0, 2, 1, 3, 5, 4, 7, 6, 8]}
# The two triangles of a quadrilateral, by its nodes.
HALVES = np.array([[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]])


def as_complex(points: np.ndarray) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


def bounds_of(points: np.ndarray) -> np.ndarray:
    """The lowest and the highest coordinates, of shape (2, dimension)."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cross product of vectors held as complex numbers."""
    return first.real * second.imag - first.imag * second.real


def triangle_jacobians(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The Jacobian determinant at each node of each triangle: twice the area if it is straight."""
    nodes = as_complex(points)[cells]
    nodes = nodes - nodes[:, :1]
    if cells.shape[1] == 3:
        return np.repeat(cross(nodes[:, 1], nodes[:, 2])[:, None], 3, axis=1)
    s, t = np.array([0, 1, 0, 0.5, 0, 0.5]), np.array([0, 0, 1, 0.5, 0.5, 0])
    r = 1 - s - t
    by_s = np.array([1 - 4 * r, 4 * s - 1, 0 * s, 4 * t, -4 * t, 4 * (r - s)])
    by_t = np.array([1 - 4 * r, 0 * s, 4 * t - 1, 4 * s, 4 * (r - t), -4 * s])
    return cross(nodes @ by_s, nodes @ by_t)


def quadrilateral_jacobians(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The Jacobian determinant at each node of each quadrilateral."""
    nodes = as_complex(points)[cells]
    nodes = nodes - nodes[:, :1]
    if cells.shape[1] == 4:
        grid, slopes = nodes.reshape(-1, 2, 2), np.array([[-1, 1], [-1, 1]])
    else:
        grid, slopes = nodes[:, [[0, 4, 1], [5, 8, 6], [2, 7, 3]]], np.array([[-3, 4, -1], [-1, 0, 1], [1, -4, 3]])
    return cross(grid @ slopes.T, slopes @ grid).reshape(len(cells), -1)


def with_midpoints(
    points: np.ndarray, triangles: np.ndarray, curved: np.ndarray, middles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Raise triangles to second order. The edges `curved`, as pairs of vertices, pass through `middles`."""
    keys, numbers = np.unique(edge_keys(triangles[:, FACETS["triangle"]], len(points)), return_inverse=True)
    added = (points[keys // len(points)] + points[keys % len(points)]) / 2
    added[np.searchsorted(keys, edge_keys(curved, len(points)))] = middles
    return np.vstack([points, added]), np.hstack([triangles, len(points) + numbers.reshape(-1, 3)])


def coincident(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, the first of those that lie on it."""
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    labels = components(len(points), pairs[:, 0], pairs[:, 1])
    return np.unique(labels, return_index=True)[1][labels]


def without_unused(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used, numbers = np.unique(cells, return_inverse=True)
    return points[used], numbers.reshape(cells.shape)


def outer_edges(triangles: np.ndarray) -> np.ndarray:
    """The edges that belong to one triangle only, as pairs of vertices."""
    ends = triangles[:, FACETS["triangle"]].reshape(-1, 2)
    _, first, counts = np.unique(edge_keys(ends, int(ends.max()) + 1), return_index=True, return_counts=True)
    return ends[first[counts == 1]]


def on_box(points: np.ndarray, edges: np.ndarray, tolerance: float = 1e-10) -> dict[str, np.ndarray]:
    """Mark the edges that lie on each side of the points' bounding box."""
    bounds = bounds_of(points)
    on = (abs(points[edges][:, :, None] - bounds) <= tolerance * (bounds[1] - bounds[0])).all(axis=1)
    return {"left": on[:, 0, 0], "right": on[:, 1, 0], "bottom": on[:, 0, 1], "top": on[:, 1, 1]}
