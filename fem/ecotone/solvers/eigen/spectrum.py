"""The rightmost eigenvalues of A x = lambda M x, by shift-and-invert.

SLEPc's Krylov-Schur method (restarted Arnoldi, or Lanczos if A is symmetric) works on a function of
(shift M - A)^-1 M, whose eigenvalues are 1 / (shift - lambda). Small problems go to LAPACK.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ecotone.errors import ComputationError, EcotoneError, Unresolved
from ecotone.parallel import largest, summed, total
from ecotone.solvers.eigen.lobpcg import lowest
from ecotone.solvers.eigen.two_sided import lowest_of_both
from ecotone.solvers.linear.assembled import DENSE_BELOW, Settings, ShiftedSolver
from ecotone.solvers.linear.stencil import StencilSolver, shifted_solver, solve_accuracy
from ecotone.solvers.operators.assembled import Operator
from ecotone.solvers.system import AnyOperator
from ecotone.stencil.operator import StencilOperator

# All far below any error of the mesh. Stability asks mainly for a sign, and its iterations cost two solves each.
_TOLERANCE, _PRINCIPAL_TOLERANCE, _STABILITY_TOLERANCE = 1e-11, 1e-10, 1e-9
_ABOVE_SOLVES = 100  # Arnoldi cannot converge to within the noise of inexact solves
_VALUE_SHARE, _VECTOR_SHARE = 3e-2, 1e-3  # of the answer's tolerance, for LOBPCG: see `principal`
_PILED_SHARE = 1e-3  # of the answer's tolerance: eigenvalues that pile up cannot be told apart, and need not be
_TAIL_ACCURACY = 3e-2
_TAIL_SHIFT = 2e-2  # of the scale: tails fall off nearly as they would at the eigenvalue itself
_SPARE_VECTORS = 10  # in the Krylov basis, beyond twice the count, to tell apart the last ones wanted from the next
_WARM_BASIS, _COLD_BASIS = 16, 24  # the least basis, with a start and without: a small one restarts often
_MOST_RESTARTS = 400  # by then the eigenvalues lie too close to be separated
_USUAL_RESTARTS = 40  # enough for any that do not pile up
_FEW_RESTARTS = 8  # where they are likely to; but under drift a loose residual leaves an error 100 times as large
_DENSE_REPEATED_BELOW = 1500  # unknowns, for which LAPACK still takes only seconds
_ROUNDING = 1e-14  # of the inverse's largest eigenvalue: smaller ones are noise

_UNDERFLOW = 1e-200  # of the peak: smaller entries are too near underflow to give a ratio
_LIFT = 1e-30  # entries are held this far below that, so that they stay positive and still do not count
_SOLVES_PER_SHIFT = 3  # a solve costs much less than the factorisation for a new shift
_APPROACH = 0.99  # of the gap: stopping short keeps the matrix regular, and its inverse positive
_LEAST_GAP = 1e-8  # of the scale: a nearer shift would leave the solves few digits
_MOST_SHIFTS, _MOST_LEFT_SOLVES = 300, 100  # only to end a stall: convergence is superlinear once it sets in

_GAMMA = 1 - math.sqrt(0.5)  # makes the two-stage SDIRK method L-stable and of second order
_LEAST_LEADING, _LEAST_FACTOR = 0.3, 0.25  # R dips to -0.21 for fast decay, so smaller factors rank nothing
_MARGIN = 0.05  # of the rate: a shift clear of the bound on the eigenvalues, but near enough to separate them
_SLOW_SHARE = 1e-3  # with no reactions, a rate well below the mesh's fastest stands in for theirs


@dataclass(frozen=True)
class Principal:
    """The real, rightmost eigenvalue of an operator that keeps states positive, with its eigenvectors.

    undershoot: the most negative entry of `right` over its largest. If it is not tiny, the mesh is too coarse.
    """

    value: float
    right: np.ndarray
    left: np.ndarray | None
    undershoot: float
    with_tails: Callable[[], np.ndarray] | None = None

    @property
    def shape(self) -> np.ndarray:
        """`right`, with any far tails that it lacks since they do not affect the value. Collective."""
        return self.with_tails() if self.with_tails else self.right


def principal(
    operator: AnyOperator,
    shift: float,
    settings: Settings,
    *,
    left: bool = False,
    scale: float = 0.0,
    start: np.ndarray | None = None,
) -> Principal:
    """The Perron (Krein-Rutman) eigenpair, by shift-and-invert, or by LOBPCG for a raster's symmetric stencil.

    The shift should lie a little above the eigenvalue, whose error is relative to at least `scale`.

    start: the eigenvector of an operator that is nearly the same, and nowhere higher; with drift, the left one too.
    """
    if isinstance(operator, Operator) and operator.delicate:
        return _entrywise(operator, shift, scale or abs(shift), settings)
    if isinstance(operator, StencilOperator) and operator.drifts:
        return _drifting(operator, shift, scale or abs(shift), settings, start, _VECTOR_SHARE if left else _VALUE_SHARE)
    start = np.ones(len(operator.mass)) if start is None else start
    inverse = _Inverse(operator, shift, settings, _PRINCIPAL_TOLERANCE)
    if isinstance(inverse.solver, StencilSolver) and operator.symmetric:
        # An eigenvalue's error is of second order in the eigenvector's, but what is made of both vectors is not.
        value, right = lowest(
            inverse.solver, start, shift, settings.tolerance * (_VECTOR_SHARE if left else _VALUE_SHARE), scale
        )
    else:
        values, (right, *_) = inverse.dominant(1, start=start)
        value = (1 / values[0]).real
        right = abs(right) if inverse.piled else right  # any mixture will do, and so a positive one
    value, right = shift - value, _upright(operator, right)
    adjoint = None
    if left:
        adjoint = (
            right if operator.symmetric else _upright(operator, inverse.dominant(1, start=right, transposed=True)[1][0])
        )
    return Principal(float(value), right, adjoint, max(0.0, largest(operator.comm, -right)))


def _drifting(
    operator: StencilOperator, shift: float, scale: float, settings: Settings, start: np.ndarray | None, share: float
) -> Principal:
    """By `lowest_of_both`; failing that by `perron` on the plain fluxes, with their corrections to first order."""
    comm, solver = operator.comm, StencilSolver(operator, settings, solve_accuracy(settings))
    solver.prepare(shift)
    starts = (None, None) if start is None else np.broadcast_to(start, (2, len(operator.mass)))
    if found := lowest_of_both(solver, starts, shift, share * settings.tolerance, scale):
        value, right, left = shift - found[0], _upright(operator, found[1]), _upright(operator, found[2])

        def with_tails() -> np.ndarray:
            """By one rough inverse iteration, for the correction alone."""
            again, gap = StencilSolver(operator, settings, _TAIL_ACCURACY), _TAIL_SHIFT * max(scale, abs(value))
            again.prepare(value + gap)
            return _upright(operator, right + again.solve(gap * operator.mass * right - again.times(right)))

        return Principal(value, right, left, 0.0, with_tails)
    mode = _entrywise(operator.assembled(), shift, scale, settings)
    energy, overlap = summed(comm, np.array([solver.times(mode.right), operator.mass * mode.right]) @ mode.left)  # type: ignore[operator]
    return replace(mode, value=float(shift - energy / overlap))


def _entrywise(operator: Operator, shift: float, scale: float, settings: Settings) -> Principal:
    """By `perron`. If the mesh lets that turn negative, by Arnoldi's method, as long as the condition number allows."""
    comm, mass = operator.comm, operator.mass
    # Jumps that act with the drift can lift the eigenvalue over the shift.
    for lift in (0, 10 * scale):
        if mode := perron(operator, shift + lift, scale, np.ones(len(mass)), settings):
            if largest(comm, mode.right * mode.left) < _UNDERFLOW / _LIFT:
                raise ComputationError(
                    "Drift is so strong beside diffusion, with a Péclet number near 1000 or more, that the shape of a "
                    "rare species spans more than the range of a float. Use a shorter landscape or more diffusion."
                )
            return mode
    mode = principal(replace(operator, delicate=False), shift, settings, left=True, scale=scale)
    sums = summed(comm, np.array([mode.left * mode.left, mode.right * mode.right, mode.left * mode.right]) @ mass)  # type: ignore[operator]
    if not _PRINCIPAL_TOLERANCE * np.sqrt(sums[0] * sums[1]) < _VALUE_SHARE * settings.tolerance * sums[2]:
        raise Unresolved("the mesh does not resolve the thin layers that the drift makes")
    return mode


