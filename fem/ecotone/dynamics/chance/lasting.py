"""The equations whose root is the chance of a lasting population, at rest or through the seasons."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.dynamics.chance.branching import Rates
from ecotone.parallel import largest
from ecotone.solvers.linear.subspace import Subspace
from ecotone.solvers.nonlinear.snes import Verdict

if TYPE_CHECKING:
    from ecotone.dynamics.chance.lineages import Lineages

_SHIFT = 1e-11  # of the rates: it keeps the Jacobian regular where nobody is born or dies
SMALL = 1e-3  # a chance that Newton's steps are measured against, at least
_FORCING, _DIFFERENCE = 2e-2, {True: 1e-7, False: 1e-3}  # the second by whether solves are exact


class AtRest:
    """The `Equations` L p + J' p - p (B' p) = 0."""

    def __init__(self, rates: Rates, level: Level, rate_scale: float) -> None:
        self.rates, self.comm, self.shift, self.mass = rates, rates.system.comm, _SHIFT * rate_scale, rates.system.mass
        self.last_step = 1e-7 if rates.system.solves_exactly else 0.3 * level.tolerance
        self.settings, self._solver = level.settings, cast(Any, None)

    def residual(self, state: np.ndarray) -> np.ndarray:
        """It is the Jacobian times p, plus the quadratic term once."""
        operator = self.rates.jacobian(state)
        self._solver = self._solver or operator.solver(self.settings, "correction", accuracy=_FORCING)
        self._solver.update(operator)
        self._solver.prepare(self.shift)
        return self.mass * (self.shift + self.rates.overlap(state)) - self._solver.times(state, transposed=True)

    def linearise(self, state: np.ndarray) -> None:
        """The residual has."""

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return np.asarray(self._solver.solve(residual, transposed=True))

    def review(self, state: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        return correction, _verdict(self.comm, state, correction, self.last_step)


class Yearly:
    """The `Equations` that p comes back to itself over a year, by Newton and Krylov with differences."""

    def __init__(self, lineages: "Lineages") -> None:
        self.lineages, self.comm = lineages, lineages.view.discrete.comm
        self.last_step = (1e-2 if lineages.exact else 0.3) * lineages.level.tolerance

    def _mapped(self, state: np.ndarray) -> np.ndarray:
        return self.lineages.from_within_a_year(self.lineages.year, state)

    def residual(self, state: np.ndarray) -> np.ndarray:
        self._state, self._image = state.copy(), self._mapped(state)
        return self._image - state

    def linearise(self, state: np.ndarray) -> None:
        """The residual has kept what the differences need."""

    def solve(self, residual: np.ndarray) -> np.ndarray:
        def slope(change: np.ndarray) -> np.ndarray:
            step = _DIFFERENCE[self.lineages.exact] / largest(self.comm, abs(change))
            return (self._mapped(self._state + step * change) - self._image) / step

        subspace = Subspace(slope, self.lineages.opening.system.mass, self.comm, one_by_one=True)
        if not subspace.add(residual):
            return residual
        return subspace.solve(-residual, [], np.zeros((0, len(residual))), np.zeros(0), _FORCING)[0]

    def review(self, state: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        return correction, _verdict(self.comm, state, correction, self.last_step)


def _verdict(comm: Any, state: np.ndarray, correction: np.ndarray, last_step: float) -> Verdict:
    if not (step := largest(comm, abs(correction))) < 10:
        return Verdict.DIVERGED
    return Verdict.CONVERGED if step <= last_step * max(largest(comm, state + correction), SMALL) else Verdict.GO_ON
