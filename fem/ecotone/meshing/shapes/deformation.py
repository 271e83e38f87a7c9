"""Carry a mesh of triangles from one drawing to a like one.

Nodes on an edge keep their fraction of its length. Every other vertex stays the same weighted mean of its neighbours,
with Floater's mean value weights: these are positive, so straight cells in a convex patch never turn over.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_complex, as_pairs, triangle_jacobians
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.shapes.drawing import Drawing


class Deformation:
    """What can be worked out once for a coarse mesh that fills `repeat` copies of a drawing, `size` apart."""

    def __init__(self, coarse_mesh: CoarseMesh, drawing: Drawing, size: np.ndarray, repeat: tuple[int, ...]) -> None:
        self.drawing, self.cells, self.count = drawing, coarse_mesh.cells, len(coarse_mesh.points)
        topology = coarse_mesh.topology
        faces = np.flatnonzero(topology.cut | (topology.twin < 0))
        ends = coarse_mesh.face_ends
        held = ends[faces].ravel()
        self.middles, self.between = np.empty(0, dtype=int), np.empty((0, 2), dtype=int)
        if self.cells.shape[1] == 6:
            self.middles, first = np.unique(self.cells[:, 3:], return_index=True)
            self.between = ends[first]
            held = np.append(held, self.cells[:, 3:].ravel()[faces])
        self.held = np.unique(held)
        self.tile = np.floor(coarse_mesh.points[self.held] / size).clip(0, np.array(repeat) - 1)
        self.edge, self.fraction = _locate(drawing, as_complex(coarse_mesh.points[self.held] - self.tile * size))

        self.free = np.setdiff1d(self.cells[:, :3], self.held)
        weights = _mean_value_weights(coarse_mesh.points, self.cells[:, :3]).tocsr()[self.free]
        self.pull = weights[:, self.held]
        balance = diags_array(weights.sum(axis=1)) - weights[:, self.free]
        self.factors = splu(balance.tocsc(), permc_spec="MMD_AT_PLUS_A") if len(self.free) else None

    def onto(self, drawing: Drawing, size: np.ndarray) -> np.ndarray:
        if not drawing.is_like(self.drawing):
            raise InputError.at(
                ("landscape",),
                "changes its layout, as outlines come to cross or cease to, so one mesh cannot follow it.",
            )
        points = np.empty((self.count, 2))
        points[self.held] = on_edges = as_pairs(drawing.at(self.edge, self.fraction)) + self.tile * size
        if self.factors is not None:
            points[self.free] = self.factors.solve(self.pull @ on_edges)
        points[self.middles] = points[self.between].mean(axis=1)
        points[self.held] = on_edges
        if triangle_jacobians(points, self.cells).min() <= 0:
            raise InputError.at(("landscape",), "changes too much for one mesh to follow it: cells turn over.")
        return points


_DEFORMATIONS: WeakKeyDictionary[CoarseMesh, tuple[object, Deformation]] = WeakKeyDictionary()


def deformation_of(
    coarse_mesh: CoarseMesh, reference: object, drawn: Callable[[], tuple[Drawing, np.ndarray, tuple[int, ...]]]
) -> Deformation:
    """It is kept for as long as the mesh is. `drawn` gives the reference landscape's drawing, size and repeat."""
    known, deformation = _DEFORMATIONS.get(coarse_mesh, (None, None))
    if deformation is None or known != reference:
        deformation = Deformation(coarse_mesh, *drawn())
        _DEFORMATIONS[coarse_mesh] = reference, deformation
    return deformation


def _locate(drawing: Drawing, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edge that each point lies on, and how far along it."""
    edges, fractions = np.zeros(len(points), dtype=int), np.zeros(len(points))
    least = np.full(len(points), np.inf)
    for edge in range(len(drawing.ends)):
        fraction = drawing.nearest(edge, points)
        distance = abs(drawing.at(np.array([edge]), fraction) - points)
        closer = distance < least
        edges[closer], fractions[closer], least[closer] = edge, fraction[closer], distance[closer]
    return edges, fractions


def _mean_value_weights(points: np.ndarray, triangles: np.ndarray) -> coo_array:
    """Each angle of a triangle adds tan(angle / 2) / length to the two edges that leave it."""
    places = as_complex(points)
    neighbours = np.stack([np.roll(triangles, 1, axis=1), np.roll(triangles, -1, axis=1)])
    spokes = places[neighbours] - places[triangles]
    weights = np.tan(abs(np.angle(spokes[0] / spokes[1])) / 2) / abs(spokes)
    rows = np.broadcast_to(triangles, neighbours.shape)
    return coo_array((weights.ravel(), (rows.ravel(), neighbours.ravel())), shape=(len(points), len(points)))
