"""The areas of habitats, and cells to draw them with, straight from a blueprint."""

import numpy as np

from ecotone.meshing.blueprint import Blueprint

# Going round a cell: its vertices, and the facet that leads from each to the next.
_ROUND = {"interval": ([0, 1], []), "triangle": ([0, 1, 2], [2, 0, 1]), "quadrilateral": ([0, 1, 3, 2], [0, 2, 3, 1])}


def outlines(blueprint: Blueprint) -> np.ndarray:
    """Each cell's vertices, in order round it."""
    return blueprint.cells[:, _ROUND[blueprint.shape][0]]


def habitat_areas(blueprint: Blueprint) -> dict[str, float]:
    """Exact for straight and for parabolic sides; on a line, lengths."""
    corners = blueprint.points[outlines(blueprint)]
    origin = corners[:, :1].copy()
    corners -= origin
    if blueprint.dimension == 1:
        sizes = corners[:, 1, 0]
    else:
        following = np.roll(corners, -1, axis=1)
        sizes = _cross(corners, following).sum(axis=1) / 2
        if blueprint.cells.shape[1] > corners.shape[1]:
            middles = blueprint.points[blueprint.cells[:, corners.shape[1] + np.array(_ROUND[blueprint.shape][1])]]
            sizes += 2 / 3 * _cross(middles - origin - corners, following - corners).sum(axis=1)
    return {
        name: float(f"{abs(sizes[blueprint.habitat == i]).sum():.13g}") for i, name in enumerate(blueprint.habitats)
    }


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
