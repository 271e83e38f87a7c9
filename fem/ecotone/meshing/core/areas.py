"""The areas of cells and habitats, and cells to draw them with, straight from a coarse mesh."""

import numpy as np

from ecotone.meshing.core.cells import as_complex, cross
from ecotone.meshing.core.coarse_mesh import CoarseMesh

# Going round a cell: its vertices, and the facet that leads from each to the next.
_ROUND = {"interval": ([0, 1], []), "triangle": ([0, 1, 2], [2, 0, 1]), "quadrilateral": ([0, 1, 3, 2], [0, 2, 3, 1])}


def outlines(coarse_mesh: CoarseMesh) -> np.ndarray:
    """Each cell's vertices, in order round it."""
    return coarse_mesh.cells[:, _ROUND[coarse_mesh.shape][0]]


def cell_sizes(coarse_mesh: CoarseMesh) -> np.ndarray:
    """Each cell's area, exact for straight and for parabolic sides; on a line its length, and in a river its volume."""
    cells, channels = coarse_mesh.cells, coarse_mesh.channels
    if coarse_mesh.dimension == 1:
        lengths = np.ptp(coarse_mesh.points[cells, 0], axis=1)
        return lengths * channels.section[coarse_mesh.reach[cells[:, 0]]] if channels else lengths
    vertices, facets = _ROUND[coarse_mesh.shape]
    nodes = as_complex(coarse_mesh.points)[cells]
    nodes = nodes - nodes[:, :1]
    corners = nodes[:, vertices]
    following = np.roll(corners, -1, axis=1)
    areas = cross(corners, following).sum(axis=1) / 2
    if cells.shape[1] > len(vertices):
        middles = nodes[:, len(vertices) :][:, facets]
        areas += 2 / 3 * cross(middles - corners, following - corners).sum(axis=1)
    return abs(areas)


def habitat_areas(coarse_mesh: CoarseMesh) -> dict[str, float]:
    """The sum of `cell_sizes` in each habitat, without the digits that rounding leaves."""
    sizes, habitat = cell_sizes(coarse_mesh), coarse_mesh.habitat
    return {name: float(f"{sizes[habitat == index].sum():.13g}") for index, name in enumerate(coarse_mesh.habitats)}
