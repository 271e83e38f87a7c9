"""Sides of a raster's cells across which only part of the way from centre to centre resists."""

from dataclasses import dataclass

import numpy as np

from ecotone.discretize.volumes.drift import fit_exponentials
from ecotone.model.expressions.tangents import reciprocal


@dataclass(frozen=True)
class Shortcuts:
    """faces: their places in a framed array. halves: (faces, 2), the part of each half cell that counts.

    barred: whether a barrier on the side itself is still in the way.
    """

    faces: np.ndarray
    halves: np.ndarray
    barred: np.ndarray

    def conductances(self, plain: np.ndarray, half: np.ndarray, step: int) -> np.ndarray:
        """From the framed arrays for the whole way, without drift."""
        halves = self._on_both_sides(half, step)
        barrier = reciprocal(plain.ravel()[self.faces]) - halves.sum(axis=1)
        # The halves are in single precision, and a closed barrier stays so since no cell's share of land is known.
        counts = (self.barred | np.isinf(barrier)) & (barrier > 1e-5 * halves.sum(axis=1))
        return reciprocal((halves * self.halves).sum(axis=1) + np.where(counts, barrier, 0.0))

    def with_drift(
        self, conductances: np.ndarray, half: np.ndarray, peclet: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Their conductances and tilts, fitted to the shorter way."""
        pairs = np.column_stack([conductances, np.zeros_like(conductances)])
        halves, numbers = (self._on_both_sides(each, step) * self.halves for each in (half, peclet))
        tilt = fit_exponentials(pairs, halves, numbers, 1)
        return pairs[:, 0], tilt[:, 0]

    def _on_both_sides(self, framed: np.ndarray, step: int) -> np.ndarray:
        return framed.ravel()[self.faces[:, None] + [0, step]].astype(float)
