"""Time stepping that starts with `Sbdf`, and turns to `Implicit` steps if the reactions are stiff.

Quasilinear movement is stepped implicitly unless it may be frozen, and so is all if the user has options for TS.
"""

from functools import partial

import numpy as np

from ecotone.solvers.settings import Settings
from ecotone.solvers.system import System
from ecotone.solvers.time.implicit import Implicit
from ecotone.solvers.time.sbdf import Sbdf
from ecotone.solvers.time.step_control import FEWEST_STEPS, FreeSteps, LadderSteps, Stiff
from ecotone.trees import Tree

_FEWEST_FORCED_STEPS = 300  # if the reactions depend on time: the error estimate cannot see a pulse between two steps
_PATIENCE = 3000  # an implicit step solves for all species at once, several times, so it must save thousands of steps


class Stepper:
    """Integrates M dw/dt = -K w + F(w, t). Collective.

    tolerance: the relative error allowed in one step.
    span: about how long the run will be. It bounds the step, tightly if the reactions depend on time.
    longest: a further bound on adaptive steps.
    patience: the most steps to the horizon, at a length that stiffness dictates, that are cheaper than implicit ones.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        *,
        tolerance: float,
        span: float,
        fixed_step: float | None = None,
        longest: float = np.inf,
        patience: int = _PATIENCE,
    ) -> None:
        usual = span / FEWEST_STEPS if system.autonomous else span * min(1 / _FEWEST_FORCED_STEPS, tolerance**0.5)
        longest = span / FEWEST_STEPS if fixed_step else min(longest, usual)
        self._implicit = partial(Implicit, system, settings, tolerance, fixed_step, longest)
        self.system, self.steps = system, 0
        self.implicit = (system.quasilinear and not system.may_freeze) or bool(settings.options("ts"))
        self.method: Sbdf | Implicit
        if self.implicit:
            self.method = self._implicit()
            return
        firsts = [system.moves_like(block) for block in range(len(system.blocks))]
        solvers = {block: system.movement(block).solver(settings, "time step") for block in dict.fromkeys(firsts)}
        control = (
            LadderSteps(tolerance, longest, patience, fixed_step)
            if fixed_step or solvers[0].costly_to_prepare
            else FreeSteps(tolerance, longest, patience)
        )
        self.method = Sbdf(system, [solvers[block] for block in firsts], control)

    def start(self, state: np.ndarray, time: float = 0.0) -> None:
        self.system.require_sound(state, time)
        self.method.start(state, time)

    @property
    def time(self) -> float:
        return self.method.time

    @property
    def state(self) -> np.ndarray:
        """Valid until the next step."""
        return self.method.state

    @property
    def start_peaks(self) -> np.ndarray:
        return self.method.start_peaks

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        return self.state.copy() if time == self.time else self.method.at(time)

    def step(self, horizon: float) -> None:
        """Take one step, on the way to the horizon, which it may pass."""
        try:
            self.method.step(horizon)
        except Stiff:
            state, time = self.state.copy(), self.time
            self.method, self.implicit = self._implicit(), True
            self.method.start(state, time)
            self.method.step(horizon)
        self.steps += 1
        self.system.require_sound(self.state, self.time)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        """Plain numbers, and rows that are each like a state, from which `restore` goes on."""
        numbers, rows = self.method.snapshot()
        return {"implicit": self.implicit, "steps": self.steps, "method": numbers}, rows

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        if numbers["implicit"]:
            self.method, self.implicit = self._implicit(), True
        self.steps = numbers["steps"]
        self.method.restore(numbers["method"], rows)
