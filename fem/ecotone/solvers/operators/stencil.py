"""An operator that stores no matrix, which is what a raster's cells give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.parallel import Comm, greatest, largest, summed, total
from ecotone.solvers.eigen.krylov import principal_by_arnoldi
from ecotone.solvers.eigen.lobpcg import davidson, lobpcg, two_sided
from ecotone.solvers.eigen.perron import VALUE_SHARE, Principal, principal_entrywise, upright
from ecotone.solvers.linear.assembled import DENSE_BELOW
from ecotone.solvers.linear.deflated import Deflation
from ecotone.solvers.linear.stencil import EnergySolver, StencilSolver, StepSolver, solve_accuracy
from ecotone.solvers.operators.assembled import AssembledOperator
from ecotone.solvers.operators.operator import Operator, Purpose
from ecotone.solvers.operators.remote import Remote
from ecotone.solvers.settings import Settings
from ecotone.stencil.operator import Stencil

_NEWTON_ACCURACY = 1e-5  # keeps Newton's convergence all but quadratic, so that what dies out is left near zero
_MOST_FOR_NEWTON = 150  # its matrix may be singular, as when a total is conserved, and its failure is no disaster
_VECTOR_SHARE = 1e-3  # of the answer's tolerance: what is made of both eigenvectors is of first order in their errors
_TAIL_ACCURACY = 3e-2
_TAIL_SHIFT = 2e-2  # of the scale: tails fall off nearly as they would at the eigenvalue itself
_GAUGE_ACCURACY = 3e-3  # any gauge leaves the eigenvalue as it is
_BALANCING_SWEEPS = 5
_MOST_EXPONENT = 300  # of the gauge, whose square must be a float


@dataclass(frozen=True, eq=False)
class StencilOperator:
    """An `Operator` that is -K in each block, plus terms that join no two cells.

    local: those terms, by the block of the row and that of the column.
    scale: a factor on each column of K. remote: further terms, which no preconditioner sees.
    is_transposed: the scale is then on the rows.
    """

    mass: np.ndarray
    stencils: tuple[Stencil, ...]
    local: Mapping[tuple[int, int], np.ndarray]
    scale: np.ndarray | None = None
    remote: tuple[Remote, ...] = ()
    is_transposed: bool = False
    nonnormal = suits_arnoldi = False

    @property
    def comm(self) -> Comm:
        return self.stencils[0].land.comm

    @property
    def size(self) -> int:
        return self.stencils[0].land.size * len(self.stencils)

    @property
    def symmetric(self) -> bool:
        return len(self.stencils) == 1 and not (self.drifts or self.remote) and self.scale is None

    @property
    def drifts(self) -> bool:
        return any(stencil.tilt is not None for stencil in self.stencils)

    @property
    def transpose(self) -> "StencilOperator":
        local = {(column, row): values for (row, column), values in self.local.items()}
        stencils, remote = (tuple(each.transpose for each in parts) for parts in (self.stencils, self.remote))
        return StencilOperator(self.mass, stencils, local, self.scale, remote, not self.is_transposed)  # type: ignore[arg-type]

    def deflated(self, deflation: Deflation) -> "StencilOperator":
        return replace(self, remote=(*self.remote, deflation.as_remote(self.comm, self.mass)))

    def as_cooperative(self) -> "tuple[StencilOperator, np.ndarray] | None":
        """Two camps, with help within and harm between them, cooperate once one camp is counted as negative.

        The size of g evens out each coupling with its reverse, so that the units of density do not matter.
        """
        if self.remote or (self.comm.size == 1 and self.size < DENSE_BELOW):
            return None
        count = len(self.stencils)
        extremes = np.zeros((2, count, count))
        for (row, column), values in self.local.items():
            extremes[:, row, column] = (row != column) * np.array([values.max(initial=0), -values.min(initial=0)])
        helps, harms = greatest(self.comm, extremes)
        camp = connected_components(np.block([[helps, harms], [harms, helps]]), directed=False)[1]
        if (camp[:count] == camp[count:]).any():
            return None
        sizes = _balancing(helps + harms)
        gauge = np.where(camp[:count] == camp[0], sizes, -sizes)
        local = {(row, column): values * (gauge[column] / gauge[row]) for (row, column), values in self.local.items()}
        return replace(self, local=local), gauge.repeat(self.stencils[0].land.owned)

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
            if stencil.loss is not None:
                values[: land.owned] += stencil.loss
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
        joined = np.full((len(self.stencils),) * 2, float(bool(self.remote) or self.scale is not None))
        for pair, values in self.local.items():
            joined[pair] += values.any()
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
        units, diagonal = np.eye(self.size), self.shifted_diagonal(0.0, np.empty(self.size))
        return -np.transpose([self.subtracted_from(diagonal, unit, np.empty(self.size)) for unit in units])

    def subtracted_from(self, diagonal: np.ndarray, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        """(diag(diagonal) - A) vector, with A's own diagonal terms left to `diagonal`."""
        blocks, scale = self.blocks, self.scale
        for stencil, block in zip(self.stencils, blocks, strict=True):
            if scale is None:
                stencil.times(vector[block], diagonal[block], out[block])
            elif self.is_transposed:
                out[block] = scale[block] * stencil.times(vector[block]) + diagonal[block] * vector[block]
            else:
                stencil.times(scale[block] * vector[block], diagonal[block] / scale[block], out[block])
        for (row, column), values in self.local.items():
            if row != column:
                out[blocks[row]] -= values * vector[blocks[column]]
        for each in self.remote:
            each.subtract_from(out, vector)
        return out

    def shifted_diagonal(self, shift: float, out: np.ndarray) -> np.ndarray:
        """That of shift M - A, without K's."""
        np.multiply(shift, self.mass, out=out)
        for index, block in enumerate(self.blocks):
            if (index, index) in self.local:
                out[block] -= self.local[index, index]
        return out

    def solver(
        self, settings: Settings, purpose: Purpose = "solution", *, definite: bool = True, accuracy: float | None = None
    ) -> StencilSolver:
        if purpose == "time step":
            return StepSolver(self, settings)
        if purpose == "correction":
            return StencilSolver(self, settings, accuracy or _NEWTON_ACCURACY, definite, _MOST_FOR_NEWTON)
        kind = EnergySolver if purpose == "energy" else StencilSolver
        return kind(self, settings, accuracy or solve_accuracy(settings), definite)

    def principal(
        self, shift: float, settings: Settings, *, scale: float, left: bool = False, start: np.ndarray | None = None
    ) -> Principal:
        is_small = self.comm.size == 1 and self.size < DENSE_BELOW
        if is_small and not self.drifts:
            return principal_by_arnoldi(self, shift, settings, left=left, start=start)
        tolerance = settings.tolerance * (_VECTOR_SHARE if left else VALUE_SHARE)
        if not (self.symmetric or self.drifts):
            found = self._principal_of_stages(shift, settings, tolerance, scale, left, start)
            return found or principal_by_arnoldi(self, shift, settings, left=left, start=start)
        solver = self.solver(settings)
        solver.prepare(shift)
        if self.drifts:
            return self._principal_with_drift(solver, shift, tolerance, scale, start)
        value, vector = lobpcg(solver, np.ones(len(self.mass)) if start is None else start, shift, tolerance, scale)
        right = upright(self, vector)
        return Principal(shift - value, right, right if left else None, max(0.0, largest(self.comm, -right)))

    def _principal_of_stages(
        self, shift: float, settings: Settings, tolerance: float, scale: float, left: bool, start: np.ndarray | None
    ) -> Principal | None:
        """By `davidson`, on the balanced operator."""
        balanced, gauge = self.as_cooperative() or (self, np.ones(len(self.mass)))
        solver = balanced.solver(settings)
        solver.prepare(shift)
        first = np.ones(len(gauge)) if start is None else np.reshape(start, (-1, len(gauge)))[0] / gauge
        if (right := davidson(solver, first, shift, tolerance, scale)) is None:
            return None
        if not left:
            return Principal(shift - right[0], upright(self, right[1] * gauge), None)
        adjoint = davidson(solver.transpose, right[1], shift, tolerance, scale)
        return adjoint and Principal(
            shift - right[0], upright(self, right[1] * gauge), upright(self, adjoint[1] / gauge)
        )

    def _principal_with_drift(
        self, solver: StencilSolver, shift: float, tolerance: float, scale: float, start: np.ndarray | None
    ) -> Principal:
        """By `two_sided`; failing that entry by entry on the plain fluxes, with their corrections to first order."""
        settings = solver.settings
        starts = (None, None) if start is None else np.broadcast_to(start, (2, len(self.mass)))
        found = two_sided(solver, starts, shift, tolerance, scale)
        if found is None and (self.remote or self.scale is not None):
            return principal_by_arnoldi(self, shift, settings, left=True)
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


def _balancing(couplings: np.ndarray) -> np.ndarray:
    """The g that makes each row of C / g * g as long as its column, by Osborne's iteration."""
    sizes = np.ones(len(couplings))
    for index in np.tile(np.arange(len(sizes)), _BALANCING_SWEEPS):
        row, column = np.linalg.norm(couplings[index] * sizes), np.linalg.norm(couplings[:, index] / sizes)
        sizes[index] = np.sqrt(row / column) if row and column else sizes[index]
    return sizes
