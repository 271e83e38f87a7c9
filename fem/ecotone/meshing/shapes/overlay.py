"""The drawing of a plane landscape's tile: what shows of each shape's outline once later shapes cover it.

Vertices and edges are numbered by the shapes they come from, never by position, so that the drawings for two values
of a parameter correspond one to one.
"""

from itertools import pairwise

import numpy as np
import shapely
from shapely.affinity import translate

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_complex, as_pairs, coincident, cross
from ecotone.meshing.core.lines import as_lines
from ecotone.meshing.shapes.drawing import OUTSIDE, SHARP_TURN, Drawing
from ecotone.model.landscapes.planes import Plane
from ecotone.model.landscapes.shapes import Shape

TOUCHING = 1e-9  # of the tile's size


class Tile:
    """The outlines of a tile and its shapes as *strokes*: first the straight ones, then the circles.

    Points are measured from `origin`, the tile's lower left corner.
    """

    def __init__(self, plane: Plane) -> None:
        low, high = np.reshape(plane.tile, (2, 2))
        if plane.size is None:
            # A frame well clear of the shapes, which then never shows.
            low, high = low - (high - low) / 4, high + (high - low) / 4
        self.origin, self.background = complex(*low), OUTSIDE if plane.background is None else 0
        width, height = self.size = high - low
        self.tolerance = TOUCHING * max(width, height)
        corner = complex(width, height)
        straight = [(0j, width + 0j), (1j * height, corner), (0j, 1j * height), (width + 0j, corner)]
        circles = []
        self.layers: list[tuple[int, shapely.Polygon | tuple[complex, float]]] = []
        for index, shape in enumerate(plane.shapes):
            habitat = plane.habitat_names.index(shape.habitat)
            if shape.disc is not None:
                x, y, radius = map(float, shape.disc)
                circles.append((complex(x, y) - self.origin, radius))
                self.layers.append((habitat, circles[-1]))
            else:
                polygon = translate(polygon_of(shape, index), *-low)
                corners = as_complex(shapely.get_coordinates(polygon))
                straight += [(a, b) for a, b in pairwise(corners) if abs(b - a) > self.tolerance]
                self.layers.append((habitat, polygon))
        self.start, self.end = np.array(straight).T
        self.centre = np.array([centre for centre, _ in circles], dtype=complex)
        self.radius = np.array([radius for _, radius in circles], dtype=float)

    def habitat_at(self, points: np.ndarray) -> np.ndarray:
        habitat = np.full(points.shape, self.background, dtype=np.int32)
        for index, outline in self.layers:
            if isinstance(outline, tuple):
                habitat[abs(points - outline[0]) < outline[1]] = index
            else:
                habitat[shapely.intersects_xy(outline, points.real, points.imag)] = index
        pairs = as_pairs(points)
        return np.where(((pairs < 0) | (pairs > self.size)).any(axis=-1), OUTSIDE, habitat)

    def meeting_points(self) -> np.ndarray:
        """The ends of strokes, and the points where their lines and circles meet; some may lie on no stroke."""
        span = self.end - self.start
        lines = as_lines(np.stack([self.start, self.end], axis=1))
        pairs = shapely.STRtree(lines).query(lines, predicate="crosses")
        first, second = np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            along = cross(self.start[second] - self.start[first], span[second]) / cross(span[first], span[second])
            found = [self.start, self.end, self.start[first] + along * span[first]]

            heading = (span / abs(span))[:, None]
            local = (self.centre - self.start[:, None]) / heading
            half_chord = self._half_chord(self.radius, local.imag)
            found += [self.start[:, None] + heading * (local.real + sign * half_chord) for sign in (-1, 1)]

            first, second = np.triu_indices(len(self.centre), 1)
            apart = self.centre[second] - self.centre[first]
            along = (abs(apart) + (self.radius[first] ** 2 - self.radius[second] ** 2) / abs(apart)) / 2
            half_chord = self._half_chord(self.radius[first], along)
            found += [self.centre[first] + apart / abs(apart) * (along + sign * half_chord) for sign in (-1j, 1j)]
        return np.concatenate([points.ravel() for points in found])

    def pieces(self, points: np.ndarray) -> list[tuple[int, int, int, float]]:
        """Cut the strokes at the points on them: (stroke, start, end, sweep), in order along each stroke."""
        pieces = []
        for stroke, (start, end) in enumerate(zip(self.start, self.end, strict=True)):
            local = (points - start) / (end - start)
            on = np.flatnonzero(abs(local - local.real.clip(0, 1)) * abs(end - start) < 2 * self.tolerance)
            pieces += [(stroke, a, b, 0.0) for a, b in pairwise(on[np.argsort(local.real[on])])]
        for stroke, (centre, radius) in enumerate(zip(self.centre, self.radius, strict=True), len(self.start)):
            on = np.flatnonzero(abs(abs(points - centre) - radius) < 2 * self.tolerance)
            angles = np.angle((points[on] - centre) * np.conj(points[on[:1]] - centre)) % (2 * np.pi)
            angles[:1] = 0
            on, sweeps = on[np.argsort(angles)], np.diff(np.sort(angles), append=2 * np.pi)
            pieces += [(stroke, a, b, sweep) for a, b, sweep in zip(on, np.roll(on, -1), sweeps, strict=True)]
        return pieces

    def _half_chord(self, radius: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Half the chord at a distance from a circle's centre: exactly 0 at a tangent, NaN beyond."""
        return np.where(abs(radius - abs(distance)) < self.tolerance, 0, np.sqrt(radius**2 - distance**2))


def draw_tile(plane: Plane) -> Drawing:
    """Draw one tile. If it repeats, opposite sides have their vertices at the same places."""
    tile = Tile(plane)
    wrapped = np.array([plane.periodic or int(count) > 1 for count in plane.repeat])
    points, partners = _vertices(tile, wrapped)
    edges, beside = _visible_edges(tile, points)
    if not edges:
        raise InputError.at(("landscape", "shapes"), "all lie outside `size`. Remove `size`, or add a `background`.")

    # A vertex is needed where two strokes show, or opposite such a one.
    showing = np.unique([(vertex, stroke) for stroke, *ends, _ in edges for vertex in ends], axis=0)
    needed = np.bincount(showing[:, 0], minlength=len(points)) > 1
    needed[partners[needed[partners].any(axis=1)]] = True
    joined = _join(edges, beside, needed)

    vertices, rows = list(points), []
    for stroke, start, end, sweep, left, right in sorted(joined):
        if sweep == 0:
            rows.append((start, end, 0.0, left, right))
            continue
        # Arcs are halved, since a whole circle's ends do not define it.
        centre = tile.centre[stroke - len(tile.start)]
        vertices.append(centre + (points[start] - centre) * np.exp(0.5j * sweep))
        middle = len(vertices) - 1
        rows += [(start, middle, sweep / 2, left, right), (middle, end, sweep / 2, left, right)]
    table = np.array(rows)
    used, ends = np.unique(table[:, :2].astype(int), return_inverse=True)
    kept = np.array(vertices)[used]
    ends = ends.reshape(-1, 2)
    sweeps = table[:, 2]
    twin = _twins(tile, kept[ends], sweeps, wrapped)
    singular = _singular(tile, kept, plane)
    return Drawing(kept + tile.origin, ends, sweeps, table[:, 3:].astype(np.int32), twin, singular)


def polygon_of(shape: Shape, index: int) -> shapely.Polygon:
    """Of any but a disc. Raises InputError."""
    polygon = shapely.Polygon(as_pairs(shape.corners))
    if not polygon.is_valid or polygon.area == 0:
        raise InputError.at(
            ("landscape", "shapes", index, "path" if shape.path else "polygon"),
            "crosses or touches itself, or has no area. List its corners once each, in order round its outline.",
        )
    return polygon


def _vertices(tile: Tile, wrapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every point at which an edge might end, and the pairs of them that face each other across the tile."""
    found = as_pairs(np.concatenate([tile.meeting_points(), tile.centre + tile.radius, tile.centre - tile.radius]))
    found = found[np.isfinite(found).all(axis=1)]
    for side in (np.zeros(2), tile.size):
        found = np.where(abs(found - side) < tile.tolerance, side, found)
    partners = [np.empty((0, 2), dtype=int)]
    for axis in np.flatnonzero(wrapped):
        on = np.flatnonzero((found[:, axis] == 0) | (found[:, axis] == tile.size[axis]))
        images = found[on]
        images[:, axis] = tile.size[axis] - images[:, axis]
        partners.append(np.column_stack([on, len(found) + np.arange(len(on))]))
        found = np.vstack([found, images])
    first, numbers = np.unique(coincident(found, 4 * tile.tolerance), return_inverse=True)
    return as_complex(found[first]), numbers[np.vstack(partners)]


def _visible_edges(tile: Tile, points: np.ndarray) -> tuple[list[tuple[int, int, int, float]], np.ndarray]:
    """The pieces of strokes with different habitats on their two sides. Of pieces that coincide, the first stays."""
    pieces = tile.pieces(points)
    _, start, end, sweep = map(np.array, zip(*pieces, strict=True))
    chord = points[end] - points[start]
    middle = points[start] + chord / 2 * (1 - 1j * np.tan(sweep / 4))
    step = 0.5j * tile.tolerance * chord / abs(chord)
    # An edge between merged vertices can stray from its stroke by the tolerance.
    beside = tile.habitat_at(middle[:, None] + 10 * step[:, None] * np.array([1, -1]))
    shown = (beside[:, 0] != beside[:, 1]) & (coincident(as_pairs(middle), tile.tolerance) == np.arange(len(pieces)))
    return [piece for piece, shows in zip(pieces, shown, strict=True) if shows], beside[shown]


def _join(
    edges: list[tuple[int, int, int, float]], beside: np.ndarray, needed: np.ndarray
) -> list[tuple[int, int, int, float, int, int]]:
    """Join the pieces of a stroke across the vertices that are not needed."""
    following = {(stroke, start): index for index, (stroke, start, _, _) in enumerate(edges)}
    joined, seen = [], set()
    for index in sorted(range(len(edges)), key=lambda index: (not needed[edges[index][1]], -edges[index][1])):
        if index in seen:
            continue
        stroke, start, end, sweep = edges[index]
        while not needed[end] and end != start and (stroke, end) in following:
            seen.add(step := following[stroke, end])
            end, sweep = edges[step][2], sweep + edges[step][3]
        joined.append((stroke, start, end, sweep, beside[index, 0], beside[index, 1]))
    return joined


def _twins(tile: Tile, ends: np.ndarray, sweep: np.ndarray, wrapped: np.ndarray) -> np.ndarray:
    twin = np.arange(len(ends))
    places = as_pairs(ends)
    for axis in np.flatnonzero(wrapped):
        sides = (np.flatnonzero((places[:, :, axis] == at).all(axis=1) & (sweep == 0)) for at in (0, tile.size[axis]))
        near, far = (side[np.argsort(places[side, 0, 1 - axis])] for side in sides)
        twin[near], twin[far] = far, near
    return twin


def _singular(tile: Tile, vertices: np.ndarray, plane: Plane) -> np.ndarray:
    """Look round each vertex: it is regular if it lies within one habitat or on a nearly straight edge between two.

    The boundary acts as a mirror, so an edge that meets it squarely is regular too.
    """
    angles = (np.arange(120) + 0.37) * 2 * np.pi / 120
    ring = as_pairs(vertices[:, None] + 1e3 * tile.tolerance * np.exp(1j * angles))
    views = [] if plane.periodic else [tile.size - abs(tile.size - abs(ring))]
    if plane.periodic or plane.repeat != (1, 1):
        views.append(ring % tile.size)
    singular = np.zeros(len(vertices), dtype=bool)
    for view in views:
        habitat = tile.habitat_at(as_complex(view))
        changes = habitat != np.roll(habitat, 1, axis=1)
        singular |= (changes.sum(axis=1) > 2) | (abs(changes @ np.exp(1j * angles)) > 2 * np.sin(SHARP_TURN / 2))
    return singular
