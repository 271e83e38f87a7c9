"""Each rank cuts its own share of a coarse mesh's cells finer, and hands them to DOLFINx.

Fine cell number c * children + j is child j of coarse cell c, and rank r takes the r-th run of them. No rank ever
holds the fine mesh whole, and a cell keeps its number on any number of ranks.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import dolfinx
import numpy as np

from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.topology import FACETS
from ecotone.parallel import Comm

# Numbers the ranks' keys from 0, in a run for each rank. Gives those numbers, and the indices of the keys in this run.
type Numbered = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def share(count: int, comm: Comm) -> range:
    """The run of `count` things that falls to this rank."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


@functools.cache
def geometry_element(shape: str, nodes: int) -> Any:
    """The Lagrange element that maps a reference cell onto a cell with so many nodes."""
    dimension = 1 if shape == "interval" else 2
    return basix.ufl.element("Lagrange", shape, 1 if nodes == len(FACETS[shape]) else 2, shape=(dimension,))


def in_parent(shape: str, split: int, points: np.ndarray) -> np.ndarray:
    """Where reference points of each child lie in the parent's reference cell: (children, points, dimension)."""
    steps = np.arange(split)
    if shape == "interval":
        return (steps[:, None, None] + points) / split
    origins = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 1, 2)
    if shape == "quadrilateral":
        return (origins + points) / split
    diagonal = origins.sum(axis=(1, 2))
    return np.concatenate([origins[diagonal < split] + points, origins[diagonal < split - 1] + 1 - points]) / split


def along_facets(shape: str, points: np.ndarray) -> np.ndarray:
    """For each facet of the reference cell, how far along it each point lies, from 0 to 1; NaN if off it."""
    vertices = basix.geometry(basix.CellType[shape])
    result = []
    for ends in vertices[FACETS[shape]]:
        direction = ends[-1] - ends[0]
        fraction = (points - ends[0]) @ direction / (direction @ direction or 1)
        off = abs(points - ends[0] - fraction[..., None] * direction).max(axis=-1) > 1e-11
        result.append(np.where(off, np.nan, fraction))
    return np.array(result)


def distribute(comm: Comm, coarse_mesh: CoarseMesh, numbered: Numbered) -> Any:
    """Return the fine DOLFINx mesh, cut open along habitat edges and without ghost cells. Collective."""
    lattice, cells = _Lattice(coarse_mesh), share(coarse_mesh.fine_cells, comm)
    parent, child = coarse_mesh.family(np.arange(cells.start, cells.stop))
    nodes = lattice.numbers(parent[:, None], lattice.pattern.children[child])
    if coarse_mesh.piece is None:
        own = share(lattice.count, comm)
        points = lattice.coordinates(np.arange(own.start, own.stop))
    else:
        used, index = np.unique(nodes, return_inverse=True)
        numbers, owned = numbered(lattice.keys(used))
        nodes, points = numbers[index].reshape(nodes.shape), lattice.coordinates(used)[owned]

    if coarse_mesh.channels and comm.size == 1:
        return _in_given_order(comm, nodes, points)
    return mesh_in_place(comm, coarse_mesh.shape, nodes, points)


def mesh_in_place(comm: Comm, shape: str, cells: np.ndarray, points: np.ndarray) -> Any:
    """A DOLFINx mesh whose cells stay on the ranks that give them. Collective."""

    def stay(_comm: Any, _ranks: int, _shapes: Any, _cells: Any) -> Any:
        return dolfinx.graph.adjacencylist(np.full((len(cells), 1), comm.rank, dtype=np.int32))._cpp_object

    element = geometry_element(shape, cells.shape[1])
    return dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner=stay if comm.size > 1 else None)


def _in_given_order(comm: Comm, cells: np.ndarray, points: np.ndarray) -> Any:
    """Intervals on one rank. `create_mesh` reorders each connected piece in a time that grows with the whole mesh,
    and every reach of a river is such a piece.
    """
    element, cells = geometry_element("interval", 2), cells.astype(np.int32)
    point_map, cell_map = (dolfinx.common.IndexMap(comm, len(each)) for each in (points, cells))
    links = dolfinx.graph.adjacencylist(cells)._cpp_object
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.CellType.interval, point_map, cell_map, links, np.arange(len(cells))
    )
    geometry = dolfinx.mesh.create_geometry(
        point_map, cells, dolfinx.fem.coordinate_element(element.basix_element), points, np.arange(len(points))
    )
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    one_cell = dolfinx.mesh.create_mesh(comm, np.array([[0, 1]]), element, np.array([[0.0], [1.0]]))
    return dolfinx.mesh.Mesh(mesh, one_cell.ufl_domain())


def fine_points(coarse_mesh: CoarseMesh, numbers: np.ndarray) -> np.ndarray:
    """The coordinates of the fine mesh's geometry nodes with these global numbers."""
    order, points = np.argsort(numbers), np.empty((len(numbers), coarse_mesh.dimension), coarse_mesh.points.dtype)
    points[order] = _Lattice(coarse_mesh).coordinates(numbers[order])
    return points


