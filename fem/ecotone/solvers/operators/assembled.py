"""An operator as a list of its entries, which is what finite elements and networks give."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.model.expressions.tangents import by_parts
from ecotone.parallel import Comm
from ecotone.solvers.eigen.krylov import principal_by_arnoldi
from ecotone.solvers.eigen.perron import Principal, principal_entrywise
from ecotone.solvers.linear.assembled import AssembledSolver, Interpolation, is_dense
from ecotone.solvers.linear.deflated import DeflatedSolver, Deflation
from ecotone.solvers.linear.remote import RemoteSolver
from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.operators.operator import Operator, Purpose
from ecotone.solvers.operators.remote import Remote
from ecotone.solvers.settings import Settings

_MOSTLY_ZEROS = 0.25  # the share of the entries that are not


@dataclass(frozen=True, eq=False)
class AssembledOperator:
    """An `Operator`.

    rows, columns, values: this rank's contributions to A, by global index. Repeated entries add up.
    dimension: that of the space behind the matrix, which decides how much a factorisation fills in.
    dissected: the unknowns' own order suits a factorisation.
    deflation: if A conserves some totals, what makes it regular.
    remote: further terms, which have no entries.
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
    remote: tuple[Remote, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        vars(self)["symmetric"] = self.symmetric and not self.remote

    @property
    def transpose(self) -> "AssembledOperator":
        remote = tuple(each.transpose for each in self.remote)
        return replace(self, rows=self.columns, columns=self.rows, remote=remote)

    def assembled(self) -> "AssembledOperator":
        return self

    def tilted(self, decay: np.ndarray) -> "AssembledOperator":
        """With its kernels as they act on p in a density exp(-decay . x) p(x)."""
        return replace(self, remote=tuple(replace(each, map=each.map.tilted(decay)) for each in self.remote))  # type: ignore[attr-defined]

    @property
    def suits_arnoldi(self) -> bool:
        return bool(self.remote) or not self.nonnormal

    @property
    def magnitude(self) -> float:
        return float(abs(self.values).max(initial=0))

    def dense(self) -> np.ndarray:
        flat = by_parts(
            lambda parts: np.bincount(self.rows * self.size + self.columns, parts, self.size**2), self.values
        )
        matrix = flat.reshape(self.size, self.size)
        for each in self.remote:
            each.subtract_from(matrix.T, -np.eye(self.size))
        return matrix + self.deflation.dense(self.mass) if self.deflation else matrix

    def solver(
        self, settings: Settings, purpose: Purpose = "solution", *, definite: bool = True, accuracy: float | None = None
    ) -> LinearSolver:
        if self.remote and not is_dense(self, settings):
            return RemoteSolver(self, settings, definite=definite)
        kind = DeflatedSolver if self.deflation and not is_dense(self, settings) else AssembledSolver
        return kind(self, settings, definite=definite, stepping=purpose == "time step" and not self.remote)

    def principal(
        self, shift: float, settings: Settings, *, scale: float, left: bool = False, start: np.ndarray | None = None
    ) -> Principal:
        if not self.suits_arnoldi:
            return principal_entrywise(self, shift, scale, settings)
        return principal_by_arnoldi(self, shift, settings, left=left, start=start)

    def diagonal_parts(self) -> list[tuple[list[int], Operator]]:
        return [(list(range(len(self.blocks))), self)]

    def deflated(self, deflation: Deflation) -> "AssembledOperator":
        return replace(self, deflation=deflation, symmetric=False)

    def as_cooperative(self) -> None:
        """Arnoldi's method is quick with a factorisation, whatever the signs."""

    def pruned(self) -> "AssembledOperator":
        """Without its zeros off the diagonal if it is mostly zeros, as when nobody moves. A factor would fill in."""
        if np.count_nonzero(self.values) > _MOSTLY_ZEROS * len(self.values):
            return self
        kept = (self.values != 0) | (self.rows == self.columns)
        return replace(self, rows=self.rows[kept], columns=self.columns[kept], values=self.values[kept])

    def plus(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> "AssembledOperator":
        """With more entries."""
        return replace(
            self,
            rows=np.append(self.rows, rows),
            columns=np.append(self.columns, columns),
            values=np.append(self.values, values),
        )
