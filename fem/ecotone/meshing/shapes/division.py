"""The nodes along a drawing's edges, which fix how fine the triangles between them are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from ecotone.meshing.core.cells import as_pairs
from ecotone.meshing.core.lines import as_lines
from ecotone.meshing.shapes.drawing import Drawing

SEGMENTS_PER_CIRCLE = 32
FLAT_ANGLE = np.radians(140)


@dataclass(frozen=True)
class Grading:
    """A cell size that grows with the distance from sources: the least of size + growth * distance."""

    sources: np.ndarray
    sizes: np.ndarray
    growth: float

    def classes(self) -> Iterator[tuple[float, np.ndarray]]:
        """Group the sources by size, so that within a group only the nearest one matters."""
        rank = np.round(np.log(self.sizes) / np.log(1 + max(self.growth, 0.4)))
        for value in np.unique(rank):
            members = np.flatnonzero(rank == value)
            yield float(np.median(self.sizes[members])), members

    def at(self, points: np.ndarray, largest: np.ndarray) -> np.ndarray:
        sizes = largest
        for size, tree in self._trees:
            if (reach := (largest.max() - size) / self.growth) > 0:
                sizes = np.minimum(
                    sizes, size + self.growth * tree.query(as_pairs(points), distance_upper_bound=reach)[0]
                )
        return sizes

    @cached_property
    def _trees(self) -> list[tuple[float, KDTree]]:
        return [(size, KDTree(as_pairs(self.sources[members]))) for size, members in self.classes()]


class Division:
    """A drawing's edges cut into segments.

    edge, start, end: each segment's edge, and the fractions of that edge between which it lies.
    points: the drawing's vertices, then the nodes within edges.
    segments: (segments, 2) indices into `points`.
    """

    def __init__(self, drawing: Drawing, edge: np.ndarray, start: np.ndarray) -> None:
        self.drawing = drawing
        every = np.arange(len(drawing.ends))
        edge, start = np.concatenate([every, edge, drawing.twin[edge]]), np.concatenate([0.0 * every, start, start])
        order = np.lexsort((start, edge))
        edge, start = edge[order], start[order]
        distinct = (np.diff(edge, prepend=-1) > 0) | (np.diff(start, prepend=-1) > 1e-10)
        self.edge, self.start = edge[distinct], start[distinct]
        inner = self.start > 0
        last = ~np.roll(inner, -1)
        self.end = np.where(last, 1.0, np.roll(self.start, -1))
        self.points = np.concatenate([drawing.vertices, drawing.at(self.edge[inner], self.start[inner])])
        first = np.where(inner, len(drawing.vertices) + np.cumsum(inner) - 1, drawing.ends[self.edge, 0])
        self.segments = np.column_stack([first, np.where(last, drawing.ends[self.edge, 1], np.roll(first, -1))])
        self.lengths = drawing.lengths[self.edge] * (self.end - self.start)
        self.middles = drawing.at(self.edge, (self.start + self.end) / 2)
        self.curved = drawing.sweep[self.edge] != 0

    def cut(self, segments: np.ndarray, where: np.ndarray | float = 0.5) -> "Division":
        """Add a node to each of some segments, and to their twins."""
        added = self.start[segments] + where * (self.end - self.start)[segments]
        return Division(self.drawing, np.append(self.edge, self.edge[segments]), np.append(self.start, added))

    def lines(self) -> np.ndarray:
        return as_lines(self.points[self.segments])

    def untangled(self) -> "Division":
        """Add nodes across narrow gaps from other nodes, where cells would be flat or chords would cross."""
        division = self
        for _ in range(12):
            segments, where = division._crowded()
            if not len(segments) and division.curved.any():
                lines = division.lines()
                segments = np.unique(shapely.STRtree(lines).query(lines, predicate="crosses"))
                where = np.full(len(segments), 0.5)
            if not len(segments):
                break
            division = division.cut(segments, where)
        return division

    def _crowded(self) -> tuple[np.ndarray, np.ndarray]:
        """The segments with which a foreign node would make a flat triangle, and where that node faces them."""
        start, end = self.points[self.segments].T
        _, near = KDTree(as_pairs(self.points)).query(as_pairs((start + end) / 2))
        local = (self.points[near] - start) / (end - start)
        flat = abs(np.angle((1 - local) * np.conj(-local))) > FLAT_ANGLE
        segments = np.flatnonzero(flat & (abs(local.real - 0.5) < 0.45))
        twin = self.drawing.twin[self.edge[segments]]
        # Twins take turns, lest each be cut a hair's breadth from the other's cut.
        segments = segments[(twin >= self.edge[segments]) | ~np.isin(twin, self.edge[segments])]
        return segments, local.real[segments]


def longest_segments(drawing: Drawing, sizes: np.ndarray) -> np.ndarray:
    """The longest segment on each edge, given the cell size in each habitat."""
    longest = np.append(sizes, np.inf)[drawing.beside].min(axis=1)
    arcs = np.flatnonzero(drawing.sweep)
    circumference = 2 * np.pi * drawing.lengths[arcs] / abs(drawing.sweep[arcs])
    longest[arcs] = np.minimum(longest[arcs], circumference / SEGMENTS_PER_CIRCLE)
    return np.minimum(longest, longest[drawing.twin])


def divide(drawing: Drawing, longest: np.ndarray, grading: Grading) -> Division:
    """Cut each edge into the fewest segments that are no longer than `longest` and the grading ask."""
    nowhere = np.empty(0, dtype=int)
    samples = Division(drawing, nowhere, nowhere)
    while True:
        cells = samples.lengths / grading.at(samples.middles, longest[samples.edge])
        coarse = np.flatnonzero((cells > 0.6) & (samples.end - samples.start > 1e-9))
        if not len(coarse):
            break
        samples = samples.cut(coarse)
    # Twins are sampled alike, so their samples pair off in order.
    first = np.searchsorted(samples.edge, np.arange(len(longest)))
    cells = np.maximum(cells, cells[np.arange(len(cells)) + (first[drawing.twin] - first)[samples.edge]])

    totals = np.bincount(samples.edge, cells)
    counts = np.ceil(np.maximum(drawing.lengths / longest - 1e-9, totals - 0.4)).astype(int).clip(1)
    added = np.where(drawing.twin >= np.arange(len(counts)), counts - 1, 0)
    edge = np.repeat(np.arange(len(counts)), added)
    rank = np.arange(len(edge)) - (np.cumsum(added) - added)[edge] + 1
    passed = np.cumsum(cells) - cells
    wanted = passed[first[edge]] + totals[edge] * rank / counts[edge]
    sample = np.searchsorted(passed, wanted, side="right") - 1
    within = (wanted - passed[sample]) / cells[sample]
    return Division(drawing, edge, samples.start[sample] + within * (samples.end - samples.start)[sample])
