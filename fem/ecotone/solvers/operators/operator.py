"""The right-hand side A of M dw/dt = A w, as all solvers see it."""

from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from ecotone.parallel import Comm
from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.operators.remote import Remote
from ecotone.solvers.settings import Settings

if TYPE_CHECKING:
    from ecotone.solvers.eigen.perron import Principal

# A "time step" improves a good guess. A "correction" of Newton's may be inexact. "energy" judges errors by theirs.
type Purpose = Literal["solution", "time step", "correction", "energy"]


class Operator(Protocol):
    """It is distributed by rows, and M is diagonal. Every method is collective."""

    @property
    def comm(self) -> Comm: ...

    @property
    def mass(self) -> np.ndarray:
        """The diagonal of M in this rank's rows."""

    @property
    def size(self) -> int:
        """The rows on all ranks."""

    @property
    def blocks(self) -> tuple[slice, ...]:
        """The parts of this rank's rows, one for each coupled field."""

    @property
    def remote(self) -> tuple[Remote, ...]:
        """Its parts that are known only by their action."""

    @property
    def transpose(self) -> "Operator": ...

    @property
    def symmetric(self) -> bool: ...

    @property
    def nonnormal(self) -> bool:
        """Strong drift makes its eigenvalues ill-conditioned, or a stage that stays put makes them pile up."""

    @property
    def suits_arnoldi(self) -> bool:
        """Whether that is the best way to its first eigenvalue. If not, `principal` has a better."""

    @property
    def magnitude(self) -> float:
        """About the largest entry on this rank."""

    def dense(self) -> np.ndarray:
        """The whole matrix, on one rank."""

    def solver(
        self, settings: Settings, purpose: Purpose = "solution", *, definite: bool = True, accuracy: float | None = None
    ) -> LinearSolver:
        """The one that suits it.

        definite: the shifts will make the matrix definite, so no pivoting is needed.
        accuracy: the relative residual that will do, in place of the usual one for that purpose.
        """

    def principal(
        self, shift: float, settings: Settings, *, scale: float, left: bool = False, start: np.ndarray | None = None
    ) -> "Principal":
        """The Perron (Krein-Rutman) eigenpair, if A keeps states positive.

        shift: a little above the eigenvalue. scale: its error is relative to at least this.
        start: the eigenvector of an operator that is nearly the same, and nowhere higher; with drift, the left one too.
        """

    def diagonal_parts(self) -> list[tuple[list[int], "Operator"]]:
        """Groups of blocks between which A is triangular, each with its own operator, if splitting it saves work."""

    def as_cooperative(self) -> "tuple[Operator, np.ndarray] | None":
        """A / g * g with no negative coupling, and that g, if there is one and its `principal` saves work."""
