"""Matrices and systems that are written out by hand, to test the solvers with no mesh and no model."""

from mpi4py import MPI

import numpy as np
from scipy.linalg import block_diag

from ecotone.errors import ComputationError
from ecotone.solvers.operators.assembled import AssembledOperator
from ecotone.solvers.operators.stencil import StencilOperator
from ecotone.stencil.operator import Links, Stencil
from ecotone.stencil.strips import Land, Strip


def operator(matrix, mass, dimension=1, pattern=None, **options):
    rows, columns = np.nonzero(matrix if pattern is None else pattern)
    return AssembledOperator(MPI.COMM_SELF, mass, rows, columns, matrix[rows, columns], len(mass), dimension, **options)


def chain(size, forward=0.7, backward=0.7):
    """Movement along a row with lethal ends, and its eigenvalues, rightmost first."""
    matrix = forward * np.eye(size, k=-1) + backward * np.eye(size, k=1) - (forward + backward) * np.eye(size)
    angles = np.pi * np.arange(1, size + 1) / (size + 1)
    return matrix, 2 * np.sqrt(forward * backward) * np.cos(angles) - forward - backward


def row_of_cells(size, conductance):
    """The stencil of a symmetric `chain`."""
    strip = Strip(MPI.COMM_SELF, [1], size)
    east, none = strip.framed(conductance), np.zeros(0, dtype=int)
    east = np.maximum(east, np.roll(east, -1, axis=1))  # the first cell's western side too
    return Stencil(Land(strip, np.ones((1, size), dtype=bool)), east, strip.zeros(), Links(none, none, np.zeros(0)))


def uneven(size):
    return np.random.default_rng(size).uniform(0.4, 2.5, size)


class SmallSystem:
    """M dw/dt = -K w + M f(w, t), where f takes and returns one row for each species.

    K is that of a `chain` with this conductance. If `matrix_free`, the steppers get it as a stencil.
    """

    comm, quasilinear = MPI.COMM_SELF, False

    def __init__(self, kinetics, species=1, mass=(1.7,), conductance=0.0, autonomous=True, matrix_free=False):
        self.kinetics, self.autonomous, self.sites = kinetics, autonomous, len(mass)
        self.names = tuple("uvw"[:species])
        self.blocks = tuple(slice(n * self.sites, (n + 1) * self.sites) for n in range(species))
        self.mass, self.size = np.tile(mass, species), species * self.sites
        self.conductance, self.matrix_free = conductance, matrix_free
        self.solves_exactly = not matrix_free
        self.stiffness = -chain(self.sites, conductance, conductance)[0]
        self.whole_stiffness = block_diag(*[self.stiffness] * species)

    def movement(self, block):
        mass = self.mass[self.blocks[block]]
        if self.matrix_free:
            return StencilOperator(mass, (row_of_cells(self.sites, self.conductance),), {})
        return operator(-self.stiffness, mass, symmetric=True)

    def moves_like(self, block):
        return block

    def gain(self, state):
        return 0.0

    def require_sound(self, state, time):
        pass

    def reaction(self, state, time=0.0, *, clip=False, out=None):
        rows = (np.maximum(state, 0) if clip else state).reshape(-1, self.sites)
        return np.multiply(self.mass, np.ravel(self.kinetics(*rows, time)), out=out)

    def rate(self, state, time=0.0, *, clip=False):
        return self.reaction(state, time, clip=clip) - self.whole_stiffness @ state

    def restoring(self, state, time):
        return np.minimum(np.diag(self._slopes(state, time, True)), 0) * np.minimum(state, 0)

    def jacobian(self, state, time=0.0, *, clip=False):
        matrix = self._slopes(state, time, clip) - self.whole_stiffness
        return operator(matrix, self.mass, pattern=np.ones_like(matrix), blocks=self.blocks)

    def reaction_rates(self, state, time=0.0):
        values = np.linalg.eigvals(self._slopes(state, time, True) / self.mass[:, None])
        return float(abs(values).max()), float(values.real.max())

    def peaks(self, state):
        return np.nan_to_num(abs(state), nan=np.inf, posinf=np.inf).reshape(-1, self.sites).max(axis=1)

    def per_unknown(self, by_species):
        return np.repeat(by_species, self.sites)

    def failure(self, state, time, start):
        return ComputationError(f"failed at t = {time:.3f}")

    def _slopes(self, state, time, clip):
        """dF/dw by the complex step, which is exact to rounding."""
        nudged = (np.maximum(state, 0) if clip else state) + 1e-30j * np.eye(self.size)
        return np.array([self.reaction(row, time).imag for row in nudged]).T / 1e-30


def brusselator(a, b):
    """The steady state (a, b / a) has a Hopf point at b = 1 + a^2, with the frequency a."""
    return SmallSystem(lambda u, v, t: (a - (b + 1) * u + u * u * v, b * u - u * u * v), species=2)
