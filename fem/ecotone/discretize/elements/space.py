"""The finite-element nodes of a landscape, on a mesh that is cut open along its habitat edges."""

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from scipy.sparse import coo_array

from ecotone.discretize.elements import forms
from ecotone.discretize.elements.basis import basis_at, lumped_element, nodal_rule, reference_nodes, straight_pieces
from ecotone.discretize.elements.quadrature import Quadrature
from ecotone.discretize.numbering import Numbering
from ecotone.discretize.sites import Sites
from ecotone.meshing.core.channels import Channels
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.distribute import along_facets, distribute, fine_points, geometry_element, in_parent, share
from ecotone.meshing.core.topology import FACETS
from ecotone.model.expressions.tangents import by_parts
from ecotone.parallel import Comm, largest

# By facet, in Basix's order.
_REFERENCE_NORMALS = {
    "interval": np.array([[-1.0], [1]]),
    "triangle": np.array([[1.0, 1], [-1, 0], [0, -1]]),
    "quadrilateral": np.array([[0.0, -1], [-1, 0], [1, 0], [0, 1]]),
}


@dataclass(frozen=True)
class FaceNodes:
    """Nodes on faces of the coarse mesh. A node is listed once for each fine cell and face that it lies on.

    step: its place along the face, from 0 to `last`.
    weight: its share of the face's length, for integrals.
    cell, local: the fine cell, and the node's place among that cell's.
    """

    node: np.ndarray
    face: np.ndarray
    step: np.ndarray
    weight: np.ndarray
    last: int
    cell: np.ndarray
    local: np.ndarray


