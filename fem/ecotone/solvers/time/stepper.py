"""Time stepping that starts with SBDF (`imex`), and turns to implicit BDF (`stiff`) if the reactions are stiff.

Movement that responds to densities is always stepped implicitly.
"""

import numpy as np

from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.system import System
from ecotone.solvers.time.implicit import Implicit
from ecotone.solvers.time.sbdf import FEWEST_STEPS, Imex, Stiff
from ecotone.solvers.time.step_control import VariableSteps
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
        self._arguments = (system, settings, tolerance, fixed_step, longest)
        self.method: Imex | VariableSteps | Implicit
        if system.responsive:
            self.method = Implicit(*self._arguments)
        elif system.matrix_free and not fixed_step:
            self.method = VariableSteps(system, settings, tolerance, longest, patience)
        else:
            self.method = Imex(*self._arguments, patience)
        self.system, self.steps = system, 0

    def start(self, state: np.ndarray, time: float = 0.0) -> None:
        if self.system.responsive:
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
    def implicit(self) -> bool:
        return isinstance(self.method, Implicit)

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        return self.state.copy() if time == self.time else self.method.at(time)

    def step(self, horizon: float) -> None:
        """Take one step, on the way to the horizon, which it may pass."""
        try:
            self.method.step(horizon)
        except Stiff:
            state, time = self.state.copy(), self.time
            self.method = Implicit(*self._arguments)
            self.method.start(state, time)
            self.method.step(horizon)
        self.steps += 1
        if self.system.responsive:
            self.system.require_sound(self.state, self.time)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        """Plain numbers, and rows that are each like a state, from which `restore` goes on."""
        numbers, rows = self.method.snapshot()
        return {"implicit": self.implicit, "steps": self.steps, "method": numbers}, rows

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        if numbers["implicit"]:
            self.method = Implicit(*self._arguments)
        self.steps = numbers["steps"]
        self.method.restore(numbers["method"], rows)
