"""Solves with a matrix whose conserved totals are deflated, without filling it in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.parallel import Comm, summed
from ecotone.solvers.linear.assembled import AssembledSolver
from ecotone.solvers.operators.remote import Remote

_LEAST_SHIFT = 1e-9  # of the deflation's rate: it keeps the sparse part regular, and Newton's method corrects for it


@dataclass(frozen=True, eq=False)
class Deflation:
    """The term -rate sources' (weights M w), which pulls conserved totals back, and so moves their eigenvalue to -rate.

    The rows of `weights` give zero on A from the left, and the identity on those of `sources`.
    """

    weights: np.ndarray
    sources: np.ndarray
    rate: float

    def as_remote(self, comm: Comm, mass: np.ndarray) -> Remote:
        return Remote(slice(None), slice(None), DeflationMap(self, comm), mass)

    def dense(self, mass: np.ndarray) -> np.ndarray:
        return -self.rate * self.sources.T @ (self.weights * mass)


class DeflatedSolver(AssembledSolver):
    """The solution's totals follow from the load's alone. The sparse part gives the rest, but for its null vectors."""

    def update(self, operator: Any) -> None:
        self.deflation = operator.deflation
        super().update(operator)

    def prepare(self, shift: float) -> None:
        self.true_shift = shift
        self._responses: np.ndarray | None = None
        super().prepare(shift or _LEAST_SHIFT * self.deflation.rate)

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        assert not transposed
        weights, sources = self.deflation.weights, self.deflation.sources
        if self._responses is None:
            responses = np.array([AssembledSolver.solve(self, each) for each in sources])
            self._responses = np.linalg.solve(summed(self.comm, (responses * self.mass) @ weights.T), responses)
        gains = summed(self.comm, weights @ load)
        found = super().solve(load - gains @ sources)
        missing = gains / (self.true_shift + self.deflation.rate) - summed(self.comm, weights @ (self.mass * found))
        return found + missing @ self._responses


@dataclass(frozen=True, eq=False)
class DeflationMap:
    """The same term as a `LinearMap` of M w."""

    deflation: Deflation
    comm: Comm

    def __call__(self, amounts: np.ndarray) -> np.ndarray:
        term = self.deflation
        return -term.rate * summed(self.comm, term.weights @ amounts) @ term.sources

    def transposed(self, worth: np.ndarray) -> np.ndarray:
        term = self.deflation
        return -term.rate * summed(self.comm, term.sources @ worth) @ term.weights
