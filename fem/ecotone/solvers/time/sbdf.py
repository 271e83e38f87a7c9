"""The fast path: semi-implicit backward differences (SBDF, or IMEX BDF), implicit in movement alone.

With the backward difference D and the step h, the formula of order k is

    M sum_{j=1..k} D^j w_{n+1} / (j h) = -K w_{n+1} + (F_{n+1} - D^k F_{n+1}),

in which the bracket extrapolates the reactions from the past. A step costs one evaluation of the reactions and, for
each block, one solve with (a_k / h) M + K, where a_k = 1 + 1/2 + ... + 1/k. The order (1 to 5) and the step adapt, but
a_k / h takes only values from a ladder of powers of two, so the matrix is seldom factorised again.
"""

import functools
import math

import numpy as np

from ecotone.parallel import summed, total
from ecotone.solvers.linear.assembled import Diverged, Settings
from ecotone.solvers.linear.stencil import shifted_solver
from ecotone.solvers.system import System
from ecotone.trees import Tree

MAX_ORDER = 5  # BDF6 is stable in too narrow a wedge, and higher orders not at all
_DEPTH = MAX_ORDER + 2  # past values kept: an error estimate takes a difference of one order more
_LEADING = [sum(1 / j for j in range(1, order + 1)) for order in range(MAX_ORDER + 1)]  # a_k
# By order, the largest step * rate allowed. Explicit decay turns unstable at 2, 1.33, 0.95, 0.71 and 0.55.
STABLE = [0.0, 0.9, 0.9, 0.75, 0.58, 0.45]
_FIXED_ORDERS = {5: 0.3, 4: 0.58, 3: 0.9}  # the same for a fixed step, which takes the highest order that it can
_HYSTERESIS = 1.15  # a fixed step's order drops only this far past its bound, which is still stable
_START_TOLERANCES = (1e-13, 3e-4)  # while a fixed step is built up: above rounding, and never crude
FEWEST_STEPS = 8  # in a run: enough to build up the order, however little happens
_CLIMB = 48  # for about so many steps from the start, the step keeps growing, and no factorisation would last

# The step controller: h becomes h * safety * error^(-1 / (order + 1)), within bounds.
_SAFETY, _RETRY_SAFETY = 0.85, 0.8  # aim below the tolerance, since a rejected step is wasted
_MOST_GROWTH = 8.5  # three rungs of the ladder; a longer step would extrapolate the past too far
_ONE_RUNG = 2.01  # just over a doubling, so that rounding down to the ladder keeps it
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.7  # after a rejection: trust no wild estimate, but go down a rung
_BLIND_SHRINK = 0.25  # two rungs, when the error is not finite and says nothing
_SAME_ORDER_BONUS = 1.1  # a change of order must gain enough to pay for moving the past
_WAIT, _CRUISING_WAIT = 8, 10  # steps until the next review, which costs about as much as a step
_RATE_EVERY = 16  # steps between bounds on the reactions' rate, which need all their derivatives
_HELD_BACK = 2  # a step counts as limited by stability if accuracy would allow the next rung
_MOST_LIMITED = 10  # so many such reviews are stiffness, and no passing burst

_SHORTEST = 1e-12  # of the time: a shorter step is nearly lost in rounding
_MOST_FAILURES = 60  # as many halvings exhaust double precision, even at time 0
_NEARLY_ALL, _SAME_SHIFT = 0.999, 1e-10  # tell the same rung of the ladder from another, in spite of rounding
_MOST_PACE = 1e12  # times the reactions' rate: a block that starts near zero must not shrink the first step to nothing
_LEAP = 1e-4  # a squared size that leaps by more than its inverse belongs to a block that is only appearing
_FAINTEST_SQUARED = 1e-40  # a block is followed to 1e-20 of its largest size, far below one individual
_RUNAWAY = 1e100  # beyond this, a failed solve is the fault of a blow-up and not of the solver
OVERFLOW = 1e150  # its square is near the largest float
_SAVED = "time newest order even_steps steps rate limited fixed_order tolerance unit step_size error"


class Stiff(Exception):
    """The reactions, and not accuracy, limit the step, and by so much that implicit steps are cheaper."""


