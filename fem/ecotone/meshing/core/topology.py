"""Which cells of a coarse mesh meet, and the same mesh cut open along its habitat edges.

A *face* is one cell's side of a facet, numbered cell * facets_per_cell + local facet. Two faces are *twins* if they
touch, within the tile or across a periodic seam. At a river's fork, each face has the next as its twin, in a ring.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ecotone.errors import InputError

# The vertices of each facet, in Basix's order.
FACETS = {
    "interval": np.array([[0], [1]]),
    "triangle": np.array([[1, 2], [0, 2], [0, 1]]),
    "quadrilateral": np.array([[0, 1], [0, 2], [1, 3], [2, 3]]),
}


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label `count` things so that linked ones share a label."""
    links = coo_array((np.ones(first.size, dtype=bool), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(links, directed=False)[1]


def least_by(labels: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each label, the least of the keys that have it."""
    least = np.full(labels.max() + 1, keys.max())
    np.minimum.at(least, labels, keys)
    return least


def first_in_groups(groups: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """For each group, in ascending order, the index of the member that is least by the keys, taken in turn."""
    order = np.lexsort((*reversed(keys), groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def edge_keys(ends: np.ndarray, points: int) -> np.ndarray:
    """One number for each pair of vertices, whichever comes first. On a line, a facet's one vertex counts twice."""
    first, last = ends[..., 0], ends[..., -1]
    return np.minimum(first, last).astype(np.int64) * points + np.maximum(first, last)


def curve_order(centres: np.ndarray) -> np.ndarray:
    """The order of points along a Z-shaped space-filling curve."""
    if centres.shape[1] == 1:
        return np.argsort(centres[:, 0])
    return np.argsort(morton_codes(centres), kind="stable")


def morton_codes(centres: np.ndarray) -> np.ndarray:
    """The bits of x and y in turn, on a square lattice over the points."""
    extent = np.ptp(centres, axis=0).max() or 1.0
    lattice = ((centres - centres.min(axis=0)) / extent * (2**20 - 1)).astype(np.uint64)
    for shift, mask in ((16, 0x0000FFFF0000FFFF), (8, 0x00FF00FF00FF00FF), (4, 0x0F0F0F0F0F0F0F0F),
                        (2, 0x3333333333333333), (1, 0x5555555555555555)):  # fmt: skip
        lattice = (lattice | lattice << np.uint64(shift)) & np.uint64(mask)
    return lattice[:, 0] << np.uint64(1) | lattice[:, 1]


class Topology:
    """Neighbours and cuts. It holds no coordinates, so a deformed mesh keeps it.

    twin: each face's twin, or -1 on the outer boundary.
    flipped: whether the twin runs the other way.
    cut: whether the mesh is cut along the face, as it is at habitat edges, barriers and periodic seams.
    side: the index of the named side that a face lies on, or -1.
    corners: (cells, vertices) of the cut mesh, in which cells share a vertex only if uncut facets join them round it.
    source: the coarse mesh's point at each vertex of the cut mesh.
    cell_keys: the cells' numbers in the whole mesh, of which this may be a piece.
    """

    def __init__(
        self,
        shape: str,
        points: np.ndarray,
        cells: np.ndarray,
        habitat: np.ndarray,
        sides: Iterable[np.ndarray],
        period: Sequence[float],
        barriers: Iterable[np.ndarray],
        nodes: np.ndarray | None = None,
    ) -> None:
        self.facets = FACETS[shape]
        self.per_cell = len(self.facets)
        self.cell_keys = np.arange(len(cells))
        vertices = cells[:, : self.per_cell].astype(np.int64)
        ends = vertices[:, self.facets].reshape(-1, self.facets.shape[1])
        keys = edge_keys(ends, len(points))
        self.twin = _pair_equal(keys)
        self.flipped = ends[:, 0] != ends[self.twin, 0]
        self.face_habitat = np.repeat(habitat, self.per_cell)
        seam = self._join_seams(points, period, ends) if nodes is None else self._join_reaches(nodes[ends[:, 0]])
        self.cut = (self.twin >= 0) & (seam | (self.face_habitat != self.face_habitat[self.twin]))
        for resistance in barriers:
            self.cut |= (self.twin >= 0) & (resistance.ravel() > 0)

        self.side = np.full(len(keys), -1, dtype=np.int32)
        if facets := [each.astype(np.int64).reshape(-1, ends.shape[1]) for each in sides]:
            # Several reaches may meet at a river's source or mouth.
            outer = np.flatnonzero((self.twin < 0) | seam) if nodes is not None else np.flatnonzero(self.twin < 0)
            self.side[outer] = _side_of(keys[outer], facets, len(points))

        joined = np.flatnonzero((self.twin > np.arange(len(keys))) & ~self.cut)
        slots = np.arange(vertices.size).reshape(vertices.shape)
        self.corners = components(vertices.size, *self._facing(slots, joined)).reshape(vertices.shape)
        self.source = np.empty(self.corners.max() + 1, dtype=np.int64)
        self.source[self.corners] = vertices
        self.vertex_habitat = np.empty(len(self.source), dtype=np.int32)
        self.vertex_habitat[self.corners] = habitat[:, None]

    def ends(self, faces: np.ndarray) -> np.ndarray:
        """The cut mesh's vertices at the ends of faces, of shape (faces, 1 or 2)."""
        return self._at_ends(self.corners, faces)

    def facing(self, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cut mesh's vertices at the ends of faces, and those opposite them on the twins."""
        return self._facing(self.corners, faces)

    def face_keys(self, faces: np.ndarray) -> np.ndarray:
        """Their numbers in the whole mesh."""
        return self.cell_keys[faces // self.per_cell] * self.per_cell + faces % self.per_cell

    @cached_property
    def vertex_keys(self) -> np.ndarray:
        """A number for each vertex of the cut mesh that every piece agrees on: that of the first corner at it."""
        return least_by(self.corners.ravel(), self.face_keys(np.arange(self.corners.size)))

    @cached_property
    def on_boundary(self) -> np.ndarray:
        """Whether each face meets a boundary condition. At a mouth that several reaches share, it has a twin too."""
        return (self.twin < 0) | (self.side >= 0)

    @cached_property
    def cut_faces(self) -> np.ndarray:
        return np.flatnonzero(self.cut)

    @cached_property
    def meetings(self) -> np.ndarray:
        """Two rows of cut faces: every pair that touch, in both orders."""
        here, there, pairs = self.cut_faces, self.twin[self.cut_faces], [np.zeros((2, 0), dtype=int)]
        while len(here):
            pairs.append(np.array([here, there]))
            onward = self.twin[there] != here
            here, there = here[onward], self.twin[there[onward]]
        return np.hstack(pairs)

    @cached_property
    def neighbours(self) -> tuple[tuple[int, int], ...]:
        """The pairs of habitats that share an edge, the lower index first."""
        here, there = self.face_habitat[self.meetings]
        count = int(self.face_habitat.max()) + 1
        return tuple(divmod(int(pair), count) for pair in np.unique((here * np.int64(count) + there)[here < there]))

    @cached_property
    def patch(self) -> np.ndarray:
        """For each cell, the number of its patch: a stretch of one habitat that facets join."""
        faces = np.flatnonzero((self.twin >= 0) & (self.face_habitat == self.face_habitat[self.twin]))
        return components(len(self.corners), faces // self.per_cell, self.twin[faces] // self.per_cell)

    def _at_ends(self, by_corner: np.ndarray, faces: np.ndarray) -> np.ndarray:
        return by_corner[(faces // self.per_cell)[:, None], self.facets[faces % self.per_cell]]

    def _facing(self, by_corner: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        opposite = self._at_ends(by_corner, self.twin[faces])
        return self._at_ends(by_corner, faces), np.where(self.flipped[faces, None], opposite[:, ::-1], opposite)

    def _join_reaches(self, node: np.ndarray) -> np.ndarray:
        """From each face's node. Returns the faces that were joined."""
        faces = np.flatnonzero((node >= 0) & (np.bincount(node + 1)[node + 1] > 1))
        faces = faces[np.argsort(node[faces], kind="stable")]
        following = np.arange(1, len(faces) + 1)
        last = np.flatnonzero(np.diff(node[faces], append=-1))
        following[last] = np.searchsorted(node[faces], node[faces[last]])
        self.twin[faces] = faces[following]
        return np.isin(np.arange(len(node)), faces)

    def _join_seams(self, points: np.ndarray, periods: Sequence[float], ends: np.ndarray) -> np.ndarray:
        seam = np.zeros(len(ends), dtype=bool)
        outer = np.flatnonzero(self.twin < 0)
        places = points[ends[outer]]
        for axis, period in enumerate(periods):
            along = places[:, :, -1 - axis]
            near, far = (
                np.flatnonzero((abs(places[:, :, axis] - position) < 1e-10 * period).all(axis=1))
                for position in (0, period)
            )
            near, far = (faces[np.argsort(along[faces].mean(axis=1))] for faces in (near, far))
            if points.shape[1] == 2 and (
                len(near) != len(far)
                or not np.allclose(np.sort(along[near]), np.sort(along[far]), rtol=0, atol=1e-7 * along.max())
            ):
                raise InputError.at(("landscape",), "opposite sides of the periodic tile were meshed differently.")
            for here, there in ((near, far), (far, near)):
                self.twin[outer[here]] = outer[there]
                self.flipped[outer[here]] = (along[here, 0] < along[here, -1]) != (along[there, 0] < along[there, -1])
                seam[outer[here]] = True
        return seam


def _side_of(keys: np.ndarray, sides: list[np.ndarray], points: int) -> np.ndarray:
    """For each facet's key, the last of the sides that lists it, or -1."""
    named = np.append(-1, edge_keys(np.concatenate(sides), points))
    side = np.append(-1, np.repeat(np.arange(len(sides)), [len(facets) for facets in sides]))
    order = np.argsort(named, kind="stable")
    last = order[np.searchsorted(named[order], keys, side="right") - 1]
    return np.where(named[last] == keys, side[last], -1)


def _pair_equal(keys: np.ndarray) -> np.ndarray:
    order = np.argsort(keys, kind="stable")
    repeated = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    if (np.diff(repeated) == 1).any():
        raise InputError.at(
            ("landscape",), "three cells share one side, so parts of the mesh overlap. Remove the overlap."
        )
    twin = np.full(len(keys), -1, dtype=np.int64)
    twin[order[repeated]], twin[order[repeated + 1]] = order[repeated + 1], order[repeated]
    return twin
