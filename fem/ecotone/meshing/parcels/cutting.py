"""Cuts the cells of any coarse mesh along outlines, so that each lies wholly inside or outside every parcel.

The new cells are nested in the old, so thin ones cost no accuracy: the finite-element space has only grown.
"""

from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from ecotone.meshing.core.cells import HALVES, as_complex, as_pairs, cross
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.lines import as_points
from ecotone.meshing.core.topology import FACETS, edge_keys

_SNAP = 1e-8  # of the mesh's extent: an outline that runs so near an edge follows it
_WARPS = 6
_EDGES = FACETS["triangle"]
# The facets of a quadrilateral's two triangles, by its own facets, or -1 for the diagonal.
_HALF_FACETS = np.array([[2, -1, 0], [3, 1, -1]])


def cut_line(mesh: CoarseMesh, places: np.ndarray) -> CoarseMesh:
    points, cells, habitat = mesh.points, mesh.cells[:, :2].copy(), mesh.habitat
    for place in np.unique(places):
        ends = points[cells, 0] - place
        inside = (ends.prod(axis=1) < 0) & (abs(ends).min(axis=1) > _SNAP * np.ptp(points))
        for cell in np.flatnonzero(inside):
            cells, habitat = np.vstack([cells, [len(points), cells[cell, 1]]]), np.append(habitat, habitat[cell])
            cells[cell, 1], points = len(points), np.vstack([points, [place]])
    return replace(mesh, points=points, cells=cells, habitat=habitat)


def cut_plane(mesh: CoarseMesh, shapes: np.ndarray) -> CoarseMesh:
    mesh = _in_triangles(mesh)
    nodes, corners = as_complex(mesh.points), mesh.cells[:, :3]
    snap = 2.0 ** np.round(np.log2(_SNAP * np.ptp(mesh.points, axis=0).max()))
    triangles = shapely.polygons(mesh.points[corners])
    tree, lines = shapely.STRtree(triangles), shapely.get_parts(shapely.boundary(shapes))
    if mesh.period:  # Opposite sides must be cut alike.
        shifts = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]) * mesh.period
        lines = np.concatenate([shapely.transform(lines, shift.__add__) for shift in shifts])
    lines = _unbent(mesh, tree, shapely.get_parts(shapely.union_all(lines, grid_size=snap)), snap)
    touched = np.unique(tree.query(lines, predicate="dwithin", distance=4 * snap)[1])
    if not len(touched):
        return mesh

    # Snap rounding makes the faces meet exactly, and the corners then go back to where they were.
    noded = shapely.union_all([*lines, *shapely.boundary(triangles[touched])], grid_size=snap)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(noded)))
    face, parent = tree.query(shapely.point_on_surface(faces), predicate="within")
    face, parent = face[kept := np.isin(parent, touched)], parent[kept]
    pieces, piece_of = shapely.get_parts(shapely.constrained_delaunay_triangles(faces[face]), return_index=True)
    parent = parent[piece_of]
    places, new = np.unique(as_complex(shapely.get_coordinates(pieces)).reshape(-1, 4)[:, :3], return_inverse=True)
    vertices = np.unique(corners[touched])
    distance, nearest = KDTree(mesh.points[vertices]).query(as_pairs(places), p=np.inf)
    new = np.where(distance <= 0.51 * snap, vertices[nearest], len(nodes) + np.arange(len(places)))[new.reshape(-1, 3)]

    nodes = np.append(nodes, places)
    weights, heights = _barycentric(nodes[corners[parent]], nodes[new])
    on_edge = abs(weights * heights[:, None]) < 2 * snap
    # New points on an old edge go exactly onto it, so that periodic sides still match.
    weights = np.where(on_edge, 0.0, weights)
    weights /= weights.sum(axis=2, keepdims=True)
    moved = on_edge.any(axis=2) & (new >= len(mesh.points))
    nodes[new[moved]] = np.einsum("cpk,ck->cp", weights, nodes[corners[parent]])[moved]
    weights = _barycentric(nodes[corners[parent]], nodes[new])[0]
    along = on_edge[:, _EDGES].all(axis=2)
    facet = np.where(along.any(axis=2), along.argmax(axis=2), -1)

    sides = {}
    for name, facets in mesh.sides.items():
        named = np.isin(edge_keys(corners[parent][:, _EDGES], len(nodes)), edge_keys(facets, len(nodes)))
        sides[name] = np.vstack([facets.reshape(-1, 2), new[:, _EDGES][_inherited(named, facet)]])
    if mesh.cells.shape[1] == 6:
        first, middles = np.unique(edge_keys(new[:, _EDGES], len(nodes)), return_inverse=True)
        new = np.hstack([new, len(nodes) + middles.reshape(-1, 3)])
        nodes = np.append(nodes, np.zeros(len(first)))
        nodes[new] = _curved(nodes[mesh.cells[parent]], np.hstack([weights, weights[:, _EDGES].mean(axis=2)]))
    whole = np.setdiff1d(np.arange(len(corners)), touched)
    used, cells = np.unique(np.vstack([mesh.cells[whole], new]), return_inverse=True)
    return replace(
        mesh,
        points=as_pairs(nodes[used]),
        cells=cells.reshape(-1, new.shape[1]),
        habitat=mesh.habitat[np.append(whole, parent)],
        sides={name: np.searchsorted(used, facets) for name, facets in sides.items()},
        barriers={name: np.vstack([of[whole], _inherited(of[parent], facet)]) for name, of in mesh.barriers.items()},
    )


