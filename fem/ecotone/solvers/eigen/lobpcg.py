"""The principal eigenpair of a stencil, with one multigrid cycle an iteration and no inner solve.

Each method finds the least mu of S x = mu M x, for the solver's S = shift M - A. Each iteration takes the best x in the
span of x, the preconditioned residual B r and the last step. Some eigenvalue lies within about sqrt(mu r.Br) of mu;
that must fall below `tolerance` times the larger of `floor` and |shift - mu|. All is collective.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import eigh

from ecotone.errors import ComputationError
from ecotone.parallel import largest, summed, total
from ecotone.solvers.linear.stencil import StencilSolver
from ecotone.stencil.compiled import call

_MOST_ITERATIONS, _MOST_DAVIDSON, _MOST_TWO_SIDED = 3000, 600, 150
# Iterations, after which either the eigenvalues lie close or the preconditioner is poor.
_SUSPICIOUS, _SUSPICIOUS_TWO_SIDED = 15, 20
_NOISE = 100  # times the tolerance: what nearly equal eigenvalues leave of their vectors, beside the peak
_MOST_NEGATIVE = 1e-2  # of an eigenvector's norm; more shows an eigenvalue that rounding and drift have made up
_DEPENDENT = 1e-10  # a direction of the span with so small a squared norm is rounding
_LEAST_WANTED = 1e-12  # of the eigenvalue: what rounding allows


def lobpcg(
    solver: StencilSolver, start: np.ndarray, shift: float, tolerance: float, floor: float
) -> tuple[float, np.ndarray]:
    """For a symmetric S, by LOBPCG (Knyazev 2001)."""
    iterate = _Iterate(solver, start)
    for iteration in range(_MOST_ITERATIONS):
        wanted = tolerance * max(abs(shift - iterate.value), floor)
        if iterate.distance <= wanted:
            # Of patches whose rates differ by less than the tolerance, any mixture will do, and so a positive one.
            return iterate.value, np.abs(iterate.vector, out=iterate.residual)
        if not math.isfinite(iterate.distance):
            break
        solver.settings.stop_if_asked()
        solver.settings.iterated(iteration, iterate.distance / wanted)
        if iteration == _SUSPICIOUS:
            solver.probe(iterate.residual)
        iterate.improve()
    raise ComputationError(
        f"The growth rate did not settle in {iteration + 1} iterations. Check that the reactions are finite, or try "
        'numerics.scheme = "elements".'
    )


def davidson(
    solver: StencilSolver, start: np.ndarray, shift: float, tolerance: float, floor: float
) -> tuple[float, np.ndarray] | None:
    """For an S that is not far from symmetric, as among life stages, by Davidson's method with the same short span.

    None if it does not settle on a positive vector, as only the principal one is.
    """
    iterate, mass = _Iterate(solver, start), solver.operator.mass
    for iteration in range(_MOST_DAVIDSON):
        wanted = tolerance * max(abs(shift - iterate.value), floor)
        if not iterate.distance > wanted:
            vector = iterate.vector * math.copysign(1, total(solver.comm, mass @ iterate.vector))
            is_positive = total(solver.comm, mass @ np.minimum(vector, 0) ** 2) < _MOST_NEGATIVE**2
            return (iterate.value, abs(vector)) if is_positive and math.isfinite(iterate.distance) else None
        solver.settings.stop_if_asked()
        solver.settings.iterated(iteration, iterate.distance / wanted)
        if iteration == _SUSPICIOUS_TWO_SIDED:
            solver.probe(iterate.residual)
        iterate.improve()
    return None


def two_sided(
    solver: StencilSolver, starts: Iterable[np.ndarray | None], shift: float, tolerance: float, floor: float
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """With the right and left eigenvectors x and y, by Davidson's method on each side (Stathopoulos 2007).

    The value is y.Sx / y.Mx, whose error is the product of the two sides' over their overlap y.Mx. None if that overlap
    is too small for it to settle, as when the drift carries a population far from where it breeds.
    """
    comm, mass = solver.comm, solver.operator.mass
    gauge, loss = solver.operator.gauge(solver.settings)
    solver.prepare_cycles(loss)
    right, left = sides = [
        _Iterate(each, np.ones(len(mass)) if start is None else start / factor, factor)
        for each, factor, start in zip((solver, solver.transpose), (gauge, 1 / gauge), starts, strict=True)
    ]
    for iteration in range(_MOST_TWO_SIDED):
        overlap, energy = summed(comm, np.array([(mass * right.vector) @ left.vector, right.image @ left.vector]))
        value, distance = energy / overlap, np.max([right.distance, left.distance])
        wanted = tolerance * max(abs(shift - value), floor) * math.sqrt(abs(overlap))
        if not (math.isfinite(distance) and wanted > _LEAST_WANTED * abs(value)):
            return None
        if distance <= wanted:
            vectors = [side.vector * math.copysign(1, total(comm, mass @ side.vector)) for side in sides]
            if max(total(comm, mass @ np.minimum(each, 0) ** 2) for each in vectors) > _MOST_NEGATIVE**2:
                return None
            # The gauge would magnify the noise in their far tails.
            kept = [each * (each > _NOISE * tolerance * largest(comm, each)) for each in vectors]
            return float(value), kept[0] * gauge, kept[1] / gauge
        solver.settings.stop_if_asked()
        solver.settings.iterated(iteration, distance / wanted)
        for side in (side for side in sides if side.distance > wanted):
            if iteration == _SUSPICIOUS_TWO_SIDED:
                side.solver.probe(side.residual)
                side.solver.prepare_cycles(loss)
            side.improve()
    return None


class _Iterate:
    """An approximate eigenvector of S, or of S / gauge * gauge."""

    def __init__(self, solver: StencilSolver, start: np.ndarray, gauge: np.ndarray | None = None) -> None:
        self.solver, self.gauge, self.mass = solver, gauge, solver.operator.mass
        # The rows are x, the last step and the new direction; then S times each.
        self.span, self.residual = np.zeros((6, len(start))), np.empty(len(start))
        self.vector, self.image = self.span[0], self.span[3]
        self.vector[:] = start
        self._multiply(self.vector, self.image)
        weighted = np.multiply(self.mass, start, out=self.residual)
        energy, norm = summed(solver.comm, np.array([start @ self.image, start @ weighted]))
        self._move(float(energy / norm), np.array([norm**-0.5, 0, 0]))

    def improve(self) -> None:
        """One step of Rayleigh and Ritz."""
        span, products = self.span, np.zeros((2, 6))
        self._multiply(span[2], span[5])
        call("ritz_products", len(self.mass), self.mass, span, products)
        matrices = products[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        if not self.solver.operator.symmetric:
            matrices[0, [1, 2, 2], [0, 0, 1]] = span[1] @ span[3], span[2] @ span[3], span[2] @ span[4]
        stiffness, gram = summed(self.solver.comm, matrices)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        sizes, axes = eigh(gram * np.outer(scale, scale))
        basis = scale[:, None] * axes[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])
        values, vectors = np.linalg.eig(basis.T @ stiffness @ basis)
        weights = basis @ vectors[:, values.real.argmin()]
        weights = (weights * np.conj(gram[0] @ weights)).real  # of a complex pair, the part that is nearest to x
        weights /= math.sqrt(weights @ gram @ weights)
        self._move(float(weights @ stiffness @ weights), np.ascontiguousarray(weights))

    def _multiply(self, vector: np.ndarray, out: np.ndarray) -> None:
        if self.gauge is None:
            self.solver.times(vector, out=out)
        else:
            np.divide(self.solver.times(vector * self.gauge, out=out), self.gauge, out=out)

    def _move(self, value: float, weights: np.ndarray) -> None:
        call("ritz_step", len(self.mass), weights, value, self.mass, self.span, self.residual)
        self.solver.precondition(self.residual, self.span[2])
        self.value = value
        self.distance = math.sqrt(abs(value * total(self.solver.comm, self.residual @ self.span[2])))
