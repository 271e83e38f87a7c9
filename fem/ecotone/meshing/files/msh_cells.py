"""Check the contents of a .msh file, and turn them into a coarse mesh."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ecotone.errors import InputError
from ecotone.meshing.core.areas import outlines
from ecotone.meshing.core.cells import (
    HALVES,
    TURNED_QUADRILATERAL,
    TURNED_TRIANGLE,
    as_complex,
    as_pairs,
    cross,
    quadrilateral_jacobians,
    triangle_jacobians,
)
from ecotone.meshing.core.coarse_mesh import CellShape, CoarseMesh
from ecotone.meshing.core.topology import FACETS, edge_keys
from ecotone.meshing.files.msh_format import FILE, Block, MshFile

ENTITY = ("Point", "Curve", "Surface")
# From gmsh's order of nodes to Basix's: corners, then the middles of edges, then the centre.
TO_BASIX = {3: [0, 1, 2, 4, 5, 3], 4: [0, 1, 3, 2, 4, 7, 5, 6, 8]}


def coarse_mesh_of(file: MshFile) -> tuple[CoarseMesh, tuple[str, ...]]:
    """The file's own cells, of at most second order, and what the user should be told of them."""
    dimension = max((block.kind.dimension for block in file.blocks), default=0)
    if dimension == 0:
        raise InputError.at(FILE, "has no cells. Give each surface a Physical Surface, and mesh it before saving.")
    blocks = [block for block in file.blocks if block.kind.dimension == dimension]
    names = _habitat_of_each(blocks, file.names)
    habitats = tuple(dict.fromkeys(names[index] for index in np.argsort([block.groups[0] for block in blocks])))
    points = _flat_points(file.points, blocks, dimension)

    shape: CellShape
    if dimension == 1:
        shape, parts = "interval", [block.nodes[:, :2] for block in blocks]
    else:
        shape = "quadrilateral" if all(block.kind.corners == 4 for block in blocks) else "triangle"
        points, parts = _surface_cells(points, blocks, shape)
    habitat = np.repeat([habitats.index(name) for name in names], [len(part) for part in parts]).astype(np.int32)
    used, cells = np.unique(np.vstack(parts), return_inverse=True)
    coarse_mesh = CoarseMesh(shape, points[used], cells.reshape(len(habitat), -1), habitat, habitats)
    _require_distinct(coarse_mesh)
    coarse_mesh = replace(coarse_mesh, cells=_oriented(coarse_mesh))
    _require_joined(coarse_mesh)

    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    sides, notes = _sides(coarse_mesh, file, numbers)
    meshed = {block.entity for block in blocks}
    if absent := sorted(tag for kind, tag in file.entities if kind == dimension and tag not in meshed):
        notes.append(f"{_entities(dimension, absent)} no cells in the file, and so no part in the landscape.")
    return replace(coarse_mesh, sides=sides), tuple(notes)


def _entities(dimension: int, tags: list[int]) -> str:
    listed = ", ".join(map(str, tags[:10])) + (", ..." if len(tags) > 10 else "")
    return f"{ENTITY[dimension]} {listed} has" if len(tags) == 1 else f"{ENTITY[dimension]}s {listed} have"


def _group_names(block: Block, names: Mapping[tuple[int, int], str]) -> list[str]:
    return list(dict.fromkeys(names.get((block.kind.dimension, group), str(group)) for group in block.groups))


def _habitat_of_each(blocks: list[Block], names: Mapping[tuple[int, int], str]) -> list[str]:
    dimension = blocks[0].kind.dimension
    if loose := [block for block in blocks if not block.groups]:
        tags = sorted({block.entity for block in loose})
        raise InputError.at(
            FILE,
            f"{_entities(dimension, tags)} cells in no physical group. Give each a habitat, as in "
            f'Physical {ENTITY[dimension]}("forest") = {{{tags[0]}}};',
        )
    for block in blocks:
        if len(groups := _group_names(block, names)) > 1:
            raise _in_two_groups(f"{_entities(dimension, [block.entity])} cells", *groups[:2])
    return [_group_names(block, names)[0] for block in blocks]


def _in_two_groups(subject: str, first: str, second: str) -> InputError:
    return InputError.at(
        FILE, f"{subject} in two physical groups, {first!r} and {second!r}. A cell has one habitat: keep it in one."
    )


def _near(point: np.ndarray) -> str:
    return "near (" + ", ".join(f"{value:.8g}" for value in point) + ")"


