"""The areas of habitats, and cells to draw them with, straight from a coarse mesh."""

import numpy as np

from ecotone.meshing.core.coarse_mesh import CoarseMesh

# Going round a cell: its vertices, and the facet that leads from each to the next.
_ROUND = {"interval": ([0, 1], []), "triangle": ([0, 1, 2], [2, 0, 1]), "quadrilateral": ([0, 1, 3, 2], [0, 2, 3, 1])}


def outlines(coarse_mesh: CoarseMesh) -> np.ndarray:
    """Each cell's vertices, in order round it."""
    return coarse_mesh.cells[:, _ROUND[coarse_mesh.shape][0]]


def habitat_areas(coarse_mesh: CoarseMesh) -> dict[str, float]:
    """Exact for straight and for parabolic sides; on a line, lengths, and in a river, volumes."""
    corners = coarse_mesh.points[outlines(coarse_mesh)]
    origin = corners[:, :1].copy()
    corners -= origin
    if coarse_mesh.dimension == 1:
        sizes = corners[:, 1, 0]
        if coarse_mesh.channels:
            sizes = sizes * coarse_mesh.channels.section[coarse_mesh.reach[coarse_mesh.cells[:, 0]]]
    else:
        following = np.roll(corners, -1, axis=1)
        sizes = _cross(corners, following).sum(axis=1) / 2
        if coarse_mesh.cells.shape[1] > corners.shape[1]:
            middles = coarse_mesh.points[
                coarse_mesh.cells[:, corners.shape[1] + np.array(_ROUND[coarse_mesh.shape][1])]
            ]
            sizes += 2 / 3 * _cross(middles - origin - corners, following - corners).sum(axis=1)
    return {
        name: float(f"{abs(sizes[coarse_mesh.habitat == i]).sum():.13g}") for i, name in enumerate(coarse_mesh.habitats)
    }


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
