"""Fully implicit steps by PETSc's TS and SNES, with the exact Jacobian: backward differences, unless a user chooses.

TS sees w' = M^-1 (-K w + F), so that any of its methods applies. Newton's matrix is shift M + K - dF/dw, for all blocks
together.
"""

import weakref
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.solvers.linear.solver import Diverged
from ecotone.solvers.settings import Settings, refusals_of
from ecotone.solvers.shell import Callbacks
from ecotone.solvers.system import System
from ecotone.solvers.time.step_control import FAINTEST, OVERFLOW
from ecotone.trees import Tree

_OPTIONS = {
    "ts_type": "bdf",
    "ts_bdf_order": 4,  # stable within 73 degrees of the negative axis; order 5 has 52, too few for damped oscillations
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",
    "ts_adapt_safety": 0.8,  # aim below the tolerance, since a rejected step is wasted
    "ts_adapt_clip": "0.1,2",  # of one step to the last; BDF loses stability if steps grow fast
    "ts_adapt_dt_min": 0,
    "ts_max_snes_failures": -1,
    "ts_max_step_rejections": 40,  # in a row: by then the step has shrunk to nothing
    "ts_error_if_step_fails": False,
    "snes_lag_jacobian": 3,  # Newton iterations for each factorisation; most steps need no more
    "snes_linesearch_type": "basic",
    "snes_stol": 0,
}
_EXPLICIT = ("rk", "euler", "ssp")
_OWN_CONTROL = ("ts_adapt_type", "ts_adapt_dt_min", "ts_rtol", "ts_atol")  # with which a user controls the error
_ERROR_SHARE = 0.3  # of the tolerance, for each of the absolute and the relative part, which TS adds up
_NEWTON_SHARE, _LOOSEST_NEWTON = 0.1, 1e-4  # Newton's error must not disturb the estimate of the step's
_MOST_NEWTON = 8  # iterations, after which a shorter step is cheaper
_FIRST_STEP = 1e-2  # of the fastest time scale: the first step is of low order
_RESTART = 1e-3  # of the saved step: a snapshot holds no past, so the order starts again from 1
_BUILD_UP = 8  # steps: seven doublings lead from the first step to a fixed one
_UNCHECKED = 1e6  # a tolerance that no step fails
_SHORTEST = 1e-13  # of the time: a shorter step is lost in rounding
_LOOK_AHEAD = 1e-6  # of the time: an Euler step this long reaches the singularity that the error should name


