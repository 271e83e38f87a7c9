"""Finite elements whose nodes are also an accurate quadrature rule, so that the mass matrix is diagonal.

Intervals and quadrilaterals use Gauss-Lobatto nodes. Triangles of degree 2 and 3 need added bubbles
(Cohen, Joly, Roberts and Tordjman 2001), without which some weights would be zero or negative.
"""

import functools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np
from scipy.spatial import Delaunay

from ecotone.errors import InputError

# degree: the nodes' places along each edge, and the interior nodes
_INNER = (1 - 1 / math.sqrt(7)) / 3
_TRIANGLE_NODES = {
    2: ([0.5], [[1 / 3, 1 / 3]]),
    3: (
        [0.2934695559090402, 0.7065304440909598],
        [[_INNER, _INNER], [1 - 2 * _INNER, _INNER], [_INNER, 1 - 2 * _INNER]],
    ),
}


@functools.cache
def lumped_element(shape: str, degree: int, broken: bool = False) -> Any:
    """The element; if `broken`, with no continuity between cells."""
    if shape != "triangle" or degree == 1:
        variant = basix.LagrangeVariant.gll_warped
        return basix.ufl.element("Lagrange", shape, degree, lagrange_variant=variant, discontinuous=broken)
    if degree not in _TRIANGLE_NODES:
        raise InputError.at(("numerics", "degree"), f"is {degree}, but this landscape has triangles: use 1, 2 or 3.")
    cell = basix.CellType.triangle
    points, weights = basix.make_quadrature(cell, 2 * degree + 2)
    x, y = points.T
    spanning = [x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    spanning += [x * y * (1 - x - y) * x**i * y ** (degree - 2 - i) for i in range(degree - 1)]
    orthonormal = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree + 1, points)
    along, inner = map(np.array, _TRIANGLE_NODES[degree])
    vertices = basix.geometry(cell)
    edges = [vertices[a] + along[:, None] * (vertices[b] - vertices[a]) for a, b in basix.topology(cell)[1]]
    nodes = [[vertex[None] for vertex in vertices], edges, [inner]]
    if broken:
        # The same nodes in the same order, but all the cell's own.
        nodes = [[np.empty((0, 2))] * 3, [np.empty((0, 2))] * 3, [np.vstack([*nodes[0], *edges, inner])]]
    values_there = [[np.eye(len(part))[:, None, :, None].copy() for part in entities] for entities in nodes]
    return basix.ufl.custom_element(
        cell, [], (np.array(spanning) * weights) @ orthonormal.T, nodes, values_there, 0, basix.MapType.identity,
        basix.SobolevSpace.L2 if broken else basix.SobolevSpace.H1, broken, degree, degree + 1,
    )  # fmt: skip


def reference_nodes(shape: str, degree: int) -> np.ndarray:
    return lumped_element(shape, degree).basix_element.points


@functools.cache
def nodal_rule(shape: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature by which the nodes' weights are found."""
    if shape == "triangle":
        return basix.make_quadrature(basix.CellType.triangle, 2 * lumped_element(shape, degree).embedded_superdegree)
    return basix.make_quadrature(basix.CellType[shape], 2 * degree - 1, basix.QuadratureType.gll)


def basis_at(shape: str, degree: int, points: np.ndarray) -> np.ndarray:
    """The value of every basis function at reference points: (points, nodes)."""
    return lumped_element(shape, degree).basix_element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


@functools.cache
def straight_pieces(shape: str, degree: int) -> np.ndarray:
    """Segments, triangles or quadrilaterals between the nodes that fill the reference cell, for drawing."""
    nodes = reference_nodes(shape, degree).round(12)
    if shape == "triangle":
        pieces = Delaunay(nodes).simplices
        return pieces[abs(np.linalg.det(nodes[pieces[:, 1:]] - nodes[pieces[:, :1]])) > 1e-9]
    order = np.lexsort(nodes.T)
    if shape == "interval":
        return np.c_[order[:-1], order[1:]]
    grid = order.reshape(degree + 1, degree + 1)
    return np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1).reshape(-1, 4)
