"""The principal eigenpair of an operator that keeps states positive, accurately in every entry."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ecotone.errors import ComputationError, Unresolved
from ecotone.parallel import largest, summed, total
from ecotone.solvers.linear.assembled import AssembledSolver
from ecotone.solvers.operators.operator import Operator
from ecotone.solvers.settings import Settings

if TYPE_CHECKING:
    from ecotone.solvers.operators.assembled import AssembledOperator

PRINCIPAL_TOLERANCE, _LEFT_TOLERANCE = 1e-10, 1e-11  # far below any error of the mesh
VALUE_SHARE = 3e-2  # of the answer's tolerance: what an eigenvalue may be off by, where closer solves are dear

_UNDERFLOW = 1e-200  # of the peak: smaller entries are too near underflow to give a ratio
_LIFT = 1e-30  # entries are held this far below that, so that they stay positive and still do not count
_SOLVES_PER_SHIFT = 3  # a solve costs much less than the factorisation for a new shift
_APPROACH = 0.99  # of the gap: stopping short keeps the matrix regular, and its inverse positive
_LEAST_GAP = 1e-8  # of the scale: a nearer shift would leave the solves few digits
_MOST_SHIFTS, _MOST_LEFT_SOLVES = 300, 100  # only to end a stall: convergence is superlinear once it sets in


@dataclass(frozen=True)
class Principal:
    """The real, rightmost eigenvalue of an operator that keeps states positive, with its eigenvectors.

    undershoot: the most negative entry of `right` over its largest. If it is not tiny, the mesh is too coarse.
    """

    value: float
    right: np.ndarray
    left: np.ndarray | None
    undershoot: float = 0.0
    with_tails: Callable[[], np.ndarray] | None = None

    @property
    def shape(self) -> np.ndarray:
        """`right`, with any far tails that it lacks since they do not affect the value. Collective."""
        return self.with_tails() if self.with_tails else self.right


def upright(operator: Operator, vector: np.ndarray) -> np.ndarray:
    """With a positive total and a peak of 1."""
    vector = vector.real * math.copysign(1, total(operator.comm, operator.mass * vector.real))
    return vector / largest(operator.comm, abs(vector))


def principal_entrywise(operator: "AssembledOperator", shift: float, scale: float, settings: Settings) -> Principal:
    """By `noda`. If the mesh lets that turn negative, by Arnoldi's method, as long as the condition number allows."""
    from ecotone.solvers.eigen.krylov import principal_by_arnoldi

    comm, mass = operator.comm, operator.mass
    # Jumps that act with the drift can lift the eigenvalue over the shift.
    for lift in (0, 10 * scale):
        if mode := noda(operator, shift + lift, scale, np.ones(len(mass)), settings):
            if largest(comm, mode.right * mode.left) < _UNDERFLOW / _LIFT:
                raise ComputationError(
                    "Drift is so strong beside diffusion, with a Péclet number near 1000 or more, that the shape of a "
                    "rare species spans more than the range of a float. Use a shorter landscape or more diffusion."
                )
            return mode
    mode = principal_by_arnoldi(operator, shift, settings, left=True)
    vectors = np.array([mode.left, mode.right])
    (left, overlap), (_, right) = summed(comm, (vectors * mass) @ vectors.T)
    if not PRINCIPAL_TOLERANCE * np.sqrt(left * right) < VALUE_SHARE * settings.tolerance * overlap:
        raise Unresolved("the mesh does not resolve the thin layers that the drift makes")
    return mode


def noda(
    operator: "AssembledOperator", shift: float, scale: float, start: np.ndarray, settings: Settings
) -> Principal | None:
    """By Noda's inverse iteration; None if the iterates do not stay positive.

    Each iteration solves (shift M - A) y = M x. By the Collatz-Wielandt bounds, shift - lambda lies between the least
    and the greatest x_i / y_i, so the shift can move down towards lambda without passing it. The value returned is a
    two-sided Rayleigh quotient.

    It is accurate entry by entry, where Krylov methods fail: when the eigenvectors span many orders of magnitude.
    """
    comm, mass = operator.comm, operator.mass
    solver, right = AssembledSolver(operator, settings, entrywise=True), start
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
        if spread - gap < PRINCIPAL_TOLERANCE * scale or gap < _LEAST_GAP * scale:
            break
        # The eigenvalue lies at least `gap` below the shift.
        shift -= _APPROACH * gap
    else:
        return None
    left = np.ones(len(mass))
    for _ in range(_MOST_LEFT_SOLVES):
        left, before = solver.solve(mass * left, transposed=True), left
        left /= largest(comm, abs(left))
        if largest(comm, abs(left - before) * right) < _LEFT_TOLERANCE * largest(comm, left * right):
            break
    weighted = left * mass
    gap = total(comm, weighted * right) / total(comm, weighted * solver.solve(mass * right))
    return Principal(shift - gap, right, left)
