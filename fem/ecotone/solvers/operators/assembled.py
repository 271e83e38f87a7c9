"""An operator as a list of its entries, which is what finite elements and networks give."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.parallel import Comm
from ecotone.solvers.eigen.krylov import principal_by_arnoldi
from ecotone.solvers.eigen.perron import Principal, principal_entrywise
from ecotone.solvers.linear.assembled import AssembledSolver, Interpolation, is_dense
from ecotone.solvers.linear.deflated import DeflatedSolver, Deflation
from ecotone.solvers.operators.operator import Operator, Purpose
from ecotone.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class AssembledOperator:
    """An `Operator`.

    rows, columns, values: this rank's contributions to A, by global index. Repeated entries add up.
    dimension: that of the space behind the matrix, which decides how much a factorisation fills in.
    dissected: the unknowns' own order suits a factorisation.
    deflation: if A conserves some totals, what makes it regular.
    coarsening: makes the interpolation from a coarse level for multigrid, if one is known. Collective.
    """

    comm: Comm
    mass: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    size: int
    dimension: int
    symmetric: bool = False
    dissected: bool = field(default=False, kw_only=True)
    nonnormal: bool = field(default=False, kw_only=True)
    deflation: Deflation | None = field(default=None, kw_only=True)
    blocks: tuple[slice, ...] = field(default=(slice(None),))
    coarsening: Callable[[], Interpolation] | None = None

    @property
    def suits_arnoldi(self) -> bool:
        return not self.nonnormal

    @property
    def magnitude(self) -> float:
        return float(abs(self.values).max(initial=0))

    def dense(self) -> np.ndarray:
        flat = np.bincount(self.rows * self.size + self.columns, self.values, minlength=self.size**2)
        matrix = flat.reshape(self.size, self.size)
        return matrix + self.deflation.dense(self.mass) if self.deflation else matrix

    def solver(
        self, settings: Settings, purpose: Purpose = "solution", *, definite: bool = True, accuracy: float | None = None
    ) -> AssembledSolver:
        kind = DeflatedSolver if self.deflation and not is_dense(self, settings) else AssembledSolver
        return kind(self, settings, definite=definite, stepping=purpose == "time step")

    def principal(
        self, shift: float, settings: Settings, *, scale: float, left: bool = False, start: np.ndarray | None = None
    ) -> Principal:
        if self.nonnormal:
            return principal_entrywise(self, shift, scale, settings)
        return principal_by_arnoldi(self, shift, settings, left=left, start=start)

    def diagonal_parts(self) -> list[tuple[list[int], Operator]]:
        return [(list(range(len(self.blocks))), self)]

    def deflated(self, deflation: Deflation) -> "AssembledOperator":
        return replace(self, deflation=deflation, symmetric=False)

    def as_cooperative(self) -> None:
        """Arnoldi's method is quick with a factorisation, whatever the signs."""

    def plus(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> "AssembledOperator":
        """With more entries."""
        return replace(
            self,
            rows=np.append(self.rows, rows),
            columns=np.append(self.columns, columns),
            values=np.append(self.values, values),
        )
