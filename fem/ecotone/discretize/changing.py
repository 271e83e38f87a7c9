"""A system whose movement depends on time."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ecotone.discretize.system import System
from ecotone.errors import InputError
from ecotone.solvers.operators.operator import Operator

_KEPT_UNKNOWNS = 200_000  # over all the times that are remembered


class Changing(System):
    """d(M(t) w)/dt = -K(t) w + F. The unknowns are M(t) w / M(start), so that no one is lost as the jumps change.

    `frozen` gives the system with t held at a time. All of K counts as quasilinear.
    """

    def __init__(self, frozen: Callable[[float], System], start: float) -> None:
        first = frozen(start)
        super().__init__(dict(zip(first.names, first.populations, strict=True)), first.kinetics)
        self.autonomous, self.quasilinear, masses = False, True, [each.mass for each in first.populations]
        self.solves_exactly, self.may_freeze = first.solves_exactly, first.may_freeze

        @lru_cache(maxsize=4 + _KEPT_UNKNOWNS // self.size)
        def at(time: float) -> System:
            now = frozen(time)
            if now.size != first.size:
                raise InputError(
                    f"A diffusion reaches 0 near t = {time:.4g}. Keep it positive, or begin a season there."
                )
            scaled = (each.with_mass(mass) for each, mass in zip(now.populations, masses, strict=True))
            return now.with_populations(scaled)

        self._at = at

    def at(self, time: float) -> System:
        return self._at(time)

    def frozen(self, state: np.ndarray, time: float) -> System:
        return self.at(time).frozen(state, time)

    def rate(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> np.ndarray:
        return self.at(time).rate(state, time, clip=clip)

    def jacobian(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> Operator:
        return self.at(time).jacobian(state, time, clip=clip)

    def reaction_rates(self, state: np.ndarray, time: float = 0.0) -> tuple[float, float]:
        return self.at(time).reaction_rates(state, time)

    def require_sound(self, state: np.ndarray, time: float) -> None:
        self.at(time).require_sound(state, time)
