"""Solves (shift M - A) x = b with PETSc, by the method that suits the size and the number of ranks."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.parallel import anywhere, largest, summed
from ecotone.solvers.linear.solver import Diverged, LinearSolver
from ecotone.solvers.settings import Settings

if TYPE_CHECKING:
    from ecotone.solvers.operators.assembled import AssembledOperator

DENSE_BELOW = 100
# Time steps are dominated by their mass term, so iterations pay off much sooner than for steady problems.
ITERATIVE_STEPS_FROM = 100_000
ITERATIVE_STEPS_FROM_IN_PARALLEL = 20_000
ITERATIVE_FROM = 6_000_000
MOST_RANKS_FOR_DIRECT = 32

# What counts as solved under a user's options: as a share of the load, or of that of a time step's correction; or the
# rounding of the matrix's terms.
_RESIDUAL, _STEP_RESIDUAL, _ROUNDING = 1e-9, 3e-2, 1e-14
_MOST_REFINEMENTS = 30

# LAPACK reports a singular matrix by these errors, where the sparse solvers give a reason.
_ZERO_PIVOT = (71, 81)
_SAME_SHIFT = 1e-10  # relative: what rounding leaves between two equal time steps

_DISSECTION = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
ALGEBRAIC_MULTIGRID = _SMOOTHER | {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
}


@dataclass(frozen=True, eq=False)
class Interpolation:
    """From a coarse level with `size` unknowns, of which this rank owns `owned`. Entries are by global index."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    owned: int
    size: int


def is_dense(operator: "AssembledOperator", settings: Settings) -> bool:
    """Whether LAPACK solves with the whole matrix."""
    return operator.comm.size == 1 and operator.size < DENSE_BELOW and not settings.options("ksp")


