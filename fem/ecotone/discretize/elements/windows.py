"""Weights on a mesh's nodes for many points or upright windows at once. On a map these are in the file's coordinates.

A cell that a window cuts is sliced into trapezia within it, on which Gauss's rule integrates the basis.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, vstack

from ecotone.discretize.boxes import RIM_POINTS, as_boxes, inner_rim, overlap, overlapping, whole_points, within
from ecotone.discretize.elements.basis import basis_at, reference_nodes
from ecotone.discretize.elements.locating import determinant, locate, mapped_with_slopes, pulled_back
from ecotone.discretize.elements.space import Space
from ecotone.meshing.core.distribute import in_parent
from ecotone.parallel import total

_ROUND_THE_RIM = {"interval": [0, 1], "triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}  # Basix's corners
_CURVED_SPLIT = 32  # straight pieces along a curved cell
_STRAIGHT = 1e-6  # of a cell's size: how far its nodes may lie from where its corners would put them
_BATCH = 5_000  # pieces of cells

type _Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, cells, and the weights on each cell's nodes


def at_points(space: Space, points: np.ndarray) -> csr_array:
    """A row for each, which gives the density there; it is empty off this rank's cells. Collective."""
    return at_mesh_points(space, space.georeference.from_file(points) if space.georeference else points)


def at_mesh_points(space: Space, points: np.ndarray) -> csr_array:
    found = locate(space, points)
    return _matrix(space, len(points), (found.point, found.cell, basis_at(space.shape, space.degree, found.reference)))


def over_windows(space: Space, windows: np.ndarray) -> csr_array:
    """A row for each box, which gives the integral over its part of this rank's cells."""
    count, nodes = len(windows), as_written(space, space.cell_geometry())
    windows, row = _on_the_mesh(space, windows)
    boxes, entries = as_boxes(nodes), []
    for window, cell in overlapping(windows, boxes):
        low, high = np.moveaxis(windows[window], 1, 0)
        inside = ((low <= boxes[cell, 0]) & (boxes[cell, 1] <= high)).all(axis=1)
        entries.append((row[window[inside]], cell[inside], space.cell_weights[cell[inside]]))
        cut = ~inside & ((low < boxes[cell, 1]) & (boxes[cell, 0] < high)).all(axis=1)
        window, cell = window[cut], cell[cut]
        weights = np.zeros((len(cell), space.cell_nodes.shape[1]))
        for pair, outlines in _straight_pieces(space, nodes, cell):
            touching = overlap(as_boxes(outlines), windows[window[pair]])
            pair, outlines = pair[touching], outlines[touching]
            piece, points, shares = _rule_within(outlines, windows[window[pair]], _gauss_points(space))
            np.add.at(weights, pair[piece], _integrals(space, nodes, cell[pair[piece]], points, shares))
        entries.append((row[window], cell, weights))
    return _matrix(space, count, *entries)


def throughout(space: Space, window: np.ndarray) -> csr_array:
    """Rows that give the density at this rank's nodes in a box, and at points close together round it. Collective."""
    nodes, inner = as_written(space, space.points), inner_rim(window, 0)[0]
    inside = np.any([within(nodes, each) for each in _on_the_mesh(space, inner[None])[0]], axis=0)
    rim = inner_rim(window, RIM_POINTS + 8 * int(total(space.comm, inside) ** 0.5))[1]
    return vstack([eye_array(len(nodes), format="csr")[inside], at_points(space, rim)], format="csr")


def as_written(space: Space, points: np.ndarray) -> np.ndarray:
    return space.georeference.to_file(points) if space.georeference else points


def _matrix(space: Space, count: int, *entries: _Entries) -> csr_array:
    row, cell, weights = map(np.concatenate, zip(*entries, strict=True))
    places = row.repeat(weights.shape[1]), space.cell_nodes[cell].ravel()
    return coo_array((weights.ravel(), places), shape=(count, len(space.weights))).tocsr()