class Implicit:
    """Steps a system on from a state, with the same methods as `Sbdf`. Collective."""

    def __init__(
        self, system: System, settings: Settings, tolerance: float, fixed_step: float | None, longest: float
    ) -> None:
        self.system, self.settings, self.tolerance = system, settings, tolerance
        self.fixed_step, self.longest = fixed_step, fixed_step or longest
        self.options = settings.options("ts") | settings.options("snes")
        settings.log.unjudged.update(self.options.keys() & _OWN_CONTROL)

    def start(self, state: np.ndarray, time: float, first_step: float | None = None) -> None:
        system = self.system
        self.time, self.start_peaks = time, system.peaks(state)
        self.largest, self.floors = self.start_peaks.copy(), np.zeros(len(self.start_peaks))
        self._newton = _StepTest(system, min(_NEWTON_SHARE * self.tolerance, _LOOSEST_NEWTON))
        self._callbacks = Callbacks(system.comm, len(state))
        self.ts = ts = PETSc.TS().create(system.comm)
        self.vector, self.work, self.absolute = self._pose(state, time)
        rate = system.reaction_rates(state, time)[0]
        ts.setTimeStep(first_step or _FIRST_STEP * min(self.longest, 1 / rate if rate else np.inf))
        with self.settings.configuring(ts, _OPTIONS | {"ts_adapt_dt_max": self.longest}, self.options):
            ts.setFromOptions()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setTime(time)
        self.vector.array[:] = state
        ts.setSolution(self.vector)

    def _pose(self, state: np.ndarray, time: float) -> list[PETSc.Vec]:
        """Give TS the equations. Returns three vectors."""
        system, callbacks, ts = self.system, self._callbacks, self.ts
        self._solver = system.jacobian(state, time, clip=True).solver(self.settings, "correction")
        solver = weakref.proxy(self._solver)
        solver.symmetric = False  # a long step leaves the matrix indefinite
        matrix = callbacks.matrix(lambda vector: callbacks.scale * solver.times(vector) / system.mass)

        def slope(_ts: Any, now: float, given: PETSc.Vec, result: PETSc.Vec) -> None:
            result.array[:] = callbacks.call(
                lambda w: (system.rate(w, now, clip=True) + system.restoring(w, now)) / system.mass, given
            )

        def residual(_ts: Any, now: float, given: PETSc.Vec, wanted: PETSc.Vec, result: PETSc.Vec) -> None:
            slope(_ts, now, given, result)
            result.aypx(-1.0, wanted)

        def jacobian(_ts: Any, now: float, given: PETSc.Vec, _slope: Any, shift: float, *_matrices: Any) -> None:
            callbacks.call(lambda w: solver.update(system.jacobian(w, now, clip=True)), given)
            solver.prepare(shift)
            callbacks.scale = 1.0

        def solve(load: np.ndarray) -> np.ndarray:
            try:
                return solver.solve(system.mass * load) / callbacks.scale
            except Diverged:  # on which TS tries a shorter step
                return np.full(len(load), np.nan)

        if self.options.get("ts_type") in _EXPLICIT:
            ts.setRHSFunction(slope, matrix.createVecRight())
        else:
            ts.setIFunction(residual, matrix.createVecRight())
            ts.setIJacobian(jacobian, matrix)
            callbacks.solve_by(ts.getSNES().getKSP(), solve)
            ts.getSNES().setConvergenceTest(self._newton)
        return [matrix.createVecRight() for _ in range(3)]

    @property
    def state(self) -> np.ndarray:
        return self.vector.array_r

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        with refusals_of(self.options):
            self.ts.interpolate(min(time, self.time), self.work)
        return self.work.array_r.copy()

    def step(self, horizon: float) -> None:
        system, before = self.system, self.state.copy()
        peaks = system.peaks(before)
        self._set_tolerances(peaks)
        with np.errstate(all="ignore"), refusals_of(self.options):
            self.ts.step()
            self.ts.monitor(self.ts.getStepNumber(), self.ts.getTime(), self.vector)
        self._callbacks.raise_failure()
        step = self.ts.getTime() - self.time
        if self.ts.getConvergedReason() < 0 or step <= _SHORTEST * self.time or not peaks.max() < OVERFLOW:
            ahead = before + _LOOK_AHEAD * self.time * system.rate(before, self.time, clip=True) / system.mass
            raise system.failure(np.where(np.isfinite(ahead), ahead, before), self.time * (1 + 1e-9), self.start_peaks)
        self.time += step

    def _set_tolerances(self, peaks: np.ndarray) -> None:
        """Errors are relative to each block's size."""
        self.largest = np.maximum(self.largest, peaks)
        if not self.largest.any():
            self.floors = self._supplies()
        self.floors[peaks > self.floors] = 0.0
        sizes = np.maximum.reduce([peaks, FAINTEST * self.largest, self.floors])
        self._newton.floor = sizes = np.where(sizes > 0, sizes, self.largest.max() or 1.0)
        # With a fixed step, errors only count while the step is being built up.
        loose = self.fixed_step is not None and self.ts.getStepNumber() > _BUILD_UP
        relative = _ERROR_SHARE * self.tolerance
        absolute = self.options.get("ts_atol", self.system.per_unknown(sizes) * (_UNCHECKED if loose else relative))
        self.absolute.array[:] = absolute
        self.ts.setTolerances(rtol=float(self.options.get("ts_rtol", relative)), atol=self.absolute)

    def _supplies(self) -> np.ndarray:
        """By block, what a long step could bring onto empty land, where nothing else has a size to judge errors by."""
        system, later = self.system, self.time + self.longest
        span = 1 / max(1 / self.longest, system.reaction_rates(self.state, later)[0])
        return span * system.peaks(system.rate(self.state, later, clip=True) / system.mass)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        return {"time": self.time, "step_size": self.ts.getTimeStep()}, self.state[None].copy()

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        self.start(rows[0], numbers["time"], _RESTART * numbers["step_size"])


class _StepTest:
    """SNES has converged when its last step changed each block by a small part of its size, or of its `floor`."""

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.tolerance = system, tolerance
        self.previous = self.floor = np.zeros(0)

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        state, reason, peaks = snes.getSolution().array_r, PETSc.SNES.ConvergedReason, self.system.peaks
        previous, self.previous = self.previous, state.copy()
        if not np.isfinite(norms[2]):
            return reason.DIVERGED_FUNCTION_DOMAIN
        if norms[2] == 0:
            return reason.CONVERGED_FNORM_ABS
        if iteration and (peaks(state - previous) <= self.tolerance * np.maximum(peaks(state), self.floor)).all():
            return reason.CONVERGED_SNORM_RELATIVE
        return reason.DIVERGED_MAX_IT if iteration >= _MOST_NEWTON else reason.ITERATING
