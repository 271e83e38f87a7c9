"""Eigenvalues of a linear map, and equations in it, from its action on a growing set of vectors.

Each new vector is the latest residual, which gives Arnoldi's method and GCR; or that preconditioned, which gives
Davidson's. A small map is applied to all unit vectors at once, and nothing is left to iterate.
"""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from ecotone.errors import ComputationError
from ecotone.parallel import Comm, summed
from ecotone.solvers.time.floquet import WHOLE_UP_TO, Linear

_MOST_VECTORS, _KEPT_ON_RESTART, _MOST_ITERATIONS = 40, 8, 400
_MOST_VALUES = 100_000_000  # in the vectors and their images, on one rank
_DEPENDENT = 1e-9  # of its length: what is left of a vector that adds nothing


class Subspace:
    """The rows of `basis` are orthonormal under the `weights`, and `images` has the map of each. Collective."""

    def __init__(self, apply: Linear, weights: np.ndarray, comm: Comm, *, one_by_one: bool = False) -> None:
        """`one_by_one` if the map takes no rows of vectors."""
        self.apply, self.weights, self.comm = apply, weights, comm
        self.whole = comm.size == 1 and len(weights) <= WHOLE_UP_TO and not one_by_one
        self.room = max(
            _KEPT_ON_RESTART + 4, min(_MOST_VECTORS, _MOST_VALUES * comm.size // (2 * comm.allreduce(len(weights))))
        )
        self.basis = np.diag(weights**-0.5) if self.whole else np.zeros((0, len(weights)))
        self.images = apply(self.basis) if self.whole else self.basis
        self._require_finite()

    def products(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return summed(self.comm, np.atleast_1d(rows @ (self.weights * others).T))

    def norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(self.products(abs(vector), abs(vector))[0]))

    def add(self, vector: np.ndarray) -> bool:
        """Whether it was anything new."""
        if self.whole:
            return False
        before = self.norm(vector)
        for _ in range(2):
            vector = vector - self.products(self.basis, vector) @ self.basis
        if not (length := self.norm(vector)) > _DEPENDENT * before:
            return False
        self.basis = np.vstack([self.basis, vector / length])
        self.images = np.vstack([self.images, self.apply(self.basis[-1])])
        self._require_finite()
        return True

    def without(self, vectors: Sequence[np.ndarray]) -> "Subspace":
        """That of the map with these directions projected out of its images, which turns their eigenvalues to zero."""
        rows, result = np.reshape(vectors, (len(vectors), len(self.weights))), copy(self)
        duals = np.linalg.solve(self.products(rows, rows), rows) if vectors else rows

        def projected(states: np.ndarray) -> np.ndarray:
            return states - self.products(states, duals) @ rows if vectors else states

        result.apply, result.images = lambda states: projected(self.apply(states)), projected(self.images)
        return result

    def _require_finite(self) -> None:
        if not np.isfinite(summed(self.comm, np.array([self.images[-1 if not self.whole else 0 :].sum()]))).all():
            raise ComputationError("A disturbance grows past the range of a float within one period. Check the rates.")

    def eigenpair(
        self,
        choose: Callable[[np.ndarray], int],
        settled: Callable[[complex, float, float], bool],
        precondition: Linear = lambda residual: residual,
    ) -> tuple[complex, np.ndarray]:
        """The Ritz pair that is chosen among the values, once it is `settled`.

        That is asked of the value, its residual, and its change in the last iteration.
        """
        last = complex(np.inf)
        for _ in range(_MOST_ITERATIONS):
            values, vectors = np.linalg.eig(self.products(self.basis, self.images))
            value, parts = complex(values[index := choose(values)]), vectors[:, index]
            parts = parts if value.imag else parts.real
            vector = parts @ self.basis
            residual = parts @ self.images - (value if value.imag else value.real) * vector
            if self.whole or settled(value, self.norm(residual), abs(abs(value) - abs(last))):
                return value, vector
            if len(self.basis) >= self.room:
                best = vectors[:, np.argsort(-abs(values))[:_KEPT_ON_RESTART]]
                axes, sizes, _ = np.linalg.svd(np.c_[best.real, best.imag], full_matrices=False)
                kept = axes[:, sizes > _DEPENDENT].T
                self.basis, self.images = kept @ self.basis, kept @ self.images
            larger = max(residual.real, residual.imag, key=self.norm)
            if not (self.add(precondition(larger)) or self.add(larger)):
                return value, vector
            last = value
        raise ComputationError(
            "The Floquet multipliers lie too close to be told apart. "
            "A smaller landscape, or a periodic one, separates them."
        )

    def solve(
        self,
        load: np.ndarray,
        columns: Sequence[np.ndarray],
        rows: np.ndarray,
        gaps: np.ndarray,
        accuracy: float,
        shift: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The x and e with (map - 1 - shift) x + columns . e = load, and rows . (x, e) = gaps, by least squares.

        The first part of each row is taken with the weights.
        """
        count, beside = len(self.weights), np.reshape(columns, (len(columns), len(self.weights)))
        wanted = accuracy * self.norm(load) + np.linalg.norm(gaps) * accuracy
        while True:
            effects = np.vstack([self.images - (1 + shift) * self.basis, beside])
            conditions = np.hstack([self.products(rows[:, :count], self.basis), rows[:, count:]])
            if self.comm.size == 1 and self.whole:
                root = np.sqrt(self.weights)
                found = np.linalg.lstsq(np.vstack([(effects * root).T, conditions]), np.append(load * root, gaps))[0]
            else:
                normal = self.products(effects, effects) + conditions.T @ conditions
                found = np.linalg.lstsq(normal, self.products(effects, load) + gaps @ conditions)[0]
            left = load - found @ effects
            solved = self.norm(left) + np.linalg.norm(conditions @ found - gaps) <= wanted
            if solved or len(self.basis) >= self.room or not self.add(left):
                return found[: len(self.basis)] @ self.basis, found[len(self.basis) :]