def _on_the_mesh(space: Space, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The windows in the mesh's turn of the Earth, or moved back from each tile that they meet; and whose each is."""
    if space.georeference:
        from ecotone.meshing.maps.coordinates import in_same_turn

        centres, middle = windows.mean(axis=1), as_written(space, space.coarse_mesh.points[0])[0]
        windows = windows + (in_same_turn(centres, space.georeference.grid_crs, middle) - centres)[:, None]
    if not (period := space.coarse_mesh.period):
        return windows, np.arange(len(windows))
    tiles = (windows // period).astype(int)
    tile, row = whole_points(tiles[:, 0], tiles[:, 1] + 1)
    return windows[row] - (tile * period)[:, None], row


def _straight_pieces(space: Space, nodes: np.ndarray, cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches: the index among `cells` of each piece, and its corners in order round it."""
    rim, curved = _ROUND_THE_RIM[space.shape], np.zeros(len(cells), bool)
    corners = reference_nodes(space.shape, 1)
    if space.dimension == 2 and nodes.shape[1] > len(rim):
        own = nodes[cells] - nodes[cells, :1]
        middles = (corners + corners[:, None]).reshape(-1, 2) / 2
        bulge = space.geometry_basis(middles)[0] @ own - basis_at(space.shape, 1, middles) @ own[:, : len(rim)]
        curved = abs(bulge).max(axis=(1, 2)) > _STRAIGHT * abs(own).max(axis=(1, 2))
    for chosen, split in ((~curved, 1), (curved, _CURVED_SPLIT)):
        children = in_parent(space.shape, split, corners[rim])
        basis = space.geometry_basis(children.reshape(-1, space.dimension))[0]
        for batch in np.array_split(np.flatnonzero(chosen), 1 + chosen.sum() * len(children) // _BATCH):
            if batch.size:
                yield batch.repeat(len(children)), (basis @ nodes[cells[batch]]).reshape(-1, *children.shape[1:])


def _gauss_points(space: Space) -> int:
    """Along each axis of a trapezium: enough for the basis of an undistorted cell, with a triangle's bubbles."""
    return space.degree // 2 + (1 if space.dimension == 1 else 2)


def _rule_within(outlines: np.ndarray, windows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each slice of a convex outline within its window: whose it is, and its points and their weights."""
    along, shares = np.polynomial.legendre.leggauss(count)
    along, shares = (along + 1) / 2, shares / 2
    breaks = outlines[..., 0]
    if outlines.shape[2] == 2:
        crossings = _crossings(outlines[..., ::-1], windows[..., 1]).reshape(len(outlines), 2 * outlines.shape[1])
        breaks = np.hstack([breaks, crossings])
    breaks = np.sort(breaks.clip(windows[:, :1, 0], windows[:, 1:, 0]), axis=1)
    piece, first = np.nonzero(np.diff(breaks, axis=1) > 0)
    left, right = breaks[piece, first, None], breaks[piece, first + 1, None]
    x, weights = left + (right - left) * along, (right - left) * shares
    if outlines.shape[2] == 1:
        return piece, x[..., None], weights
    heights = _crossings(outlines[piece], x)
    bottom = np.maximum(np.fmin.reduce(heights, axis=2), windows[piece, :1, 1])
    height = np.minimum(np.fmax.reduce(heights, axis=2), windows[piece, 1:, 1]) - bottom
    kept = (height > 0).all(axis=1)
    y = bottom[kept, :, None] + height[kept, :, None] * along
    points = np.stack(np.broadcast_arrays(x[kept, :, None], y), axis=-1).reshape(-1, count**2, 2)
    return piece[kept], points, ((weights * height)[kept, :, None] * shares).reshape(-1, count**2)


def _crossings(outlines: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """By outline, level and edge: the second coordinate where the first has that level, or NaN."""
    start = outlines[:, None]
    edge = np.roll(start, -1, axis=2) - start
    with np.errstate(all="ignore"):
        share = (levels[..., None] - start[..., 0]) / edge[..., 0]
        return np.where((share >= 0) & (share <= 1), start[..., 1] + share * edge[..., 1], np.nan)


def _integrals(
    space: Space, nodes: np.ndarray, cells: np.ndarray, points: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Of each cell's basis, by a rule in the coordinates of its `nodes`."""
    reference, size_as_written = pulled_back(space.shape, nodes[cells], points)
    if space.georeference and space.georeference.crs != space.georeference.grid_crs:
        true = space.cell_geometry(cells)
        _, *slopes = mapped_with_slopes(space.shape, true - true[:, :1], reference)
        shares = shares * abs(determinant(slopes) / size_as_written)
    basis = basis_at(space.shape, space.degree, reference.reshape(-1, space.dimension))
    return np.einsum("cp,cpn->cn", shares, basis.reshape(*shares.shape, space.cell_nodes.shape[1]))
