"""The totals that a model conserves, such as the susceptible and the infectious together."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import null_space

from ecotone.discretize.system import System
from ecotone.parallel import summed
from ecotone.solvers.linear.deflated import Deflation
from ecotone.solvers.operators.operator import Operator

_ROUNDING = 1e-10
_DECADES = 6


def block_sums(system: System, values: np.ndarray) -> np.ndarray:
    """Over each species' unknowns. Collective."""
    return summed(system.comm, np.array([values[block].sum() for block in system.blocks]))


def conserved(
    system: System, scale: np.ndarray, changes: Sequence[Callable[[np.ndarray], np.ndarray]], rate: float = 0.0
) -> np.ndarray:
    """Rows of weights on the species' totals, whose sums no change alters at any state. Collective.

    Each of the changes gives the gains of the totals at a state. They are tried at uneven states of about that scale,
    and then at far smaller ones, since at any one size a steep term that two reactions share may hide all others.
    rate: a typical one, against which to judge rounding where nothing reacts.
    """
    random, count = np.random.default_rng(0), len(system.names)
    whole = block_sums(system, system.mass).max()

    @np.errstate(all="ignore")
    def gains(change: Callable[[np.ndarray], np.ndarray], shares: np.ndarray) -> np.ndarray:
        state = system.per_unknown(scale * shares)
        found = np.nan_to_num(change(state) / scale, posinf=0.0, neginf=0.0)
        # Movement within the landscape changes the totals by rounding alone.
        size = max(abs(found).max(), max(system.reaction_rates(state)[0], rate) * whole * shares.max())
        return found / (size or 1.0)

    rows: list[np.ndarray] = []
    for decades, trials in ((0, count + 2), (_DECADES, 3 * count + 6)):
        for change in changes:
            shares = random.uniform(0.3, 1.3, (trials, count)) * 10 ** -random.uniform(0, decades, (trials, count))
            rows += [gains(change, each) for each in shares]
        weights = null_space(np.array(rows), _ROUNDING / max(np.linalg.norm(rows, 2), _ROUNDING)).T / scale
        if not len(weights):
            break
    return weights


class Conserving(System):
    """The same steady states, with each conserved total held at its value in a state. They are then isolated."""

    def __init__(self, system: System, weights: np.ndarray, state: np.ndarray, rate: float) -> None:
        """`weights` are as from `conserved`."""
        super().__init__(dict(zip(system.names, system.populations, strict=True)), system.kinetics)
        self.unheld, self.solves_exactly = system, system.solves_exactly
        shares = np.linalg.pinv(weights).T / block_sums(self, self.mass)
        rows, sources = (np.array([self.per_unknown(each) for each in part]) for part in (weights, shares))
        self.deflation, self._start = Deflation(rows, sources * self.mass, rate), state

    def rate(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> np.ndarray:
        surplus = summed(self.comm, self.deflation.weights @ (self.mass * (state - self._start)))
        return self.unheld.rate(state, time, clip=clip) - self.deflation.rate * surplus @ self.deflation.sources

    def jacobian(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> Operator:
        return self.unheld.jacobian(state, time, clip=clip).deflated(self.deflation)