class Layout:
    """A coarse mesh's fine cells and their nodes, apart from where they lie. Construction is collective.

    Nodes are shared between the cells of one habitat; if `broken`, every cell has its own.

    cell_nodes: (cells, nodes per cell) of this rank's cells.
    cell_number: each cell's number in the whole fine mesh, which does not depend on the ranks.
    node_key: a global number below `key_count`, equal for nodes that coincide within a habitat.
    """

    def __init__(self, comm: Comm, coarse_mesh: CoarseMesh, degree: int, broken: bool = False) -> None:
        self.comm, self.coarse_mesh, self.degree = comm, coarse_mesh, degree
        self.mesh = distribute(comm, coarse_mesh, functools.partial(_numbered, comm))
        self.functions = joined = dolfinx.fem.functionspace(self.mesh, lumped_element(coarse_mesh.shape, degree))
        if broken:
            self.functions = dolfinx.fem.functionspace(self.mesh, lumped_element(coarse_mesh.shape, degree, True))
        self.cell_nodes = self.functions.dofmap.list
        self.cell_number = np.asarray(self.mesh.topology.original_cell_index)
        self.parent, self.child = coarse_mesh.family(self.cell_number)

        count = self.cell_nodes.max(initial=-1) + 1
        numbers = joined.dofmap.index_map
        self.key_count = numbers.size_global
        self.node_key = np.empty(count, dtype=np.int64)
        self.node_key[self.cell_nodes] = np.append(np.arange(*numbers.local_range), numbers.ghosts)[joined.dofmap.list]
        self.habitat = np.empty(count, dtype=np.int32)
        self.habitat[self.cell_nodes] = coarse_mesh.habitat[self.parent, None]

    @cached_property
    def on_cut_vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes at the ends of cut faces, and those vertices of the cut coarse mesh.

        A cell can touch such a vertex with a corner alone, so `Space.on_cuts` does not list them all.
        """
        topology = self.coarse_mesh.topology
        on_edge = np.zeros(len(topology.source), dtype=bool)
        on_edge[topology.ends(topology.cut_faces)] = True
        corners = reference_nodes(self.coarse_mesh.shape, 1)
        at_corner = (in_parent(self.coarse_mesh.shape, self.coarse_mesh.split, corners) == corners).all(axis=2)
        cell, corner = np.nonzero(at_corner[self.child] & on_edge[topology.corners][self.parent])
        return self.cell_nodes[cell, corner], topology.corners[self.parent[cell], corner]


class Space(Sites):
    """A layout's nodes, on the points of its own coarse mesh or of one that was moved from it. Collective."""

    def __init__(self, layout: Layout, coarse_mesh: CoarseMesh) -> None:
        self.layout, self.coarse_mesh, self.degree, self.shape = layout, coarse_mesh, layout.degree, coarse_mesh.shape
        self.cell_nodes, self.cell_number = layout.cell_nodes, layout.cell_number
        self.parent, self.child = layout.parent, layout.child
        geometry = layout.mesh.geometry
        self._geometry = (
            fine_points(coarse_mesh, np.asarray(geometry.input_global_indices))
            if coarse_mesh.moved_from
            else geometry.x[:, : coarse_mesh.dimension].copy()
        )
        points = np.empty((len(layout.habitat), coarse_mesh.dimension), self._geometry.dtype)
        points[self.cell_nodes] = self.mapped(reference_nodes(self.shape, self.degree))
        if np.iscomplexobj(points):
            weights = by_parts(lambda parts: np.bincount(self.cell_nodes.ravel(), parts), self.cell_weights.ravel())
        else:
            weights = forms.node_weights(self.functions) * self.section
        super().__init__(layout.comm, coarse_mesh.habitats, layout.habitat, weights, points, coarse_mesh.georeference)

    @cached_property
    def reach(self) -> np.ndarray:
        """Of a river, each site's."""
        result = np.empty(len(self.layout.habitat), dtype=int)
        result[self.cell_nodes] = self.layout.coarse_mesh.reach[self.coarse_mesh.cells[self.parent, :1]]
        return result

    @cached_property
    def section(self) -> Any:
        """At each site, the cross-section that every integral is weighed by: 1 but in a river."""
        return channels.section[self.reach] if (channels := self.coarse_mesh.channels) else 1.0

    @property
    def unfolded(self) -> np.ndarray:
        if channels := self.coarse_mesh.channels:
            return self.points / channels.length[self.reach, None] + 2 * self.reach[:, None]
        return self.points

    @property
    def along_the_land(self) -> np.ndarray:
        channels = self.coarse_mesh.channels
        return self.points + 3 * channels.length.sum() * self.reach[:, None] if channels else self.points

    @cached_property
    def spacing(self) -> float:  # type: ignore[override]
        return largest(self.comm, np.linalg.norm(np.ptp(self.unfolded[self.cell_nodes], axis=1), axis=1))

    def storage_order(self) -> tuple[np.ndarray, int, int]:
        cells, per_cell = self.coarse_mesh.fine_cells, self.cell_nodes.shape[1]
        order = self.cell_nodes[np.argsort(self.cell_number)].ravel()
        return order, share(cells, self.comm).start * per_cell, cells * per_cell

    @property
    def channels(self) -> Channels:
        """Of a river."""
        assert self.coarse_mesh.channels is not None
        return self.coarse_mesh.channels

    @property
    def functions(self) -> Any:
        """The DOLFINx function space. Collective.

        That of a moved space is not kept: each holds an MPI communicator, and a long branch would use them all up.
        """
        functions = self.layout.functions
        return forms.on_other_points(functions, self._geometry) if self.coarse_mesh.moved_from else functions

    @cached_property
    def inner_points(self) -> np.ndarray:
        """The nodes, moved a hair into a cell of theirs, so that a jumping coefficient is read on their side."""
        result = np.empty_like(self.points)
        result[self.cell_nodes] = self.mapped(self.inner_reference_nodes)
        return result

    @property
    def inner_reference_nodes(self) -> np.ndarray:
        nodes = reference_nodes(self.shape, self.degree)
        return nodes + 1e-8 * (nodes.mean(axis=0) - nodes)

    def cell_geometry(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The geometry nodes of cells: (cells, nodes, dimension)."""
        return self._geometry[self.layout.mesh.geometry.dofmaps[0][cells]]

    def geometry_basis(self, reference: np.ndarray) -> np.ndarray:
        """The map from the reference cell and its derivatives: (1 + dimension, points, geometry nodes)."""
        return _geometry_basis(self.shape, self.coarse_mesh.cells.shape[1], reference.shape[1], reference.tobytes())

    def mapped(self, reference: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Where reference points lie in each of the cells: (cells, points, dimension)."""
        nodes = self.cell_geometry(cells)
        along_axes = _offsets(nodes) @ self.geometry_basis(reference)[0].T
        return np.stack(list(along_axes + nodes[:, 0].T[..., None]), axis=-1)

    @cached_property
    def unit_stiffness(self) -> coo_array:
        """For a diffusion coefficient of 1. No entry joins two habitats, so each habitat's rows can be scaled."""
        return self.stiffness(np.ones(len(self.weights)), np.eye(self.dimension))

    def stiffness(self, diffusion: np.ndarray, tensor: np.ndarray) -> coo_array:
        """The integral of diffusion * grad(v) . tensor grad(u) over this rank's cells. Collective.

        Compiled forms take no complex step, so with one the same quadrature is summed here.
        """
        if not any(map(np.iscomplexobj, (self._geometry, diffusion, tensor))):
            return forms.stiffness(self.functions, diffusion * self.section, tensor)
        rule = replace(self.quadrature, skewed=True)
        entries = rule.diffusing(rule.at_points(diffusion), tensor)
        return coo_array((entries, (rule.rows, rule.columns)), shape=(len(diffusion),) * 2)

    @cached_property
    def quadrature(self) -> Quadrature:
        reference, weights = nodal_rule(self.shape, self.degree)
        table = lumped_element(self.shape, self.degree).basix_element.tabulate(1, reference)[..., 0]
        measure = weights * self.stretch(reference)
        return Quadrature(self.cell_nodes, table[0], table[1:], self.inverse_maps(reference), measure)

    def inverse_maps(self, reference: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The derivatives of the reference coordinates: (cells, points, reference axis, axis)."""
        nodes = self.cell_geometry(cells)
        maps = np.einsum("aqg,cgi->cqia", self.geometry_basis(reference)[1:], nodes - nodes[:, :1])
        if self.dimension == 1:
            return 1 / maps
        # By Cramer's rule, since LAPACK is slow on so many small matrices.
        determinant = maps[..., 0, 0] * maps[..., 1, 1] - maps[..., 0, 1] * maps[..., 1, 0]
        return maps[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]] / determinant[..., None, None]

    @cached_property
    def outward(self) -> np.ndarray:
        """The unit normal at each entry of `on_boundary`."""
        outer = self.on_boundary
        cells, which = np.unique(outer.cell, return_inverse=True)
        inverse = self.inverse_maps(reference_nodes(self.shape, self.degree), cells)[which, outer.local]
        normal = np.einsum("ea,eai->ei", _REFERENCE_NORMALS[self.shape][self._outer_facets], inverse)
        return normal / np.sqrt((normal**2).sum(axis=1, keepdims=True))

    @property
    def _outer_facets(self) -> np.ndarray:
        """For each entry of `on_boundary`, the fine cell's facet that holds the node and lies along the parent's."""
        outer, facets = self.on_boundary, _facets_of_children(self.shape, self.coarse_mesh.split)
        return facets[outer.face % self.coarse_mesh.topology.per_cell, self.child[outer.cell]]

    def facets_on(self, side: str | None) -> np.ndarray:
        """This rank's pairs of a cell and its facet on a side, or on the whole outer boundary."""
        outer, sides = self.on_boundary, list(self.coarse_mesh.sides)
        kept = outer.weight > 0  # a cell may only touch the boundary
        if side is not None:
            kept &= self.coarse_mesh.topology.side[outer.face] == sides.index(side)
        return np.unique(np.c_[outer.cell, self._outer_facets][kept], axis=0)

    def cells_in(self, habitat: str | None) -> np.ndarray:
        """This rank's cells in a habitat, which may have none; or all."""
        names = np.array(self.habitats)[self.habitat[self.cell_nodes[:, 0]]]
        return np.arange(len(names)) if habitat is None else np.flatnonzero(names == habitat)

    @cached_property
    def extent(self) -> float:
        """At least the longest way across. Collective."""
        if channels := self.coarse_mesh.channels:
            return float(channels.length.sum())
        return largest(self.comm, np.linalg.norm(np.ptp(self.coarse_mesh.points.real, axis=0)))

    @cached_property
    def far_side(self) -> np.ndarray:
        """By site and axis, 1 on the far side of a periodic tile."""
        return (abs(self.points / self.coarse_mesh.period - 1) < 1e-10).astype(np.int8)

    @cached_property
    def cell_weights(self) -> np.ndarray:
        """Each cell's part of its nodes' weights: (cells, nodes per cell)."""
        reference, weights = nodal_rule(self.shape, self.degree)
        return (self.stretch(reference) * weights) @ basis_at(self.shape, self.degree, reference)

    def stretch(self, reference: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A cell's measure over the reference cell's, at reference points: (cells, points)."""
        offsets = _offsets(self.cell_geometry(cells))
        first, *others = (offsets @ basis.T for basis in self.geometry_basis(reference)[1:])
        signed = first[0] * others[0][1] - first[1] * others[0][0] if others else first[0]
        section = self.section[self.cell_nodes[cells, :1]] if self.coarse_mesh.channels else 1.0
        return signed * np.sign(signed.real) * section

    @cached_property
    def pieces(self) -> np.ndarray:
        """Small straight cells between the nodes, for drawing."""
        local = straight_pieces(self.shape, self.degree)
        return self.cell_nodes[:, local].reshape(-1, local.shape[1])

    @cached_property
    def on_cuts(self) -> FaceNodes:
        return self._on_faces(self.coarse_mesh.topology.cut)

    @cached_property
    def on_boundary(self) -> FaceNodes:
        return self._on_faces(self.coarse_mesh.topology.on_boundary)

    def function(self, values: np.ndarray) -> Any:
        function = dolfinx.fem.Function(self.functions)
        function.x.array[:] = values
        return function

    def _on_faces(self, wanted: np.ndarray) -> FaceNodes:
        steps, fractions = _face_pattern(self.shape, self.degree, self.coarse_mesh.split)
        per_cell = len(steps)
        touched = (steps >= 0).any(axis=2).T
        cell, facet = np.nonzero(wanted.reshape(-1, per_cell)[self.parent] & touched[self.child])
        pair, local = np.nonzero(steps[facet, self.child[cell]] >= 0)
        cell, facet = cell[pair], facet[pair]
        face, index = self.parent[cell] * per_cell + facet, (facet, self.child[cell], local)
        weight = fractions[index] * self._face_lengths(face)
        weight = weight * self.section[self.cell_nodes[cell, local]] if self.coarse_mesh.channels else weight
        return FaceNodes(self.cell_nodes[cell, local], face, steps[index], weight, int(steps.max()), cell, local)

    def _face_lengths(self, faces: np.ndarray) -> np.ndarray:
        coarse_mesh, topology = self.coarse_mesh, self.coarse_mesh.topology
        if coarse_mesh.dimension == 1:
            return np.ones(len(faces))
        start, end = np.moveaxis(coarse_mesh.points[topology.source[topology.ends(faces)]], 1, 0)
        chord = _distance(start, end)
        if coarse_mesh.cells.shape[1] == topology.per_cell:
            return chord
        cell, facet = np.divmod(faces, topology.per_cell)
        middle = coarse_mesh.points[coarse_mesh.cells[cell, topology.per_cell + facet]]
        # Huygens' rule for the length of a flat arc.
        return (4 * (_distance(start, middle) + _distance(middle, end)) - chord) / 3


def _distance(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Unlike a norm, this keeps a complex step."""
    return np.sqrt(((end - start) ** 2).sum(axis=1))


def _numbered(comm: Comm, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    numbering, index = Numbering.of_keys(comm, keys)
    return numbering.global_index[index].astype(np.int64), np.argsort(index)[: numbering.owned]


def _facets_of_children(shape: str, split: int) -> np.ndarray:
    """By facet of the parent and child, the child's facet that lies along it, if one does."""
    on_facet = ~np.isnan(along_facets(shape, in_parent(shape, split, reference_nodes(shape, 1))))
    return on_facet[..., FACETS[shape]].all(axis=3).argmax(axis=2)


@functools.lru_cache(maxsize=16)
def _face_pattern(shape: str, degree: int, split: int) -> tuple[np.ndarray, np.ndarray]:
    """By facet of the parent, child and node: the step along that facet (or -1), and the share of its length."""
    along = along_facets(shape, in_parent(shape, split, reference_nodes(shape, degree)))
    if shape == "interval":
        return np.where(np.isnan(along), -1, 0), np.ones(along.shape)
    on_one = along_facets(shape, reference_nodes(shape, degree))[0]
    places = np.sort(on_one[~np.isnan(on_one)])
    rule = np.linalg.solve(np.vander(places, increasing=True).T, 1 / np.arange(1, degree + 2))
    all_places = np.append(np.add.outer(np.arange(split), places[:-1]), split) / split
    steps = np.where(np.isnan(along), -1, np.searchsorted(all_places, along - 1e-12))
    whole_side = (steps >= 0).sum(axis=2, keepdims=True) > 1
    return steps, whole_side * rule[steps % degree] / split


@functools.lru_cache(maxsize=16)
def _geometry_basis(shape: str, nodes: int, dimension: int, reference: bytes) -> np.ndarray:
    """The same few rules come again for every probe and batch of cells."""
    points = np.frombuffer(reference).reshape(-1, dimension).copy()
    return geometry_element(shape, nodes).basix_element.tabulate(1, points)[..., 0]


def _offsets(nodes: np.ndarray) -> np.ndarray:
    """From each cell's first node: (axis, cell, node). A product for each axis is far faster than one for each cell."""
    return np.ascontiguousarray(np.moveaxis(nodes - nodes[:, :1], 2, 0))
