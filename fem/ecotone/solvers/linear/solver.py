"""What every linear solver offers."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.errors import ComputationError

if TYPE_CHECKING:
    from ecotone.solvers.settings import Settings


class Diverged(ComputationError):
    """A linear solve failed."""

    @classmethod
    def because(
        cls, reason: int | str, remedy: str = 'numerics.solver = "direct", without numerics.petsc'
    ) -> "Diverged":
        name = next((k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == reason), str(reason))
        return cls(f"A linear solve diverged ({name}). Try {remedy}.")


class LinearSolver:
    """Solves (shift M - A) x = b. Call `prepare`, then `solve` any number of times. Collective.

    accuracy: the relative residual that a solve leaves; 0 if that is near rounding.
    costly_to_prepare: whether a new shift costs many solves, as a factorisation does.
    allowed_energy, energy_left: e . (shift M - A) e for an error e: what a solve may leave, and what the last did.
    """

    settings: "Settings"
    symmetric: bool
    accuracy = 0.0
    costly_to_prepare = True
    allowed_energy = energy_left = 0.0

    def update(self, operator: Any) -> None:
        """Take another operator of the same kind in place of A."""
        raise NotImplementedError

    def prepare(self, shift: float) -> None:
        raise NotImplementedError

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Raises Diverged on every rank."""
        raise NotImplementedError

    def times(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """(shift M - A) vector, valid until the next call."""
        raise NotImplementedError

    def roughly_solve(self, load: np.ndarray) -> np.ndarray:
        """As a preconditioner, for the least work."""
        return self.solve(load)

    def prepare_step(self, shift: float, *, briefly: bool) -> None:
        """For `improve`. `briefly` if the shift will serve only a few time steps."""
        self.prepare(shift)

    def improve(self, load: np.ndarray, guess: np.ndarray, out: np.ndarray) -> None:
        """Solve for a time step, whose guess is good. What an iteration leaves over gains or loses no mass."""
        out[:] = self.solve(load)
