"""Solves (shift M - A) x = b for a stencil, by PETSc's Krylov methods on a shell matrix, with multigrid."""

import math
import weakref
from copy import copy
from itertools import product
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.parallel import largest, summed, total
from ecotone.solvers.linear.assembled import ALGEBRAIC_MULTIGRID, petsc_matrix
from ecotone.solvers.linear.solver import Diverged, LinearSolver
from ecotone.solvers.settings import Settings
from ecotone.stencil.compiled import call
from ecotone.stencil.multigrid import Multigrid
from ecotone.stencil.operator import Stencil

if TYPE_CHECKING:
    from ecotone.solvers.operators.stencil import StencilOperator

# Blocks of cells gain a digit in 2 or 3 iterations on ordinary maps. Where they take more than these, and a few to
# start, algebraic multigrid repays its set-up.
_PATIENCE_FOR_A_DIGIT, _PATIENCE_TO_START = 5, 10
_REMEDY = 'numerics.scheme = "elements"'
_PROBE_ACCURACY = 1e-2
_ROUGH = 1e-4  # an accuracy that short recurrences reach in spite of single precision
_MOST_ITERATIONS = 2000
_STEP_ACCURACY = 4e-2  # a time step's guess is already about as good as the step itself
_GOOD_START = 0.3  # what one iteration leaves of the residual, if two of them leave about that accuracy
_SHIFT_DRIFT = 1.5  # a preconditioner for a shift within this factor costs no more iterations
_MILD_CONTRAST = 10.0  # which blocks of cells follow well
_LEAST_LOCAL = 1e-14  # of the conductances; in single precision, anything nearer to singular is noise
_LEAST_PIVOT = 1e-2  # of the block's own local term; a conserved total would leave none
_BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
# At contrasts of 1e4, hypre's classical multigrid takes half the time of PETSc's own aggregation.
_ALGEBRAIC = (
    {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{name}": value for name, value in _BOOMERAMG.items()}
    if PETSc.Sys.hasExternalPackage("hypre")
    else ALGEBRAIC_MULTIGRID | {"pc_gamg_aggressive_coarsening": 1}
)


def solve_accuracy(settings: Settings) -> float:
    """The relative residual that a solve with a stencil leaves."""
    return max(1e-4 * settings.tolerance, 1e-11)


class StencilSolver(LinearSolver):
    """The preconditioner is a block LU factorisation, whose Schur complements take only the local terms.

    That is exact for a block that stays put, so those are eliminated first; and for all, where states vary slowly.
    Each pivot's local term is taken by its magnitude, so that its cycle is definite.
    """

    stepping = costly_to_prepare = False

    def __init__(
        self,
        operator: "StencilOperator",
        settings: Settings,
        accuracy: float,
        definite: bool = True,
        most: int = _MOST_ITERATIONS,
    ) -> None:
        self.operator, self.settings, self.comm, stepping = operator, settings, operator.comm, self.stepping
        self.symmetric, self.accuracy, self.most = operator.symmetric and definite, accuracy, most
        self._signatures = {(stepping, stencil.land.size, stencil.strongest) for stencil in operator.stencils}
        self._algebraic = self._signatures <= settings.hard_stencils
        self._make_cycles()
        self._prepared, self.diagonal = math.inf, np.empty(len(operator.mass))
        self._attach()

    def _make_cycles(self) -> None:
        def cycle(stencil: Stencil) -> "_Pointwise | _Algebraic | Multigrid":
            if not stencil.moves:
                return _Pointwise()
            return _Algebraic(stencil) if self._algebraic else Multigrid(stencil, self.stepping)

        self.cycles, self._cycled = list(map(cycle, self.operator.stencils)), self.operator.stencils

    def _attach(self) -> None:
        sizes = (len(self.operator.mass), self.operator.size)
        self._transpose: StencilSolver | None = None
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
        self._shell = _Shell()
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self._shell, comm=self.comm)
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._shell)
        self._shell.attach(self)

    def update(self, operator: Any) -> None:
        self.operator = operator
        if operator.stencils != self._cycled:
            self._make_cycles()
            self._prepared = math.inf

    @property
    def transpose(self) -> "StencilSolver":
        """For the transpose of the prepared matrix. Blocks of cells precondition both, as they leave out the drift."""
        if self.symmetric:
            return self
        if self._transpose is None:
            twin = self._transpose = copy(self)
            twin.operator = self.operator.transpose
            twin._couplings = {pair[::-1]: values for pair, values in self._couplings.items()}
            twin._attach()
            twin._set_up()
            if self._algebraic and self.operator.drifts:
                twin._turn_algebraic()
        return self._transpose

    def prepare(self, shift: float) -> None:
        operator, self._transpose = self.operator, None
        operator.shifted_diagonal(shift, self.diagonal)
        if operator.local or not shift / _SHIFT_DRIFT < self._prepared < shift * _SHIFT_DRIFT:
            self.prepare_cycles()
            self._prepared = shift
        self._set_up()

    def _set_up(self) -> None:
        self.ksp.setOperators(self.matrix)

    def times(self, vector: np.ndarray, *, transposed: bool = False, out: np.ndarray | None = None) -> np.ndarray:
        if transposed:
            return self.transpose.times(vector, out=out)
        return self.operator.subtracted_from(self.diagonal, vector, np.empty(len(vector)) if out is None else out)

    def precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        operator, blocks, order = self.operator, self.operator.blocks, self._order
        if operator.scale is not None and operator.is_transposed:
            load = load / operator.scale
        for count, row in enumerate(order):
            earlier = [self._couplings[row, n] * out[blocks[n]] for n in order[:count] if (row, n) in self._couplings]
            self._cycle(row, sum(earlier, load[blocks[row]]), out[blocks[row]])
        for count, row in reversed(list(enumerate(order))):
            later = [
                self._couplings[row, n] * out[blocks[n]] for n in order[count + 1 :] if (row, n) in self._couplings
            ]
            if later:
                self._cycle(row, sum(later[1:], later[0]), later[0])
                out[blocks[row]] += later[0]
        if operator.scale is not None and not operator.is_transposed:
            out /= operator.scale

    def _cycle(self, block: int, load: np.ndarray, out: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            size = math.sqrt(total(self.comm, load @ load))
        if not 1e-140 < size < 1e140:
            size = largest(self.comm, abs(load))
        self.cycles[block](load, out, size if 1e-300 < size < math.inf else 1.0)

    def roughly_solve(self, load: np.ndarray) -> np.ndarray:
        result = np.empty(len(load))
        self.precondition(load, result)
        return result

    def probe(self, load: np.ndarray) -> None:
        """Turn to algebraic multigrid if blocks of cells are slow to solve for this load."""
        if not self._algebraic and self._iterate(load, _PROBE_ACCURACY)[1] == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            self._turn_algebraic()

    def _turn_algebraic(self) -> None:
        """For maps whose barriers or contrasts defeat blocks of cells. Later solvers on the map start this way."""
        self._algebraic = True
        self.settings.hard_stencils.update(self._signatures)
        self._make_cycles()
        self.prepare_cycles()

    def prepare_cycles(self, added: np.ndarray | None = None) -> None:
        """For the prepared matrix, or for it with a diagonal `added`."""
        operator, stencils = self.operator, self.operator.stencils
        diagonal = self.diagonal if added is None else self.diagonal + added
        entries = {pair: values for pair, values in operator.local.items() if pair[0] != pair[1]}
        entries |= {(n, n): -diagonal[block] for n, block in enumerate(operator.blocks)}
        if operator.scale is not None:
            side = 0 if operator.is_transposed else 1
            entries = {pair: values / operator.scale[operator.blocks[pair[side]]] for pair, values in entries.items()}
        self._order = sorted(range(len(stencils)), key=lambda n: stencils[n].strongest * stencils[n].moves)
        uncoupled = {n: entries[n, n] for n in self._order}
        for count, n in enumerate(self._order):
            pivot = abs(entries[n, n])
            if entries[n, n] is not uncoupled[n]:
                pivot = np.maximum(pivot, _LEAST_PIVOT * abs(uncoupled[n]), out=pivot)
            if (loss := stencils[n].loss) is not None:
                pivot += loss
            least = _LEAST_LOCAL * (stencils[n].strongest if stencils[n].moves else largest(self.comm, pivot) or 1.0)
            self.cycles[n].prepare(np.maximum(pivot, least, out=pivot))
            for row, column in product(self._order[count + 1 :], repeat=2):
                if (row, n) in entries and (n, column) in entries:
                    gain = entries[row, n] * entries[n, column]
                    # Movement keeps a pivot whose local term vanishes from having that effect.
                    divisor = np.maximum(pivot, np.sqrt(abs(gain))) if stencils[n].moves else pivot
                    entries[row, column] = entries.get((row, column), 0.0) + gain / divisor
        self._couplings = {pair: values for pair, values in entries.items() if pair[0] != pair[1]}

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        if transposed:
            return self.transpose.solve(load)
        found, reason = self._iterate(load, self.accuracy)
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and not self._algebraic:
            known = self._signatures & self.settings.hard_stencils
            self._turn_algebraic()
            try:
                return self.solve(load)
            except Diverged:
                # The matrix is to blame, and not the map.
                self.settings.hard_stencils.difference_update(self._signatures - known)
                raise
        if reason < 0:
            raise Diverged.because(reason, _REMEDY)
        return found

    def _patience(self, accuracy: float) -> int:
        # Between blocks, and without definiteness, slowness is the problem's and not the cycle's.
        patience = (_PATIENCE_TO_START - _PATIENCE_FOR_A_DIGIT * math.log10(accuracy)) * (1 if self.symmetric else 3)
        return self.most if self._algebraic else int(patience)

    def _aim(self, accuracy: float) -> None:
        # The flexible variant, since rounding makes the preconditioner slightly nonlinear.
        indefinite = "minres" if self.operator.symmetric and accuracy >= _ROUGH else "fgmres"
        self.ksp.setType("cg" if self.symmetric else indefinite)
        self.ksp.setTolerances(rtol=accuracy, atol=1e-300, max_it=self._patience(accuracy))

    def _iterate(self, load: np.ndarray, accuracy: float) -> tuple[np.ndarray, int]:
        """The solution, and PETSc's reason for stopping."""
        self.settings.stop_if_asked()
        found, sizes = np.empty(len(load)), self.matrix.getSizes()[0]
        vectors = [PETSc.Vec().createWithArray(part, sizes, comm=self.comm) for part in (load, found)]
        self._aim(accuracy)
        self.ksp.solve(*vectors)
        for vector in vectors:
            vector.destroy()
        self.settings.log.solves += 1
        self.settings.log.iterations += self.ksp.getIterationNumber()
        return found, self.ksp.getConvergedReason()


class EnergySolver(StencilSolver):
    """For one symmetric stencil K. It judges an error e by its energy e . K e.

    That is about r . z, for the residual r and the preconditioned residual z. But blocks of cells blur a thin wall, and
    then see too little of the error behind it, by as much as the contrast of the conductances.
    While `allowed_energy` is 0, the relative accuracy holds.
    """

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        solution = super().solve(load, transposed=transposed)
        self.energy_left = self.ksp.getResidualNorm() ** 2 * self._blindness
        return solution

    @property
    def _blindness(self) -> float:
        return max(1.0, self.operator.stencils[0].contrast / _MILD_CONTRAST)

    def _aim(self, accuracy: float) -> None:
        super()._aim(accuracy / math.sqrt(self._blindness))
        self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        if self.allowed_energy:
            self.ksp.setTolerances(rtol=0.0, atol=math.sqrt(self.allowed_energy / self._blindness))


class StepSolver(StencilSolver):
    """For a time step of one block, whose guess needs only two or so iterations of conjugate gradients.

    They are written out here, since PETSc's passes over the vectors would take a fifth of the step.
    """

    stepping = True

    def __init__(self, operator: Any, settings: Settings) -> None:
        super().__init__(operator, settings, _STEP_ACCURACY)
        self._work = np.empty((4, len(operator.mass)))

    def improve(self, load: np.ndarray, guess: np.ndarray, out: np.ndarray) -> None:
        self.settings.stop_if_asked()
        self.settings.log.solves += 1
        residual, direction, image, _ = self._work
        out[:] = guess
        np.subtract(load, self.times(guess, out=residual), out=residual)
        with np.errstate(all="ignore"):
            squares = total(self.comm, residual @ residual)
        if squares == 0:  # nobody is there, or too few to count
            return
        lost = self.operator.stencils[0].column_sums
        lost = lost if self.operator.scale is None else lost * self.operator.scale
        self._column_sums = self.diagonal + lost if np.ndim(lost) else self.diagonal
        if not self.symmetric:
            direction[:] = self.solve(residual)
            self._advance(out, 1.0, direction, self.times(direction, out=image))
        elif not self._conjugate_gradients(out, squares):
            if self._algebraic:
                raise Diverged.because(PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT, _REMEDY)
            self._turn_algebraic()
            return self.improve(load, guess, out)
        call("inflate", len(load), self._missing_share, out)

    def _conjugate_gradients(self, solution: np.ndarray, squares: float) -> bool:
        """From a solution whose residual has that squared norm. Returns whether they have converged."""
        residual, direction, image, smoothed = self._work
        first, before, length = squares, 1.0, 1.0
        for iteration in range(self._patience(self.accuracy)):
            if not math.isfinite(squares):
                raise Diverged.because("it met a NaN", _REMEDY)
            self.settings.log.iterations += 1
            self.cycles[0](residual, smoothed if iteration else direction, math.sqrt(squares))
            if iteration == 1 and squares <= _GOOD_START**2 * first:
                # The second cycle will do as well as the first, so its product with the matrix is spared.
                self._advance(solution, length, smoothed, np.multiply(self._column_sums, smoothed, out=image))
                return True
            product = total(self.comm, residual @ (smoothed if iteration else direction))
            if iteration:
                direction *= product / before
                direction += smoothed
            before, length = product, product / (total(self.comm, direction @ self.times(direction, out=image)) or 1.0)
            squares = self._advance(solution, length, direction, image)
            if squares <= self.accuracy**2 * first:
                return True
        return False

    def _advance(self, solution: np.ndarray, length: float, direction: np.ndarray, image: np.ndarray) -> float:
        """Returns the residual's new squared norm, and notes what share of the mass the solution lacks."""
        sums = np.zeros(3)
        call("advance", len(solution), length, direction, image, self._column_sums, solution, self._work[0], sums)
        squares, missing, held = summed(self.comm, sums).tolist()
        self._missing_share = missing / held if held > 0 else 0.0
        return squares


class _Shell:
    """What PETSc calls, as the matrix and as the preconditioner. It must not keep the solver alive."""

    def attach(self, solver: StencilSolver) -> None:
        self.solver = weakref.proxy(solver)

    def mult(self, _matrix: PETSc.Mat, given: PETSc.Vec, found: PETSc.Vec) -> None:
        self.solver.times(given.array_r, out=found.array)

    def apply(self, _preconditioner: PETSc.PC, given: PETSc.Vec, found: PETSc.Vec) -> None:
        self.solver.precondition(given.array_r, found.array)


class _Pointwise:
    """As `Multigrid`, for a block that stays put."""

    def prepare(self, local: np.ndarray) -> None:
        self.local = local

    def __call__(self, load: np.ndarray, out: np.ndarray, _size: float) -> None:
        np.divide(load, self.local, out=out)


class _Algebraic:
    """As `Multigrid`, by algebraic multigrid on the assembled matrix without skew and defect."""

    def __init__(self, stencil: Stencil) -> None:
        land = stencil.land
        rows, columns, values = stencil.plain_entries()
        self.matrix = petsc_matrix(land.comm, ((land.owned, land.size),) * 2, rows, columns, values)
        self.matrix.setOption(PETSc.Mat.Option.SPD, stencil.tilt is None)
        self.diagonal, (self.given, self.found) = values[: land.owned].copy(), self.matrix.createVecs()
        self.cycle: PETSc.PC | None = None

    def prepare(self, local: np.ndarray) -> None:
        self.given.array[:] = self.diagonal + local
        self.matrix.setDiagonal(self.given)
        if self.cycle is None:
            self.cycle = PETSc.PC().create(self.matrix.comm)
            self.cycle.setOperators(self.matrix)
            with Settings().configuring(self.cycle, _ALGEBRAIC, {}):
                self.cycle.setFromOptions()
                self.cycle.setUp()

    def __call__(self, load: np.ndarray, out: np.ndarray, _size: float) -> None:
        assert self.cycle is not None
        self.given.array[:] = load
        self.cycle.apply(self.given, self.found)
        out[:] = self.found.array_r
