"""Semi-implicit backward differences (SBDF) with variable coefficients (Wang and Ruuth 2008).

A stencil has no factorisation to keep, so its step may change every time, and climbs from a short first one in a
third of the steps that `Imex` takes. With the past times t_j, p interpolating the states and q the reactions:

    M p'(t_new) + K w_new = q(t_new)
"""

import math
from typing import Any

import numpy as np

from ecotone.parallel import summed
from ecotone.solvers.linear.assembled import Diverged, Settings
from ecotone.solvers.linear.stencil import StepSolver
from ecotone.solvers.system import System
from ecotone.solvers.time.sbdf import STABLE, Stiff
from ecotone.stencil.compiled import call
from ecotone.trees import Tree

_FOURTH_ORDER_BELOW = 2e-5  # at looser tolerances a fourth order saves fewer steps than its memory costs
# The most that a step may grow, by order. Third order stays zero-stable up to 1.5, and fourth up to 1.28.
_GROWTH = [0.0, 2.0, 2.0, 1.5, 1.25]
_CLIMB = 8  # steps that may double all the same, since so few cannot build up an instability
# A start that is out of balance relaxes faster than anything reacts, and movement then erases that transient's errors.
# So at the time t they may be (1 / (rate t))^1.5 times larger, up to this.
_MOST_LENIENCE = 200.0
_SHORTEST_ONSET = 1e-9  # of the time: well clear of the steps that count as a failure
_SAVED = "times newest steps step_size rate limited began"


