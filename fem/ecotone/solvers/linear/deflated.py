"""Solves with a matrix whose conserved totals are `Held`, without filling it in."""

from typing import Any

import numpy as np

from ecotone.parallel import summed
from ecotone.solvers.linear.assembled import ShiftedSolver

_LEAST_SHIFT = 1e-9  # of the holding rate: it keeps the sparse part regular, and Newton's method corrects for it


class HeldSolver(ShiftedSolver):
    """The solution's totals follow from the load's alone. The sparse part gives the rest, but for its null vectors."""

    def update(self, operator: Any) -> None:
        self.held = operator.held
        super().update(operator)

    def prepare(self, shift: float, *, briefly: bool = False) -> None:
        self.shift = shift
        self._responses: np.ndarray | None = None
        super().prepare(shift or _LEAST_SHIFT * self.held.rate)

    def solve(self, load: np.ndarray, guess: np.ndarray | None = None, *, transposed: bool = False) -> np.ndarray:
        assert not transposed
        weights, sources = self.held.weights, self.held.sources
        if self._responses is None:
            responses = np.array([ShiftedSolver.solve(self, each) for each in sources])
            self._responses = np.linalg.solve(summed(self.comm, (responses * self.mass) @ weights.T), responses)
        gains = summed(self.comm, weights @ load)
        found = super().solve(load - gains @ sources)
        missing = gains / (self.shift + self.held.rate) - summed(self.comm, weights @ (self.mass * found))
        return found + missing @ self._responses
