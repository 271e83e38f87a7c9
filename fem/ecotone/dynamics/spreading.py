"""Time steps on only the land that a release has reached."""

import math
from collections.abc import Callable

import numpy as np

from ecotone.discretize.system import Surroundings, System
from ecotone.parallel import anywhere, largest
from ecotone.solvers.time.stepper import Stepper
from ecotone.trees import Tree

_NEGLIGIBLE = 1e-2  # of the tolerance
_FAINTEST = 1e-25  # of a peak: what the steps' iterations leave far away is about this small
_OCCUPIED = 0.1  # of a density that counts, so that a new rim is well clear of it


def may_spread(system: System) -> bool:
    """Whether empty land stays empty until someone arrives, and how fast they could multiply there is known."""
    if system.solves_exactly or system.quasilinear or not system.autonomous:
        return False
    return not system.peaks(system.reaction(np.zeros(len(system.mass)))).any()


class Spreading:
    """As a `Stepper`, whose land grows whenever a density that counts gets to its rim. Collective.

    A density counts if it could grow to a telling share of the peak by the end: that is if it is over
    0.01 tolerance exp(-g (end - t)) of the peak, for the fastest growth g of the rare anywhere.
    """

    def __init__(self, system: System, make: Callable[[System], Stepper], end: float, tolerance: float) -> None:
        self.system, self.make, self.end, self.tolerance = system, make, end, tolerance
        self.growth = max(system.reaction_rates(np.zeros(len(system.mass)))[1], 0.0)
        self.land: Surroundings | None = None
        self.inner: Stepper = None  # type: ignore[assignment]

    def start(self, state: np.ndarray, time: float = 0.0) -> None:
        self._cover(state, time)
        self.inner.start(self._narrowed(state), time)

    @property
    def time(self) -> float:
        return self.inner.time

    @property
    def implicit(self) -> bool:
        return self.inner.implicit

    @property
    def start_peaks(self) -> np.ndarray:
        return self.inner.start_peaks

    @property
    def state(self) -> np.ndarray:
        return self._widened(self.inner.state)

    def at(self, time: float) -> np.ndarray:
        return self._widened(self.inner.at(time))

    def step(self, horizon: float) -> None:
        if self._has_reached_the_rim():
            state, (numbers, rows) = self.state, self.snapshot()
            self._cover(state, self.time)
            self.inner.restore(numbers, self._narrowed(rows))
        self.inner.step(horizon)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        numbers, rows = self.inner.snapshot()
        return numbers, self._widened(rows)

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        self._cover(abs(rows).max(axis=0), numbers["method"]["time"])
        self.inner.restore(numbers, self._narrowed(rows))

    def _least(self, system: System, state: np.ndarray, time: float) -> np.ndarray:
        """By species, the density that counts."""
        share = _NEGLIGIBLE * self.tolerance * math.exp(-self.growth * max(self.end - time, 0.0))
        return max(share, _FAINTEST) * system.peaks(state)[:, None]

    def _has_reached_the_rim(self) -> bool:
        if self.land is None:
            return False
        system, state = self.land.system, self.inner.state
        on_rim = abs(state.reshape(len(system.names), -1)[:, self.land.rim])
        return anywhere(system.comm, (on_rim > self._least(system, state, self.time)).any())

    def _cover(self, state: np.ndarray, time: float) -> None:
        system = self.system
        counts = abs(state.reshape(len(system.names), -1)) > _OCCUPIED * self._least(system, state, time)
        self.land = system.round_about(counts.any(axis=0)) if largest(system.comm, state) > 0 else None
        self.inner = self.make(self.land.system if self.land else system)

    def _narrowed(self, states: np.ndarray) -> np.ndarray:
        if self.land is None:
            return states
        by_species = states.reshape(*states.shape[:-1], len(self.system.names), -1)
        return by_species[..., self.land.sites].reshape(*states.shape[:-1], -1)

    def _widened(self, states: np.ndarray) -> np.ndarray:
        if self.land is None:
            return states
        leading, count = states.shape[:-1], len(self.system.names)
        whole = np.zeros((*leading, count, len(self.system.mass) // count))
        whole[..., self.land.sites] = states.reshape(*leading, count, -1)
        return whole.reshape(*leading, -1)
