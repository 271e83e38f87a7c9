"""Stiff reactions: fully implicit backward differences (BDF) by PETSc's TS and SNES, with the exact Jacobian.

Each step solves M w' + K w - F(w, t) = 0 at the new time by Newton's method, where w' is the slope of the polynomial
through the new state and the last few. The matrix is shift M + K - dF/dw, for all blocks together.
"""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.linear.stencil import shifted_solver
from ecotone.solvers.nonlinear.newton import StepTest, use_newton
from ecotone.solvers.system import System
from ecotone.solvers.time.sbdf import OVERFLOW

_ORDER = 4  # stable within 73 degrees of the negative axis; order 5 has only 52, too few for damped oscillations
_SAFETY = 0.8  # aim below the tolerance, since a rejected step is wasted
_STEP_RATIOS = "0.1,2"  # of one step to the last; BDF loses stability if steps grow fast
_MOST_REJECTIONS = 40  # in a row: by then the step has shrunk to nothing
_ERROR_SHARE = 0.3  # of the tolerance, for each of the absolute and the relative part, which TS adds up
_JACOBIAN_LAG = 3  # Newton iterations for each factorisation; most steps need no more
_NEWTON_SHARE, _LOOSEST_NEWTON = 0.1, 1e-4  # Newton's error must not disturb the estimate of the step's
_MOST_NEWTON = 8  # iterations, after which a shorter step is cheaper
_FIRST_STEP = 1e-2  # of the fastest time scale: the first step is of low order
_RESTART = 1e-3  # of the saved step: a snapshot holds no past, so the order starts again from 1
_BUILD_UP = 8  # steps: seven doublings lead from the first step to a fixed one
_UNCHECKED = 1e6  # a tolerance that no step fails
_FAINTEST = 1e-20  # of its largest size: how far down a dying block is followed, as in `imex`
_SHORTEST = 1e-13  # of the time: a shorter step is lost in rounding
_LOOK_AHEAD = 1e-6  # of the time: an Euler step this long reaches the singularity that the error should name


class Implicit:
    """Steps a system on from a state, with the same methods as `Imex`. Collective."""

    def __init__(
        self, system: System, settings: Settings, tolerance: float, fixed_step: float | None, longest: float
    ) -> None:
        self.system, self.settings, self.tolerance = system, settings, tolerance
        self.fixed_step, self.longest = fixed_step, longest

    def start(self, state: np.ndarray, time: float, first_step: float | None = None) -> None:
        system = self.system
        self.time, self.start_peaks = time, system.peaks(state)
        self.largest = self.start_peaks.copy()
        solver = shifted_solver(system.jacobian(state, time, clip=True), self.settings, newton=True)

        def residual(_ts: Any, now: float, given: PETSc.Vec, slope: PETSc.Vec, result: PETSc.Vec) -> None:
            values = given.array_r
            result.array[:] = (
                system.mass * slope.array_r - system.rate(values, now, clip=True) - system.restoring(values, now)
            )

        def jacobian(_ts: Any, now: float, given: PETSc.Vec, _slope: Any, shift: float, *_matrices: Any) -> None:
            solver.update(system.jacobian(given.array_r, now, clip=True))
            solver.prepare(shift)

        solver.symmetric = False
        self.vector, self.work = solver.matrix.createVecs()
        self.vector.array[:] = state
        self.absolute = self.work.duplicate()
        self.ts = ts = PETSc.TS().create(system.comm)
        ts.setIFunction(residual, self.work.duplicate())
        ts.setIJacobian(jacobian, solver.matrix)
        options = {
            "ts_type": "bdf", "ts_bdf_order": _ORDER, "ts_adapt_wnormtype": "infinity", "ts_adapt_safety": _SAFETY,
            "ts_adapt_clip": _STEP_RATIOS, "ts_adapt_dt_min": 0, "ts_adapt_dt_max": self.fixed_step or self.longest,
            "ts_max_snes_failures": -1, "ts_max_step_rejections": _MOST_REJECTIONS, "ts_error_if_step_fails": False,
            "snes_lag_jacobian": _JACOBIAN_LAG,
        }  # fmt: skip
        ts.setOptionsPrefix("ecotone_stiff_")
        for name, value in options.items():
            PETSc.Options()[f"ecotone_stiff_{name}"] = value
        ts.setFromOptions()
        for name in options:
            PETSc.Options().delValue(f"ecotone_stiff_{name}")
        self.test = StepTest(system, min(_NEWTON_SHARE * self.tolerance, _LOOSEST_NEWTON), self.largest, _MOST_NEWTON)
        use_newton(ts.getSNES(), solver, self.test)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setTime(time)
        rate = system.reaction_rates(state, time)[0]
        ts.setTimeStep(first_step or _FIRST_STEP * min(self.fixed_step or self.longest, 1 / rate if rate else np.inf))
        ts.setSolution(self.vector)

    @property
    def state(self) -> np.ndarray:
        return self.vector.array_r

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        self.ts.interpolate(min(time, self.time), self.work)
        return self.work.array_r.copy()

    def step(self, horizon: float) -> None:
        peaks = self.system.peaks(self.state)
        self.largest = np.maximum(self.largest, peaks)
        scale = np.maximum(peaks, _FAINTEST * self.largest)
        self.test.floor = scale = np.where(scale > 0, scale, self.largest.max())
        # With a fixed step, errors only count while the step is being built up.
        loose = self.fixed_step is not None and self.ts.getStepNumber() > _BUILD_UP
        self.absolute.array[:] = self.system.per_unknown(
            (_UNCHECKED if loose else _ERROR_SHARE * self.tolerance) * scale
        )
        self.ts.setTolerances(rtol=_ERROR_SHARE * self.tolerance, atol=self.absolute)
        before = self.state.copy()
        with np.errstate(all="ignore"):
            self.ts.step()
        self.settings.stop_if_asked()
        step = self.ts.getTime() - self.time
        if self.ts.getConvergedReason() < 0 or step <= _SHORTEST * self.time or not peaks.max() < OVERFLOW:
            ahead = before + _LOOK_AHEAD * self.time * self.system.rate(before, self.time, clip=True) / self.system.mass
            raise self.system.failure(
                np.where(np.isfinite(ahead), ahead, before), self.time * (1 + 1e-9), self.start_peaks
            )
        self.time += step

    def snapshot(self) -> tuple[dict[str, float], np.ndarray]:
        return {"time": self.time, "step_size": self.ts.getTimeStep()}, self.state[None].copy()

    def restore(self, numbers: dict[str, float], rows: np.ndarray) -> None:
        self.start(rows[0], numbers["time"], _RESTART * numbers["step_size"])
