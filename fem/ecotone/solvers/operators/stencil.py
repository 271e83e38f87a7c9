"""An operator that stores no matrix, which is what a raster's cells give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.parallel import Comm, largest, summed, total
from ecotone.solvers.eigen.krylov import principal_by_arnoldi
from ecotone.solvers.eigen.lobpcg import lobpcg, two_sided
from ecotone.solvers.eigen.perron import VALUE_SHARE, Principal, principal_entrywise, upright
from ecotone.solvers.linear.assembled import DENSE_BELOW
from ecotone.solvers.linear.stencil import EnergySolver, StencilSolver, StepSolver, solve_accuracy
from ecotone.solvers.operators.assembled import AssembledOperator
from ecotone.solvers.operators.operator import Operator, Purpose
from ecotone.solvers.settings import Settings
from ecotone.stencil.operator import Stencil

_NEWTON_ACCURACY = 1e-5  # keeps Newton's convergence all but quadratic, so that what dies out is left near zero
_MOST_FOR_NEWTON = 150  # its matrix may be singular, as when a total is conserved, and its failure is no disaster
_VECTOR_SHARE = 1e-3  # of the answer's tolerance: what is made of both eigenvectors is of first order in their errors
_TAIL_ACCURACY = 3e-2
_TAIL_SHIFT = 2e-2  # of the scale: tails fall off nearly as they would at the eigenvalue itself
_GAUGE_ACCURACY = 3e-3  # any gauge leaves the eigenvalue as it is
_MOST_EXPONENT = 300  # of the gauge, whose square must be a float


@dataclass(frozen=True, eq=False)
class StencilOperator:
    """An `Operator` that is -K in each block, plus terms that join no two cells.

    local: those terms, by the block of the row and that of the column.
    """

    mass: np.ndarray
    stencils: tuple[Stencil, ...]
    local: Mapping[tuple[int, int], np.ndarray]
    nonnormal = suits_arnoldi = False

    @property
    def comm(self) -> Comm:
        return self.stencils[0].land.comm

    @property
    def size(self) -> int:
        return self.stencils[0].land.size * len(self.stencils)

    @property
    def symmetric(self) -> bool:
        return len(self.stencils) == 1 and not self.drifts

    @property
    def drifts(self) -> bool:
        return any(stencil.tilt is not None for stencil in self.stencils)

    @property
    def transpose(self) -> "StencilOperator":
        local = {(column, row): values for (row, column), values in self.local.items()}
        return StencilOperator(self.mass, tuple(stencil.transpose for stencil in self.stencils), local)

    def assembled(self) -> AssembledOperator:
        """Without skew and defect. Collective."""
        land, count = self.stencils[0].land, len(self.stencils)
        firsts = np.array(self.comm.allgather(land.first))
        owned, own = np.diff(firsts, append=land.size), np.arange(land.first, land.first + land.owned)

        def numbered(cells: np.ndarray, block: int) -> np.ndarray:
            rank = np.searchsorted(firsts, cells, side="right") - 1
            return (cells + (count - 1) * firsts[rank] + block * owned[rank]).astype(np.int32)

        parts = [(numbered(own, row), numbered(own, column), values) for (row, column), values in self.local.items()]
        for block, stencil in enumerate(self.stencils):
            rows, columns, values = stencil.plain_entries()
            parts.append((numbered(rows, block), numbered(columns, block), -values))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return AssembledOperator(self.comm, self.mass, rows, columns, values, self.size, 2, blocks=self.blocks)

    @property
    def blocks(self) -> tuple[slice, ...]:
        owned = self.stencils[0].land.owned
        return tuple(slice(index * owned, (index + 1) * owned) for index in range(len(self.stencils)))

    @property
    def magnitude(self) -> float:
        return max(4 * stencil.strongest for stencil in self.stencils)

    def diagonal_parts(self) -> list[tuple[list[int], Operator]]:
        """The blocks of a group all affect each other."""
        joined = np.zeros((len(self.stencils),) * 2)
        for pair, values in self.local.items():
            joined[pair] = values.any()
        count, labels = connected_components(summed(self.comm, joined), connection="strong")
        groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
        return [(group, self._among(group) if count > 1 else self) for group in groups]

    def _among(self, group: list[int]) -> "StencilOperator":
        """The rows and columns of some blocks."""
        return StencilOperator(
            np.concatenate([self.mass[self.blocks[index]] for index in group]),
            tuple(self.stencils[index] for index in group),
            {(group.index(i), group.index(j)): values for (i, j), values in self.local.items() if {i, j} <= {*group}},
        )

    def dense(self) -> np.ndarray:
        result = np.zeros((self.size, self.size))
        for stencil, block in zip(self.stencils, self.blocks, strict=True):
            result[block, block] = [-stencil.transpose.times(unit) for unit in np.eye(stencil.land.size)]
        for (row, column), values in self.local.items():
            result[self.blocks[row], self.blocks[column]] += np.diag(values)
        return result

    def solver(
        self, settings: Settings, purpose: Purpose = "solution", *, definite: bool = True, accuracy: float | None = None
    ) -> StencilSolver:
        if purpose == "time step":
            return StepSolver(self, settings)
        if purpose == "correction":
            return StencilSolver(self, settings, _NEWTON_ACCURACY, definite, _MOST_FOR_NEWTON)
        kind = EnergySolver if purpose == "energy" else StencilSolver
        return kind(self, settings, accuracy or solve_accuracy(settings), definite)

    def principal(
        self, shift: float, settings: Settings, *, scale: float, left: bool = False, start: np.ndarray | None = None
    ) -> Principal:
        is_small = self.comm.size == 1 and self.size < DENSE_BELOW
        if not self.drifts and (is_small or not self.symmetric):
            return principal_by_arnoldi(self, shift, settings, left=left, start=start)
        solver = self.solver(settings)
        solver.prepare(shift)
        tolerance = settings.tolerance * (_VECTOR_SHARE if left else VALUE_SHARE)
        if self.drifts:
            return self._principal_with_drift(solver, shift, tolerance, scale, start)
        value, vector = lobpcg(solver, np.ones(len(self.mass)) if start is None else start, shift, tolerance, scale)
        right = upright(self, vector)
        return Principal(shift - value, right, right if left else None, max(0.0, largest(self.comm, -right)))

    def _principal_with_drift(
        self, solver: StencilSolver, shift: float, tolerance: float, scale: float, start: np.ndarray | None
    ) -> Principal:
        """By `two_sided`; failing that entry by entry on the plain fluxes, with their corrections to first order."""
        settings = solver.settings
        starts = (None, None) if start is None else np.broadcast_to(start, (2, len(self.mass)))
        found = two_sided(solver, starts, shift, tolerance, scale)
        if found is None:
            mode = principal_entrywise(self.assembled(), shift, scale, settings)
            assert mode.left is not None
            energy, overlap = summed(
                self.comm, np.array([solver.times(mode.right), self.mass * mode.right]) @ mode.left
            )
            return replace(mode, value=float(shift - energy / overlap))
        value, right, left = shift - found[0], upright(self, found[1]), upright(self, found[2])

        def with_tails() -> np.ndarray:
            """By one rough inverse iteration, for the correction alone."""
            again, gap = self.solver(settings, accuracy=_TAIL_ACCURACY), _TAIL_SHIFT * max(scale, abs(value))
            again.prepare(value + gap)
            return upright(self, right + again.solve(gap * self.mass * right - again.times(right)))

        return Principal(value, right, left, with_tails=with_tails)

    def gauge(self, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """E = exp(phi / 2), with which A / E * E is nearly symmetric (Liouville's transformation); and its added loss.

        grad phi is the part of drift / diffusion that is a gradient. It solves K_0 phi = (K' - K) 1, with K_0 the
        diffusion alone within closed walls. The added loss is about diffusion * |grad phi|^2 / 4.
        """
        drifting = next(index for index, stencil in enumerate(self.stencils) if stencil.tilt is not None)
        stencil, mass = self.stencils[drifting], self.mass[self.blocks[drifting]]
        still = stencil.walled_in
        poisson = StencilOperator(mass, (still,), {}).solver(settings, accuracy=_GAUGE_ACCURACY)
        poisson.prepare(1e-2 * still.strongest / total(self.comm, mass))
        half = poisson.solve(stencil.column_sums - stencil.times(np.ones(len(mass)))) / 2
        gauge = np.exp(half.clip(-_MOST_EXPONENT, _MOST_EXPONENT))
        loss = -(still.times(gauge) / gauge + still.times(1 / gauge) * gauge) / 2
        return np.tile(gauge, len(self.blocks)), np.tile(loss, len(self.blocks))