def _difference(order: int) -> np.ndarray:
    """The weights of the backward difference of that order on the newest values."""
    return np.array([(-1) ** j * math.comb(order, j) for j in range(_DEPTH + 1)], dtype=float)


def _lagrange(count: int, steps_back: np.ndarray) -> np.ndarray:
    """Lagrange's weights, which interpolate `count` equally spaced values, newest first, at so many steps back."""
    nodes = np.arange(count)
    spans = nodes[:, None] - nodes + np.eye(count)
    return np.where(np.eye(count, dtype=bool), 1.0, (steps_back[:, None, None] - nodes) / spans).prod(axis=2)


@functools.cache
def _weights(order: int, newest: int) -> tuple[np.ndarray, np.ndarray]:
    """On the rings: the past states' part of the formula and the predictor; and the extrapolated reactions."""
    past = -sum(_difference(j)[1:] / j for j in range(1, order + 1))
    slots = (newest - np.arange(_DEPTH)) % _DEPTH
    on_states, on_reactions = np.zeros((2, _DEPTH)), np.zeros(_DEPTH)
    on_states[:, slots] = past, -_difference(order + 1)[1:]
    on_reactions[slots] = -_difference(order)[1:]
    return on_states, on_reactions


class Imex:
    """Steps a system on from a state, by SBDF of variable order. Collective.

    With `fixed_step`, the error is controlled only while the order and the step are first built up.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        tolerance: float,
        fixed_step: float | None,
        longest: float,
        patience: int,
    ) -> None:
        self.patience = patience
        self.system, self.tolerance, self.fixed_step, self.longest = system, tolerance, fixed_step, longest
        self.solvers = [
            shifted_solver(system.movement(block), settings, stepping=True) for block in range(len(system.blocks))
        ]
        self.states, self.reactions = np.zeros((2, _DEPTH, len(system.mass)))
        self.root_mass = np.sqrt(system.mass)
        self.factorised, self.climbing = 0.0, True

    def start(self, state: np.ndarray, time: float) -> None:
        system = self.system
        self.time, self.newest, self.order, self.even_steps, self.steps = time, 0, 1, 0, 0
        self.start_peaks, self.norms = system.peaks(state), np.zeros(len(system.blocks))
        self.rate, self.limited = system.reaction_rates(state, time)[0], 0
        if self.fixed_step:
            # The first, low-order steps must be as accurate as the user's will be.
            self.tolerance = float(
                np.clip(
                    (self.fixed_step * max(self.rate, 1 / (FEWEST_STEPS * self.longest))) ** MAX_ORDER,
                    *_START_TOLERANCES,
                )
            )
        self.states[:], self.reactions[:] = state, system.reaction(state, time, clip=True)
        if not math.isfinite(self._error(self.reactions[0], state)):
            raise system.failure(state, time, self.start_peaks)
        slope = system.rate(state, time, clip=True) / system.mass
        rate_scale = max(
            min(self._error(slope, state) * self.tolerance, _MOST_PACE * self.rate or np.inf),
            self.rate,
            1 / self.longest,
        )
        if not rate_scale < OVERFLOW:
            raise system.failure(state, time, self.start_peaks)
        self.fixed_order = next(
            (k for k, stable in _FIXED_ORDERS.items() if (self.fixed_step or 0) * self.rate <= stable), 3
        )
        self.unit = self.fixed_step / _LEADING[self.fixed_order] if self.fixed_step else self.longest
        self.step_size = self._on_ladder(math.sqrt(self.tolerance) / rate_scale, 1)
        self.states[-1] = state - self.step_size * slope

    @property
    def state(self) -> np.ndarray:
        return self.states[self.newest]

    def at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        weights = _lagrange(self.order + 1, np.array([(self.time - time) / self.step_size]))[0]
        return self._on_ring(weights) @ self.states

    def step(self, horizon: float) -> None:
        """Take one step. Raises Stiff if getting to the horizon this way would take too long."""
        if self.even_steps > self.order:
            self._adapt(horizon)
        failures, culprit = 0, None
        while True:
            new, reaction, error = self._attempt()
            if error <= 1:
                break
            failures += 1
            culprit = new if np.isnan(error) and math.isfinite(self.system.peaks(new).max()) else culprit
            if self.step_size < _SHORTEST * self.time or failures > _MOST_FAILURES:
                raise self.system.failure(
                    self.state if culprit is None else culprit, self.time + self.step_size, self.start_peaks
                )
            order = max(1, self.order - (failures > 1))
            shrink = _RETRY_SAFETY * error ** (-1 / (self.order + 1)) if math.isfinite(error) else _BLIND_SHRINK
            self._change(self._on_ladder(self.step_size * min(max(shrink, _LEAST_SHRINK), _MOST_SHRINK), order), order)
        self.newest = (self.newest + 1) % _DEPTH
        self.states[self.newest], self.reactions[self.newest] = new, reaction
        self.time += self.step_size
        self.error, self.even_steps, self.steps = error, self.even_steps + 1, self.steps + 1

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        """All that `restore` needs: plain numbers, and rows that are each like a state."""
        numbers = {name: getattr(self, name) for name in _SAVED.split()}
        numbers |= {"start_peaks": self.start_peaks.tolist(), "norms": self.norms.tolist()}
        return numbers, np.concatenate([self.states, self.reactions / self.system.mass])

    def restore(self, numbers: Tree, rows: np.ndarray) -> None:
        vars(self).update(
            {name: np.array(value) if isinstance(value, list) else value for name, value in numbers.items()}
        )
        self.states[:], self.reactions[:] = rows[:_DEPTH], rows[_DEPTH:] * self.system.mass

    @property
    def _cruising(self) -> bool:
        return self.fixed_step is not None and self.step_size > _NEARLY_ALL * self.fixed_step

    def _attempt(self) -> tuple[np.ndarray, np.ndarray, float]:
        """One SBDF step: the new state, its reactions, and its error over the tolerance."""
        system, shift = self.system, _LEADING[self.order] / self.step_size
        climbing = self.steps < _CLIMB and not self._cruising
        changed = abs(shift - self.factorised) > _SAME_SHIFT * shift
        for solver in self.solvers:
            if changed or (climbing != self.climbing and solver.method == "jacobi"):
                solver.prepare(shift, briefly=climbing)
        self.factorised, self.climbing = shift, climbing
        on_states, on_reactions = _weights(self.order, self.newest)
        load, predicted = on_states @ self.states
        load *= system.mass
        load /= self.step_size
        extrapolated = on_reactions @ self.reactions
        load += extrapolated
        new = np.empty_like(load)
        try:
            for solver, block in zip(self.solvers, system.blocks, strict=True):
                new[block] = solver.solve(load[block], predicted[block])
        except Diverged as error:
            if math.isfinite(system.peaks(load).max()) and system.peaks(load).max() < _RUNAWAY:
                raise Diverged(
                    f"At t = {self.time:.6g}, for {system.names[self.solvers.index(solver)]}: {error}"
                ) from None
            return self.state, load, math.inf
        reaction = system.reaction(new, self.time + self.step_size, clip=True)
        if self._cruising:
            with np.errstate(all="ignore"):
                size = total(system.comm, new @ new + reaction @ reaction)
            return new, reaction, 0.0 if math.isfinite(size) else math.nan
        return new, reaction, self._error(self._defect(new - predicted, reaction - extrapolated, self.order), new, True)

    def _defect(self, of_states: np.ndarray, of_reactions: np.ndarray, order: int) -> np.ndarray:
        """The local truncation error D^(k+1) w / (k + 1) - h M^-1 D^k F, from those two differences."""
        of_reactions *= -self.step_size
        of_reactions /= self.system.mass
        of_reactions += of_states / (order + 1)
        return of_reactions

    def _error(self, change: np.ndarray, state: np.ndarray, new: bool = False) -> float:
        """The largest change of any block relative to its state, over the tolerance; NaN if either is not finite."""
        sums = []
        with np.errstate(all="ignore"):
            for vector in (change * self.root_mass, state * self.root_mass):
                sums += [vector[block] @ vector[block] for block in self.system.blocks]
        squares = summed(self.system.comm, np.array(sums)).tolist()
        if not math.isfinite(sum(squares)):
            return math.nan
        worst, count = 0.0, len(self.norms)
        for index in range(count):
            norm = squares[count + index]
            if new and _LEAP * norm < (self.norms[index] or norm) <= norm:
                self.norms[index] = norm
            # A dying block is followed far down, since it may yet recover.
            norm = max(norm, _FAINTEST_SQUARED * self.norms[index])
            if norm > 0 and (self.norms[index] or not new):
                worst = max(worst, squares[index] / norm)
        return math.sqrt(worst) / self.tolerance

    def _adapt(self, horizon: float) -> None:
        """Among this order and its neighbours, choose the one whose accuracy and stability allow the longest step."""
        order = self.order
        if self._cruising or self.steps % _RATE_EVERY <= order:
            self.rate = self.system.reaction_rates(self.state, self.time)[0]
        if self.fixed_step is not None and self.rate * self.fixed_step > _FIXED_ORDERS[3]:
            raise Stiff
        if self._cruising and order >= self.fixed_order:
            self.even_steps = -_CRUISING_WAIT
            if order > 3 and self.rate * self.step_size > _HYSTERESIS * _FIXED_ORDERS[order]:
                self.fixed_order, self.unit = order - 1, self.step_size / _LEADING[order - 1]
                self._change(self.step_size, order - 1)
            return
        highest = self.fixed_order if self.fixed_step else MAX_ORDER
        options = {}
        for candidate in range(max(1, order - 1), min(order + 1, highest) + 1):
            error = self.error
            if candidate != order:
                on_states, on_reactions = (self._on_ring(_difference(k)[: k + 1]) for k in (candidate + 1, candidate))
                error = self._error(
                    self._defect(on_states @ self.states, on_reactions @ self.reactions, candidate), self.state
                )
            accurate = self.step_size * min(_SAFETY * (error + 1e-300) ** (-1 / (candidate + 1)), _MOST_GROWTH)
            stable = STABLE[candidate] / self.rate if self.rate and not self.fixed_step else math.inf
            options[candidate] = (
                self._on_ladder(min(accurate, stable, self.fixed_step or self.longest), candidate),
                accurate,
                stable,
            )
        best = max(
            options,
            key=lambda candidate: (options[candidate][0] * (_SAME_ORDER_BONUS if candidate == order else 1), candidate),
        )
        step, accurate, stable = options[best]
        if self.fixed_step:
            # Build up without fail: the user's step is taken whatever its error.
            best = min(order + 1, highest)
            step = self._on_ladder(min(max(options[best][1], _ONE_RUNG * self.step_size), self.fixed_step), best)
        self.limited = self.limited + 1 if accurate > _HELD_BACK * stable else max(self.limited - 1, 0)
        if self.limited > _MOST_LIMITED and (horizon - self.time) / step > self.patience:
            raise Stiff
        if best != order or step != self.step_size:
            self._change(step, best)
        else:
            self.even_steps = order - _WAIT

    def _on_ladder(self, step: float, order: int) -> float:
        """The longest step up to this one whose matrix is on the ladder."""
        return _LEADING[order] * self.unit * 2.0 ** math.floor(math.log2(step / (_LEADING[order] * self.unit)) + 1e-9)

    def _on_ring(self, newest_first: np.ndarray) -> np.ndarray:
        result = np.zeros((*newest_first.shape[:-1], _DEPTH))
        result[..., (self.newest - np.arange(newest_first.shape[-1])) % _DEPTH] = newest_first
        return result

    def _change(self, step: float, order: int) -> None:
        """Interpolate the past onto a grid of the new step: the quasi-constant step size form of BDF."""
        back = np.arange(order + 1) * (step / self.step_size)
        slots = (self.newest - np.arange(order + 1)) % _DEPTH
        self.states[slots] = self._on_ring(_lagrange(order + 1, back)) @ self.states
        known = min(order + 1, self.steps + 1)
        self.reactions[slots] = self._on_ring(_lagrange(known, back)) @ self.reactions
        self.step_size, self.order, self.even_steps = step, order, 0
