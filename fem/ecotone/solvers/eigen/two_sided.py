"""The principal eigenpair of a stencil with drift, with one multigrid cycle an iteration on each side."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import eigh

from ecotone.parallel import largest, summed, total
from ecotone.solvers.linear.stencil import StencilSolver
from ecotone.stencil.compiled import call
from ecotone.stencil.operator import StencilOperator

_MOST_ITERATIONS = 150
_NOISE = 100  # times the tolerance: what nearly equal eigenvalues leave of their vectors, beside the peak
_GAUGE_ACCURACY = 3e-3  # any gauge leaves the eigenvalue as it is
_MOST_EXPONENT = 300  # of the gauge, whose square must be a float
_SUSPICIOUS = 20  # iterations, after which either the eigenvalues lie close or the preconditioner is poor
_MOST_NEGATIVE = 1e-2  # of an eigenvector's norm; more shows an eigenvalue that rounding and drift have made up


def lowest_of_both(
    solver: StencilSolver, starts: Iterable[np.ndarray | None], shift: float, tolerance: float, floor: float
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """As `lobpcg.lowest`, with the right and left eigenvectors x and y, for a matrix that is not symmetric. Collective.

    Davidson's method, restarted with the last step (Stathopoulos 2007), runs on each side. The value is y.Sx / y.Mx,
    whose error is the product of the two sides' over their overlap y.Mx. None if that overlap is too small for it to
    settle, as when the drift carries a population far from where it breeds.
    """
    comm, mass = solver.comm, solver.operator.mass
    gauge, loss = _gauge(solver)
    solver.prepare_cycles(loss)
    right, left = sides = [
        _Side(each, factor, np.ones(len(mass)) if start is None else start / factor)
        for each, factor, start in zip((solver, solver.transpose), (gauge, 1 / gauge), starts, strict=True)
    ]
    for iteration in range(_MOST_ITERATIONS):
        overlap, energy = summed(
            comm, np.array([(mass * right.space[0]) @ left.space[0], right.space[3] @ left.space[0]])
        )
        value, distances = energy / overlap, np.array([side.distance for side in sides])
        wanted = tolerance * max(abs(shift - value), floor) * math.sqrt(abs(overlap))
        if not (math.isfinite(distances.sum()) and wanted > 1e-12 * abs(value)):
            return None
        if distances.max() <= wanted:
            vectors = [side.space[0] * math.copysign(1, total(comm, mass @ side.space[0])) for side in sides]
            if max(total(comm, mass @ np.minimum(each, 0) ** 2) for each in vectors) > _MOST_NEGATIVE**2:
                return None
            # The gauge would magnify the noise in their far tails.
            kept = [each * (each > _NOISE * tolerance * largest(comm, each)) for each in vectors]
            return float(value), kept[0] * gauge, kept[1] / gauge
        solver.settings.stop_if_asked()
        solver.settings.iterated(iteration, distances.max() / wanted)
        for side in (side for side in sides if side.distance > wanted):
            if iteration == _SUSPICIOUS:
                side.solver.probe(side.residual)
                side.solver.prepare_cycles(loss)
            side.improve()
    return None


def _gauge(solver: StencilSolver) -> tuple[np.ndarray, np.ndarray]:
    """E = exp(phi / 2), with which S / E * E is nearly symmetric (Liouville's transformation); and what it adds to S.

    grad phi is the part of drift / diffusion that is a gradient. It solves K_0 phi = (K' - K) 1, with K_0 the diffusion
    alone within closed walls. The added loss is about diffusion * |grad phi|^2 / 4.
    """
    operator, comm = solver.operator, solver.comm
    stencil, mass = next(
        (s, operator.mass[b]) for s, b in zip(operator.stencils, operator.blocks, strict=True) if s.tilt is not None
    )
    still, ones = stencil.walled_in, np.ones(len(mass))
    poisson = StencilSolver(StencilOperator(mass, (still,), {}), solver.settings, _GAUGE_ACCURACY)
    poisson.prepare(1e-2 * still.strongest / total(comm, mass))
    half = poisson.solve(stencil.column_sums - stencil.times(ones)) / 2
    gauge = np.exp(half.clip(-_MOST_EXPONENT, _MOST_EXPONENT))
    loss = -(still.times(gauge) / gauge + still.times(1 / gauge) * gauge) / 2
    return np.tile(gauge, len(operator.blocks)), np.tile(loss, len(operator.blocks))


class _Side:
    """The rows of `space` are x, the last step and the new direction; then S times each. All are in the gauge."""

    def __init__(self, solver: StencilSolver, gauge: np.ndarray, start: np.ndarray) -> None:
        self.solver, self.gauge, self.mass = solver, gauge, solver.operator.mass
        self.space, self.residual = np.zeros((6, len(start))), np.empty(len(start))
        self.space[0] = start
        energy, norm = summed(solver.comm, np.array([start @ self._times(start, self.space[3]), start**2 @ self.mass]))
        self._step(float(energy / norm), np.array([norm**-0.5, 0, 0]))

    def improve(self) -> None:
        space = self.space
        self._times(space[2], space[5])
        call("ritz_products", len(self.mass), self.mass, space, products := np.zeros((2, 6)))
        upper, gram = products[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        upper[1, 0], upper[2, 0], upper[2, 1] = space[1] @ space[3], space[2] @ space[3], space[2] @ space[4]
        stiffness, gram = summed(self.solver.comm, np.array([upper, gram]))
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        sizes, axes = eigh(gram * np.outer(scale, scale))
        basis = scale[:, None] * axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
        values, vectors = np.linalg.eig(basis.T @ stiffness @ basis)
        weights = basis @ vectors[:, values.real.argmin()]
        weights = (weights * np.conj(gram[0] @ weights)).real  # of a complex pair, the part that is nearest to x
        weights /= math.sqrt(weights @ gram @ weights)
        self._step(float(weights @ stiffness @ weights), weights)

    def _times(self, vector: np.ndarray, out: np.ndarray) -> np.ndarray:
        return np.divide(self.solver.times(vector * self.gauge, out), self.gauge, out=out)

    def _step(self, value: float, weights: np.ndarray) -> None:
        call("ritz_step", len(self.mass), np.ascontiguousarray(weights), value, self.mass, self.space, self.residual)
        self.solver.precondition(self.residual, self.space[2])
        self.distance = math.sqrt(abs(value * total(self.solver.comm, self.residual @ self.space[2])))