def perron(operator: Operator, shift: float, scale: float, start: np.ndarray, settings: Settings) -> Principal | None:
    """As `principal`, by Noda's inverse iteration; None if the iterates do not stay positive.

    Each iteration solves (shift M - A) y = M x. By the Collatz-Wielandt bounds, shift - lambda lies between the least
    and the greatest x_i / y_i, so the shift can move down towards lambda without passing it. The value returned is a
    two-sided Rayleigh quotient.

    It is accurate entry by entry, where Krylov methods fail: when the eigenvectors span many orders of magnitude.
    """
    comm, mass = operator.comm, operator.mass
    solver, right = ShiftedSolver(operator, settings, entrywise=True), start
    for _ in range(_MOST_SHIFTS):
        solver.prepare(shift)
        for _ in range(_SOLVES_PER_SHIFT):
            given, right = right, solver.solve(mass * right)
            peak = largest(comm, abs(right))
            if not largest(comm, -right) < _UNDERFLOW * peak < np.inf:
                return None
            counted = right > _UNDERFLOW * peak
            ratios, right = given[counted] / right[counted], np.maximum(right / peak, _LIFT * _UNDERFLOW)
        gap, spread = -largest(comm, -ratios), largest(comm, ratios)
        if spread - gap < _PRINCIPAL_TOLERANCE * scale or gap < _LEAST_GAP * scale:
            break
        # The eigenvalue lies at least `gap` below the shift.
        shift -= _APPROACH * gap
    else:
        return None
    left = np.ones(len(mass))
    for _ in range(_MOST_LEFT_SOLVES):
        left, before = solver.solve(mass * left, transposed=True), left
        left /= largest(comm, abs(left))
        if largest(comm, abs(left - before) * right) < _TOLERANCE * largest(comm, left * right):
            break
    weighted = left * mass
    return Principal(
        shift - total(comm, weighted * right) / total(comm, weighted * solver.solve(mass * right)), right, left, 0.0
    )


