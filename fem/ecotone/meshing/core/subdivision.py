"""Coarse meshes whose cells are parts of another's: all cut alike, or only some, by DOLFINx's local refinement."""

from dataclasses import replace
from itertools import count

from mpi4py import MPI

import dolfinx
import numpy as np

from ecotone.meshing.core.cells import as_complex, coincident, cross, with_midpoints, without_unused
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.distribute import along_facets, geometry_element, in_parent
from ecotone.meshing.core.topology import FACETS

_FIRST_RINGS = 6  # of cells round the marked ones; conformity seldom carries a cut further
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


def written_out(coarse_mesh: CoarseMesh) -> CoarseMesh:
    """The same fine mesh, with every cell listed and no `split`."""
    if coarse_mesh.split == 1:
        return coarse_mesh
    nodes = geometry_element(coarse_mesh.shape, coarse_mesh.cells.shape[1]).basix_element.points
    pattern = in_parent(coarse_mesh.shape, coarse_mesh.split, nodes)
    parent = np.repeat(np.arange(len(coarse_mesh.cells)), len(pattern))
    reference = np.tile(pattern, (len(coarse_mesh.cells), 1, 1))
    places = _mapped(coarse_mesh, parent, reference).reshape(-1, coarse_mesh.dimension)
    # Neighbours' copies of a node differ by rounding, which is far below the smallest cell.
    numbers = coincident(places, 1e-14 * abs(places).max())
    points, cells = without_unused(places, numbers.reshape(len(parent), -1))
    return replace(_inheriting(coarse_mesh, points, cells, parent, reference), split=1)


def refined(coarse_mesh: CoarseMesh, halvings: np.ndarray) -> CoarseMesh:
    """Halve the sides of each triangle so many times, and others as conformity needs (Plaza and Carey).

    Curved cells are cut as straight ones, and their new nodes then put on the parent's curves. Not collective.
    """
    straight, near, twin = coarse_mesh.cells[:, :3], halvings > 0, coarse_mesh.topology.twin
    # DOLFINx gets only the cells near the marked ones, and more if the cuts reach the rim of those.
    for rings in (_FIRST_RINGS * 2**attempt for attempt in count()):
        for _ in range(rings):
            near = np.isin(straight, straight[near], kind="table").any(axis=1)
        parent, cells, reference = _bisected(coarse_mesh.points, straight[near], halvings[near])
        parent = np.flatnonzero(near)[parent]
        rim = ((twin >= 0) & ~near[twin // 3]).reshape(-1, 3)
        fraction = along_facets("triangle", reference)
        if not ((fraction > 0) & (fraction < 1) & rim[parent].T[:, :, None]).any():
            break
    kept = np.flatnonzero(~near)
    # Children take their parents' places along the space-filling curve.
    order = np.argsort(np.append(parent, kept), kind="stable")
    parent, cells = np.append(parent, kept)[order], np.vstack([cells, straight[kept]])[order]
    reference = np.vstack([reference, np.tile(_CORNERS, (len(kept), 1, 1))])[order]
    points, cells = without_unused(np.zeros((cells.max() + 1, 2)), cells)
    if coarse_mesh.cells.shape[1] > 3:
        points, cells = with_midpoints(points, cells, np.empty((0, 2), dtype=int), np.empty((0, 2)))
        reference = np.hstack([reference, reference[:, FACETS["triangle"]].mean(axis=2)])
    points = np.empty_like(points)
    points[cells] = _mapped(coarse_mesh, parent, reference)
    return _inheriting(coarse_mesh, points, cells, parent, reference)


def _bisected(points: np.ndarray, triangles: np.ndarray, halvings: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each new triangle's parent, its vertices, numbered on from the points, and their places in the parent."""
    vertices, local = without_unused(points - points[triangles[0, 0]], triangles)
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, local, geometry_element("triangle", 3), vertices)
    parent, passes = np.asarray(mesh.topology.original_cell_index), int(halvings.max())
    for done in range(passes):
        mesh.topology.create_entities(1)
        edges = np.unique(mesh.topology.connectivity(2, 1).array.reshape(-1, 3)[halvings[parent] > done])
        mesh, parents, _ = dolfinx.mesh.refine(mesh, edges, None, dolfinx.mesh.RefinementOption.parent_cell)
        parent = parent[parents[mesh.topology.original_cell_index]]
    nodes = mesh.geometry.dofmaps[0].astype(np.int64)
    first, second, third = np.moveaxis(as_complex(vertices)[local[parent]], 1, 0)[..., None]
    along, up, offsets = second - first, third - first, as_complex(mesh.geometry.x)[nodes] - first
    reference = np.dstack([cross(offsets, up), cross(along, offsets)]) / cross(along, up)[..., None]
    reference = np.rint(reference * 2**passes) / 2**passes  # each pass adds the middles of sides
    cells = len(points) + nodes
    cell, node, corner = np.nonzero((reference[:, :, None] == _CORNERS).all(axis=3))
    cells[cell, node] = triangles[parent[cell], corner]
    turned = cross(*np.moveaxis(as_complex(reference[:, 1:] - reference[:, :1]), 1, 0)) < 0
    cells[turned], reference[turned] = cells[turned, ::-1], reference[turned, ::-1]
    return parent, cells, reference


def _mapped(coarse_mesh: CoarseMesh, parent: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Where each cell's nodes lie, from their places in its parent's reference cell."""
    element = geometry_element(coarse_mesh.shape, coarse_mesh.cells.shape[1]).basix_element
    weights = element.tabulate(0, reference.reshape(-1, coarse_mesh.dimension))[0].reshape(*reference.shape[:2], -1)
    nodes = coarse_mesh.points[coarse_mesh.cells[parent]]
    return nodes[:, :1] + weights @ (nodes - nodes[:, :1])


def _inheriting(
    coarse_mesh: CoarseMesh, points: np.ndarray, cells: np.ndarray, parent: np.ndarray, reference: np.ndarray
) -> CoarseMesh:
    """Cells have their parents' habitats, and facets the sides and barriers of those that they lie on."""
    facets, side = FACETS[coarse_mesh.shape], coarse_mesh.topology.side.reshape(len(coarse_mesh.cells), -1)

    def passed_on(by_facet: np.ndarray) -> np.ndarray:
        near = np.flatnonzero(by_facet.any(axis=1)[parent])
        lies_on = ~np.isnan(along_facets(coarse_mesh.shape, reference[near]))[:, :, facets].any(axis=3)
        result = np.zeros((len(cells), len(facets)), dtype=by_facet.dtype)
        result[near] = (lies_on * by_facet[parent[near]].T[:, :, None]).max(axis=0)
        return result

    sides = {}
    for index, name in enumerate(coarse_mesh.sides):
        cell, facet = np.nonzero(passed_on(side == index))
        sides[name] = cells[cell[:, None], facets[facet]]
    barriers = {name: passed_on(resistance) for name, resistance in coarse_mesh.barriers.items()}
    habitat = coarse_mesh.habitat[parent]
    return replace(coarse_mesh, points=points, cells=cells, habitat=habitat, sides=sides, barriers=barriers)
