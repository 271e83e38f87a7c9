"""The principal eigenpair of a symmetric stencil, with one multigrid cycle an iteration and no inner solve."""

import math

import numpy as np
from scipy.linalg import eigh

from ecotone.errors import ComputationError
from ecotone.parallel import summed
from ecotone.solvers.linear.stencil import StencilSolver
from ecotone.stencil.compiled import call

_MOST_ITERATIONS = 3000
_SUSPICIOUS = 15  # iterations, after which either the eigenvalues lie close or the preconditioner is poor


def lowest(
    solver: StencilSolver, start: np.ndarray, shift: float, tolerance: float, floor: float
) -> tuple[float, np.ndarray]:
    """The least mu of S x = mu M x, for the solver's S = shift M - A, by LOBPCG (Knyazev 2001). Collective.

    Each iteration minimises x.Sx / x.Mx over the span of x, the preconditioned residual B r and the last step. Some
    eigenvalue lies within about sqrt(mu r.Br) of mu; that must fall below `tolerance` times the larger of `floor`
    and |shift - mu|.
    """
    comm, mass = solver.comm, solver.operator.mass
    # The rows are x, the last step and the new direction; then S times each.
    space, residual = np.zeros((6, len(mass))), np.empty(len(mass))
    space[0] = start
    solver.times(space[0], space[3])
    energy, norm = summed(comm, np.array([space[0] @ space[3], space[0] @ np.multiply(mass, space[0], out=residual)]))
    value, weights = float(energy / norm), np.array([1 / math.sqrt(norm), 0, 0])
    for iteration in range(_MOST_ITERATIONS):
        call("ritz_step", len(mass), weights, value, mass, space, residual)
        solver.precondition(residual, space[2])
        distance = math.sqrt(abs(value * summed(comm, np.array(residual @ space[2]))))
        wanted = tolerance * max(abs(shift - value), floor)
        if distance <= wanted:
            # Of patches whose rates differ by less than the tolerance, any mixture will do, and so a positive one.
            return value, np.abs(space[0], out=residual)
        if not math.isfinite(distance):
            break
        solver.settings.stop_if_asked()
        solver.settings.iterated(iteration, distance / wanted)
        if iteration == _SUSPICIOUS:
            solver.probe(residual)
        solver.times(space[2], space[5])
        call("ritz_products", len(mass), mass, space, products := np.zeros((2, 6)))
        value, weights = _ritz(*summed(comm, products)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
    raise ComputationError(
        f"The growth rate did not settle in {iteration + 1} iterations. Check that the reactions are finite, or try "
        'numerics.scheme = "elements".'
    )


def _ritz(stiffness: np.ndarray, mass: np.ndarray) -> tuple[float, np.ndarray]:
    """The least eigenpair of the small problem, leaving out directions that rounding has made dependent."""
    scale = 1 / np.sqrt(np.where(mass.diagonal() > 0, mass.diagonal(), np.inf))
    sizes, axes = eigh(mass * np.outer(scale, scale))
    basis = scale[:, None] * axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
    values, vectors = eigh(basis.T @ stiffness @ basis)
    return float(values[0]), basis @ vectors[:, 0]