def nearest(
    operator: AnyOperator, shift: float, count: int, settings: Settings, repeated: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The eigenvalues nearest to a shift that lies right of them all, rightmost first, with their eigenvectors.

    With `repeated`, an eigenvalue of a symmetric operator is sure to be listed as often as it occurs.
    """
    inverse = _Inverse(operator, shift, settings, _TOLERANCE, repeated)
    values, vectors = inverse.dominant(count)
    if isinstance(solver := inverse.solver, StencilSolver) and operator.symmetric:
        # Rayleigh quotients square the error of inexact solves, which would hide an eigenvalue of zero.
        forms = summed(operator.comm, np.array([[x @ (operator.mass * x), x @ solver.times(x)] for x in vectors]))
        values = forms[:, 0] / forms[:, 1]
    return _rightmost_first(shift - 1 / values, vectors)


def rightmost(
    operator: AnyOperator, rates: tuple[float, float], count: int, settings: Settings
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The eigenvalues with the largest real parts, given bounds on the magnitude and the growth of the local part.

    Shift-and-invert alone would miss an oscillating mode behind slow real ones. Arnoldi therefore works on an
    L-stable approximation to exp(A / rate), whose largest eigenvalues are the rightmost of A. It is the stability
    function of Alexander's SDIRK method, R(z) = (1 + (1 - 2 gamma) z) / (1 - gamma z)^2, which takes two solves with
    one matrix. Rayleigh quotients of the inverse then give the eigenvalues themselves.
    """
    if isinstance(operator, StencilOperator) and len(groups := operator.groups()) > 1:
        return _rightmost_by_group(operator, groups, rates, count, settings)
    size, growth = rates
    size = (
        size
        or _SLOW_SHARE * (largest(operator.comm, operator.magnitude) / largest(operator.comm, operator.mass))
        or 1.0
    )
    if len(operator.blocks) == 1 and count == 1 and (not isinstance(operator, Operator) or operator.delicate):
        mode = principal(operator, max(growth, 0) + _MARGIN * size, settings, scale=2 * _MARGIN * size)
        return np.array([complex(mode.value)]), [mode.right]
    if len(operator.blocks) == 1:
        return nearest(operator, max(growth, 0) + _MARGIN * size, count, settings)
    shift = size / _GAMMA
    inverse = _Inverse(operator, shift, settings, _STABILITY_TOLERANCE)
    if inverse.dense is not None:
        values, vectors = _rightmost_first(*inverse.spectrum())
        return values[:count], vectors[:count]

    def step(vector: np.ndarray) -> np.ndarray:
        once = shift * inverse(vector)
        return ((1 - _GAMMA) * shift * inverse(once) - (1 - 2 * _GAMMA) * once) / _GAMMA

    if isinstance(operator, Operator) and operator.delicate:
        inverse.restarts = _FEW_RESTARTS
    factors, vectors = inverse.arnoldi(step, count, None, hermitian=False)
    if abs(factors[0]) < _LEAST_LEADING:
        # Everything decays faster than the approximation can rank.
        return nearest(operator, shift, count, settings)
    vectors = [vector for factor, vector in zip(factors, vectors, strict=True) if abs(factor) >= _LEAST_FACTOR]
    quotients = []
    for vector in vectors:
        image = inverse(vector.real) + (1j * inverse(vector.imag) if np.iscomplexobj(vector) else 0)
        product = np.vdot(vector, image)
        real, imaginary, norm = summed(
            operator.comm, np.array([product.real, product.imag, np.vdot(vector, vector).real])
        )
        quotients.append(complex(real, imaginary) / norm)
    return _rightmost_first(shift - 1 / np.array(quotients), vectors)


def _rightmost_by_group(
    operator: StencilOperator, groups: list[list[int]], rates: tuple[float, float], count: int, settings: Settings
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The eigenvalues of a block triangular matrix, as when a species has died out, are those of its diagonal blocks.

    A lone block is symmetric, and gives only its first, by LOBPCG. A vector is zero outside its group: it lacks the
    response of the other groups, but a push along it still excites its mode.
    """
    values, vectors = [], []
    for group in groups:
        found = rightmost(operator.among(group), rates, count if len(group) > 1 else 1, settings)
        for value, part in zip(*found, strict=True):
            vector = np.zeros((len(operator.blocks), len(operator.mass) // len(operator.blocks)), part.dtype)
            vector[group] = part.reshape(vector[group].shape)
            values.append(value)
            vectors.append(vector.ravel())
    return _rightmost_first(np.array(values), vectors)


def _rightmost_first(values: np.ndarray, vectors: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    order = np.argsort(-values.real, kind="stable")
    return values[order].astype(complex), [vectors[index] for index in order]


def _upright(operator: AnyOperator, vector: np.ndarray) -> np.ndarray:
    vector = vector.real * math.copysign(1, total(operator.comm, operator.mass * vector.real))
    return vector / largest(operator.comm, abs(vector))


class _Inverse:
    """(shift M - A)^-1 M, whose eigenvalues are 1 / (shift - lambda)."""

    def __init__(
        self, operator: AnyOperator, shift: float, settings: Settings, tolerance: float, repeated: bool = False
    ) -> None:
        self.operator, self.shift, self.tolerance, self.repeated = operator, shift, tolerance, repeated
        self.dense, self.solver, self.settings, self.piled = None, None, settings, False
        self.restarts = _USUAL_RESTARTS  # at its own tolerance, before looser ones are tried
        self._failures: list[EcotoneError] = []
        # Only LAPACK is sure to find every copy of a repeated eigenvalue without symmetry.
        if operator.comm.size == 1 and operator.size < (
            _DENSE_REPEATED_BELOW if repeated and not operator.symmetric else DENSE_BELOW
        ):
            self.dense = np.diag(shift * operator.mass) - operator.dense()
            if not np.isfinite(self.dense).all():
                raise ComputationError("A reaction has no finite derivative at this state, so it has no growth rate.")
        else:
            self.solver = shifted_solver(operator, settings)
            if isinstance(self.solver, StencilSolver):
                self.tolerance = max(tolerance, _ABOVE_SOLVES * self.solver.accuracy)
            self.solver.prepare(shift)

    def __call__(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        assert self.solver is not None
        return self.solver.solve(self.operator.mass * vector, transposed=transposed)

    def spectrum(self, transposed: bool = False) -> tuple[np.ndarray, list[np.ndarray]]:
        """All eigenvalues lambda of a small operator that rounding leaves meaningful."""
        assert self.dense is not None
        values, vectors = np.linalg.eig(
            np.linalg.solve(self.dense.T if transposed else self.dense, np.diag(self.operator.mass))
        )
        kept = abs(values) > _ROUNDING * abs(values).max()
        return self.shift - 1 / values[kept], list(vectors.T[kept])

    def dominant(
        self, count: int, start: np.ndarray | None = None, transposed: bool = False
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        if self.dense is None:
            return self.arnoldi(lambda vector: self(vector, transposed), count, start, self.operator.symmetric)
        values, vectors = self.spectrum(transposed)
        order = np.argsort(abs(self.shift - values))[:count]
        return 1 / (self.shift - values[order]), [vectors[index] for index in order]

    def arnoldi(
        self, apply: Callable[[np.ndarray], np.ndarray], count: int, start: np.ndarray | None, hermitian: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The largest eigenvalues of a linear map, and its eigenvectors, by Krylov-Schur with deflation for repeats."""
        operator = self.operator
        # In these variables a symmetric problem stays symmetric.
        root, failures = np.sqrt(operator.mass), self._failures

        class Shell:
            def mult(self, _matrix: Any, given: PETSc.Vec, found: PETSc.Vec) -> None:
                # An exception must not pass through SLEPc, which ends at once when it meets the identity.
                try:
                    found.array[:] = given.array_r if failures else root * apply(given.array_r / root)
                except EcotoneError as error:
                    failures.append(error)
                    found.array[:] = given.array_r

        sizes = (len(root), operator.size)
        matrix = PETSc.Mat().createPython((sizes, sizes), Shell(), comm=operator.comm)
        real, imaginary = matrix.createVecs()
        count = min(count, operator.size)
        solver = SLEPc.EPS().create(operator.comm)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP if hermitian else SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(
            count,
            min(max(2 * count + _SPARE_VECTORS, _WARM_BASIS if start is not None else _COLD_BASIS), operator.size),
        )
        real.array[:] = root if start is None else root * start
        if start is not None:
            solver.setInitialSpace([real])
        values, vectors = self._converged(solver, count, real, imaginary)
        while hermitian and self.repeated and count > 1 and len(values) + 2 * count + _SPARE_VECTORS < operator.size:
            # One Krylov space holds one vector of a repeated eigenvalue, so look again beside those found.
            solver.setDeflationSpace([_like(real, vector) for vector in vectors])
            solver.setDimensions(1, 2 * count + _SPARE_VECTORS)
            solver.setInitialSpace(
                [_like(real, np.random.default_rng([len(values), operator.comm.rank]).normal(size=len(root)))]
            )
            (value, *_), (vector, *_) = self._converged(solver, 1, real, imaginary)
            if abs(value) <= sorted(map(abs, values))[-count]:
                break
            values.append(value)
            vectors.append(vector)
        solver.destroy()
        order = np.argsort(-abs(np.array(values)), kind="stable")[: count + (not hermitian and count > 1)]
        return np.array(values)[order], [vectors[index] / root for index in order]

    def _converged(
        self, solver: Any, count: int, real: PETSc.Vec, imaginary: PETSc.Vec
    ) -> tuple[list[complex], list[np.ndarray]]:
        # Eigenvalues that pile up cannot be told apart, and need not be: any mixture of their vectors will do.
        looser = [share * self.settings.tolerance for share in (_PILED_SHARE, _VALUE_SHARE)]
        tolerances = [self.tolerance, *(each for each in looser if each > self.tolerance and not self.repeated)]
        for tolerance in tolerances:
            restarts = self.restarts if tolerance == self.tolerance else _USUAL_RESTARTS
            solver.setTolerances(tolerance, _MOST_RESTARTS if tolerance == tolerances[-1] else restarts)
            solver.solve()
            if self._failures:
                raise self._failures[0]
            if solver.getConverged() >= count:
                self.piled = tolerance > self.tolerance
                self.settings.loosened.update([tolerance] if self.piled else [])
                break
            solver.setInitialSpace([real])  # without which SLEPc would not solve again
        if solver.getConverged() < count:
            raise ComputationError(
                f"The eigenvalue solve found {solver.getConverged()} of {count} eigenvalues: they lie too close. "
                "A smaller landscape, or a periodic one, separates them."
            )
        values, vectors = [], []
        for index in range(solver.getConverged()):
            value = solver.getEigenpair(index, real, imaginary)
            values.append(complex(value))
            vectors.append(real.array + 1j * imaginary.array if complex(value).imag else real.array.copy())
        return values, vectors


def _like(template: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
    vector = template.duplicate()
    vector.array[:] = values
    return vector