@dataclass(frozen=True)
class _Pattern:
    """The geometry nodes of all children of the reference cell: its vertices, each edge's nodes, then the rest."""

    children: np.ndarray
    weights: np.ndarray
    per_edge: int


@functools.lru_cache(maxsize=16)
def _pattern(shape: str, nodes: int, split: int) -> _Pattern:
    element = geometry_element(shape, nodes).basix_element
    steps = split * element.degree
    places = np.rint(in_parent(shape, split, element.points) * steps)
    points, children = np.unique(places.reshape(-1, places.shape[-1]), axis=0, return_inverse=True)
    points /= steps
    rank = np.arange(len(points)) + 10.0
    if shape != "interval":
        for facet, fraction in enumerate(along_facets(shape, points)):
            rank = np.where(np.isnan(fraction), rank, 4 + facet + fraction)
    for index, vertex in enumerate(basix.geometry(basix.CellType[shape])):
        rank[(points == vertex).all(axis=1)] = index
    order = np.argsort(rank)
    weights = element.tabulate(0, points[order])[0, :, :, 0]
    return _Pattern(
        np.argsort(order)[children].reshape(places.shape[:2]), weights, 0 if shape == "interval" else steps - 1
    )


class _Lattice:
    """Numbers the fine geometry nodes without listing them: coarse vertices, then edges, then cell interiors."""

    def __init__(self, coarse_mesh: CoarseMesh) -> None:
        self.coarse_mesh, self.topology = coarse_mesh, coarse_mesh.topology
        self.pattern = _pattern(coarse_mesh.shape, coarse_mesh.cells.shape[1], coarse_mesh.split)
        topology, per_edge = self.topology, self.pattern.per_edge
        faces = np.arange(len(topology.twin))
        self.follows = (topology.twin >= 0) & (topology.twin < faces) & ~topology.cut
        self.leaders = np.flatnonzero(~self.follows)
        self.edge = (np.cumsum(~self.follows) - 1)[np.where(self.follows, topology.twin, faces)]
        self.on_rim = topology.per_cell * (1 + per_edge)
        self.inner = len(self.pattern.weights) - self.on_rim
        self.first_edge = len(topology.source)
        self.first_inner = self.first_edge + len(self.leaders) * per_edge
        self.count = self.first_inner + len(coarse_mesh.cells) * self.inner

    def numbers(self, cell: np.ndarray, node: np.ndarray) -> np.ndarray:
        """The global number of a coarse cell's node of the pattern."""
        topology, per_edge, corners = self.topology, self.pattern.per_edge, self.topology.per_cell
        result = np.where(
            node < corners,
            topology.corners[cell, np.minimum(node, corners - 1)],
            self.first_inner + cell * self.inner + node - self.on_rim,
        )
        if per_edge:
            on_edge = (corners <= node) & (node < self.on_rim)
            facet, step = np.divmod(node[on_edge] - corners, per_edge)
            face = np.broadcast_to(cell, node.shape)[on_edge] * corners + facet
            step = np.where(self.follows[face] & topology.flipped[face], per_edge - 1 - step, step)
            result[on_edge] = self.first_edge + self.edge[face] * per_edge + step
        return result

    def keys(self, numbers: np.ndarray) -> np.ndarray:
        """For ascending numbers within a piece, keys that every piece agrees on."""
        topology, per_edge, inner = self.topology, max(self.pattern.per_edge, 1), max(self.inner, 1)
        vertices, on_edges, inside = np.split(numbers, np.searchsorted(numbers, [self.first_edge, self.first_inner]))
        edge, step = np.divmod(on_edges - self.first_edge, per_edge)
        cell, within = np.divmod(inside - self.first_inner, inner)
        kinds = (
            topology.vertex_keys[vertices],
            topology.face_keys(self.leaders[edge]) * per_edge + step,
            topology.cell_keys[cell] * inner + within,
        )
        return np.concatenate([len(kinds) * keys + kind for kind, keys in enumerate(kinds)])

    def coordinates(self, numbers: np.ndarray) -> np.ndarray:
        corners, per_edge = self.topology.per_cell, max(self.pattern.per_edge, 1)
        vertices, on_edges, inside = np.split(numbers, np.searchsorted(numbers, [self.first_edge, self.first_inner]))
        edge, step = np.divmod(on_edges - self.first_edge, per_edge)
        edge_cell, facet = np.divmod(self.leaders[edge], corners)
        inner_cell, inner = np.divmod(inside - self.first_inner, max(self.inner, 1))
        weights = self.pattern.weights[np.append(corners + facet * per_edge + step, self.on_rim + inner)]
        nodes = self.coarse_mesh.points[self.coarse_mesh.cells[np.append(edge_cell, inner_cell)]]
        # Offsets from the first vertex keep straight grid lines exactly straight.
        mapped = nodes[:, 0] + np.einsum("pn,pnd->pd", weights, nodes - nodes[:, :1])
        return np.concatenate([self.coarse_mesh.points[self.topology.source[vertices]], mapped])