class VariableSteps:
    """Steps a system on from a state, with the same methods as `Imex`. Collective."""

    def __init__(self, system: System, settings: Settings, tolerance: float, longest: float, patience: int) -> None:
        self.system, self.tolerance, self.longest, self.patience = system, tolerance, longest, patience
        operators: list[Any] = [system.movement(block) for block in range(len(system.blocks))]
        distinct = {each.stencils: each for each in operators}
        self.distinct = {stencils: StepSolver(each, settings) for stencils, each in distinct.items()}
        self.solvers = [self.distinct[each.stencils] for each in operators]
        self.highest = 3 if tolerance >= _FOURTH_ORDER_BELOW else 4
        # Rings of the past, in which the oldest place is free for the next step.
        self.states, self.reactions = np.zeros((2, self.highest + 2, len(system.mass)))
        self.load, self.extrapolated, self.predicted = np.empty((3, len(system.mass)))

    def start(self, state: np.ndarray, time: float) -> None:
        system = self.system
        self.times, self.newest, self.steps, self.limited, self.began = [time], 0, 0, 0, time
        self.start_peaks, self.norms = system.peaks(state), np.zeros(len(system.blocks))
        self.states[0] = state
        system.reaction(state, time, clip=True, out=self.reactions[0])
        if not math.isfinite(system.peaks(self.reactions[0]).max()):
            raise system.failure(state, time, self.start_peaks)
        self.rate = system.reaction_rates(state, time)[0]
        self.step_size = min(self._for_slow_modes(1), self.longest)

    @property
    def time(self) -> float:
        return self.times[0]

    @property
    def state(self) -> np.ndarray:
        return self.states[self.newest]

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        return self._on_ring(_interpolating(self.times, time)) @ self.states

    def step(self, horizon: float) -> None:
        """Take one step. Raises Stiff if getting to the horizon this way would take too long."""
        if self.steps % 8 == 7:
            self.rate = self.system.reaction_rates(self.state, self.time)[0]
        if self.time + self.step_size == self.time:
            raise self.system.failure(self.state, self.time, self.start_peaks)
        order = min(self.steps + (self.steps < 2), self.highest)
        while order > 2 and self.step_size * self.rate > STABLE[order]:
            order -= 1
        for failures in range(61):
            error = self._attempt(order)
            if (accurate := self._accurate_step(error, order)) >= 0.7 * self.step_size:
                break
            if self.step_size < 1e-12 * self.time or failures == 60:
                new = self.states[self._free]
                culprit = new if math.isnan(error) and math.isfinite(self.system.peaks(new).max()) else self.state
                raise self.system.failure(culprit, self.time + self.step_size, self.start_peaks)
            self.step_size, order = max(accurate, 0.1 * self.step_size), max(1, order - (failures > 0))
        self.times = [self.time + self.step_size, *self.times[: self.highest]]
        self.newest, self.steps = self._free, self.steps + 1
        stable = STABLE[2] / self.rate if self.rate else math.inf
        self.limited = self.limited + 1 if accurate > 2 * stable else max(self.limited - 1, 0)
        if self.limited > 30 and (horizon - self.time) / stable > self.patience:
            self.limited, self.step_size = 0, stable
            raise Stiff
        growth = _GROWTH[2 if self.steps < _CLIMB else order]
        self.step_size = min(accurate, growth * self.step_size, stable, self.longest)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        """All that `restore` needs: plain numbers, and rows that are each like a state."""
        numbers = {name: getattr(self, name) for name in _SAVED.split()} | {"time": self.time}
        numbers |= {"start_peaks": self.start_peaks.tolist(), "norms": self.norms.tolist()}
        return numbers, np.concatenate([self.states, self.reactions / self.system.mass])

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        vars(self).update({name: numbers[name] for name in _SAVED.split()})
        self.start_peaks, self.norms = np.array(numbers["start_peaks"]), np.array(numbers["norms"])
        self.states[:], self.reactions[:] = rows[: len(self.states)], rows[len(self.states) :] * self.system.mass

    @property
    def _free(self) -> int:
        return (self.newest + 1) % len(self.states)

    def _attempt(self, order: int) -> float:
        """Put a step in the free place, and return its error over the tolerance; NaN if anything is not finite."""
        system, time, past = self.system, self.time + self.step_size, self.times[:order]
        shift, slopes = _differentiating(past, time)
        on_rings = (-slopes, _interpolating(self.times[: order + 1], time), _interpolating(past, time))
        new, reaction, known = self.states[self._free], self.reactions[self._free], (self.predicted, self.extrapolated)
        weights = np.array([self._on_ring(each) for each in on_rings])
        call(
            "step_load",
            len(new),
            len(self.states),
            weights,
            self.states,
            self.reactions,
            system.mass,
            self.load,
            *known,
        )
        for solver in self.distinct.values():
            solver.prepare(shift)
        for name, solver, block in zip(system.names, self.solvers, system.blocks, strict=True):
            try:
                solver.solve(self.load[block], self.predicted[block], out=new[block])
            except Diverged as error:
                if system.peaks(self.load).max() < 1e100:
                    raise Diverged(f"At t = {self.time:.6g}, for {name}: {error}") from None
                return math.inf
        system.reaction(new, time, clip=True, out=reaction)
        # The predictor's miss and the extrapolated reactions' each give one part of the local error.
        share = 1 / (shift * (time - self.times[: order + 1][-1])) if self.steps else 0.0
        squares = np.zeros((len(system.blocks), 2))
        for block, sums in zip(system.blocks, squares, strict=True):
            parts = (each[block] for each in (new, self.predicted, reaction, self.extrapolated, system.mass))
            call("step_error", block.stop - block.start, float(share), 1 / shift, *parts, sums)
        defects, norms = summed(system.comm, squares).T
        if not math.isfinite(defects.sum() + norms.sum()):
            return math.nan
        # A block that arises from nothing counts once it has a size; a dying one is followed to 1e-20 of its largest.
        established = (norms * 1e-4 < self.norms) & (norms > 0)
        worst = (defects[established] / np.maximum(norms, 1e-40 * self.norms)[established]).max(initial=0.0)
        arises = not system.autonomous and ((self.start_peaks == 0) & (self.norms == 0) & (defects > 0)).any()
        if arises and self.step_size > max(self.tolerance * self.longest, _SHORTEST_ONSET * time):
            # A source may have been switched on anywhere within the step, so only a very short one will do.
            return math.inf
        self.norms = np.maximum(self.norms, norms)
        return math.sqrt(worst) / self.tolerance

    def _accurate_step(self, error: float, order: int) -> float:
        if not math.isfinite(error):
            return 0.25 * self.step_size
        strict = 0.85 * self.step_size * (error + 1e-300) ** (-1 / (order + 1))
        if not self.system.autonomous:
            return strict
        lenience = min((self._rate_scale * (self.time + self.step_size - self.began)) ** -1.5, _MOST_LENIENCE)
        return max(
            strict, min(strict * lenience ** (1 / (order + 1)), self._for_slow_modes(min(order + 1, self.highest)))
        )

    def _for_slow_modes(self, order: int) -> float:
        """The step that meets the tolerance for what changes no faster than the reactions."""
        return (2 * self.tolerance) ** (1 / (order + 1)) / self._rate_scale

    @property
    def _rate_scale(self) -> float:
        return max(self.rate, 1 / (8 * self.longest))

    def _on_ring(self, newest_first: np.ndarray) -> np.ndarray:
        result = np.zeros(len(self.states))
        result[(self.newest - np.arange(len(newest_first))) % len(result)] = newest_first
        return result


def _interpolating(times: list[float], time: float) -> np.ndarray:
    """Lagrange's weights on values at the times."""
    return np.array([math.prod((time - other) / (each - other) for other in times if other != each) for each in times])


def _differentiating(past: list[float], time: float) -> tuple[float, np.ndarray]:
    """The weights, on a value at the time and on those in the past, of the interpolant's derivative at the time."""
    gaps = time - np.array(past)
    return float((1 / gaps).sum()), -_interpolating(past, time) / gaps
