"""Semi-implicit backward differences (SBDF, or IMEX BDF), implicit in movement alone (Wang and Ruuth 2008).

With p the polynomial through the new state and the last k, and q that through the last k reactions, a step solves

    M p'(t_new) + K w_new = q(t_new).

It costs one evaluation of the reactions and, for each block, one solve with (a / h) M + K, where h is the step. With
equal steps a = 1 + 1/2 + ... + 1/k. A `StepControl` chooses h and the order k. If K depends on the state or the time,
it is taken at the new time and a state that is extrapolated from the past, which keeps the order.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ecotone.parallel import summed
from ecotone.solvers.linear.solver import Diverged, LinearSolver
from ecotone.solvers.system import System
from ecotone.stencil.compiled import call, pointer
from ecotone.trees import Tree

SHORTEST = 1e-12  # of the time: a shorter step is nearly lost in rounding
_MOST_FAILURES = 60  # as many halvings exhaust double precision, even at time 0
_RUNAWAY = 1e100  # beyond this, a failed solve is the fault of a blow-up and not of the solver
_SAVED = ("time", "newest", "steps", "step_size", "rate")

type Squares = list[list[float]]  # by block, the squared norms of a step's local error and of its new state


class StepControl(Protocol):
    """Sets the stepper's `step_size` and `order`.

    depth: the past states that it needs, and one more. saved: the attributes that a snapshot keeps.
    briefly: whether the present step size will soon give way to another.
    """

    depth: int
    saved: tuple[str, ...]
    order: int
    briefly: bool

    def ages(self, sbdf: "Sbdf") -> tuple[float, ...]:
        """How many of the present steps ago each known state was, newest first."""

    def begin(self, sbdf: "Sbdf") -> None:
        """Choose the first step."""

    def plan(self, sbdf: "Sbdf", horizon: float) -> None:
        """Choose the next step. Raises Stiff if getting to the horizon this way would take too long."""

    def accepts(self, sbdf: "Sbdf", squares: Squares) -> bool:
        """Whether the step that has just been tried will do. Its squares may be infinite."""

    def shorten(self, sbdf: "Sbdf", failures: int) -> None:
        """After so many tries of one step have been refused."""


class Sbdf:
    """Steps a system on from a state. Collective.

    solvers: by block; blocks that move alike may share one.
    states, reactions: rings of the past, whose oldest row is free for the next step.
    rate: a bound on that of the reactions. norms: by block, the largest squared norm that it has had.
    """

    def __init__(self, system: System, solvers: Sequence[LinearSolver], control: StepControl) -> None:
        self.system, self.solvers, self.control = system, solvers, control
        self.states, self.reactions = np.zeros((2, control.depth, len(system.mass)))
        self._load, self._predicted, self._extrapolated = np.empty((3, len(system.mass)))
        self.step_size, self._sums = 0.0, np.zeros((len(system.blocks), 2))
        extrapolations, self._mass = (self._load, self._predicted, self._extrapolated), system.mass
        self._for_load = [pointer(each) for each in (self.states, self.reactions, self._mass, *extrapolations)]
        self._for_error = [self._error_arguments(row) for row in range(control.depth)]

    def start(self, state: np.ndarray, time: float) -> None:
        system = self.system
        self.time, self.newest, self.steps = time, 0, 0
        self.start_peaks, self.norms = system.peaks(state), [0.0] * len(system.blocks)
        self.states[0] = state
        system.reaction(state, time, clip=True, out=self.reactions[0])
        if not math.isfinite(system.peaks(self.reactions[0]).max()):
            raise system.failure(state, time, self.start_peaks)
        self.update_rate()
        self.control.begin(self)

    @property
    def state(self) -> np.ndarray:
        return self.states[self.newest]

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        ages = self.control.ages(self)
        return self.on_ring(lagrange(ages, (self.time - time) / self.step_size)) @ self.states

    def step(self, horizon: float) -> None:
        """Take one step. Raises Stiff if getting to the horizon this way would take too long."""
        self.control.plan(self, horizon)
        new, failures, culprit = (self.newest + 1) % len(self.states), 0, self.state
        while not self.control.accepts(self, squares := self._attempt(new)):
            failures += 1
            if np.isnan(squares).any() and math.isfinite(self.system.peaks(self.states[new]).max()):
                culprit = self.states[new].copy()
            if self.step_size < SHORTEST * self.time or failures > _MOST_FAILURES:
                raise self.system.failure(culprit, self.time + self.step_size, self.start_peaks)
            self.states[new] = self.reactions[new] = 0.0  # no NaN may stay in the rings
            self.control.shorten(self, failures)
        self.time, self.newest, self.steps = self.time + self.step_size, new, self.steps + 1

    def update_rate(self) -> None:
        self.rate = self.system.reaction_rates(self.state, self.time)[0]

    def squares_at_order(self, order: int) -> Squares:
        """Those that the last step would have had at another order, if the steps before it were as long."""
        self._extrapolate(tuple(range(order + 1)), order, (self.newest - 1) % len(self.states))
        return self._squares(self.newest)

    def on_ring(self, newest_first: np.ndarray) -> np.ndarray:
        """Weights on the past values, as weights on the rows of a ring."""
        return _on_ring(newest_first, self.newest, len(self.states))

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        """All that `restore` needs: plain numbers, and rows that are each like a state."""
        numbers = {name: getattr(self, name) for name in _SAVED}
        numbers |= {name: getattr(self.control, name) for name in self.control.saved}
        numbers |= {"start_peaks": self.start_peaks.tolist(), "norms": list(self.norms)}
        return numbers, np.concatenate([self.states, self.reactions / self.system.mass])

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        vars(self).update({name: numbers[name] for name in _SAVED})
        vars(self.control).update({name: numbers[name] for name in self.control.saved if name in numbers})
        self.start_peaks, self.norms = np.array(numbers["start_peaks"]), list(numbers["norms"])
        self.states[:], self.reactions[:] = np.split(rows, 2)
        self.reactions *= self.system.mass

    def _attempt(self, new: int) -> Squares:
        """Put a step in that row of the rings."""
        system, state = self.system, self.states[new]
        self._extrapolate(self.control.ages(self), self.control.order, self.newest)
        if system.quasilinear:
            frozen, settings = system.frozen(self._predicted, self.time + self.step_size), self.solvers[0].settings
            self.solvers = [frozen.movement(n).solver(settings, "time step") for n in range(len(system.blocks))]
        for solver in dict.fromkeys(self.solvers):
            solver.prepare_step(self._shift, briefly=self.control.briefly)
        for name, solver, block in zip(system.names, self.solvers, system.blocks, strict=True):
            try:
                solver.improve(self._load[block], self._predicted[block], state[block])
            except Diverged as error:
                if system.peaks(self._load).max() < _RUNAWAY:
                    raise Diverged(f"At t = {self.time:.6g}, for {name}: {error}") from None
                return [[math.inf, 1.0]] * len(system.blocks)
        system.reaction(state, self.time + self.step_size, clip=True, out=self.reactions[new])
        return self._squares(new)

    def _extrapolate(self, ages: tuple[float, ...], order: int, newest: int) -> None:
        """From the past, the known side of the formula, a predicted state, and the reactions q."""
        depth, size = self.states.shape
        leading, weights, self._share = _formula(ages, order, newest, depth)
        self._shift, weights = leading / self.step_size, weights.copy()
        weights[0] /= self.step_size
        call("step_load", size, depth, weights, *self._for_load)

    def _squares(self, row: int) -> Squares:
        """The predictor's miss and the extrapolated reactions' each give one part of the local error."""
        self._sums[:] = 0.0
        for block, arrays in zip(self.system.blocks, self._for_error[row], strict=True):
            call("step_error", block.stop - block.start, self._share, 1 / self._shift, *arrays)
        return summed(self.system.comm, self._sums).tolist()

    def _error_arguments(self, row: int) -> list[list[Any]]:
        """By block."""
        vectors = self.states[row], self._predicted, self.reactions[row], self._extrapolated, self._mass
        by_block = zip(self.system.blocks, self._sums, strict=True)
        return [[*(pointer(vector[block]) for vector in vectors), pointer(sums)] for block, sums in by_block]


def lagrange(nodes: Sequence[float], at: float) -> np.ndarray:
    """The weights that interpolate values at the nodes."""
    return np.array([math.prod((at - other) / (node - other) for other in nodes if other != node) for node in nodes])


@functools.lru_cache(maxsize=256)
def _formula(ages: tuple[float, ...], order: int, newest: int, depth: int) -> tuple[float, np.ndarray, float]:
    """For a step of length 1: a; the weights of `step_load`; and the share of the predictor's miss that is error."""
    gaps = 1 + np.array(ages[: order + 1], float)
    leading, extrapolation = float((1 / gaps[:order]).sum()), lagrange(ages[:order], -1)
    rows = extrapolation / gaps[:order], lagrange(ages[: order + 1], -1), extrapolation
    share = 1 / (leading * float(gaps[-1])) if len(ages) > 1 else 0.0
    return leading, np.array([_on_ring(row, newest, depth) for row in rows]), share


def _on_ring(newest_first: np.ndarray, newest: int, depth: int) -> np.ndarray:
    result = np.zeros((*newest_first.shape[:-1], depth))
    result[..., (newest - np.arange(newest_first.shape[-1])) % depth] = newest_first
    return result
