"""Stiff reactions: fully implicit backward differences by PETSc's TS and SNES, with the exact Jacobian."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.solvers.linear import Settings
from ecotone.solvers.matrix_free import shifted_solver
from ecotone.solvers.newton import StepTest, use_newton
from ecotone.solvers.system import System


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
            "ts_type": "bdf", "ts_bdf_order": 4, "ts_adapt_wnormtype": "infinity", "ts_adapt_safety": 0.8,
            "ts_adapt_clip": "0.1,2", "ts_adapt_dt_min": 0, "ts_adapt_dt_max": self.fixed_step or self.longest,
            "ts_max_snes_failures": -1, "ts_max_step_rejections": 40, "ts_error_if_step_fails": False,
            "snes_lag_jacobian": 3,
        }  # fmt: skip
        ts.setOptionsPrefix("ecotone_stiff_")
        for name, value in options.items():
            PETSc.Options()[f"ecotone_stiff_{name}"] = value
        ts.setFromOptions()
        for name in options:
            PETSc.Options().delValue(f"ecotone_stiff_{name}")
        self.test = StepTest(system, min(0.1 * self.tolerance, 1e-4), self.largest, 8)
        use_newton(ts.getSNES(), solver, self.test)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e300)
        ts.setTime(time)
        rate = system.reaction_rates(state, time)[0]
        ts.setTimeStep(first_step or 1e-2 * min(self.fixed_step or self.longest, 1 / rate if rate else np.inf))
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
        scale = np.maximum(peaks, 1e-20 * self.largest)
        self.test.floor = scale = np.where(scale > 0, scale, self.largest.max())
        # With a fixed step, errors only count while the step is being built up.
        loose = self.fixed_step is not None and self.ts.getStepNumber() > 8
        self.absolute.array[:] = self.system.per_unknown((1e6 if loose else 0.3 * self.tolerance) * scale)
        self.ts.setTolerances(rtol=0.3 * self.tolerance, atol=self.absolute)
        before = self.state.copy()
        with np.errstate(all="ignore"):
            self.ts.step()
        step = self.ts.getTime() - self.time
        if self.ts.getConvergedReason() < 0 or step <= 1e-13 * self.time or not peaks.max() < 1e150:
            ahead = before + 1e-6 * self.time * self.system.rate(before, self.time, clip=True) / self.system.mass
            raise self.system.failure(
                np.where(np.isfinite(ahead), ahead, before), self.time * (1 + 1e-9), self.start_peaks
            )
        self.time += step

    def snapshot(self) -> tuple[dict[str, Any], np.ndarray]:
        return {"time": self.time, "step_size": self.ts.getTimeStep()}, self.state[None].copy()

    def restore(self, numbers: dict[str, Any], rows: np.ndarray) -> None:
        self.start(rows[0], numbers["time"], 1e-3 * numbers["step_size"])