def petsc_matrix(comm: Any, sizes: Any, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> PETSc.Mat:
    """From each rank's entries by global index. `sizes` are the local and the global rows, and the same of columns."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False))
    matrix.setValuesCOO(values)
    return matrix


class AssembledSolver(LinearSolver):
    """By a factorisation, or by a Krylov method with multigrid.

    definite: the shifts will make the matrix definite, so no pivoting is needed.
    stepping: solves come with a good guess, and need only improve it.
    entrywise: the least entries must be accurate too, which LAPACK's exchanges of rows would spoil.
    """

    def __init__(
        self,
        operator: "AssembledOperator",
        settings: Settings,
        *,
        definite: bool = True,
        stepping: bool = False,
        entrywise: bool = False,
    ) -> None:
        self.comm, self.settings, self.options = operator.comm, settings, settings.options("ksp")
        self.symmetric, self.definite, self.stepping = operator.symmetric and definite, definite, stepping
        self.dimension, self.blocks, self.coarsening = operator.dimension, operator.blocks, operator.coarsening
        self.dense = is_dense(operator, settings) and not (stepping or entrywise)
        self.iterative, self.dissected = self._prefers_iteration(operator), operator.dissected
        self.shift, self.briefly = 0.0, False
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
        self.update(operator)

    def update(self, operator: Any) -> None:
        operator = operator.pruned()
        self.mass, values = operator.mass, np.append(-operator.values, np.zeros(len(operator.mass)))
        if self._has_pattern_of(operator):
            if not self.dense:
                self.matrix.setValuesCOO(values)
        else:
            self._allocate(operator, values)
        if self.dense:
            self._minus_a = -operator.dense()
        else:
            self.matrix.getDiagonal(self._found)
            self._diagonal = self.found.copy()

    def _has_pattern_of(self, operator: "AssembledOperator") -> bool:
        if self._pattern is None:
            return False
        pairs = zip(self._pattern, (operator.rows, operator.columns), strict=True)
        return self.dense or not anywhere(self.comm, not all(a is b or np.array_equal(a, b) for a, b in pairs))

    def _allocate(self, operator: "AssembledOperator", values: np.ndarray) -> None:
        """The matrix has the operator's entries, and then the whole diagonal."""
        sizes = len(self.mass), operator.size
        if self.dense:
            self.matrix = PETSc.Mat().createDense((sizes, sizes), comm=self.comm)
        else:
            own = np.arange(len(self.mass), dtype=PETSc.IntType) + (self.comm.exscan(len(self.mass)) or 0)
            rows, columns = np.append(operator.rows, own), np.append(operator.columns, own)
            self.matrix = petsc_matrix(self.comm, (sizes, sizes), rows, columns, values)
        # A time step's matrix is never updated, and is the largest that is kept for long.
        self._pattern = None if self.stepping else (operator.rows, operator.columns)
        self._given, self._found = (
            PETSc.Vec().createWithArray(np.zeros(sizes[0]), sizes, comm=self.comm) for _ in range(2)
        )
        self.given, self.found = self._given.array, self._found.array
        self.ksp = PETSc.KSP().create(self.comm)
        self.method, self._flipped = "", False

    def prepare(self, shift: float) -> None:
        self.shift = shift
        if self.dense:
            self.matrix.getDenseArray()[:] = self._minus_a + np.diag(shift * self.mass)
            self.matrix.assemble()
        else:
            self.given[:] = self._diagonal + shift * self.mass
            self.matrix.setDiagonal(self._given)
            if self.symmetric:
                self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        method = "multigrid" if self.iterative else "direct"
        if self.stepping and self.dimension == 2 and self.settings.method != "direct":
            # Short steps, as at the start, are nearly all mass: a few plain iterations beat any set-up.
            stiffness = largest(self.comm, self._diagonal / self.mass) / shift
            method = "jacobi" if stiffness < (15 if self.iterative else 8 if self.briefly else 1) else method
        if method != self.method or self._flipped:
            self._configure(method)
        self.ksp.setOperators(self.matrix)
        self._column_sums: np.ndarray | None = None

    def prepare_step(self, shift: float, *, briefly: bool) -> None:
        reconsider = self.method == "jacobi" and briefly != self.briefly
        if reconsider or abs(shift - self.shift) > _SAME_SHIFT * shift:
            self.briefly = briefly
            self.prepare(shift)

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        return self._solved(load, _RESIDUAL, transposed)

    def improve(self, load: np.ndarray, guess: np.ndarray, out: np.ndarray) -> None:
        if self.method == "direct":
            out[:] = self.solve(load)
        else:
            out[:] = self._conserving(guess + self._solved(load - self.times(guess), _STEP_RESIDUAL, False), load)

    def _solved(self, load: np.ndarray, wanted: float, transposed: bool) -> np.ndarray:
        self.settings.stop_if_asked()
        solution = self._once(load, transposed)
        return self._verified(load, solution, wanted, transposed) if self.options else solution

    def _verified(self, load: np.ndarray, solution: np.ndarray, wanted: float, transposed: bool) -> np.ndarray:
        """Iterative refinement, until the true residual shows a solve. A user's options can make PETSc claim one."""
        for _ in range(_MOST_REFINEMENTS):
            residual = load - self.times(solution, transposed=transposed)
            sizes = [abs(residual).sum(), abs(load).sum(), abs(self._diagonal * solution).sum()]
            left, given, terms = summed(self.comm, np.array(sizes))
            if left <= wanted * given + _ROUNDING * terms:
                return solution
            solution = solution + self._once(residual, transposed)
        raise Diverged.because(f"its residual is {left / given:.1e} of the load")

    def _once(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        transposed = transposed and not self.symmetric
        # Only a factorisation is sure to solve transposed: PETSc crashes on smoothers that cannot.
        flipped = transposed and (self.method != "direct" or bool(self.options))
        if flipped != self._flipped:
            self._configure(self.method, flipped)
        self.given[:] = load
        try:
            (self.ksp.solveTranspose if transposed and not flipped else self.ksp.solve)(self._given, self._found)
        except PETSc.Error as error:
            if error.ierr not in _ZERO_PIVOT:
                raise
            raise Diverged("A linear solve met a singular matrix.") from None
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise Diverged.because(reason)
        if self.method != "direct":
            self.settings.log.solves += 1
            self.settings.log.iterations += self.ksp.getIterationNumber()
        return self.found.copy()

    def times(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        self.given[:] = vector
        (self.matrix.multTranspose if transposed else self.matrix.mult)(self._given, self._found)
        return self.found

    def _conserving(self, solution: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Scale away the sum of what an unfinished iteration leaves over, which would be mass gained or lost."""
        if self._column_sums is None:
            self._column_sums = self.times(np.ones(len(load)), transposed=True).copy()
        size = abs(solution)
        missing, scale = summed(
            self.comm, np.array([load.sum() - self._column_sums @ solution, self._column_sums @ size])
        )
        return solution + (missing / scale) * size if scale > 0 else solution

    def _prefers_iteration(self, operator: "AssembledOperator") -> bool:
        if self.settings.method != "auto":
            return self.settings.method == "iterative" and (self.stepping or not is_dense(operator, self.settings))
        if operator.dimension < 2:
            return False
        if self.stepping:
            return operator.size >= (ITERATIVE_STEPS_FROM if self.comm.size == 1 else ITERATIVE_STEPS_FROM_IN_PARALLEL)
        return operator.size >= ITERATIVE_FROM or self.comm.size > MOST_RANKS_FOR_DIRECT

    def _configure(self, method: str, flipped: bool = False) -> None:
        """`flipped` to work on a transposed copy of the matrix."""
        self.method, self._flipped = method, flipped
        if self.dense:
            self.ksp.setType("preonly")
            self.ksp.getPC().setType("lu")
            return
        options = self._direct_options() if method == "direct" else self._iterative_options(method)
        if method == "direct" and self.options.get("pc_type", "lu") not in ("lu", "cholesky"):
            # Another preconditioner is no solve by itself.
            options = {name: value for name, value in self._iterative_options("any").items() if name.startswith("ksp")}
            options["ksp_rtol"] = 1e-11
        self.ksp.reset()
        with self.settings.configuring(self.ksp, options, self.options):
            self._set_up(str((options | self.options)["pc_type"]))

    def _set_up(self, preconditioner: str) -> None:
        self.ksp.setOperators(self.matrix.transpose(PETSc.Mat()) if self._flipped else self.matrix)
        self.ksp.setFromOptions()
        if preconditioner == "fieldsplit":
            first = self.matrix.getOwnershipRange()[0]
            self.ksp.getPC().setFieldSplitIS(*(
                (str(n), PETSc.IS().createStride(b.stop - b.start, first + b.start, 1, self.comm))
                for n, b in enumerate(self.blocks)
            ))  # fmt: skip
        elif preconditioner == "mg" and self.coarsening is not None:
            coarse = self.coarsening()
            sizes = self.matrix.getSizes()[0], (coarse.owned, coarse.size)
            interpolation = petsc_matrix(self.comm, sizes, coarse.rows, coarse.columns, coarse.values)
            self.ksp.getPC().setMGInterpolation(1, interpolation)
        # Inner solvers read their options only now.
        self.ksp.setUp()
        self.ksp.setUpOnBlocks()

    def _direct_options(self) -> dict[str, object]:
        options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "cholesky" if self.symmetric else "lu"}
        # MUMPS factorises a large matrix faster, but PETSc's own factor is faster to solve with many times.
        large = self.dimension == 2 and len(self.mass) > 100_000 and not self.stepping
        if self.comm.size > 1 or large or not (self.definite or len(self.blocks) == 1):
            return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
        ordering = "rcm" if self.dimension == 1 else "qmd" if len(self.mass) < 6000 else _DISSECTION
        ordering = "natural" if self.dissected else ordering
        return options | {"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 1e-300}

    def _iterative_options(self, method: str) -> dict[str, object]:
        options: dict[str, object] = {
            "ksp_type": "cg" if self.symmetric else "gmres",
            "ksp_rtol": 1e-2 if self.stepping else 1e-11,
            "ksp_atol": 1e-300,
            "ksp_max_it": 2000,
            "ksp_gmres_restart": 30 if self.stepping else 100,
        }
        if method == "jacobi":
            return options | {"pc_type": "jacobi", "ksp_rtol": 1e-4}
        if len(self.blocks) > 1:
            inner = {f"fieldsplit_{n}_pc_type": "gamg" for n in range(len(self.blocks))}
            return options | inner | {"pc_type": "fieldsplit"}
        if self.coarsening is None:
            return options | ALGEBRAIC_MULTIGRID
        # First degree, then algebraic multigrid: under half the time of algebraic multigrid on the high degree.
        below = {f"mg_coarse_{name}": value for name, value in ALGEBRAIC_MULTIGRID.items()} | {
            "mg_coarse_ksp_type": "preonly"
        }
        return options | _SMOOTHER | below | {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}