def _flat_points(points: np.ndarray, blocks: list[Block], dimension: int) -> np.ndarray:
    used = points[np.concatenate([block.nodes.ravel() for block in blocks])]
    if not (abs(used) < 1e100).all():
        raise InputError.at(FILE, "has coordinates that are not finite numbers. Save the mesh again.")
    extent = np.ptp(used, axis=0)
    if extent[dimension:].max() > 1e-9 * extent.max():
        if dimension == 1:
            raise InputError.at(
                FILE,
                "has only lines, and they do not lie along the x axis. For a 2D landscape, give each surface a "
                "Physical Surface and mesh it with `gmsh -2`.",
            )
        raise InputError.at(FILE, f"is not flat: z varies by {extent[2]:g}. Draw the landscape in the x-y plane.")
    return points[:, :dimension]


def _surface_cells(points: np.ndarray, blocks: list[Block], shape: CellShape) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each block's cells, all of one shape and order."""
    curved = any(block.kind.order > 1 for block in blocks)
    parts = [block.nodes[:, : block.kind.corners] for block in blocks]
    if curved:
        points, parts = _second_order(points, blocks)
    for index, block in enumerate(blocks):
        cells = parts[index][:, TO_BASIX[block.kind.corners][: parts[index].shape[1]]]
        if shape == "triangle" and block.kind.corners == 4:
            # The shorter diagonal gives the better triangles.
            corners = as_complex(points[cells[:, :4]])
            turn = abs(corners[:, 0] - corners[:, 3]) > abs(corners[:, 1] - corners[:, 2])
            cells[turn] = cells[turn][:, [1, 3, 0, 2, 6, 4, 7, 5, 8][: cells.shape[1]]]
            cells = cells[:, HALVES[:, : 6 if curved else 3]].reshape(2 * len(cells), -1)
        parts[index] = cells
    return points, parts