def _inherited(by_facet: np.ndarray, facet: np.ndarray) -> np.ndarray:
    """The parent's value on the facets that lie along one of its own, and zero on the others."""
    return np.take_along_axis(by_facet, facet, axis=1) * (facet >= 0)


def _in_triangles(mesh: CoarseMesh) -> CoarseMesh:
    if mesh.shape == "triangle":
        return mesh
    halves = HALVES[:, : 3 if mesh.cells.shape[1] == 4 else 6]
    return replace(
        mesh,
        shape="triangle",
        cells=mesh.cells[:, halves].reshape(-1, halves.shape[1]),
        habitat=mesh.habitat.repeat(2),
        barriers={n: (of[:, _HALF_FACETS] * (_HALF_FACETS >= 0)).reshape(-1, 3) for n, of in mesh.barriers.items()},
    )


def _barycentric(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of some points for each triangle: (triangles, points, 3). With its heights over its edges."""
    start, end = corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]
    twice_area = cross(end - start, corners - start)
    weights = cross((end - start)[:, None], points[..., None] - start[:, None]) / twice_area[:, None]
    return weights, abs(twice_area / (end - start))


def _curved(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The points of second-order triangles that have these barycentric coordinates."""
    bulge = nodes[:, 3:] - nodes[:, _EDGES].mean(axis=2)
    return np.einsum("cpk,ck->cp", weights, nodes[:, :3]) + 4 * np.einsum(
        "cpk,ck->cp", weights[..., _EDGES].prod(axis=3), bulge
    )


def _unbent(mesh: CoarseMesh, tree: shapely.STRtree, lines: np.ndarray, snap: float) -> np.ndarray:
    """The lines among straight-sided cells that become the given ones when the cells take their curves again."""
    if mesh.cells.shape[1] == 3:
        return lines
    nodes = as_complex(mesh.points)[mesh.cells]
    bent = abs(nodes[:, 3:] - nodes[:, _EDGES].mean(axis=2)) > snap
    if not bent.any():
        return lines

    def preimage(wanted: np.ndarray) -> np.ndarray:
        points = as_complex(wanted)
        for _ in range(_WARPS):
            cell = nodes[tree.nearest(as_points(points))]
            weights = _barycentric(cell[:, :3], points[:, None])[0].clip(0)
            weights /= weights.sum(axis=2, keepdims=True)
            points = as_complex(wanted) - (_curved(cell, weights)[:, 0] - (weights[:, 0] * cell[:, :3]).sum(axis=1))
        return as_pairs(points)

    step = np.median(abs(np.diff(nodes[:, _EDGES], axis=2))[bent]) / 4
    return shapely.simplify(shapely.transform(shapely.segmentize(lines, step), preimage), snap / 4)
