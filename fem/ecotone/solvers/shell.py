"""Functions of arrays as PETSc's matrices and preconditioners."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.errors import EcotoneError
from ecotone.parallel import Comm

type Map = Callable[[np.ndarray], np.ndarray]


class Callbacks:
    """No exception may pass through PETSc. So the first is kept, and from then on `after_failure` gives the results.

    size: of this rank's part of a vector. scale: the factor by which PETSc has asked to scale the matrix.
    """

    def __init__(self, comm: Comm, size: int, after_failure: Callable[[np.ndarray], Any] = lambda _: np.nan) -> None:
        self.comm, self.after_failure = comm, after_failure
        self.sizes, self.scale = (size, comm.allreduce(size)), 1.0
        self.failure: EcotoneError | None = None

    def call(self, function: Callable[[np.ndarray], Any], given: PETSc.Vec) -> Any:
        if self.failure is None:
            try:
                return function(given.array_r)
            except EcotoneError as error:
                self.failure = error
        return self.after_failure(given.array_r)

    def raise_failure(self) -> None:
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure

    def matrix(self, multiply: Map) -> PETSc.Mat:
        """Destroy it, or let it hold a solver only weakly: PETSc loses what is let go while it collects garbage."""
        return PETSc.Mat().createPython((self.sizes, self.sizes), _Context(self, multiply), comm=self.comm)

    def solve_by(self, ksp: PETSc.KSP, solve: Map) -> None:
        """Make the KSP hand its solves to this function."""
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Context(self, solve))


class _Context:
    def __init__(self, callbacks: Callbacks, function: Map) -> None:
        self.callbacks, self.function = callbacks, function

    def apply(self, _owner: Any, given: PETSc.Vec, found: PETSc.Vec) -> None:
        found.array[:] = self.callbacks.call(self.function, given)

    mult = apply

    def scale(self, _owner: Any, factor: float) -> None:
        self.callbacks.scale *= factor