def _second_order(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give each edge one middle node, on the polynomial through its own nodes, and each quadrilateral a centre."""
    keys, middles, centres = [], [], []
    for (corners, order, count), _, _, nodes in blocks:
        start, end = nodes[:, :corners], np.roll(nodes[:, :corners], -1, axis=1)
        inner = nodes[:, corners : corners * order].reshape(len(nodes), corners, order - 1)
        weights = np.linalg.solve(np.vander(np.linspace(-1, 1, order + 1), increasing=True).T, np.eye(order + 1)[0])
        middle = weights @ points[np.dstack([start, inner, end])]
        keys.append(edge_keys(np.dstack([start, end]), len(points)))
        middles.append(middle.reshape(-1, 2))
        centres.append(
            points[nodes[:, 8]] if (corners, count) == (4, 9) else middle.sum(axis=1) / 2 - points[start].mean(axis=1)
        )
    edges, first = np.unique(np.concatenate([key.ravel() for key in keys]), return_index=True)
    added, parts, count = [np.vstack(middles)[first]], [], len(points) + len(edges)
    for block, key, centre in zip(blocks, keys, centres, strict=True):
        parts.append(np.hstack([block.nodes[:, : block.kind.corners], len(points) + np.searchsorted(edges, key)]))
        if block.kind.corners == 4:
            parts[-1] = np.column_stack([parts[-1], count + np.arange(len(centre))])
            added.append(centre)
            count += len(centre)
    return np.vstack([points, *added]), parts


def _require_distinct(coarse_mesh: CoarseMesh) -> None:
    """Format 2.2 writes a cell once for each group that it is in."""
    corners = np.sort(coarse_mesh.cells[:, : len(FACETS[coarse_mesh.shape])], axis=1)
    order = np.lexsort(corners.T)
    if len(twice := np.flatnonzero((corners[order[1:]] == corners[order[:-1]]).all(axis=1))):
        pair = order[twice[0] : twice[0] + 2]
        first, second = (coarse_mesh.habitats[index] for index in coarse_mesh.habitat[pair])
        where = _near(coarse_mesh.points[corners[pair[0]]].mean(axis=0))
        if first != second:
            raise _in_two_groups(f"has cells {where}", first, second)
        raise InputError.at(FILE, f"lists a cell of {first!r} twice, {where}. Remove the duplicate.")


def _oriented(coarse_mesh: CoarseMesh) -> np.ndarray:
    """The cells, all anticlockwise or left to right."""
    points, cells = coarse_mesh.points, coarse_mesh.cells
    if coarse_mesh.shape == "interval":
        jacobians, turned = np.diff(points[cells, 0]), [1, 0]
    elif coarse_mesh.shape == "triangle":
        jacobians, turned = triangle_jacobians(points, cells), TURNED_TRIANGLE[cells.shape[1]]
    else:
        jacobians, turned = quadrilateral_jacobians(points, cells), TURNED_QUADRILATERAL[cells.shape[1]]
    sign = np.sign(jacobians.sum(axis=1, keepdims=True))
    scale = np.ptp(points[cells], axis=1).max(axis=1) ** coarse_mesh.dimension
    # A straight angle in a quadrilateral, as gmsh leaves on outlines, does no harm.
    bad = ((sign * jacobians).min(axis=1) < -1e-9 * scale) | (abs(jacobians).mean(axis=1) <= 1e-12 * scale)
    if bad.any():
        raise InputError.at(
            FILE,
            f"has degenerate cells ({bad.sum()} with no area, or folded), the first "
            f"{_near(points[cells[bad][0]].mean(axis=0))}. Mesh again with smaller cells there.",
        )
    return np.where(sign < 0, cells[:, turned], cells)


def _require_joined(coarse_mesh: CoarseMesh) -> None:
    """Refuse a crack, which would act as a wall, and surfaces that were drawn one over another."""
    pairs, places = _unjoined_intervals(coarse_mesh) if coarse_mesh.dimension == 1 else _unjoined_surfaces(coarse_mesh)
    if len(pairs):
        first, second = (coarse_mesh.habitats[index] for index in coarse_mesh.habitat[pairs[0]])
        raise InputError.at(
            FILE,
            f"cells of {first!r} and {second!r} touch or overlap {_near(places[0])} but share no nodes, so nothing "
            "could cross between them. Make them share their curves, with BooleanFragments or Coherence.",
        )


def _unjoined_intervals(coarse_mesh: CoarseMesh) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells that meet without sharing a node, and where."""
    start, end = coarse_mesh.points[coarse_mesh.cells, 0].T
    order = np.argsort(start)
    before, after = order[:-1], order[1:]
    apart = coarse_mesh.cells[before, 1] != coarse_mesh.cells[after, 0]
    clash = np.flatnonzero(apart & (start[after] - end[before] < 1e-9 * np.ptp(coarse_mesh.points)))
    return np.column_stack([before, after])[clash], start[after[clash], None]


def _unjoined_surfaces(coarse_mesh: CoarseMesh) -> tuple[np.ndarray, np.ndarray]:
    """The same in the plane, where a point just beyond each outer facet should lie in no cell."""
    faces = np.flatnonzero(coarse_mesh.topology.twin < 0)
    owner, points = faces // len(FACETS[coarse_mesh.shape]), as_complex(coarse_mesh.points)
    corners = points[outlines(coarse_mesh)]
    centres, middles = corners.mean(axis=1), points[coarse_mesh.face_ends[faces]].mean(axis=1)
    beyond = middles + 1e-6 * (middles - centres[owner])
    _, near = KDTree(as_pairs(centres)).query(as_pairs(beyond), k=list(range(1, min(12, len(centres)) + 1)))
    spokes = corners[near] - beyond[:, None, None]
    facet, rank = np.nonzero((cross(spokes, np.roll(spokes, -1, axis=2)) >= 0).all(axis=2))
    return np.column_stack([owner[facet], near[facet, rank]]), as_pairs(beyond[facet])


def _sides(coarse_mesh: CoarseMesh, file: MshFile, numbers: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
    outer = coarse_mesh.face_ends[coarse_mesh.topology.twin < 0]
    keys = edge_keys(outer, len(coarse_mesh.points))
    listed: dict[str, list[np.ndarray]] = {}
    for block in file.blocks:
        if block.kind.dimension == coarse_mesh.dimension - 1:
            for name in _group_names(block, file.names):
                listed.setdefault(name, []).append(numbers[block.nodes[:, : coarse_mesh.dimension]])
    sides, notes = {}, []
    taken = np.full(len(outer), "", dtype=object)
    for name, parts in listed.items():
        wanted = edge_keys(np.vstack(parts), len(coarse_mesh.points))
        on = np.isin(keys, wanted)
        if on.any():
            sides[name] = outer[on]
        if not np.isin(wanted, keys).all():
            extent = (
                "in part inside the landscape; only the rest is" if on.any() else "inside the landscape, so it is not"
            )
            notes.append(f"The physical group {name!r} lies {extent} a side of the outer boundary.")
        if shared := sorted(set(taken[on]) - {""}):
            notes.append(f"The sides {shared[0]!r} and {name!r} overlap. What they share counts as {name!r}.")
        taken[on] = name
    return sides, notes
