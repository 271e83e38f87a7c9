"""A landscape as the lines and arcs between its habitats. Points are complex numbers here."""

from dataclasses import dataclass, replace

import numpy as np

from ecotone.meshing.core.cells import cross

OUTSIDE = -1
MOST_GRADED_CORNERS = 200
SHARP_TURN = np.radians(25)  # a gentler corner is too weak a singularity to grade for


@dataclass(frozen=True, eq=False)
class Drawing:
    """Edges that meet only at their ends.

    ends: (edges, 2) indices into `vertices`.
    sweep: the angle through which each edge turns to the left; 0 if it is straight.
    beside: (edges, 2), the habitat to the left and to the right, or OUTSIDE.
    twin: the edge on the opposite side of a tile, which runs the same way and is divided alike; else the edge itself.
    singular: whether each vertex is a corner at which densities have unbounded gradients.
    """

    vertices: np.ndarray
    ends: np.ndarray
    sweep: np.ndarray
    beside: np.ndarray
    twin: np.ndarray
    singular: np.ndarray

    @property
    def extent(self) -> float:
        middles = self.at(np.arange(len(self.ends)), np.full(len(self.ends), 0.5))
        points = np.concatenate([self.vertices, middles])
        return float(max(np.ptp(points.real), np.ptp(points.imag)))

    @property
    def lengths(self) -> np.ndarray:
        return abs(self.vertices[self.ends[:, 1]] - self.vertices[self.ends[:, 0]]) / np.sinc(self.sweep / (2 * np.pi))

    def at(self, edge: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """The points at fractions of the length of edges."""
        start, end = self.vertices[self.ends[edge]].T
        sweep = self.sweep[edge]
        chord = fraction * np.sinc(sweep * fraction / (2 * np.pi)) / np.sinc(sweep / (2 * np.pi))
        return start + (end - start) * chord * np.exp(0.5j * sweep * (fraction - 1))

    def nearest(self, edge: int, points: np.ndarray) -> np.ndarray:
        """The fractions along an edge at which it comes nearest to points that are close to it."""
        start, end = self.vertices[self.ends[edge]]
        if sweep := self.sweep[edge]:
            centre = start - (end - start) / np.expm1(1j * sweep)
            return np.clip(
                0.5 + np.angle((points - centre) * np.conj((start - centre) * np.exp(0.5j * sweep))) / sweep, 0, 1
            )
        return np.clip(((points - start) / (end - start)).real, 0, 1)

    def areas(self, habitats: int) -> np.ndarray:
        start, end = (self.vertices - self.vertices[0])[self.ends].T
        bulge = self.lengths**2 * (self.sweep - np.sin(self.sweep)) / np.where(self.sweep == 0, 1, self.sweep) ** 2
        swept = (cross(start, end) + bulge) / 2
        left, right = (np.bincount(side + 1, swept, habitats + 1) for side in self.beside.T)
        return (left - right)[1:]

    def numbered_like(self, other: "Drawing") -> "Drawing":
        """With the other's edges, if they join its own vertices alike once each is paired with a near one there.

        It is for straight edges, whose numbers follow from where they lie. Otherwise it is returned as it is.
        """
        from scipy.optimize import linear_sum_assignment

        if (len(self.vertices), len(self.ends)) != (len(other.vertices), len(other.ends)):
            return self
        own = np.arange(len(self.vertices))
        partner = np.full(len(own), -1)
        _, still, there = np.intersect1d(self.vertices, other.vertices, return_indices=True)
        partner[there] = still
        moved, left = np.setdiff1d(own, still), np.flatnonzero(partner < 0)
        partner[left] = moved[linear_sum_assignment(abs(other.vertices[left, None] - self.vertices[moved]) ** 2)[1]]

        def sides(ends: np.ndarray, beside: np.ndarray) -> np.ndarray:
            return np.unique(np.vstack([np.c_[ends, beside[:, 0]], np.c_[ends[:, ::-1], beside[:, 1]]]), axis=0)

        is_alike = np.array_equal(sides(partner[other.ends], other.beside), sides(self.ends, self.beside))
        return replace(other, vertices=self.vertices[partner]) if is_alike else self

    def is_like(self, other: "Drawing") -> bool:
        """Whether the same edges join the same vertices between the same habitats."""
        return (
            np.array_equal(self.ends, other.ends)
            and np.array_equal(self.beside, other.beside)
            and np.array_equal(self.sweep == 0, other.sweep == 0)
        )


def sharp_corners(vertices: np.ndarray, ends: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Mark the junctions of straight edges, the corners between habitats, re-entrant corners and barriers' ends."""
    flip = beside[:, 0] < beside[:, 1]  # then edges run head to tail, with the outside on their right
    tail, head = np.where(flip[:, None], ends[:, ::-1], ends).T
    direction = vertices[head] - vertices[tail]
    arriving, leaving = np.ones((2, len(vertices)), dtype=complex)
    arriving[head], leaving[tail] = direction, direction
    bend = np.angle(leaving / arriving)
    outer = np.isin(np.arange(len(vertices)), ends[beside.min(axis=1) == OUTSIDE])
    degree = np.bincount(ends.ravel(), minlength=len(vertices))
    return (degree > 2) | (degree == 1) | ((degree == 2) & (np.where(outer, -bend, abs(bend)) > SHARP_TURN))
