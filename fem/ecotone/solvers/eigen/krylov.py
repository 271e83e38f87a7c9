"""Eigenvalues by shift-and-invert.

SLEPc's Krylov-Schur method (restarted Arnoldi, or Lanczos if A is symmetric) works on a function of
(shift M - A)^-1 M, whose eigenvalues are 1 / (shift - lambda). Small problems go to LAPACK.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ecotone.errors import ComputationError
from ecotone.parallel import largest
from ecotone.solvers.eigen.perron import PRINCIPAL_TOLERANCE, VALUE_SHARE, Principal, upright
from ecotone.solvers.linear.assembled import DENSE_BELOW
from ecotone.solvers.operators.operator import Operator
from ecotone.solvers.settings import Settings, refusals_of
from ecotone.solvers.shell import Callbacks

_ABOVE_SOLVES = 100  # Arnoldi cannot converge to within the noise of inexact solves
_PILED_SHARE = 1e-3  # of the answer's tolerance: eigenvalues that pile up cannot be told apart, and need not be
_SPARE_VECTORS = 10  # in the Krylov basis, beyond twice the count, to tell apart the last ones wanted from the next
_WARM_BASIS, _COLD_BASIS = 16, 24  # the least basis, with a start and without: a small one restarts often
_MOST_RESTARTS = 400  # by then the eigenvalues lie too close to be separated
_USUAL_RESTARTS = 40  # enough for any that do not pile up
_DENSE_REPEATED_BELOW = 1500  # unknowns, for which LAPACK still takes only seconds
_ROUNDING = 1e-14  # of the inverse's largest eigenvalue: smaller ones are noise

type Eigenpairs = tuple[np.ndarray, list[np.ndarray]]


def principal_by_arnoldi(
    operator: Operator, shift: float, settings: Settings, *, left: bool, start: np.ndarray | None = None
) -> Principal:
    inverse = ShiftInvert(operator, shift, settings, PRINCIPAL_TOLERANCE)
    values, vectors = inverse.dominant(1, np.ones(len(operator.mass)) if start is None else start)
    # Where eigenvalues pile up any mixture of their vectors will do, and so a positive one.
    right = upright(operator, abs(vectors[0]) if inverse.piled else vectors[0])
    adjoint = right if left else None
    if left and not operator.symmetric:
        adjoint = upright(operator, inverse.dominant(1, right, transposed=True)[1][0])
    return Principal(float(shift - (1 / values[0]).real), right, adjoint, max(0.0, largest(operator.comm, -right)))


class ShiftInvert:
    """(shift M - A)^-1 M. Collective.

    repeated: every copy of a repeated eigenvalue must be found.
    piled: whether the last solve ended loosely, among eigenvalues that pile up.
    restarts: at its own tolerance, before looser ones are tried.
    """

    def __init__(
        self, operator: Operator, shift: float, settings: Settings, tolerance: float, repeated: bool = False
    ) -> None:
        self.operator, self.shift, self.settings, self.repeated = operator, shift, settings, repeated
        self.piled, self.restarts, self.options = False, _USUAL_RESTARTS, settings.options("eps")
        # Only LAPACK is sure to find every copy of a repeated eigenvalue without symmetry.
        small = _DENSE_REPEATED_BELOW if repeated and not operator.symmetric else DENSE_BELOW
        if self.options and not repeated:
            small = _COLD_BASIS
        self.is_dense = operator.comm.size == 1 and operator.size < small
        if not self.is_dense:
            self.solver = operator.solver(settings)
            self.solver.prepare(shift)
            self.tolerance = float(self.options.get("eps_tol", max(tolerance, _ABOVE_SOLVES * self.solver.accuracy)))

    def __call__(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.solver.solve(self.operator.mass * vector, transposed=transposed)

    def spectrum(self, transposed: bool = False) -> Eigenpairs:
        """All eigenvalues lambda of a small operator that rounding leaves meaningful."""
        mass = np.diag(self.operator.mass)
        matrix = self.shift * mass - self.operator.dense()
        if not np.isfinite(matrix).all():
            raise ComputationError("A reaction has no finite derivative at this state, so it has no growth rate.")
        values, vectors = np.linalg.eig(np.linalg.solve(matrix.T if transposed else matrix, mass))
        kept = abs(values) > _ROUNDING * abs(values).max()
        return self.shift - 1 / values[kept], list(vectors.T[kept])

    def dominant(self, count: int, start: np.ndarray | None = None, transposed: bool = False) -> Eigenpairs:
        """Its own largest eigenvalues, 1 / (shift - lambda)."""
        if not self.is_dense:
            return self.arnoldi(lambda vector: self(vector, transposed), count, start, self.operator.symmetric)
        values, vectors = self.spectrum(transposed)
        order = np.argsort(abs(self.shift - values))[:count]
        return 1 / (self.shift - values[order]), [vectors[index] for index in order]

    def arnoldi(
        self, apply: Callable[[np.ndarray], np.ndarray], count: int, start: np.ndarray | None, hermitian: bool
    ) -> Eigenpairs:
        """The largest eigenvalues of a linear map, and its eigenvectors, by Krylov-Schur with deflation for repeats."""
        comm, size = self.operator.comm, self.operator.size
        root = np.sqrt(self.operator.mass)  # in these variables a symmetric problem stays symmetric
        count = min(count, size)
        basis = 2 * count + _SPARE_VECTORS
        # After an error SLEPc gets the identity, on which it ends at once.
        self._callbacks = Callbacks(comm, len(root), after_failure=lambda given: given)
        self._matrix = self._callbacks.matrix(lambda given: root * apply(given / root))
        solver = SLEPc.EPS().create(comm)
        solver.setOperators(self._matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP if hermitian else SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(count, min(max(basis, _COLD_BASIS if start is None else _WARM_BASIS), size))
        if self.options:
            with self.settings.configuring(solver, {}, self.options):
                solver.setFromOptions()
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        if start is not None:
            solver.setInitialSpace([self._vector(root * start)])
        values, vectors = self._solved(solver, count, root if start is None else root * start)
        while hermitian and self.repeated and count > 1 and len(values) + basis < size:
            # One Krylov space holds one vector of a repeated eigenvalue, so look again beside those found.
            noise = np.random.default_rng([len(values), comm.rank]).normal(size=len(root))
            solver.setDeflationSpace(list(map(self._vector, vectors)))
            solver.setDimensions(1, basis)
            solver.setInitialSpace([self._vector(noise)])
            (value, *_), (vector, *_) = self._solved(solver, 1, noise)
            if abs(value) <= sorted(map(abs, values))[-count]:
                break
            values.append(value)
            vectors.append(vector)
        solver.destroy()
        self._matrix.destroy()
        del self._matrix, self._callbacks
        kept = count if hermitian or count == 1 else count + 1  # so as not to part a complex pair
        order = np.argsort(-abs(np.array(values)), kind="stable")[:kept]
        return np.array(values)[order], [vectors[index] / root for index in order]

    def _solved(self, solver: Any, count: int, restart: np.ndarray) -> tuple[list[complex], list[np.ndarray]]:
        """At the tightest tolerance that the gaps between the eigenvalues allow."""
        looser = [share * self.settings.tolerance for share in (_PILED_SHARE, VALUE_SHARE)]
        tolerances = [self.tolerance, *(each for each in looser if each > self.tolerance and not self.repeated)]
        for tolerance in tolerances:
            restarts = self.restarts if tolerance == self.tolerance else _USUAL_RESTARTS
            solver.setTolerances(tolerance, _MOST_RESTARTS if tolerance == tolerances[-1] else restarts)
            with refusals_of(self.options):
                solver.solve()
            self._callbacks.raise_failure()
            if solver.getConverged() >= count:
                break
            solver.setInitialSpace([self._vector(restart)])  # without which SLEPc would not solve again
        else:
            raise ComputationError(
                f"The eigenvalue solve found {solver.getConverged()} of {count} eigenvalues: they lie too close. "
                "A smaller landscape, or a periodic one, separates them."
            )
        self.piled = tolerance > self.tolerance
        if self.piled or "eps_tol" in self.options:
            self.settings.log.loosest = max(self.settings.log.loosest, tolerance)
        real, imaginary = self._matrix.createVecs()
        values, vectors = [], []
        for index in range(solver.getConverged()):
            values.append(complex(solver.getEigenpair(index, real, imaginary)))
            vectors.append(real.array + 1j * imaginary.array if values[-1].imag else real.array.copy())
        return values, vectors

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self._matrix.createVecRight()
        vector.array[:] = values
        return vector
